"""Writing a record: a new one in the schema for phasor data, or the input again with its estimates."""

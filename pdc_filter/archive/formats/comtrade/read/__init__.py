"""Reading a record: its configuration, its samples, what its channels mean, and whether the data agrees."""

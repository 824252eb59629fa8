"""Everything that writes the slot store: each source's clock, its twins, and the time axis that they share."""

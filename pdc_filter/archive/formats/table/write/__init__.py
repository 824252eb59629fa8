"""Writing a table: an old one with its estimates, or a new one."""

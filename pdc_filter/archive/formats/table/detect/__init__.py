"""Working out what a table holds, from its first rows."""

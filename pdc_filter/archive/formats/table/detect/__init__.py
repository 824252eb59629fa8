"""Working out what a table holds, from its first rows. What its columns mean is left to `archive.interpret`."""

"""The formats of recordings. Each opens, reads and writes one kind, and knows nothing of repair."""

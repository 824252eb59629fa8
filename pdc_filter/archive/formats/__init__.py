"""The formats of recordings. Each opens, reads and writes one kind, and knows nothing of repair.

`interface` says what a format offers, and `registry` chooses one for a file. The rest of the archive uses only those.
"""

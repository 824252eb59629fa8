"""STTP at the edges of an engine that works in C37.118 frames.

    publisher -> `source` -> `instants` -> `intake` -> frames -> engine -> slot records -> `offer` -> `output`

`columns` is the order of an instant's signals on both sides. A frame cannot hold all that STTP says, so a block's
configuration remembers its metadata (`devices`), and `originals` keeps the values and flags as they came.
"""

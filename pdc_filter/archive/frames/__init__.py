"""C37.118 frames in recordings: which configuration governs them, and their values to and from rows."""

"""When each slot leaves, and in what frame."""

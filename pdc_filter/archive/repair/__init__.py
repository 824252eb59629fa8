"""Repair of recordings: `condition` uses only the past, and `impute` both sides of each gap.

Each is a `Method` of `pipeline`, and neither knows a format.
Frames are repaired as frames and rows as rows, so that what was not estimated stays exact.
"""

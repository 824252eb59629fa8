"""Repair of recordings: `condition` uses only the past, and `impute` both sides of each gap.

Neither knows a format. Frames are repaired as frames and rows as rows, so that what was not estimated stays exact.
"""

"""Recordings on disk: captures, tables, COMTRADE and Parquet."""

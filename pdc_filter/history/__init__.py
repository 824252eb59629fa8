"""What the running filter keeps on disk: the archive's folder of captures, and the summaries that outlive them.

The service writes it, through the process in `scribe`, and the file commands read it. `layout` says what is where.
"""

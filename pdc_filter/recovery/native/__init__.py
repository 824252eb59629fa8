"""Runs the streaming estimator's inner loops, and those of STTP's codec, as machine code.

The loops are plain Python over numpy arrays. Numba compiles them once, in a process of its own, into one object
file, and a running filter loads only that file. Numba's own cache would cost every start a second and 130 MB, and
could not be filled at installation.

`marks` says what a kernel may do, `compiler` makes the file, `library` finds and loads it, and `calls` calls it.
"""

"""Sorting more records than fit in memory."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

Records = np.ndarray[Any, np.dtype[np.void]]
_RUN_BYTES = 16 << 20  # sorting a run holds about four copies of it


def _sorted(pieces: list[Records], key: str) -> Records:
    records = np.concatenate(pieces)
    return records[np.argsort(records[key], kind="stable")]


def _runs(blocks: Iterable[Records], key: str) -> Iterator[Records]:
    pieces: list[Records] = []
    for block in blocks:
        pieces.append(block)
        if sum(piece.nbytes for piece in pieces) >= _RUN_BYTES:
            yield _sorted(pieces, key)
            pieces = []
    if pieces:
        yield _sorted(pieces, key)


def _merge(file: IO[bytes], spans: list[list[int]], dtype: np.dtype[np.void], key: str) -> Iterator[Records]:
    share = max(_RUN_BYTES // (4 * len(spans) * dtype.itemsize), 16) * dtype.itemsize
    heads = [np.empty(0, dtype) for _ in spans]
    while True:
        for run, span in enumerate(spans):
            if span[0] < span[1] and (not len(heads[run]) or heads[run][key][0] == heads[run][key][-1]):
                file.seek(span[0])
                data = file.read(min(share, span[1] - span[0]))
                heads[run], span[0] = np.concatenate([heads[run], np.frombuffer(data, dtype)]), span[0] + len(data)
        # Only keys below the last one read from an unfinished run are known to be complete.
        ends = [head[key][-1] for head, (start, end) in zip(heads, spans, strict=True) if start < end]
        if not ends:
            yield _sorted(heads, key)
            return
        cuts = [int(np.searchsorted(head[key], min(ends))) for head in heads]
        yield _sorted([head[:cut] for head, cut in zip(heads, cuts, strict=True)], key)
        heads = [head[cut:] for head, cut in zip(heads, cuts, strict=True)]


def sort_records(blocks: Iterable[Records], key: str) -> Iterator[Records]:
    """The records in the order of one field, equal ones as they came. They pass through a temporary file."""
    with tempfile.TemporaryFile() as file:
        spans, dtype = [], None
        for run in _runs(blocks, key):
            spans.append([file.tell(), file.tell() + run.nbytes])
            file.write(run.tobytes())
            dtype = run.dtype
        if dtype is not None:
            yield from _merge(file, spans, dtype, key)

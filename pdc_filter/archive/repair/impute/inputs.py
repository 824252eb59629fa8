"""The files that a command names, and which of them follow one another in time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from pdc_filter.archive.formats.registry import (
    files_in,
    input_files,
    is_named_as_recording,
    names_a_format,
    require_file,
)
from pdc_filter.archive.repair.impute.edges import Span
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout

_SHARED_S = 1.0  # exports often repeat the row at their boundary; files that share more are of different sources


class Input(NamedTuple):
    """A recording to repair.

    Attributes:
        name: its path within the folder that it was found in, or else its file name.
        files: all that it consists of.
        expected: it was named, or its extension says that it is a recording. Other files may be anything.
    """

    path: Path
    name: Path
    files: tuple[Path, ...]
    expected: bool = True


class Neighbours(NamedTuple):
    """The files that a stream's context comes from, and those that may bear on its outages. Each is in time order."""

    before: list[Input]
    after: list[Input]
    earlier: list[Input]
    later: list[Input]


def find_inputs(paths: Sequence[Path], output: Path, is_cut: bool = False) -> list[Input]:
    """Files, and the files in folders at any depth but for hidden ones, web pages and the output folder.

    A folder that `is_cut`, or an archive that goes into one file, is a single input.
    """
    if is_cut or (len(paths) == 1 and layout.is_archive(paths[0]) and names_a_format(output)):
        if len(paths) > 1 or not names_a_format(output):
            raise PdcFilterError(
                "a window, --pmus or an archive's stream is cut from one input; give one, and -o a file"
            )
        return [Input(paths[0], Path(paths[0].name), () if paths[0].is_dir() else input_files(paths[0]))]
    found: dict[Path, Input] = {}
    for path in paths:
        if not path.is_dir():
            if not path.is_file() or len(paths) == 1:
                require_file(path)
            files = input_files(path)
            found.setdefault(files[0].resolve(), Input(files[0], Path(files[0].name), files))
            continue
        for file in files_in(path, but=output.resolve()):
            source = Input(file, file.relative_to(path), input_files(file), is_named_as_recording(file))
            found.setdefault(file.resolve(), source)
    if not found:
        raise PdcFilterError(f"there are no files in {paths[0]}; give recordings, or a folder that has some")
    return list(found.values())


def find_neighbours(
    spans: Mapping[Input, Mapping[str, Span]], plan: OfflinePlan
) -> tuple[dict[Input, dict[str, Neighbours]], list[str]]:
    """For each file and each of its streams, enough of the files on either side; and warnings."""
    by_stream: dict[str, list[tuple[Span, Input]]] = {}
    for source, streams in spans.items():
        for stream, span in streams.items():
            by_stream.setdefault(stream, []).append((span, source))
    found: dict[Input, dict[str, Neighbours]] = {source: {} for source in spans}
    warnings: list[str] = []
    for stream, files in by_stream.items():
        for chain in _chains(files, warnings):
            for at, (span, source) in enumerate(chain):
                near, far = (_beside(chain, at, rows) for rows in (plan.context(span.rate), plan.reach(span.rate)))
                found[source][stream] = Neighbours(*near, *far)
    return found, warnings


def _chains(files: list[tuple[Span, Input]], warnings: list[str]) -> Iterator[list[tuple[Span, Input]]]:
    """Files with the same columns that cover the same time are of different sources, which folders may tell apart."""
    files = sorted(files)
    if not _overlap(files):
        yield files
        return
    for _, group in groupby(sorted(files, key=lambda file: file[1].path.parent), lambda file: file[1].path.parent):
        chain = list(group)
        if clash := _overlap(chain):
            warnings.append(f"{clash} cover the same time, so files with their channels were repaired one by one")
        else:
            yield chain


def _overlap(chain: list[tuple[Span, Input]]) -> str | None:
    for (one, first), (other, second) in pairwise(chain):
        if one.last_s - other.first_s > _SHARED_S or one.first_s == other.first_s or one.last_s >= other.last_s:
            return f"{first.name} and {second.name}"
    return None


def _beside(chain: list[tuple[Span, Input]], at: int, rows: int) -> tuple[list[Input], list[Input]]:
    """The files that hold so many rows before one of them, and after it."""
    return _enough(chain[max(at - rows, 0) : at][::-1], rows)[::-1], _enough(chain[at + 1 : at + 1 + rows], rows)


def _enough(files: list[tuple[Span, Input]], rows: int) -> list[Input]:
    taken: list[Input] = []
    for span, source in files:
        if rows > 0:
            taken.append(source)
            rows -= span.rows
    return taken

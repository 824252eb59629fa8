"""`read` and `impute`."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from c37118 import C37118Error
from pdc_filter.archive import Catalog, Chunk, InputOptions, open_recording
from pdc_filter.archive.formats.interface import payload_of
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.recording import TableRecording
from pdc_filter.archive.formats.table.write.fresh import write_table
from pdc_filter.archive.labels import listing
from pdc_filter.archive.repair.impute import Batch, Workers, find_inputs
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from pdc_filter.archive.selection import Selection
from pdc_filter.errors import PdcFilterError
from pdc_filter.notebook.flattening import Flattened
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.offline import METHODS

_TABLE_OPTIONS = [field.name for field in fields(TableOptions) if field.name != "roles"]
_ARGUMENTS = {name: name for name in (*_TABLE_OPTIONS, "stream", "config_from", "source", "max_tve")}
_ARGUMENTS |= {"max_gap": "max_gap_s", "max_outage": "max_outage_s"}
_FRAME = "DataFrame.parquet"


class Repaired(pd.DataFrame):  # type: ignore[misc]
    """What `impute` returns. Whatever is made from it is a plain DataFrame, without these.

    Attributes:
        marks: for the same rows and the measured columns, whether each cell is an estimate.
        bounds: likewise, the 95% bound of each: percent TVE for a phasor, Hz, or Hz/s. It is 0 for a measurement,
            and NaN for a cell that is still unusable or that an earlier run estimated.
        summary: how the columns were understood and what was done, as the command would have printed it.
    """

    _internal_names_set: ClassVar[set[str]] = {*pd.DataFrame._internal_names_set, "marks", "bounds", "summary"}
    marks: pd.DataFrame
    bounds: pd.DataFrame
    summary: str


def read(
    path: str | os.PathLike[str],
    *,
    stream: str | int | None = None,
    config_from: str | os.PathLike[str] | None = None,
    source: str | None = None,
    pmus: Iterable[int] = (),
    since: Any = None,
    until: Any = None,
    columns: Mapping[str, str] | None = None,
    **table_options: Any,
) -> pd.DataFrame:
    """A capture, a table, a COMTRADE record, a folder of them or an archive, with a row for each frame, in UTC.

    The columns are each PMU's STAT, then volts, amperes, degrees and hertz, whatever the file's units. A value that is
    missing or flagged is NaN. The arguments are the commands' options; `columns` gives a role for each name or pattern.

    Raises:
        PdcFilterError: the file cannot be read without a guess. The message names the argument that settles it.
    """
    with _scratch() as folder:
        options = InputOptions(
            stream=None if stream is None else str(stream),
            config_from=None if config_from is None else Path(config_from).expanduser(),
            table=_table_options(columns, table_options),
            selection=Selection(_unix_s(since, -np.inf), _unix_s(until, np.inf), frozenset(pmus), source),
        )
        recording = open_recording(Path(path).expanduser(), options)
        recording.one_stream()
        payload = payload_of(recording)
        catalog = payload.catalog
        chunks = (replace(chunk, values=catalog.trusted(chunk)) for chunk in payload.chunks())
        write_table(folder / _FRAME, "parquet", catalog, chunks, payload.has_time_quality)
        frame = pd.read_parquet(folder / _FRAME)
    dropped = [line for line in recording.describe() if "left out" in line]
    _warn([*recording.warnings, *payload.warnings(), *dropped])
    return frame.set_index(frame.columns[0])


def impute(
    frame: pd.DataFrame,
    *,
    method: str = "osvt",
    max_gap_s: float = 2.0,
    max_outage_s: float = 0.0,
    max_tve: float | None = None,
    denoise: bool = False,
    replace_suspect: bool = False,
    columns: Mapping[str, str] | None = None,
    **table_options: Any,
) -> Repaired:
    """Fill the gaps of any DataFrame that `pdc-filter impute` would understand as a table. `frame` is not changed.

    The result has its index, columns and units, the rows that it lacked, and a last column that names the estimates.
    The arguments are the command's options; `columns` gives a role for each name or pattern.

    Raises:
        PdcFilterError: a column or the time is in doubt. The message names the argument that settles it.
    """
    if not isinstance(frame, pd.DataFrame):
        raise PdcFilterError("give a DataFrame: pdc_filter.read makes one, and pdc_filter.recovery.impute takes arrays")
    if method not in METHODS:
        raise PdcFilterError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    if not max_gap_s >= 0:
        raise PdcFilterError(f"max_gap_s cannot be {max_gap_s}; give 0 or more")
    for label in frame.select_dtypes("complex").columns:
        raise PdcFilterError(
            f"{label!r} is complex; split it into a magnitude and an angle, or a real and an imaginary part"
        )
    understood: list[str] = []
    flat, bounds = Flattened(frame, counted="rate" in table_options), _Bounds()
    with _scratch() as folder:
        options = InputOptions(table=_table_options(columns, table_options))
        plan = OfflinePlan(method, max_gap_s, denoise, replace_suspect, max_outage_s=max_outage_s, max_tve=max_tve)
        given, made = folder / _FRAME, folder / "repaired.parquet"
        flat.write(given)
        batch = Batch(find_inputs([given], made), options, plan, Workers(), observer=bounds)
        batch.announce = lambda _, lines: understood.extend(lines[1:])  # the first is the format
        ((_, summary, _, _),) = batch.run(made)
        repaired = Repaired(flat.read(made))
        places, marks, sizes = bounds.by_cell(TableRecording(made, options), len(repaired))
    assert summary
    _warn(summary.warnings)
    labels = repaired.columns[[place - flat.levels for place in places]]
    skipped = frame.select_dtypes("floating")
    skipped = skipped.loc[:, ~skipped.columns.isin(labels) & skipped.isna().any().to_numpy()]
    if len(skipped.columns):
        _warn([f"{listing(map(str, skipped.columns))} have gaps but are not named as measurements; see columns="])
    repaired.marks = pd.DataFrame(marks, repaired.index, labels)
    repaired.bounds = pd.DataFrame(sizes, repaired.index, labels)
    repaired.summary = _reworded("\n".join([*understood, *summary.outcomes[0].lines()]))
    return repaired


class _Bounds:
    """Observes a repair, and keeps the bounds of the rows that have estimates."""

    def __init__(self) -> None:
        self._slots: list[Ints] = []
        self._bounds: list[Floats] = []

    def __call__(self, _label: str, _catalog: Catalog, chunk: Chunk) -> None:
        replaced = chunk.estimated | (chunk.bounds > 0)
        rows = replaced.any(axis=1)
        self._slots.append(chunk.slots[rows])
        self._bounds.append(np.where(replaced[rows], chunk.bounds[rows], np.nan))

    def by_cell(self, table: TableRecording, rows: int) -> tuple[list[int], Mask, Floats]:
        """The measured columns of the table that was written; and (rows, those columns) its marks and bounds."""
        mapping = table.mapping
        slots = np.concatenate([*self._slots, [np.iinfo(np.int64).max]])
        known = np.vstack([*self._bounds, np.full(len(mapping.channels), np.nan)])
        marks, bounds = np.zeros((rows, len(mapping.columns)), bool), np.full((rows, len(mapping.columns)), np.nan)
        for frames in table.frames_in_order():
            found = slots.searchsorted(frames.slots)
            own = known[np.where(slots[found] == frames.slots, found, -1)]
            own = np.where(frames.marked, own, np.where(np.isfinite(frames.usable(mapping)), 0.0, np.nan))
            places = frames.rows[:, mapping.terminal]
            slot, channel = np.nonzero(places >= 0)
            cells = places[slot, channel] - 1, mapping.index[channel]  # the names count as row 0
            marks[cells], bounds[cells] = frames.marked[slot, channel], own[slot, channel]
        return mapping.columns, marks, bounds


def _table_options(columns: Mapping[str, str] | None, given: dict[str, Any]) -> TableOptions:
    for name in given.keys() - _TABLE_OPTIONS:
        raise PdcFilterError(f"there is no argument {name!r}; did you mean {_nearest(name)!r}?")
    missing = given.pop("missing", ())
    missing = missing if isinstance(missing, list | tuple | set) else [missing]
    roles = tuple((str(name), role) for name, role in (columns or {}).items())
    if given.get("start") is not None:
        given["start"] = str(given["start"])
    return TableOptions(**given, missing=tuple(map(str, missing)), roles=roles)


def _nearest(name: str) -> str:
    known = {*_TABLE_OPTIONS, *signature(read).parameters, *signature(impute).parameters}
    return get_close_matches(name, known - {name}, 1, cutoff=0)[0]


def _unix_s(time: Any, default: float) -> float:
    """A time with no zone is in UTC."""
    try:
        return default if time is None else float(pd.Timestamp(time).timestamp())
    except (TypeError, ValueError):
        raise PdcFilterError(f"{time!r} is not a time; write it like '2024-01-31T12:00:00'") from None


@contextmanager
def _scratch() -> Iterator[Path]:
    """A temporary folder. A refusal within it names arguments, and not the options of a command."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    except (PdcFilterError, C37118Error) as error:
        raise PdcFilterError(_reworded(str(error))) from None


def _reworded(message: str) -> str:
    def argument(option: re.Match[str]) -> str:
        name = option[1].replace("-", "_")
        return f"{_ARGUMENTS[name]}=" if name in _ARGUMENTS else "columns=" if name == "column" else option[0]

    message = re.sub(r"--column '([^']*)=([\w-]+)'", r"columns={'\1': '\2'}", message)
    return re.sub(r"--([a-z-]+)", argument, message).replace(_FRAME, "DataFrame")


def _warn(lines: Iterable[str]) -> None:
    for line in lines:
        warnings.warn(_reworded(line), stacklevel=3)

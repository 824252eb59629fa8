"""A small recording, and ways to save it as a table and read it back."""

import csv
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from pdc_filter.archive.content import Chunk
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.kinds import kind_named
from pdc_filter.archive.formats.table.recording import TableRecording
from pdc_filter.archive.recording import InputOptions
from tests.support.recordings import succeed

START = datetime(2024, 3, 14, 10, 0, 0)
SECOND = int(START.replace(tzinfo=UTC).timestamp())
FIRST_SLOT = SECOND * 30
HEADER = "Timestamp,VA Magnitude,VA Angle,Frequency"
FRAMES = np.arange(40)


def time_of(frame, rate=30):
    return START + timedelta(microseconds=round(int(frame) * 1e6 / rate))


def iso(frame, rate=30):
    return (time_of(frame, rate) + timedelta(microseconds=500)).isoformat(" ", "milliseconds")


def volts(frame):
    return 132000.5 + 1.25 * frame


def degrees(frame):
    return 10.25 + 0.12 * frame


def truth(frames=FRAMES):
    """Magnitude, angle and frequency (frames, 3). The angle turns as the frequency says it should."""
    frames = np.asarray(frames)
    return np.c_[volts(frames), np.radians(degrees(frames)), np.full(len(frames), 60.01)]


def numbers(frame):
    return f"{volts(frame):.2f},{degrees(frame):.3f},60.010"


def text(frames: Iterable[int] = FRAMES, header=HEADER, time: Callable = iso, row: Callable = numbers):
    return "".join(f"{line}\n" for line in [header, *(f"{time(frame)},{row(frame)}" for frame in frames)])


@dataclass
class Read:
    table: TableRecording
    slots: np.ndarray
    values: np.ndarray
    stat: np.ndarray
    estimated: np.ndarray
    extras: np.ndarray

    @property
    def catalog(self):
        return self.table.catalog

    @property
    def described(self):
        return "\n".join(self.table.describe())

    def assert_true(self, frames=FRAMES, first_slot=FIRST_SLOT):
        assert self.slots.tolist() == [first_slot + frame for frame in frames]
        np.testing.assert_allclose(self.values, truth(frames), rtol=1e-6)


def read_path(path: Path, **options) -> Read:
    table = TableRecording(path, InputOptions(table=TableOptions(**options)))
    chunks = list(table.chunks())
    names = ("slots", "values", "stat", "estimated", "extras")
    return Read(table, *(np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in names))


def read(folder: Path, content: str | bytes, name="in.csv", **options) -> Read:
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_path(path, **options)


@dataclass
class Patch:
    """Estimates, and the STAT word that the merging of them would give."""

    slots: np.ndarray
    values: np.ndarray
    estimated: np.ndarray
    stat: int

    def as_chunk(self, catalog) -> Chunk:
        chunk = catalog.absent(self.slots)
        chunk.values[:], chunk.estimated[:], chunk.stat[:] = self.values, self.estimated, self.stat
        return chunk


def patch(frames: Sequence[int], channels=slice(None), values=None, first_slot=FIRST_SLOT, stat=0x0200) -> Patch:
    values = truth(frames) if values is None else np.array(values, dtype=float)
    estimated = np.zeros(values.shape, dtype=bool)
    estimated[:, channels] = True
    return Patch(first_slot + np.array(frames), values, estimated, stat)


def rewrite(found: Read, *patches: Patch, name="out.csv") -> Path:
    path = found.table.path.with_name(name)
    found.table.rewrite(path, kind_named(path), [each.as_chunk(found.catalog) for each in patches])
    return path


def impute(found: Read, *options: str, name="out.csv") -> list[list[str]]:
    """The rows that the command writes."""
    path = found.table.path.with_name(name)
    succeed("impute", found.table.path, "-o", path, *options)
    return list(csv.reader(path.read_text().splitlines()))


def without(*absent):
    return [frame for frame in FRAMES.tolist() if frame not in absent]

"""One phasor and the frequency of one PMU, decoded from the rings for a plot."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pdc_filter.conditioning.corrections.frames import corrected_frames
from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.service.web.numbers import listed
from pdc_filter.service.web.recorder import Estimates

_FRAMES_PER_STEP = 100
_QUANTITIES = ("magnitude", "angle_deg", "frequency_hz")
_DIGITS = (5, 4, 5)  # decimals: as fine as any PMU resolves, and per-unit magnitudes too


class Tracer:
    """Reads one block out of a stream's frames, at a cost that does not grow with the other blocks."""

    def __init__(self, source: str, stream: Stream, block: int) -> None:
        self._source = source
        self.stream, self._pmu = stream, stream.config.pmus[block]
        self._alone = Stream(replace(stream.frame, config=replace(stream.config, pmus=(self._pmu,))))
        self._block = block
        self._columns = np.flatnonzero(stream.layout.pmu_of == block)

    def fill(
        self, document: dict[str, Any], frames: list[bytes], estimates: list[Estimates], phasor: int
    ) -> Iterator[None]:
        """Put this block's part of the frames and estimates in `document`, in short steps. Times are slot numbers.

        A value that STAT flags, or that is absent, is null. `phasor` is ignored for a PMU that has none.
        """
        count = len(self._pmu.phasors)
        chosen = np.array([phasor, count + phasor, 2 * count] if count else [0, 0, 0])
        document |= {
            "rate": self.stream.channels.rate,
            "phasors": [{"name": p.name, "unit": "A" if p.is_current else "V"} for p in self._pmu.phasors],
        }
        slots: list[int] = []
        measured = [np.empty((0, 3))]
        for at in range(0, len(frames), _FRAMES_PER_STEP):
            fitting = [raw for raw in frames[at : at + _FRAMES_PER_STEP] if len(raw) == self.stream.layout.size]
            if fitting:
                slots += map(self.stream.slot_of, fitting)
                measured.append(self._measured(fitting)[:, chosen])
            yield
        rows, places = [], {}
        for entry in estimates:
            if entry.joined not in places:
                places[entry.joined] = self._places(entry.joined, self._columns[chosen])
            if row := self._estimated(entry, places[entry.joined]):
                rows.append(row)
            yield
        table = np.array(rows).reshape(-1, 7)
        document |= {"slot": slots, "estimate_slot": table[:, 0].astype(np.int64).tolist()}
        series = {"": np.concatenate(measured), "estimate_": table[:, 1:4], "bound_": _in_own_units(table)}
        for prefix, values in series.items():
            values[:, 1] = np.degrees(values[:, 1])
            values[:, : 0 if count else 2] = np.nan
            for name, digits, column in zip(_QUANTITIES, _DIGITS, values.T, strict=True):
                document[prefix + name] = listed(column, digits)
                yield

    def _measured(self, frames: list[bytes]) -> Floats:
        alone = [self.stream.blocks.alone(raw, self._block) for raw in frames]
        return self._alone.read_many(corrected_frames(self._alone.config, alone))[1]  # the rings have them as sent

    def _places(self, joined: JoinedStream, own_columns: Ints) -> list[int]:
        """Where these columns of the source lie in an output's stream; nowhere if it does not carry them."""
        for number, part in enumerate(joined.parts):
            if part.source == self._source and part.stream is self.stream:
                in_part = joined.part_of_channel == number
                return [int(k) for own in own_columns for k in np.flatnonzero(in_part & (joined.own_channel == own))]
        return []

    def _estimated(self, entry: Estimates, columns: list[int]) -> list[float] | None:
        """The slot, three values and their three bounds; None if the entry has none of them."""
        row = [float(round(entry.time_s * self.stream.channels.rate))] + [np.nan] * 6
        places, found = entry.columns.searchsorted(columns).tolist(), False
        for k, (column, at) in enumerate(zip(columns, places, strict=True)):
            if at < len(entry.columns) and entry.columns[at] == column:
                row[1 + k], row[4 + k], found = entry.values[at], entry.bounds[at], True
        return row if found else None


def _in_own_units(table: Floats) -> Floats:
    """A phasor's bound is in percent TVE, which is that share of its magnitude, or of a radian."""
    bounds: Floats = table[:, 4:] / [100, 100, 1]
    bounds[:, 0] *= abs(table[:, 1])
    return bounds

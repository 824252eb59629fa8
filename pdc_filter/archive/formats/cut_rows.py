"""Tables or COMTRADE records that follow one another, as one, cut to a window of timestamps and to some PMUs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.recording import InputOptions, RowRecording
from pdc_filter.archive.selection import Selection
from pdc_filter.errors import PdcFilterError

_OVERLAP_S = 10.0  # exports often repeat the rows at their boundary; files that share more are of different sources


class CutRows(RowRecording):
    """It is written in the standard layout of its format. Raises PdcFilterError if the parts do not fit together."""

    def __init__(self, path: Path, parts: Sequence[RowRecording], selection: Selection) -> None:
        self._parts = sorted(parts, key=_first_slot)
        first = self._parts[0]
        super().__init__(path, first.format, InputOptions(), first.key.idcode)
        for other in (part for part in parts if part.catalog.signature != first.catalog.signature):
            raise PdcFilterError(f"{first.path} and {other.path} have different channels; put one in another folder")
        self.files = [file for part in parts for file in part.files]
        self.has_time_quality = any(part.has_time_quality for part in parts)
        self.timed_by = first.timed_by
        self._rate_is_given = first._rate_is_given
        self._selection = selection
        self._whole = whole = first.catalog
        selection.require_pmus(path, set(whole.idcodes))
        self._pmus = np.flatnonzero([not selection.pmus or idcode in selection.pmus for idcode in whole.idcodes])
        self._columns = np.flatnonzero(np.isin(whole.channels.pmu, self._pmus))
        self._extras = np.flatnonzero([extra.pmu in self._pmus for extra in whole.extras])
        if next(self.recorded_chunks(), None) is None:
            raise selection.nothing_in(path, *self.uncut_span_s())
        self._note_warnings()

    @cached_property
    def catalog(self) -> Catalog:
        whole, pmus, columns = self._whole, self._pmus, self._columns
        channels, partners = whole.channels, whole.channels.partner[columns]
        is_kept = np.isin(channels.pmu[channels.is_magnitude], pmus)  # by phasor
        own = replace(
            channels,
            kind=channels.kind[columns],
            pmu=pmus.searchsorted(channels.pmu[columns]),
            partner=np.where(partners < 0, -1, columns.searchsorted(partners)),
            labels=tuple(compress(channels.labels, is_kept)),
        )
        return Catalog(
            own,
            [whole.channel_names[k] for k in columns.tolist()],
            [whole.pmu_names[k] for k in pmus.tolist()],
            [whole.idcodes[k] for k in pmus.tolist()],
            [whole.extras[k]._replace(pmu=int(pmus.searchsorted(whole.extras[k].pmu))) for k in self._extras.tolist()],
            {new: whole.components[old] for new, old in enumerate(columns.tolist()) if old in whole.components},
        )

    def uncut_span_s(self) -> tuple[float, float]:
        last = max((int(chunk.slots.max()) for chunk in self._parts[-1].recorded_chunks()), default=0)
        return _first_slot(self._parts[0]) / self._whole.channels.rate, last / self._whole.channels.rate

    def describe(self) -> list[str]:
        more = len(self._parts) - 1
        return self._parts[0].describe() + [f"and so are {more:,} more files, in time order"] * bool(more)

    def recorded_chunks(self) -> Iterator[Chunk]:
        rate = self._whole.channels.rate
        newest, before = -math.inf, self._parts[0]
        for part in self._parts:
            taken_upto = newest
            for chunk in part.recorded_chunks():
                if taken_upto - chunk.slots[0] > _OVERLAP_S * rate:
                    raise PdcFilterError(
                        f"{before.path} and {part.path} cover the same time; put one in another folder"
                    )
                newest = max(newest, chunk.slots.max())
                yield from filter(len, [self._cut(chunk[chunk.slots > taken_upto])])
            before = part
        self._note_warnings()  # some are found only by reading

    def leap_rows(self) -> Iterator[Chunk]:
        return filter(len, (self._cut(chunk) for part in self._parts for chunk in part.leap_rows()))

    def _cut(self, chunk: Chunk) -> Chunk:
        (since_s, until_s), times_s = self._selection.window_s, chunk.slots / self._whole.channels.rate
        kept = chunk[(times_s >= since_s) & (times_s < until_s)]
        by_channel = {name: getattr(kept, name)[:, self._columns] for name in ("values", "estimated", "bounds")}
        return replace(kept, stat=kept.stat[:, self._pmus], extras=kept.extras[:, self._extras], **by_channel)

    def _note_warnings(self) -> None:
        self.warnings[:] = [line for part in self._parts for line in part.warnings]


def _first_slot(part: RowRecording) -> float:
    return next((int(chunk.slots[0]) for chunk in part.recorded_chunks() if len(chunk)), math.inf)

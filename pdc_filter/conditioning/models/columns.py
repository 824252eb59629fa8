"""Which source's channel each column of a shared model is."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.conditioning.models.groups import grouped
from pdc_filter.recovery.channels import Channels, Ints


class Columns:
    """The channels of some sources, side by side. At least one source must be given.

    Attributes:
        blocks: for each PMU of the model, its source and its block's number there.
    """

    def __init__(self, store: SlotStore, members: Sequence[tuple[Row, Stream]]) -> None:
        self.streams = {row.name: stream for row, stream in members}
        self.groups = list(grouped(store, members))
        self.channels = _side_by_side([group.joined.stream.channels for group in self.groups])
        self.blocks = [(name, k) for name, stream in self.streams.items() for k in range(len(stream.config.pmus))]
        self._by_source: dict[str, Ints] = {}
        for group in self.groups:
            by_part = group.start + group.joined.part_of_channel.argsort(kind="stable")
            ends = np.cumsum([len(part.stream.channels) for part in group.joined.parts])
            for part, columns in zip(group.joined.parts, np.split(by_part, ends[:-1]), strict=True):
                self._by_source[part.source] = columns

    def of(self, source: str, stream: Stream) -> Ints:
        """(channels,) the column of each channel of one of a source's configurations, or -1 if it has none."""
        own = self.streams.get(source)
        if own is None:
            return np.full(len(stream.channels), -1)
        if own.signature == stream.signature:
            return self._by_source[source]
        known: dict[Hashable, int] = dict(zip(own.identities, self._by_source[source].tolist(), strict=True))
        return np.array([known.get(identity, -1) for identity in stream.identities], np.int64)

    def shared_with(self, old: "Columns") -> tuple[Ints, Ints]:
        """The columns here and in `old` of the channels that both have."""
        here = np.concatenate([self._by_source[name] for name in self.streams])
        there = np.concatenate([old.of(name, stream) for name, stream in self.streams.items()])
        return here[there >= 0], there[there >= 0]

    def numbered(self, groups: Sequence[Sequence[int]]) -> list[list[int]] | None:
        """Groups of IDCODEs as groups of PMU numbers."""
        idcodes = [self.streams[name].config.pmus[block].idcode for name, block in self.blocks]
        numbered = [[k for k, idcode in enumerate(idcodes) if idcode in group] for group in groups]
        return [group for group in numbered if group] or None


def _side_by_side(parts: Sequence[Channels]) -> Channels:
    starts = itertools.accumulate((len(part) for part in parts), initial=0)
    first_pmus = itertools.accumulate((part.pmu_count for part in parts), initial=0)
    partners = [np.where(part.partner < 0, -1, part.partner + at) for part, at in zip(parts, starts, strict=False)]
    return Channels(
        kind=np.concatenate([part.kind for part in parts]),
        pmu=np.concatenate([part.pmu + first for part, first in zip(parts, first_pmus, strict=False)]),
        partner=np.concatenate(partners),
        rate=parts[0].rate,
        nominal_hz=parts[0].nominal_hz,
        labels=[label for part in parts for label in part.labels],
    )

"""An output's accounts: each block of each slot is entered once, as passed, estimated or given up."""

from collections.abc import Callable, Sequence

import numpy as np

from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.frames.patching import shared_blocks
from pdc_filter.conditioning.notices import Gaps
from pdc_filter.conditioning.status import Accounts, Tally
from pdc_filter.recovery.channels import Ints, Mask

LOST = 0  # its place in `notices.REASONS`


class Ledger:
    """Counts in arrays over the blocks of the present layout, and adds them to each source's `Tally` when asked."""

    def __init__(self, output: str, notify: Callable[[Gaps], None], accounts: Accounts) -> None:
        self._output = output
        self._notify = notify
        self._tallies = accounts.tallies
        self._sources: Sequence[str] = ()
        self._idcodes: dict[str, list[int]] = {}
        self._joined: JoinedStream | None = None
        self._slots = 0
        self._has_open_gaps = False
        self._size_for(parts=0, blocks=0)

    def keep(self, sources: Sequence[str]) -> None:
        """The output has these sources from now on. The tallies of former ones stay in its accounts."""
        self._sources = sources
        for name in sources:
            self._tallies.setdefault(name, Tally())

    def use(self, joined: JoinedStream | None) -> None:
        """Count by a new layout. A gap stays open if its PMU does."""
        self._add_up()
        shared = shared_blocks(joined.keys, self._joined.keys) if joined and self._joined else {}
        here, there = list(shared), list(shared.values())
        leaving = self._gap_slots > 0
        leaving[there] = False
        self._close(leaving)
        before = self._gap_times_s, self._gap_slots, self._gap_causes, self._gap_estimated
        self._joined = joined
        self._size_for(len(joined.parts) if joined else 0, len(joined.own_block) if joined else 0)
        after = self._gap_times_s, self._gap_slots, self._gap_causes, self._gap_estimated
        for new, old in zip(after, before, strict=True):
            new[here] = old[there]
        for tally in self._tallies.values():
            tally.carried = ()
        for source, stream, blocks in joined.parts if joined else ():
            idcodes = [pmu.idcode for pmu in stream.config.pmus]
            tally = self._tallies[source]
            tally.carried = blocks
            if idcodes != self._idcodes.get(source) or len(tally.pmu_estimated) != len(idcodes):
                self._idcodes[source] = idcodes
                tally.pmu_slots = 0
                tally.pmu_estimated, tally.pmu_given_up = np.zeros((2, len(idcodes)), np.int64)

    def whole(self) -> None:
        """Enter a slot that needed no repair."""
        self._slots += 1
        if self._has_open_gaps:
            self.close_gaps()

    def enter(self, time_s: float, present: Mask, needy: Mask, repaired: Mask, causes: Ints | int) -> None:
        """Enter any slot. `present` is by part; the rest are by block, and `causes` index `notices.REASONS`."""
        assert self._joined is not None
        self._slots += 1
        self._estimated += repaired
        self._needy += needy
        if not present.all():
            self._lost += ~present
            self._rebuilt += ~present & (np.bincount(self._joined.part_of_block, repaired, len(present)) > 0)
        self._extend_gaps(time_s, needy, causes, 1)
        self._gap_estimated += repaired

    def skip(self, time_s: float, slots: int) -> None:
        """Enter a run of slots that had nothing in them."""
        self._slots += slots
        self._needy += slots
        self._lost += slots
        self._extend_gaps(time_s, np.ones(len(self._needy), bool), LOST, slots)

    def late(self, source: str) -> None:
        self._tallies[source].late += 1

    def close_gaps(self) -> None:
        self._close(self._gap_slots > 0)
        self._has_open_gaps = False

    def open_gaps(self) -> Gaps | None:
        return self._gaps(self._gap_slots.nonzero()[0]) if self._has_open_gaps else None

    def tallies(self) -> dict[str, Tally]:
        """Of the present sources."""
        self._add_up()
        return {name: self._tallies[name] for name in self._sources}

    def close(self) -> None:
        self.close_gaps()
        self._add_up()

    def _size_for(self, parts: int, blocks: int) -> None:
        self._lost, self._rebuilt = np.zeros((2, parts), np.int64)
        self._needy, self._estimated = np.zeros((2, blocks), np.int64)
        self._gap_slots, self._gap_causes, self._gap_estimated = np.zeros((3, blocks), np.int64)
        self._gap_times_s = np.zeros(blocks)

    def _extend_gaps(self, time_s: float, needy: Mask, causes: Ints | int, slots: int) -> None:
        is_open = self._gap_slots > 0
        self._close(is_open > needy)
        begun = needy > is_open
        np.putmask(self._gap_times_s, begun, time_s)
        np.putmask(self._gap_causes, begun, causes)
        self._gap_slots += needy * slots
        self._has_open_gaps = True

    def _close(self, ending: Mask) -> None:
        blocks = ending.nonzero()[0]
        if gaps := self._gaps(blocks):
            self._notify(gaps)
            self._gap_slots[blocks] = self._gap_estimated[blocks] = 0

    def _gaps(self, blocks: Ints) -> Gaps | None:
        if self._joined is None or not len(blocks):
            return None
        facts = self._gap_times_s[blocks], self._gap_slots[blocks], self._gap_causes[blocks]
        return Gaps(self._output, self._joined, blocks, *facts, self._gap_estimated[blocks])

    def _add_up(self) -> None:
        if self._joined is None or not self._slots:
            return
        slots, first = self._slots, 0
        needy, estimated = self._needy.tolist(), self._estimated.tolist()
        for (source, _, blocks), lost, rebuilt in zip(
            self._joined.parts, self._lost.tolist(), self._rebuilt.tolist(), strict=True
        ):
            own = slice(first, first := first + len(blocks))
            tally = self._tallies[source]
            tally.slots += slots
            tally.pmu_slots += slots
            tally.lost += lost
            tally.rebuilt += rebuilt
            tally.passed += slots * len(blocks) - sum(needy[own])
            for block, needed, got in zip(blocks, needy[own], estimated[own], strict=True):
                if needed:
                    tally.estimated += got
                    tally.given_up += needed - got
                    tally.pmu_estimated[block] += got
                    tally.pmu_given_up[block] += needed - got
        self._slots = 0
        for counts in self._lost, self._rebuilt, self._needy, self._estimated:
            counts[:] = 0

"""Estimate, patch, send and account: what every output does with a slot that needs repair."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from c37118.framing import seal
from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.frames.patching import FramePatcher, shared_blocks
from pdc_filter.conditioning.frames.stream import Reading
from pdc_filter.conditioning.models.estimates import NO_ESTIMATES, Estimates, Estimator, Positions
from pdc_filter.conditioning.models.registry import Models
from pdc_filter.conditioning.notices import REASONS, Reason, Sink, Substitutions
from pdc_filter.conditioning.outputs.ledger import Ledger
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.conditioning.stat_policy import BY_ARRIVAL
from pdc_filter.recovery.channels import Ints, Mask

_LOST, _FLAGGED, _ABSENT_VALUE, _SUSPECT = map(REASONS.index, Reason)


class Draft(NamedTuple):
    """A slot's frame before its repair. Each array has an entry per part of the joined stream.

    Attributes:
        reading: of the frame, which has absent blocks for the parts that are not `present`.
        received: each part's own frame.
        suspects: by part, the channels that detection objects to.
        untouched: the parts for which nothing may be estimated, if any.
        by_arrival: the parts that are not placed by their timestamps, if any.
    """

    time_s: float
    positions: Positions
    reading: Reading
    present: Mask
    received: Sequence[bytes]
    suspects: Mapping[int, Mask]
    untouched: Mask | None = None
    by_arrival: Mask | None = None


class Repairer:
    """For one layout of one output. `send` takes a finished frame, its estimates and what came; returns it as sent."""

    def __init__(
        self,
        plan: OutputPlan,
        joined: JoinedStream,
        models: Models,
        sink: Sink,
        send: Callable[[bytes, Estimates, Reading], bytes],
        before: "Repairer | None",
    ) -> None:
        self._name = plan.name
        self._sink = sink
        self._send = send
        self.joined = joined
        self.patcher = FramePatcher(joined.stream, plan.estimate_code)
        self.estimator = Estimator(models, joined)
        self._no_blocks = np.zeros(len(joined.own_block), bool)
        if before is not None:
            self.patcher.inherit(before.patcher, shared_blocks(joined.keys, before.joined.keys))

    def wanted(self, draft: Draft) -> Mask | None:
        """(channels,) the values that may be estimated."""
        wanted = draft.reading.wanted
        if np.count_nonzero(draft.present) < len(draft.present):  # quicker than `all`
            lost = ~draft.present[self.joined.part_of_channel]  # even if the code of an absent block is one that passes
            wanted = lost if wanted is None else wanted | lost
        if wanted is not None and draft.untouched is not None:
            wanted = wanted & ~draft.untouched[self.joined.part_of_channel]
        return wanted

    def leave(self, draft: Draft, ledger: Ledger | None, now: float) -> bool:
        """Send a slot with the estimates that there are, unless it would have nothing in it. Returns whether it left.

        With no `ledger`, the slot has left before, and is not counted again.
        """
        joined, reading = self.joined, draft.reading
        wanted = self.wanted(draft)
        lost = None if wanted is reading.wanted and draft.untouched is None else ~draft.present[joined.part_of_block]
        estimates = NO_ESTIMATES if wanted is None else self.estimator.estimate(draft.positions, wanted, now)
        frame, repaired = bytearray(reading.raw), self._no_blocks
        if wanted is not None and len(estimates.columns):
            frame, repaired, taken = self.patcher.patch(reading, wanted, lost, estimates.columns, estimates.values)
            if taken is not None:
                estimates = estimates.only(taken)
        has_content = len(estimates.columns) > 0 or lost is None or not lost.all()
        if has_content:
            filled = None if lost is None else repaired | ~lost
            sent = self._send(self.sealed(frame, draft.by_arrival, filled), estimates, reading)
            if len(estimates.columns):
                facts = joined, reading, draft.received, draft.present, draft.suspects
                self._sink.notify(Substitutions(self._name, draft.time_s, sent, *facts, *estimates))
        if ledger is not None:
            self.patcher.remember(reading.raw, reading)
            needy, causes = self._needs(draft, wanted, lost)
            ledger.enter(draft.time_s, draft.present, needy | repaired, repaired, causes)
        return has_content

    def sealed(self, frame: bytearray, by_arrival: Mask | None, filled: Mask | None = None) -> bytes:
        """Finish a frame. Of the parts placed `by_arrival`, the blocks that are `filled` say so in STAT."""
        if by_arrival is not None:
            marked = by_arrival[self.joined.part_of_block]
            if filled is not None:
                marked &= filled
            self.joined.stream.blocks.add_stat_bits(frame, marked, BY_ARRIVAL)
        return seal(frame)

    def _needs(self, draft: Draft, wanted: Mask | None, lost: Mask | None) -> tuple[Mask, Ints | int]:
        """(blocks,) which needed repair, and why. A value that a device has never sent is no gap."""
        stream, reading = self.joined.stream, draft.reading
        flagged = self._no_blocks if reading.flagged is None else reading.flagged
        if draft.untouched is not None:
            flagged = flagged & ~draft.untouched[self.joined.part_of_block]
        if lost is None and not reading.incomplete and reading.suspect is None:
            return flagged, _FLAGGED
        causes = np.full(len(flagged), -1)
        if reading.incomplete and wanted is not None:
            channels = wanted.nonzero()[0]
            causes[stream.blocks_with(channels[self.estimator.ever_measured(channels)])] = _ABSENT_VALUE
        if reading.suspect is not None:
            causes[stream.blocks_with(reading.suspect)] = _SUSPECT
        causes[flagged] = _FLAGGED
        if lost is not None:
            causes[lost] = _LOST
        return causes >= 0, causes

"""Scores a live run by three views of it: the true frames, those sent after harm, and those that a client received."""

from dataclasses import dataclass

import numpy as np

from c37118 import Configuration, Layout, Stat
from c37118.framing import time_of
from pdc_filter.evaluation.baselines import plain_hold
from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.hold import rotating_hold

_LOST = int(Stat.INVALID)


@dataclass(frozen=True)
class Outcome:
    """Blocks count as rebuilt only if they are marked usable and modified. An outage is counted apart from the rest.

    Attributes:
        good_frames, intact_frames: frames sent unharmed, and those of them received byte for byte.
        tve_percent: for the filter and each simple method, (phasors,) the TVE of every rebuilt phasor.
        outage_tve_percent: the same for the phasors that the filter gave in the outage.
        good_delays_ms, repaired_delays_ms: from write to read, for intact frames and those with a flagged block.
    """

    good_frames: int
    intact_frames: int
    lost_frames: int
    rebuilt_frames: int
    flagged_blocks: int
    rebuilt_blocks: int
    outage_blocks: int
    stood_in_blocks: int
    tve_percent: dict[str, Floats]
    outage_tve_percent: dict[str, Floats]
    good_delays_ms: Floats
    repaired_delays_ms: Floats


class Trial:
    """Follows the slots of `truth`, a run of consecutive good frames, and ignores all others.

    `outage` is (slots, pmus): the blocks in which a PMU is away for longer than a gap.
    """

    def __init__(self, config: Configuration, truth: list[bytes], outage: Mask | None = None) -> None:
        self._outage = np.zeros((len(truth), len(config.pmus)), bool) if outage is None else outage
        self._layout, self._truth = Layout(config), truth
        self._rows = {time_of(frame)[:2]: row for row, frame in enumerate(truth)}
        self._sent: dict[int, tuple[bytes, float]] = {}
        self._received: dict[int, tuple[bytes, float]] = {}

    def sent(self, frame: bytes, at_s: float) -> None:
        if (row := self._rows.get(time_of(frame)[:2])) is not None:
            self._sent[row] = frame, at_s

    def received(self, frame: bytes, at_s: float) -> None:
        if (row := self._rows.get(time_of(frame)[:2])) is not None:
            self._received[row] = frame, at_s

    def outcome(self) -> Outcome:
        """Covers the slots up to the last one sent, since nothing shows that later ones were due."""
        rows = max(self._sent, default=0) + 1
        (sent_stat, sent), (stat, received) = self._arrays(self._sent, rows), self._arrays(self._received, rows)
        withheld = sent_stat & _LOST != 0
        rebuilt = withheld & (stat & int(Stat.DATA_ERROR_BITS | Stat.DATA_MODIFIED) == int(Stat.DATA_MODIFIED))
        lost = ~np.isin(np.arange(rows), list(self._sent))
        good = [row for row, (frame, _) in self._sent.items() if frame == self._truth[row]]
        intact = [row for row in good if self._received.get(row, (b"",))[0] == self._truth[row]]
        away = self._outage[:rows]
        measured = np.where(withheld[:, self._layout.pmu_of], np.nan, sent)
        return Outcome(
            good_frames=len(good),
            intact_frames=len(intact),
            lost_frames=int(lost.sum()),
            rebuilt_frames=int((rebuilt | away)[lost].all(axis=1).sum()),
            flagged_blocks=int((withheld & ~away)[~lost].sum()),
            rebuilt_blocks=int((rebuilt & ~away)[~lost].sum()),
            outage_blocks=int(away.sum()),
            stood_in_blocks=int((rebuilt & away).sum()),
            tve_percent=self._errors(measured, received, rebuilt & ~away),
            outage_tve_percent=self._errors(measured, received, rebuilt & away),
            good_delays_ms=self._delays_ms(intact),
            repaired_delays_ms=self._delays_ms(np.flatnonzero(~lost & rebuilt.any(axis=1)).tolist()),
        )

    def _arrays(self, frames: dict[int, tuple[bytes, float]], rows: int) -> tuple[np.ndarray, Floats]:
        """(rows, pmus) STAT and (rows, channels) values, flagged and NaN where there is no frame."""
        layout, present = self._layout, [row for row in frames if row < rows]
        stat, values = np.full((rows, len(layout.config.pmus)), _LOST), np.full((rows, len(layout.pmu_of)), np.nan)
        if present:
            stat[present], values[present], _ = layout.decode_many([frames[row][0] for row in present])
        return stat, values

    def _errors(self, measured: Floats, received: Floats, rebuilt: Mask) -> dict[str, Floats]:
        layout = self._layout
        is_angle = np.zeros(len(layout.pmu_of), bool)
        is_angle[layout.angles] = True
        scored = rebuilt[:, layout.pmu_of[layout.magnitudes]] & np.isfinite(received[:, layout.magnitudes])

        def phasors(values: Floats) -> np.ndarray:
            return np.asarray(values[:, layout.magnitudes] * np.exp(1j * values[:, layout.angles]))[scored]

        truth = phasors(layout.decode_many(self._truth[: len(measured)]).values)
        fills = {
            "pdc-filter": received,
            "rotating hold": rotating_hold(measured, is_angle),
            "plain hold": plain_hold(measured, is_angle),
        }
        return {name: 100 * abs(phasors(values) / truth - 1) for name, values in fills.items()}

    def _delays_ms(self, rows: list[int]) -> Floats:
        return np.array([1000 * (self._received[row][1] - self._sent[row][1]) for row in rows], np.float64)

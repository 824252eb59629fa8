"""Whether a recording's rows fit its rate, and each other. If not, repair would invent nearly all of the output."""

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Mask

LONGEST_HOLE_S = 60  # in any format, a longer hole gains only its estimated rows, so a wild time cannot blow up a file

MOST_WILD = 3  # rows at either end of a recording that may be taken for wild
END_ROWS = 8  # those, and the run after them that shows it
_WILD_STEPS = 100
_WILD_ALONE_S, _WILD_TOGETHER_S = 1800, 43_200  # rows that are nearer than this to the rest may only border an outage
_MOST_MISSING = 0.8  # of the slots; a link that is this bad leaves nothing to estimate from
_SNAPSHOT_S = 1.0  # runs of rows this long are records of events, however far apart


class Density:
    """Counts increasing slots, and those in the holes between them."""

    def __init__(self, rate: float) -> None:
        self.rows = 0
        self.missing = 0
        self._rate = rate
        self._runs = 1
        self._last: int | None = None

    def add(self, slots: Ints) -> None:
        skipped = np.diff(slots, prepend=slots[0] if self._last is None else self._last) - 1
        holes = skipped[(skipped > 0) & (skipped <= LONGEST_HOLE_S * self._rate)]
        self.rows += len(slots)
        self.missing += int(holes.sum())
        self._runs += len(holes)
        self._last = int(slots[-1])

    @property
    def is_plausible(self) -> bool:
        is_dense = self.missing <= _MOST_MISSING * (self.rows + self.missing)
        return is_dense or self.rows / self._runs > max(_SNAPSHOT_S * self._rate, 2)


def wild_start(times_s: Floats) -> Mask:
    """Which of a recording's first times are wild: the few that lie far from the unbroken run which follows them."""
    wild, run = np.zeros(len(times_s), bool), times_s[MOST_WILD:END_ROWS]
    if len(times_s) >= END_ROWS:
        steps_s = abs(np.diff(run))
        near_s, firsts = max(LONGEST_HOLE_S, _WILD_STEPS * steps_s.min()), times_s[:MOST_WILD]
        is_alone = (abs(firsts[:, None] - firsts) <= near_s).sum(axis=1) == 1
        far_s = np.maximum(np.where(is_alone, _WILD_ALONE_S, _WILD_TOGETHER_S), near_s)
        wild[:MOST_WILD] = (abs(firsts - run[0]) > far_s) & (steps_s.max() <= near_s)
    return wild


class Ends:
    """Keeps the lowest and the highest of the slots that it is given, in any order."""

    def __init__(self) -> None:
        self._slots: Ints = np.zeros(0, np.int64)

    def add(self, slots: Ints) -> None:
        self._slots = np.union1d(self._slots, slots)
        if len(self._slots) > 2 * END_ROWS:
            self._slots = np.r_[self._slots[:END_ROWS], self._slots[-END_ROWS:]]

    def sound(self, rate: float) -> tuple[int, int] | None:
        """The first and the last slot that are not wild, or None if none is."""
        times_s = self._slots / rate
        wild = wild_start(times_s) | wild_start(times_s[::-1])[::-1]
        return (int(self._slots[~wild][0]), int(self._slots[~wild][-1])) if wild.any() else None

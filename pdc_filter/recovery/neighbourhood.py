"""Who may testify about whom. The three solvers and detection all ask here.

- A *site* is what one fault can spoil: a PMU, or all the PMUs of another source that has at most four. Those are one
  device or substation, with one clock and one link. A larger source gathers sites.
- PMUs in different *groups*, which the user gives, say nothing of each other.
- A PMU is *barred* from testifying in a slot in which it has lost its clock, is frozen or reads all zeros. Its values
  are still its own measurements.
- A line that reads exactly zero is *dead*. That is a state, and it outlasts a gap.

Arrays of values are (..., channels), with NaN for what is missing.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.native.marks import kernel

MOST_PMUS_AT_A_SITE = 4
UNGROUPED = -1


@kernel
def neighbour(pmu: Any, site: Any, target_site: Any) -> Any:
    """Who vouches for a PMU, to a target: its site or, within the target's own site, the PMU itself."""
    return site + (site == target_site) * (pmu - site)


class Neighbourhood:
    """The sites, groups and lines of some channels.

    Args:
        groups: PMU numbers that may inform only each other. The PMUs that are not listed form one more group.
        source_sizes: how many PMUs each source has, in the order of their numbers.

    Attributes:
        site: (pmus,), the number of the first PMU at each one's site.
        group: (pmus,), each one's place in `groups`, or UNGROUPED.
    """

    def __init__(
        self, channels: Channels, groups: Sequence[Sequence[int]] = (), source_sizes: Sequence[int] = ()
    ) -> None:
        self.channels = channels
        self.group = np.full(channels.pmu_count, UNGROUPED)
        for number, pmus in enumerate(groups):
            self.group[list(pmus)] = number
        self.site = np.arange(channels.pmu_count)
        first = 0
        for size in source_sizes:
            if size <= MOST_PMUS_AT_A_SITE:
                self.site[first : first + size] = first
            first += size
        self._is_plain = not groups and np.array_equal(self.site, np.arange(channels.pmu_count))

    # Sites and groups

    def neighbours_of(self, pmu: int) -> Ints:
        """(pmus,), who vouches for each PMU to this one, or -1 for a PMU of another group."""
        vouchers = neighbour(np.arange(len(self.site)), self.site, self.site[pmu])
        return np.where(self.group == self.group[pmu], vouchers, -1)

    def count_others(self, chosen: Mask) -> Ints:
        """(pmus,), how many of each PMU's neighbours, itself aside, have one of the `chosen` PMUs, (pmus,)."""
        if self._is_plain:
            return np.count_nonzero(chosen) - chosen.astype(np.int64)
        places, groups_of_places, place = self._places
        at_place = np.bincount(place[chosen], minlength=len(places))
        in_group = np.bincount(groups_of_places[at_place > 0], minlength=groups_of_places.max() + 1)
        others: Ints = in_group[self.group + 1] - (at_place[place] > 0) + at_place[place] - chosen
        return others

    @cached_property
    def _places(self) -> tuple[Ints, Ints, Ints]:
        """The parts of sites that lie in one group, each one's group from 0, and the part that each PMU is in."""
        places, place = np.unique((self.group + 1) * len(self.site) + self.site, return_inverse=True)
        return places, places // len(self.site), place

    # Channels

    @cached_property
    def first(self) -> Ints:
        """(kinds, pmus), each PMU's first column of each `Kind`, or -1."""
        channels = self.channels
        first = np.full((len(Kind), channels.pmu_count), -1)
        first[channels.kind[::-1], channels.pmu[::-1]] = np.arange(len(channels))[::-1]
        return first

    def any_in_pmu(self, chosen: Mask) -> Mask:
        """(..., pmus), which PMUs have one of the chosen channels."""
        found = np.zeros((*chosen.shape[:-1], self.channels.pmu_count), bool)
        if chosen.size:
            order, present, starts = self._by_pmu
            found[..., present] = np.logical_or.reduceat(chosen.take(order, -1), starts, axis=-1)
        return found

    @cached_property
    def _by_pmu(self) -> tuple[Ints, Ints, Ints]:
        order = np.argsort(self.channels.pmu, kind="stable")
        present, starts = np.unique(self.channels.pmu[order], return_index=True)
        return order, present, starts

    # Dead lines

    @cached_property
    def line(self) -> Ints:
        """(channels,), the column that reads zero while each one's line is dead: a magnitude or FREQ. Or -1."""
        channels = self.channels
        freq = self.first[Kind.FREQ, channels.pmu]
        conditions = [channels.is_angle, channels.kind == Kind.DFREQ]
        line: Ints = np.select(conditions, [channels.partner, freq], np.arange(len(channels))).astype(np.int64)
        return line

    def reads_dead(self, values: Floats) -> Mask:
        """Which magnitudes and FREQs say that their line is dead.

        In a frame, a FREQ of zero is read as no deviation. So without any voltage, the nominal frequency is dead too.
        """
        channels = self.channels
        is_freq, is_voltage = channels.kind == Kind.FREQ, channels.kind == Kind.V_MAG
        zero: Mask = (values == 0) & (channels.is_magnitude | is_freq)
        if (zero & is_voltage).any():
            has_no_voltage = self.any_in_pmu(zero & is_voltage) & ~self.any_in_pmu(~zero & is_voltage)
            zero |= is_freq & (values == channels.nominal_hz) & has_no_voltage[..., channels.pmu]
        return zero

    def dead(self, values: Floats) -> Mask:
        """Every channel of the lines that read dead."""
        dead: Mask = self.reads_dead(values)[..., self.line] & (self.line >= 0)
        return dead

    # Barred PMUs

    def all_zero(self, values: Floats) -> Mask:
        """(..., pmus), the blocks in which every magnitude that was measured is exactly zero."""
        zero = self.channels.is_magnitude & (values == 0)
        if not zero.any():
            return np.zeros((*values.shape[:-1], self.channels.pmu_count), bool)
        return self.any_in_pmu(zero) & ~self.any_in_pmu(self.channels.is_magnitude & (abs(values) > 0))

    def frozen(self, values: Floats, previous: Floats) -> Mask:
        """(..., pmus), the blocks that repeat their `previous` measurements exactly.

        No real angle stands still, whereas a magnitude or a FREQ that is rounded often does. DFREQ is not looked at,
        since a concentrator that repeats a block may set it to zero.
        """
        channels = self.channels
        moved = (abs(values - previous) > 0) & (channels.kind != Kind.DFREQ)
        return self.any_in_pmu((values == previous) & channels.is_angle) & ~self.any_in_pmu(moved)

    def might_be_barred(self, values: Floats, previous: Floats) -> bool:
        """A quick look, which is False only if no block is frozen and no voltage is zero."""
        repeats = np.count_nonzero((values == previous) & self.channels.is_angle)
        return bool(repeats) or not values.take(self._voltages, -1).all()

    @cached_property
    def _voltages(self) -> Ints:
        return np.flatnonzero(self.channels.kind == Kind.V_MAG)

    def barred(self, values: Floats, previous: Floats, unsynced: Mask | None = None) -> Mask:
        """Every channel of the PMUs that may not testify. `previous` holds each channel's measurement before."""
        pmus = self.frozen(values, previous) | self.all_zero(values)
        if unsynced is not None:
            pmus |= self.any_in_pmu(unsynced)
        return pmus.take(self.channels.pmu, -1)

    @np.errstate(invalid="ignore")
    def barred_in_recording(self, values: Floats, unsynced: Mask | None = None) -> Mask | None:
        """`barred` for (slots, channels), or None if nothing is. The first slot is compared with the second."""
        if len(values) < 2:
            return None if unsynced is None else self.any_in_pmu(unsynced).take(self.channels.pmu, -1)
        if unsynced is None and not self.might_be_barred(values[1:], values[:-1]):
            return None
        previous = np.concatenate([values[1:2], values[:-1]])
        for column in np.flatnonzero(np.isnan(previous).any(0)):
            seen = np.where(np.isnan(previous[1:, column]), 1, np.arange(1, len(values)))
            previous[1:, column] = previous[np.maximum.accumulate(seen), column]
        barred = self.barred(values, previous, unsynced) & ~np.isnan(values)
        return barred if barred.any() else None

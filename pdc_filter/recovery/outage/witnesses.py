"""Chooses the witnesses of a lost PMU, and gathers what they all measured.

No network model says which PMUs are close. The angles do: the nearer two buses are, the steadier the angle between
them, and between islands it is not steady at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.outage.coarse import CoarseHistory, Singles
from pdc_filter.recovery.outage.coordinates import centred

MOST_WITNESSES = 12  # more bring no gain on recordings of 70 PMUs
MOST_CANDIDATES = 56  # phasors; learning costs the cube of this
ISLAND_RAD = 0.5  # an angle that strays this far, as a standard deviation, belongs to another island
NEAR_RAD = 0.2  # one that strays further is used only if there is none much steadier
LEAST_PRESENCE = 0.6  # of the rows in which the most complete witness was measured
FRESH_S = 2.0  # a witness must have been measured this close to the outage, to anchor it
SCREENED_VALUES, LEAST_SCREENED_ROWS = 20_000, 48  # the search among all PMUs looks at a sample of the rows


@dataclass(frozen=True)
class TrainingData:
    """Rows run towards the outage, evenly spaced but for the last, which is the lost PMU's nearest measurement.

    Attributes:
        lost: (G, 2), the magnitude's and the angle's column of each lost phasor; -1 for a half that does not exist.
        live: (P, 2), the same for the witnesses. Their leading voltages come first, the nearest of all at the head.
        lead: the column of the lost PMU's own leading angle.
        distance: (P,), how far the leading angle of each live phasor's PMU strayed from that one, in radians.
        site: (P,), who vouches for each live phasor, as `Neighbourhood.neighbours_of` says.
        rates: (2, 1 + witnesses), the FREQ and the DFREQ columns of the lost PMU and each witness, or -1.
        sides: (rows, `columns`) for the side of the outage that anchors it and, offline, for the other.
    """

    lost: Ints
    live: Ints
    lead: int
    distance: Floats
    site: Ints
    rates: Ints
    step_s: float
    sides: tuple[Singles, ...] = ()

    @property
    def columns(self) -> Ints:
        return np.concatenate([self.live.ravel(), self.lost.ravel(), self.rates.ravel(), [self.lead]])

    @property
    def witness_count(self) -> int:
        return int(self.rates.shape[1]) - 1

    def with_side(self, history: CoarseHistory, slots: Ints, edge: Floats) -> "TrainingData":
        """Add the rows at `slots`, and then the whole row `edge`."""
        columns = self.columns
        last = np.where(columns >= 0, edge[columns], np.nan).astype(np.float32)
        return replace(self, sides=(*self.sides, np.vstack([history.read(slots, columns), last])))


def by_pmu(channels: Channels, columns: Ints, slots: Ints) -> Iterator[tuple[int, Ints]]:
    """The columns that share a PMU and a slot, with that slot, the earliest first."""
    groups: dict[tuple[int, int], list[int]] = {}
    for column, pmu, slot in zip(columns.tolist(), channels.pmu[columns].tolist(), slots.tolist(), strict=True):
        groups.setdefault((slot, pmu), []).append(column)
    return ((slot, np.unique(group)) for (slot, _), group in sorted(groups.items()))


class Layout:
    """A stream's columns by phasor.

    Attributes:
        phasors: (phasors, 2), the columns of each magnitude and angle; -1 for a half that does not exist.
        pmu, is_voltage: (phasors,).
        rates: (2, pmus), each PMU's FREQ and DFREQ column, or -1.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._neighbourhood = neighbourhood
        self.channels = channels = neighbourhood.channels
        angles = np.flatnonzero(channels.is_angle)
        lone = np.flatnonzero(channels.is_magnitude & (channels.partner < 0))
        self.phasors = np.c_[np.r_[channels.partner[angles], lone], np.r_[angles, np.full(len(lone), -1)]]
        self.pmu = channels.pmu[np.r_[angles, lone]]
        self.is_voltage = np.isin(channels.kind[np.r_[angles, lone]], (Kind.V_MAG, Kind.V_ANGLE))
        self.rates = neighbourhood.first[Kind.FREQ :]

    def gather(self, history: CoarseHistory, slots: Ints, edge: Floats, lost: Ints, live: Mask) -> TrainingData | None:
        """The training data for some columns of one PMU, or None if it has no witness on its island.

        Args:
            slots: the rows of `history` to learn from, ending with the one nearest to the outage.
            edge: (channels,), the row in which the `lost` columns were last measured.
            live: (channels,), the columns that are being measured now.
        """
        pmu = self.channels.pmu[lost[0]]
        own = np.flatnonzero(self.pmu == pmu)
        lead = self._leading(own, edge)
        if lead is None or not len(slots):
            return None
        site = self._neighbourhood.neighbours_of(pmu)[self.pmu]
        usable = np.append(live, True)[self.phasors].all(1) & (site >= 0)
        is_lost = (self.phasors[own, :, None] == lost).any((1, 2))
        usable[own[is_lost]] = False
        leads, distance = self._nearest(history, slots, lead, np.flatnonzero(usable & self.is_voltage))
        if not len(leads):
            return None
        rank = np.full(self.channels.pmu_count, len(leads))
        rank[self.pmu[leads]] = np.arange(len(leads))
        usable[leads] = False
        others = np.flatnonzero(usable & (rank[self.pmu] < len(leads)))
        others = others[np.argsort(rank[self.pmu[others]], kind="stable")]
        chosen = np.concatenate([leads, others])[:MOST_CANDIDATES]
        rates = self.rates[:, np.append(pmu, self.pmu[leads])]
        training = TrainingData(
            self.phasors[own[is_lost]],
            self.phasors[chosen],
            lead,
            distance[rank[self.pmu[chosen]]],
            site[chosen],
            rates,
            history.step_s,
        )
        return training.with_side(history, slots, edge)

    def _leading(self, own: Ints, edge: Floats) -> int | None:
        """The angle of a PMU's largest voltage or, if it has no voltage that is energised, of its largest current."""
        magnitude, angle = self.phasors[own].T
        size = np.where(magnitude >= 0, edge[magnitude], 1)
        fit = np.flatnonzero((angle >= 0) & np.isfinite(edge[angle]) & (size > 0))
        if not len(fit):
            return None
        return int(angle[fit[np.lexsort((-size[fit], ~self.is_voltage[own[fit]]))[0]]])

    def _nearest(self, history: CoarseHistory, slots: Ints, lead: int, voltages: Ints) -> tuple[Ints, Floats]:
        """The steadiest voltage of each of the nearest PMUs, and how far it strayed from `lead`."""
        voltages = voltages[self.phasors[voltages, 1] >= 0]
        own = history.read(slots, np.array([lead]))
        rows = np.flatnonzero(own == own)[::-1]
        if not len(rows) or not len(voltages):
            return voltages[:0], np.zeros(0)
        fresh = max(1, round(FRESH_S / history.step_s))
        every = 1 + len(rows) // max(SCREENED_VALUES // len(voltages), LEAST_SCREENED_ROWS)
        rows = np.concatenate([rows[:fresh], rows[fresh::every]])
        apart = history.read(slots[rows], self.phasors[voltages, 1]) - own[rows]
        seen = apart == apart
        strayed = centred(apart - apart[seen.argmax(0), np.arange(len(voltages))])
        strayed[~seen] = 0
        count = np.maximum(seen.sum(0), 1)
        spread = np.sqrt(np.maximum((strayed**2).sum(0) / count - (strayed.sum(0) / count) ** 2, 1e-14))
        spread[~seen[:fresh].any(0) | (count < LEAST_PRESENCE * count.max())] = np.inf
        order = np.argsort(spread, kind="stable")
        order = order[spread[order] < min(ISLAND_RAD, max(NEAR_RAD, 2 * spread.min()))]
        first_of_pmu = np.sort(np.unique(self.pmu[voltages[order]], return_index=True)[1])
        order = order[first_of_pmu[:MOST_WITNESSES]]
        return voltages[order], spread[order].astype(float)

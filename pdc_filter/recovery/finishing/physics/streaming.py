"""Physics for a stream's estimates.

What a set's phases do together is kept. What they do apart is a change of unbalance, and mostly error, so:

- With no other set live, none of it is kept. The unbalance stays as it was last measured.
- Otherwise most of it is kept while it is small.
- A large one is kept whole, as far as two live sites show one too.
"""

import numpy as np

from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask
from pdc_filter.recovery.estimates import Estimate
from pdc_filter.recovery.finishing.physics import phase_sets
from pdc_filter.recovery.finishing.physics.phase_sets import PHASES, SET_SIZE, SetFinder, common_motion, size_of
from pdc_filter.recovery.finishing.physics.slopes import Slopes
from pdc_filter.recovery.history import NEVER, History
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.three_phase.components import Phasors

KEPT_SHARE = 0.6  # of a small change of unbalance: on field recordings the phases' error is least at about this
SMALL_UNBALANCE = np.array([0.001, 0.003])  # of a voltage and of a current: nearly all changes in a quiet grid
# Times what the second site shows. The lost PMU may be nearer to the cause, but some current is always on the move.
BEYOND_WITNESSES = np.array([2.0, 1.0])
MEASURED_WEIGHT = 1e6  # against an estimated phase, in what the phases do together
MOST_COMPARISONS = 4  # with the live sets, in one slot; each reads them all
SURVEYED_SLOTS = 16
RESURVEY_S, RETRY_S = 60.0, 1.0  # after a PMU's values have been looked at, and after they were missing or zero
SLOPES_EVERY = 30  # slots


class Physics:
    """Learns which phasors form sets from the history, a PMU at a time, and corrects estimates."""

    def __init__(self, neighbourhood: Neighbourhood, history: History) -> None:
        channels = self._channels = neighbourhood.channels
        self._neighbourhood = neighbourhood
        self._history = history
        self._slopes = Slopes(neighbourhood, history)
        self._slopes_due = -NEVER
        self._finder = SetFinder(channels)
        self._survey_due = np.full(len(self._finder.pmus), -NEVER)
        self._next_survey = -NEVER if len(self._finder.pmus) else NEVER
        self._use(np.zeros((0, SET_SIZE), np.int64))

    def adopt(self, old: "Physics", new_columns: Ints, old_columns: Ints) -> None:
        """Take over the sets whose channels are all still there."""
        renumbered = np.full(len(old._channels) + 1, -1)
        renumbered[old_columns] = new_columns
        sets = renumbered[old._sets]
        self._use(sets[((sets >= 0) == (old._sets >= 0)).all(1)])

    def housekeep(self, slot: int) -> None:
        if slot >= self._slopes_due:
            self._slopes_due = slot + SLOPES_EVERY
            self._slopes.learn(slot)
        if slot >= self._next_survey:
            self._survey(int(self._survey_due.argmin()), slot)
            self._next_survey = int(self._survey_due.min())

    def correct(self, slot: int, columns: Ints, found: Estimate) -> None:
        """Correct these columns' estimates in place. One slot into a gap, FREQ's forecast already uses the angle."""
        has_slopes = np.count_nonzero(found.age > 1)  # quicker than `any`
        if not (has_slopes or len(self._sets)):
            return
        chosen = np.flatnonzero((found.age > 0) & (found.values == found.values))
        columns, row = columns[chosen], self._history.row(slot).copy()
        row[columns] = found.values[chosen]
        with np.errstate(all="ignore"):
            if len(self._sets):
                self._correct_sets(slot, columns, row, found.age[chosen])
            if has_slopes:
                self._slopes.correct(slot, columns, row, found.bounds[chosen])
        found.values[chosen] = row[columns]

    def _use(self, sets: Ints) -> None:
        self._sets = sets
        self._set_of = np.full(len(self._channels) + 1, -1)
        self._set_of[sets] = np.arange(len(sets))[:, None]
        self._anchors = np.full(len(sets), -NEVER)
        self._at_anchors = np.zeros((len(sets), 3), complex)

    def _survey(self, place: int, slot: int) -> None:
        pmu = int(self._finder.pmus[place])
        measured = self._history.window(slot - SURVEYED_SLOTS + 1, SURVEYED_SLOTS, self._finder.columns_of(pmu))
        is_seen = (abs(measured) > 0).any()
        self._survey_due[place] = slot + max(round((RESURVEY_S if is_seen else RETRY_S) * self._channels.rate), 1)
        found = self._finder.find(pmu, measured) if is_seen else self._sets[:0]
        # A set that a fault or an open line hides for now is still a set.
        if not np.array_equal(self._sets[self._set_of[found[:, 0]]] if len(self._sets) else self._sets, found):
            replaced = np.isin(self._sets, found[found >= 0]).any(1)
            self._use(np.concatenate([self._sets[~replaced], found]))

    def _correct_sets(self, slot: int, columns: Ints, row: Floats, age: Ints) -> None:
        """`row` has the measurements, and the estimates of these `columns`."""
        channels = self._channels
        numbers = np.unique(self._set_of[columns])
        numbers = numbers[numbers >= 0]
        if not len(numbers):
            return
        sets, ages = self._sets[numbers], np.zeros(len(row) + 1, np.int64)
        ages[columns] = age
        ages, solved = ages[sets], phase_sets.phasors_of(channels, sets, row)
        estimated, anchors = ages > 0, slot - ages[PHASES].max(1)

        phasors, before = solved.copy(), self._phases_at(numbers, anchors)
        common = common_motion(solved[PHASES], before, np.where(estimated[PHASES], 1, MEASURED_WEIGHT))
        apart = solved[PHASES] - common
        moved = common + self._kept_share(slot, numbers, anchors, size_of(apart, before))[:, None] * apart
        np.copyto(phasors[PHASES], moved, where=estimated[PHASES] & np.isfinite(moved) & (solved[PHASES] != 0))
        phasors = phase_sets.with_matching_sequences(phasors, estimated)

        changed = estimated & (phasors != solved) & np.isfinite(phasors)
        row[sets[changed]] = abs(phasors[changed])
        row[channels.partner[sets[changed]]] = np.angle(phasors[changed])

    def _phases_at(self, numbers: Ints, anchors: Ints) -> Phasors:
        """(sets, 3), as last measured. They are remembered, since an outage can outlast the history."""
        is_new = self._anchors[numbers] != anchors
        if is_new.any():
            new, slots = numbers[is_new], anchors[is_new, None]
            magnitudes = self._sets[new][PHASES]
            angles = self._history.at(slots, self._channels.partner[magnitudes])
            self._at_anchors[new] = self._history.at(slots, magnitudes) * np.exp(1j * angles)
            self._anchors[new] = anchors[is_new]
        return self._at_anchors[numbers]

    def _kept_share(self, slot: int, numbers: Ints, anchors: Ints, size: Floats) -> Floats:
        """How much is kept of these sets' changes of unbalance, which have this `size`."""
        channels, firsts = self._channels, self._sets[numbers, 0]
        every = self._sets[:, 0]
        is_heard = ~np.isnan(self._history.row(slot)[every]) & ~self._history.is_barred(slot, every)
        if not is_heard.any():
            return np.zeros(len(numbers))
        kind, group = channels.kind[firsts], self._neighbourhood.group[channels.pmu[firsts]]
        small, shown = SMALL_UNBALANCE[kind], np.zeros(len(numbers))
        is_large: Mask = size > small
        shown[is_large] = np.inf  # what cannot be compared rests on the solver's own quorum
        unasked = is_large & (anchors >= self._history.oldest)
        for _ in range(MOST_COMPARISONS):
            if not unasked.any():
                break
            first = np.where(unasked, size / small, 0).argmax()
            alike = unasked & (anchors == anchors[first]) & (group == group[first])
            shown[alike] = self._shown(int(anchors[first]), slot, int(channels.pmu[firsts[first]]))[kind[alike]]
            unasked &= ~alike
        kept = np.maximum(
            KEPT_SHARE * np.minimum(size, small), np.minimum(size, BEYOND_WITNESSES[kind] * shown - small)
        )
        has_witness = np.isin(group, self._neighbourhood.group[channels.pmu[every[is_heard]]])
        share: Floats = has_witness * kept / np.maximum(size, 1e-30)
        return share

    def _shown(self, anchor: int, slot: int, pmu: int) -> Floats:
        """The change of unbalance since `anchor` that two of a PMU's neighbours show: in voltage, and in current."""
        channels, history, phases = self._channels, self._history, self._sets[PHASES]
        now, before = (phase_sets.phasors_of(channels, phases, history.row(at)) for at in (slot, anchor))
        size = size_of(now - common_motion(now, before), before)
        whose = self._neighbourhood.neighbours_of(pmu)[channels.pmu[phases[:, 0]]]
        is_barred = history.is_barred(slot, phases[:, 0]) | history.is_barred(anchor, phases[:, 0])
        heard = np.isfinite(size) & (whose >= 0) & ~is_barred
        by_site = np.zeros((Kind.I_MAG + 1, channels.pmu_count + 1))
        np.maximum.at(by_site, (channels.kind[phases[heard, 0]], whose[heard]), size[heard])
        second: Floats = np.partition(by_site, -2)[:, -2]
        return second

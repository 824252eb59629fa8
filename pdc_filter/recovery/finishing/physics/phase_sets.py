"""A three-phase set moves as one, and a sequence channel equals what its phases give.

A set is a row of six columns, those of the magnitudes of its phases A, B and C and of its zero, positive and negative
sequence channels, with -1 for each that the PMU does not send. Arrays of phasors are (..., 6) in the same order.
"""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.three_phase import TO_SEQUENCES, PhaseSet, declared_sets, observed_sets, to_sequences
from pdc_filter.recovery.three_phase.components import Phasors

PHASES, SEQUENCES = np.s_[..., :3], np.s_[..., 3:]
SET_SIZE = 6


class SetFinder:
    """Finds each PMU's sets.

    Attributes:
        pmus: those with enough phasors to have one.
    """

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._magnitudes = np.flatnonzero(channels.is_magnitude)
        self._owner = np.where(channels.partner[self._magnitudes] >= 0, channels.pmu[self._magnitudes], -1)
        whole = self._magnitudes[self._owner >= 0]
        alike = np.bincount(2 * channels.pmu[whole] + channels.kind[whole], minlength=2 * channels.pmu_count)
        self.pmus = np.flatnonzero(alike.reshape(-1, 2).max(1, initial=0) >= 3)

    def columns_of(self, pmu: int) -> Ints:
        """The columns that `find` needs: the PMU's magnitudes, and then their angles."""
        magnitudes = self._magnitudes[self._owner == pmu]
        return np.concatenate([magnitudes, self._channels.partner[magnitudes]])

    def find(self, pmu: int, measured: Floats) -> Ints:
        """(sets, 6), from some slots of `columns_of` the PMU.

        A name or CFG-3 may give the phases. A sequence channel counts only if the values bear it out, as one that is
        scaled or filtered differently would be spoilt.
        """
        channels, places = self._channels, np.flatnonzero(self._owner == pmu)
        magnitudes = self._magnitudes[places]
        declared = declared_sets([channels.labels[place] for place in places.tolist()]) if channels.labels else []
        phases = [PhaseSet(found.is_current, found.phases) for found in declared if found.phases]
        with np.errstate(invalid="ignore"):
            values = measured[:, : len(places)] * np.exp(1j * measured[:, len(places) :])
        sets = observed_sets(values, (channels.kind[magnitudes] == Kind.I_MAG).tolist(), phases)
        rows = [
            [*found.phases, *(-1 if at is None else at for at in found.sequences)] for found in sets if found.phases
        ]
        found: Ints = np.append(magnitudes, -1)[np.array(rows, np.int64).reshape(-1, SET_SIZE)]
        return found


def phasors_of(channels: Channels, sets: Ints, values: Floats) -> Phasors:
    """(..., *sets.shape) from (..., channels), with NaN for what is missing or not sent."""
    found: Phasors = np.where(sets >= 0, values[..., sets], np.nan) * np.exp(1j * values[..., channels.partner[sets]])
    return found


def common_motion(phases: Phasors, before: Phasors, weights: Floats | float = 1.0) -> Phasors:
    """The phases as they were `before`, scaled and turned together to come nearest to these. Arrays are (..., 3).

    For a balanced set that is the change of its positive sequence, and what is left over is the change of the other
    two. Put this way, it also holds for a set whose phases turn the other way or are miswired.
    """
    # g = sum(w p conj(p0)) / sum(w |p0|^2)
    weighted = weights * before.conj()
    common: Phasors = (
        before * (phases * weighted).sum(-1, keepdims=True) / (before * weighted).real.sum(-1, keepdims=True)
    )
    return common


def size_of(change: Phasors, phases: Phasors) -> Floats:
    """(...,), the size of a change of three phases, as a share of theirs."""
    size: Floats = np.sqrt(np.vecdot(change, change).real / np.vecdot(phases, phases).real)
    return size


def with_matching_sequences(phasors: Phasors, estimated: Mask) -> Phasors:
    """An estimated sequence channel is what its phases give. A measured one corrects the phases that are estimated."""
    phasors = phasors.copy()
    is_measured = ~estimated[SEQUENCES] & ~np.isnan(phasors[SEQUENCES])
    if is_measured.any():
        # The least change of the estimated phases that makes T p = s, for the measured rows of T.
        miss = np.nan_to_num(phasors[SEQUENCES] - to_sequences(phasors[PHASES])) * is_measured
        is_free = estimated[PHASES] & (phasors[PHASES] != 0)  # a dead phase stays dead
        needed = miss.any(-1) & is_free.any(-1)
        transform = TO_SEQUENCES * is_measured[needed][:, :, None] * is_free[needed][:, None, :]
        phasors[PHASES][needed] += (np.linalg.pinv(transform) @ miss[needed][:, :, None])[:, :, 0]
    given = to_sequences(phasors[PHASES])
    np.copyto(phasors[SEQUENCES], given, where=estimated[SEQUENCES] & ~np.isnan(given))
    return phasors


@np.errstate(all="ignore")
def match_sequences(channels: Channels, sets: Ints, values: Floats, estimated: Mask) -> None:
    """`with_matching_sequences` for a recording, (slots, channels), in place.

    Here each phase is pinned at both ends of its gap, so none can wander off by itself as it may in a stream.
    """
    for one in sets[np.any(sets[SEQUENCES] >= 0, axis=1)]:
        rows = np.flatnonzero(estimated[:, one[one >= 0]].any(1))
        cells = np.ix_(rows, one), np.ix_(rows, channels.partner[one])
        before = np.where(one >= 0, values[cells[0]], np.nan) * np.exp(1j * values[cells[1]])
        is_estimated = estimated[cells[0]] & estimated[cells[1]] & ~np.isnan(before)
        after = with_matching_sequences(before, is_estimated)
        row, place = np.nonzero(is_estimated & (after != before))
        values[rows[row], one[place]] = abs(after[row, place])
        values[rows[row], channels.partner[one[place]]] = np.angle(after[row, place])

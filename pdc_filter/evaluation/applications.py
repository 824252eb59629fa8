"""Errors in what applications compute from phasors: power, unbalance, and the angle between two PMUs.

These are products and differences, so a small TVE does not make them right. Each is scored wherever a phasor that it
needs was withheld. It is compared with the baseline, and with an application that just keeps its last result.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc_filter.evaluation.scores import DEAD_SHARE, gap_lengths
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind
from pdc_filter.recovery.three_phase import Component, declared_sets, observed_sets, power, power_pairs, to_sequences
from pdc_filter.recovery.three_phase.components import Phasors, positive_sequence
from pdc_filter.recovery.three_phase.observed import medians

HIGHEST_PER_UNIT = 10.0  # a recording in which no voltage reaches this is in per unit
HIGHEST_CURRENT_PER_UNIT = 100.0  # beside such voltages, larger currents are in amperes, and give no power
PAIRING_SLOTS = 200  # spread over the recording


class Quantity(NamedTuple):
    """`of` takes the (slots, phasors) of a recording, and gives (slots, places). `distance` is between two results."""

    key: str
    label: str
    of: Callable[[Phasors], NDArray[Any]]
    distance: Callable[[NDArray[Any], NDArray[Any]], Floats] = lambda one, other: abs(one - other)


@dataclass(frozen=True)
class QuantityErrors:
    """The absolute errors of one quantity, in the unit that its label names, at so many `places` in the grid."""

    key: str
    label: str
    places: int
    estimates: int
    mean: float
    p99: float
    baseline_mean: float
    last_value_mean: float


class Applications:
    """Gathers the errors of every trial on one recording, `truth`, which is (slots, channels)."""

    def __init__(self, truth: Floats, channels: Channels, max_gap_s: float) -> None:
        self._magnitudes = np.flatnonzero(channels.is_magnitude & (channels.partner >= 0))
        self._angles = channels.partner[self._magnitudes]
        self._longest_slots = max_gap_s * channels.rate + 1e-9
        phasors = self._phasors(truth)
        with np.errstate(all="ignore"):
            self._quantities = list(_quantities(phasors, channels, self._magnitudes))
            self._truth = [quantity.of(phasors) for quantity in self._quantities]
        self._errors: list[list[Floats]] = [[] for _ in self._quantities]

    @np.errstate(all="ignore")
    def add(self, given: Floats, filled: Floats, baseline: Floats) -> None:
        """Score one trial. `given` has NaN for what was withheld, and the other two have estimates there."""
        views = [self._phasors(values) for values in (given, filled, baseline)]
        for quantity, truth, errors in zip(self._quantities, self._truth, self._errors, strict=True):
            measured, *estimates = map(quantity.of, views)
            withheld = np.isnan(measured)
            last = np.maximum.accumulate(np.where(withheld, 0, np.arange(len(truth))[:, None]))
            estimates.append(np.take_along_axis(measured, last, 0))
            scored = withheld & (gap_lengths(withheld) <= self._longest_slots)
            found = np.array([quantity.distance(estimate[scored], truth[scored]) for estimate in estimates])
            errors.append(found[:, np.isfinite(found).all(0)])

    def errors(self) -> list[QuantityErrors]:
        """For each quantity that the recording's channels give, and that was estimated at least once."""
        found = []
        for quantity, truth, parts in zip(self._quantities, self._truth, self._errors, strict=True):
            if sum(part.size for part in parts):
                own, baseline, last_value = np.hstack(parts)
                p99 = float(np.percentile(own, 99, method="inverted_cdf"))
                means = float(baseline.mean()), float(last_value.mean())
                found.append(
                    QuantityErrors(
                        quantity.key, quantity.label, truth.shape[1], len(own), float(own.mean()), p99, *means
                    )
                )
        return found

    def _phasors(self, values: Floats) -> Phasors:
        phasors: Phasors = values[:, self._magnitudes] * np.exp(1j * values[:, self._angles])
        return phasors


def _quantities(phasors: Phasors, channels: Channels, magnitudes: Ints) -> Iterator[Quantity]:
    """A set is given by the places of its three phases, or of its positive sequence, among the `phasors`."""
    is_current, size = channels.kind[magnitudes] == Kind.I_MAG, medians(np.abs(phasors))
    has_labels = len(channels.labels) == np.count_nonzero(channels.is_magnitude)
    label_of = np.cumsum(channels.is_magnitude)[magnitudes] - 1
    lines: list[tuple[Ints, Ints]] = []
    three_phase: dict[bool, list[Ints]] = {False: [], True: []}
    buses: list[Ints] = []
    for pmu in np.unique(channels.pmu[magnitudes]):
        own = np.flatnonzero(channels.pmu[magnitudes] == pmu)
        declared = declared_sets([channels.labels[at] for at in label_of[own]]) if has_labels else []
        found = observed_sets(phasors[:, own], is_current[own].tolist(), declared)
        places = {one: own[list(one.for_power)] for one in found}
        live = [one for one in found if len(places[one]) and (size[places[one]] > 0).all()]
        lines += [(places[v], places[i]) for v, i in power_pairs(found) if v in live and i in live]
        buses += [_in_order(phasors, places[one]) for one in live if not one.is_current][:1]
        for one in live:
            if one.phases:
                three_phase[one.is_current].append(_in_order(phasors, places[one]))

    is_per_unit = not (size[~is_current] >= HIGHEST_PER_UNIT).any()
    if lines and not (is_per_unit and (size[is_current] >= HIGHEST_CURRENT_PER_UNIT).any()):
        scale, active, reactive = (1 / 3, "per unit", "per unit") if is_per_unit else (1e-6, "MW", "Mvar")
        yield Quantity("active_power", f"Active power, {active}", lambda z: scale * _powers(lines, z).real)
        yield Quantity("reactive_power", f"Reactive power, {reactive}", lambda z: scale * _powers(lines, z).imag)
    for name, sets in (("voltage", three_phase[False]), ("current", three_phase[True])):
        if sets:
            least = DEAD_SHARE * size[np.array(sets)].mean(1)
            label = f"{name.capitalize()} unbalance, %"
            yield Quantity(f"{name}_unbalance", label, partial(_unbalance, np.array(sets), least))
    if len(buses) > 1:
        across = partial(_across, buses, _nearest(_voltages(buses, phasors)))
        yield Quantity("angle_difference", "Angle between PMUs, deg", across, _degrees_apart)


def _in_order(phasors: Phasors, places: Ints) -> Ints:
    """Phases that turn A, C, B are swapped, so that the larger sequence is the positive one."""
    if len(places) == 1:
        return places
    sizes = medians(np.abs(to_sequences(phasors[:, places])))
    return places[[0, 2, 1]] if sizes[Component.NEGATIVE] > sizes[Component.POSITIVE] else places


def _powers(lines: list[tuple[Ints, Ints]], phasors: Phasors) -> Phasors:
    return np.transpose([power(phasors[:, volts], phasors[:, amperes]) for volts, amperes in lines])


def _unbalance(sets: Ints, least: Floats, phasors: Phasors) -> Phasors:
    """X2 / X1 in percent, as a phasor. X1 counts as at least `least`, since the ratio means nothing on an idle line."""
    sequences = to_sequences(phasors[:, sets])
    negative, positive = sequences[..., Component.NEGATIVE], sequences[..., Component.POSITIVE]
    ratio: Phasors = 100 * negative * np.exp(-1j * np.angle(positive)) / np.maximum(abs(positive), least)
    return ratio


def _voltages(buses: list[Ints], phasors: Phasors) -> Phasors:
    return np.transpose([positive_sequence(phasors[:, bus]) for bus in buses])


def _nearest(voltages: Phasors) -> Ints:
    """(pairs, 2). A recording does not say where its lines run, so each PMU goes with the one that it follows best."""
    sample = voltages[:: max(len(voltages) // PAIRING_SLOTS, 1)]
    direction = np.nan_to_num(sample / abs(sample))
    present = (direction != 0).astype(float)
    steadiness = abs(direction.conj().T @ direction) / np.maximum(present.T @ present, 1)  # 1 at a constant angle
    np.fill_diagonal(steadiness, -1)
    return np.unique(np.sort(np.c_[np.arange(len(steadiness)), steadiness.argmax(1)], axis=1), axis=0)


def _across(buses: list[Ints], pairs: Ints, phasors: Phasors) -> Phasors:
    voltages = _voltages(buses, phasors)
    ratio = voltages[:, pairs[:, 0]] / voltages[:, pairs[:, 1]]
    return ratio / abs(ratio)


def _degrees_apart(one: Phasors, other: Phasors) -> Floats:
    return abs(np.angle(one / other, deg=True))

"""Errors of estimates against the measurements that were withheld."""

import math
from dataclasses import dataclass

import numpy as np

from pdc_filter.evaluation.accuracy import PhasorErrors
from pdc_filter.evaluation.lengths import LABELS, length_class
from pdc_filter.evaluation.methods import Filled
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap

DEAD_SHARE = 0.1  # errors are relative to at least this share of a channel's median, as TVE means nothing near zero
EXACT = 1e-9  # a smaller mean error is rounding, and no ratio can be taken to it


@dataclass(frozen=True)
class Score:
    """Mean errors; None where the recording has no such channel, or the method no bound.

    Attributes:
        samples: the withheld values scored.
        unfilled: those that the method left without an estimate; they are in no mean.
        magnitude_mape_percent, angle_error_deg: of voltages, or of currents if there are no voltages.
        coverage_percent: the share of phasors whose TVE is within the method's own 95% bound.
    """

    samples: int
    unfilled: int
    voltage_tve_percent: float | None
    current_tve_percent: float | None
    magnitude_mape_percent: float | None
    angle_error_deg: float | None
    frequency_error_mhz: float | None
    coverage_percent: float | None

    def ratios(self, yardstick: "Score") -> list[float]:
        """The two TVEs and the frequency error over the yardstick's; without whole phasors, MAPE and angle error."""
        names = ["voltage_tve_percent", "current_tve_percent", "frequency_error_mhz"]
        if yardstick.voltage_tve_percent is None and yardstick.current_tve_percent is None:
            names += ["magnitude_mape_percent", "angle_error_deg"]
        pairs = [(getattr(self, name), getattr(yardstick, name)) for name in names]
        return [max(mine, EXACT) / theirs for mine, theirs in pairs if mine is not None and (theirs or 0) > EXACT]


def geometric_mean(ratios: list[float]) -> float | None:
    return math.exp(sum(map(math.log, ratios)) / len(ratios)) if ratios else None


def gap_lengths(missing: Mask) -> Floats:
    """(slots, channels) the length of the gap that each missing sample is in; infinite if it is open at an end."""
    slots = np.arange(len(missing))[:, None]
    before = np.maximum.accumulate(np.where(missing, -np.inf, slots), axis=0)
    after = np.minimum.accumulate(np.where(missing, np.inf, slots)[::-1], axis=0)[::-1]
    lengths: Floats = after - before - 1
    return lengths


class Scorer:
    """Scores every method on the same samples: those withheld in a gap no longer than `max_gap_s`.

    Args:
        truth: (slots, channels) the recording.
        given: the same with NaN for what was withheld.
    """

    def __init__(self, truth: Floats, given: Floats, channels: Channels, max_gap_s: float) -> None:
        lengths = gap_lengths(np.isnan(given))
        scored = np.isnan(given) & ~np.isnan(truth) & (lengths <= max_gap_s * channels.rate + 1e-9)
        self._rows, self._columns = np.nonzero(scored & (channels.kind != Kind.DFREQ))
        self._gap_slots: Ints = lengths[self._rows, self._columns].astype(np.int64)
        self._classes = length_class(self._gap_slots)
        self._truth, self._channels = truth, channels
        self._kind = channels.kind[self._columns]
        median = np.nanmedian(np.where(np.isnan(truth).all(axis=0), 0.0, np.abs(truth)), axis=0)
        size = np.maximum(np.abs(truth[self._rows, self._columns]), DEAD_SHARE * median[self._columns])
        self._size = np.where(size > 0, size, np.nan)

    def __len__(self) -> int:
        return len(self._rows)

    def score(self, filled: Filled) -> tuple[Score, dict[str, Score]]:
        """The score over all gaps, and by class of gap length."""
        unfilled = ~np.isfinite(filled.values[self._rows, self._columns])
        errors = self._errors(filled)

        def over(chosen: Mask) -> Score:
            means = (_mean(error[chosen]) for error in errors)
            return Score(int(chosen.sum()), int(unfilled[chosen].sum()), *means)

        by_length = {LABELS[index]: over(self._classes == index) for index in np.unique(self._classes)}
        return over(self._classes >= 0), by_length

    def phasor_errors(self, filled: Filled) -> PhasorErrors:
        """The TVE of each whole phasor that has an estimate."""
        tve, bound = self._tve_and_bound(filled)
        errors = PhasorErrors(self._rows, self._columns, self._gap_slots, tve, bound)
        return errors.only(self._channels.is_magnitude[self._columns] & np.isfinite(tve))

    def _tve_and_bound(self, filled: Filled) -> tuple[Floats, Floats]:
        """(samples,) each, in percent. They mean something only where the sample is a magnitude."""
        rows, columns = self._rows, self._columns
        estimate, truth = filled.values[rows, columns], self._truth[rows, columns]
        partner = self._channels.partner[columns]
        turn = np.where(partner < 0, np.nan, filled.values[rows, partner] - self._truth[rows, partner])
        tve = 100 * np.hypot(estimate * np.cos(turn) - truth, estimate * np.sin(turn)) / self._size
        if filled.bounds is None:
            return tve, np.full(len(rows), np.nan)
        return tve, filled.bounds[rows, columns]

    def _errors(self, filled: Filled) -> list[Floats]:
        """Each sample's part in each mean of `Score`, NaN where it has none."""
        rows, columns, kind = self._rows, self._columns, self._kind
        estimate, truth = filled.values[rows, columns], self._truth[rows, columns]
        tve, bound = self._tve_and_bound(filled)
        covered = np.where(np.isnan(tve + bound), np.nan, 100.0 * (tve <= bound + EXACT))
        magnitude = Kind.V_MAG if (kind == Kind.V_MAG).any() else Kind.I_MAG
        angle = Kind.V_ANGLE if (kind == Kind.V_ANGLE).any() else Kind.I_ANGLE
        parts = [
            (kind == Kind.V_MAG, tve),
            (kind == Kind.I_MAG, tve),
            (kind == magnitude, 100 * np.abs(estimate - truth) / self._size),
            (kind == angle, np.degrees(np.abs(wrap(estimate - truth)))),
            (kind == Kind.FREQ, 1000 * np.abs(estimate - truth)),
            (self._channels.is_magnitude[columns], covered),
        ]
        return [np.where(applies, error, np.nan) for applies, error in parts]


def _mean(errors: Floats) -> float | None:
    finite = errors[np.isfinite(errors)]
    return float(finite.mean()) if len(finite) else None

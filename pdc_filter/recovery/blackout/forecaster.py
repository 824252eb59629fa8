"""Makes the stacked forecast for a gap, when the kernel first asks for it. Between such gaps it costs nothing.

Each group of PMUs is forecast apart, from the channels that were measured at the gap's anchor and may testify.

1. The weights of each stack are fitted on the last few seconds of a sample of the PMUs, and serve them all.
2. The common rotation is the mean of two forecasts: the stacked one, and that of the voters' own. It departs from
   rotating hold no further than the stacked one does, since own forecasts overshoot after a disturbance.
3. The angles between PMUs, and within one, move only by the part of their forecast that has been earning.
4. Each channel's whole forecast earns its share against that channel's own.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.blackout import stacked
from pdc_filter.recovery.blackout.coordinates import Coordinates
from pdc_filter.recovery.blackout.earning import accord, earned_scale, earned_share
from pdc_filter.recovery.blackout.steps import Steps, steps_between
from pdc_filter.recovery.channels import Floats, Ints
from pdc_filter.recovery.native.calls import Bound
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.online.forecast.ahead import MADE, WANTED, blank_outlook, forecast_from
from pdc_filter.recovery.online.forecast.pages import FARTHEST, HORIZONS, TURN
from pdc_filter.recovery.online.forecast.tracker import Tracker, ring_row

STRIDE_S = 0.05  # ten strides to the fastest electromechanical mode
PAGE_S = 1.5  # about the period of an inter-area mode
LEAST_ROWS = 8  # of a page, at a slow rate
WINDOW_PAGES, MEMORY_PAGES = 6, 2  # how far back the fit looks, and in how long a page's weight falls by 1/e
AHEAD_S = 3.0  # past this, the forecast goes on in a straight line
FADE_IN = 1, 6  # strides: a channel's own page is the better one before the first, and has its due after the second
FIRST_STRIDE = 2  # a shorter gap is not worth the work
SAMPLE_PMUS, STACK_CHANNELS = 32, 32  # more would cost time, and show the same modes
MOST_CHANNELS = 1000  # frames wait for this work, so in a larger model only the angles are forecast, which gain most
LONE_BELIEF = 0.5  # a lone PMU's channels are few and alike, so a stack of them does better in its trials than ahead
FEW_VOTERS = 2  # a stack of so few angles has too few pages, and moves the common rotation only half as far
TRIAL_SPAN = 4  # strides
TRIAL_ENDS = np.arange(0, 20, 2)  # strides before the anchor
TRIAL_WEIGHTS = np.exp(-TRIAL_ENDS / 12)
OWN_AGES = np.array([*HORIZONS, 2 * FARTHEST])  # an own forecast is a straight line between these, and past them


class Own(NamedTuple):
    """The channels' own forecasts of their change.

    Attributes:
        turn, step: (channels,), over the first stride: rotating hold's change, and their own.
        ahead: (OWN_AGES, channels), from the anchor.
        trials: (trials, channels), or NaN where the channel was not measured at a trial's start.
    """

    turn: Floats
    step: Floats
    ahead: Floats
    trials: Floats


class Blackout:
    """Owns the `outlook` that the kernel reads. `reach` is the longest gap, in slots."""

    def __init__(self, neighbourhood: Neighbourhood, tracker: Tracker, reach: int) -> None:
        self._channels = channels = neighbourhood.channels
        self._group = neighbourhood.group[channels.pmu]
        self._tracker = tracker
        self._stride = stride = max(round(STRIDE_S * channels.rate), 1)
        self._rows = max(round(PAGE_S * channels.rate / stride), LEAST_ROWS)
        self._ahead = max(math.ceil(min(AHEAD_S * channels.rate, reach) / stride), FADE_IN[1] + 1)
        fade_in = np.interp(np.arange(self._ahead + 1), FADE_IN, (0, 1))
        self.outlook = blank_outlook(len(channels), stride, FIRST_STRIDE * stride, fade_in)
        self._forecast_from = Bound(forecast_from, tracker.tracks, np.zeros(len(channels)))

    def is_wanted(self) -> bool:
        """Whether the kernel has asked about a gap other than the one that the outlook is for."""
        anchors = self.outlook.anchors.tolist()
        return bool(anchors[WANTED] != anchors[MADE])

    @np.errstate(all="ignore")
    def forecast(self) -> None:
        """Make the outlook that is wanted. A channel for which that cannot be done keeps its own forecast."""
        anchor = self.outlook.anchors[MADE] = int(self.outlook.anchors[WANTED])
        self.outlook.shares[:] = 0
        row = ring_row(self._tracker.tracks, anchor)
        if row < 0:
            return
        starts = anchor - (TRIAL_ENDS + TRIAL_SPAN) * self._stride
        own = Own(
            turn=self._stride * self._tracker.tracks.ring[row, :, TURN].astype(float),
            step=self._own_forecast(anchor, self._stride),
            ahead=np.array([self._own_forecast(anchor, age) for age in OWN_AGES]),
            trials=np.array([self._own_forecast(start, TRIAL_SPAN * self._stride) for start in starts.tolist()]),
        )
        everyone = np.arange(len(self._channels))
        usable = np.isfinite(own.ahead.sum(0)) & ~self._tracker.history.is_barred(anchor, everyone)
        usable &= ~self._tracker.tracks.dead & np.isfinite(own.trials).any(0)
        if len(usable) > MOST_CHANNELS:
            usable &= self._channels.is_angle
        for group in np.unique(self._group[usable]):
            try:
                self._forecast_group(anchor, np.flatnonzero(usable & (self._group == group)), own)
            except np.linalg.LinAlgError:
                continue

    def _own_forecast(self, anchor: int, age: int) -> Floats:
        self._forecast_from(anchor, age)
        changes: Floats = self._forecast_from.arguments[1].copy()
        return changes

    def _steps(self, anchor: int, columns: Ints, count: int, own: Own) -> Steps:
        slots = anchor - self._stride * np.arange(count, -1, -1)[:, None]
        levels = self._tracker.history.at(slots, columns)
        levels[self._tracker.history.is_barred(slots, columns)] = np.nan
        return steps_between(levels, self._channels.is_angle[columns], own.turn[columns])

    def _forecast_group(self, anchor: int, columns: Ints, own: Own) -> None:
        pmus = self._channels.pmu[columns]
        in_sample = np.flatnonzero(np.isin(pmus, _spaced(np.unique(pmus), SAMPLE_PMUS)))
        window = self._steps(anchor, columns[in_sample], WINDOW_PAGES * self._rows, own)
        if np.count_nonzero(window.measured.any(1)) < self._rows:
            return
        sample = Coordinates(self._channels, columns[in_sample])
        sample.dismiss_strays(window.values[-self._rows :])
        coordinates = Coordinates(self._channels, columns)
        coordinates.voters = in_sample[sample.voters]

        count = self._rows + TRIAL_SPAN + TRIAL_ENDS[-1]
        steps = self._steps(anchor, columns, count, own).values
        starts = (count - TRIAL_SPAN - TRIAL_ENDS).tolist()
        came = np.array([steps[start : start + TRIAL_SPAN].sum(0) for start in starts])
        own_trials = own.trials[:, columns]
        weights = TRIAL_WEIGHTS[:, None] * np.isfinite(own_trials)

        changes, tried = self._relative_motion(sample, window, coordinates, steps, starts)
        is_angle = self._channels.is_angle[columns]
        scale = np.where(is_angle, earned_scale(tried, coordinates.relative(came), weights), 1)
        common, common_tried = self._common_rotation(sample, window, columns[in_sample], own)
        tried = coordinates.absolute(scale * tried, common_tried)
        own_miss = np.nan_to_num(own_trials - came)
        shares = earned_share(tried - came, own_miss, weights, is_angle)
        changes = coordinates.absolute(scale * changes, common)
        usual_step = np.median(abs(coordinates.relative(steps[-self._rows :])), axis=0)
        shares *= accord(changes[0], own.step[columns], usual_step + np.median(abs(own_miss), axis=0) / TRIAL_SPAN)
        shares *= np.where(~is_angle & (pmus.min() == pmus.max()), LONE_BELIEF, 1)
        self.outlook.changes[1:, columns] = changes
        self.outlook.shares[columns] = shares

    def _fit(self, values: Floats, window: Steps, places: Ints) -> Floats:
        places = _spaced(places, STACK_CHANNELS)
        return stacked.fit(Steps(values[:, places], window.measured[:, places]), self._rows, MEMORY_PAGES * self._rows)

    def _relative_motion(
        self, sample: Coordinates, window: Steps, coordinates: Coordinates, steps: Floats, starts: list[int]
    ) -> tuple[Floats, Floats]:
        """As `stacked.forecast`, for every column in relative coordinates."""
        past, steps = sample.relative(window.values), coordinates.relative(steps)
        changes, tried = np.zeros((self._ahead, steps.shape[1])), np.zeros((len(starts), steps.shape[1]))
        for fitted, stack in zip(sample.stacks, coordinates.stacks, strict=True):
            if len(stack):
                weights = self._fit(past, window, fitted)
                changes[:, stack], tried[:, stack] = stacked.forecast(
                    weights, steps[:, stack], self._ahead, starts, TRIAL_SPAN
                )
        return changes, tried

    def _common_rotation(self, sample: Coordinates, window: Steps, columns: Ints, own: Own) -> tuple[Floats, Floats]:
        """As `stacked.forecast`, for the common rotation alone."""
        strides = np.arange(1, self._ahead + 1)[:, None]
        steps, usual = sample.common(window.values), window.values.mean(0)
        weights = self._fit(window.values - usual, window, sample.voters)
        starts = (len(steps) - TRIAL_SPAN - TRIAL_ENDS).tolist()
        changes, tried = stacked.forecast(weights, steps - steps.mean(), self._ahead, starts, TRIAL_SPAN)
        changes += strides * steps.mean()
        tried += TRIAL_SPAN * steps.mean()

        own_changes = _at_ages(sample.common(own.ahead[:, columns])[:, 0], strides * self._stride)
        held = strides * sample.common(own.turn[columns])
        own_tried = sample.common(own.trials[:, columns])
        common = np.clip((changes + own_changes) / 2, np.minimum(held, changes), np.maximum(held, changes))
        belief = len(sample.voters) ** 2 / (len(sample.voters) ** 2 + FEW_VOTERS**2)
        common = own_changes + belief * (common - own_changes)
        return common, np.where(np.isnan(own_tried), tried, (tried + own_tried) / 2)


def _spaced(items: Ints, most: int) -> Ints:
    """At most so many, evenly spaced."""
    return items[:: max(math.ceil(len(items) / most), 1)]


def _at_ages(forecast: Floats, ages: Ints) -> Floats:
    """An own forecast, given at OWN_AGES, at other ages."""
    slope = (forecast[-1] - forecast[-2]) / (OWN_AGES[-1] - OWN_AGES[-2])
    found: Floats = np.interp(ages, OWN_AGES, forecast) + slope * np.maximum(ages - OWN_AGES[-1], 0)
    return found

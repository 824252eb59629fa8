"""Estimates for the channels of one output's frame, from the models that its sources share, within the limits set."""

from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.frames.joining import JoinedStream
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.models.columns import Columns
from pdc_filter.conditioning.models.registry import Models
from pdc_filter.conditioning.models.shared_model import SharedModel
from pdc_filter.conditioning.plan import slots_in
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.finishing.limits import Limits

Positions = Ints | tuple[int]
"""Of one slot, for each part of a joined stream."""


class Estimates(NamedTuple):
    """For ascending `columns` of a frame, with both halves of each phasor. `bounds` are as `Model` gives them."""

    columns: Ints
    values: Floats
    bounds: Floats

    def only(self, chosen: Mask) -> "Estimates":
        return Estimates(self.columns[chosen], self.values[chosen], self.bounds[chosen])


NO_ESTIMATES = Estimates(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


class _AtOneRate:
    """The parts of a joined stream that share a model."""

    def __init__(self, joined: JoinedStream, parts: list[int]) -> None:
        self._joined = joined
        self._parts = parts
        self.first = parts[0]
        self.stream = joined.parts[self.first].stream
        self._mine = None if len(parts) == len(joined.parts) else np.isin(joined.part_of_channel, parts)
        self._mapped: Columns | None = None
        self._theirs = np.full(len(joined.own_channel), -1)

    def own(self, channels: Ints) -> Ints:
        return channels if self._mine is None else channels[self._mine[channels]]

    def in_model(self, model: SharedModel, channels: Ints) -> Ints:
        """The model's column for each of these channels, or -1."""
        if model.columns is not self._mapped and model.columns is not None:
            self._mapped = model.columns
            own = [np.full(len(part.stream.channels), -1) for part in self._joined.parts]
            for k in self._parts:
                own[k] = model.columns.of(*self._joined.parts[k][:2])
            starts = np.cumsum([0, *map(len, own)])
            self._theirs = np.concatenate(own)[starts[self._joined.part_of_channel] + self._joined.own_channel]
        return self._theirs[channels] if model.columns else np.full(len(channels), -1)


class Estimator:
    """For one joined stream."""

    def __init__(self, models: Models, joined: JoinedStream) -> None:
        self._models = models
        self._stream = joined.stream
        by_rate: dict[tuple[float, float], list[int]] = {}
        for k, part in enumerate(joined.parts):
            by_rate.setdefault((part.stream.channels.rate, part.stream.channels.nominal_hz), []).append(k)
        self._rates = [_AtOneRate(joined, parts) for parts in by_rate.values()]

    def estimate(self, positions: Positions, wanted: Mask, now: float) -> Estimates:
        """The estimates that there are for the `wanted` channels."""
        channels = wanted.nonzero()[0]
        found = [self._estimate(at_rate, int(positions[at_rate.first]), channels, now) for at_rate in self._rates]
        if len(found) == 1:
            return found[0]
        columns, values, bounds = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        order = columns.argsort()
        return Estimates(columns[order], values[order], bounds[order])

    def ever_measured(self, channels: Ints) -> Mask:
        """Which of these channels a device has sent at all, as of the last estimate."""
        measured = np.zeros(len(self._stream.channels), bool)
        for at_rate in self._rates:
            if model := self._models.for_stream(at_rate.stream):
                own = at_rate.own(channels)
                measured[own] = model.measured_at[at_rate.in_model(model, own)] > NO_POSITION
        return measured[channels]

    def awaits_far_side(self, positions: Positions, wanted: Mask, now: float) -> bool:
        """Whether any wanted channel is in a gap that can be filled, and has had no measurement since."""
        for at_rate in self._rates:
            if model := self._models.for_stream(at_rate.stream):
                position = int(positions[at_rate.first])
                model.catch_up(position, now)
                age = position - model.measured_at[at_rate.in_model(model, at_rate.own(wanted.nonzero()[0]))]
                if ((age >= 0) & (age <= slots_in(self._models.plan.max_gap_s, at_rate.stream.channels.rate))).any():
                    return True
        return False

    def passed(self, positions: Positions) -> None:
        """The output has dealt with a slot."""
        for at_rate in self._rates:
            if model := self._models.for_stream(at_rate.stream):
                model.passed(int(positions[at_rate.first]))

    def _estimate(self, at_rate: _AtOneRate, position: int, channels: Ints, now: float) -> Estimates:
        plan, model, channels = self._models.plan, self._models.for_stream(at_rate.stream), at_rate.own(channels)
        if model is None or not len(channels):
            return NO_ESTIMATES
        model.catch_up(position, now)
        reach = slots_in(plan.reach_s, at_rate.stream.channels.rate)
        columns = at_rate.in_model(model, channels)
        recent = model.measured_at[columns] >= position - reach  # the model need not be asked for the rest
        if (count := np.count_nonzero(recent)) < len(recent):
            if not count:
                return NO_ESTIMATES
            channels, columns = channels[recent], columns[recent]
        values, bounds, age = model.estimate(position, columns)
        good = np.isfinite(values) & (age <= reach)
        if plan.max_tve is not None:
            good &= Limits(plan.max_gap_s, max_tve=plan.max_tve).vouched(
                self._stream.channels, channels, values, bounds
            )
        if np.count_nonzero(good) == len(good):
            return Estimates(channels, values, bounds)
        kept = np.zeros(len(self._stream.channels), bool)
        kept[channels] = good
        good &= kept[self._stream.other_half[channels]]  # a phasor is filled whole or not at all
        return Estimates(channels, values, bounds).only(good)

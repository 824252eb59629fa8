"""Fills a recorded outage from what is known of its two ends, a few rows at a time and in any order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.finishing.physics.phase_sets import match_sequences
from pdc_filter.recovery.finishing.stand_ins import Answer, Bounded, settle
from pdc_filter.recovery.neighbourhood import Neighbourhood
from pdc_filter.recovery.outage.coordinates import ANGLES
from pdc_filter.recovery.outage.course import Course
from pdc_filter.recovery.outage.estimating import WitnessValues, estimate_lost, unexplained
from pdc_filter.recovery.outage.relation import Relation
from pdc_filter.recovery.outage.weighting import usable, weigh

MOST_ROWS = 4096  # at a time, which bounds the working memory


class Span(NamedTuple):
    """A relation, placed in time.

    Attributes:
        anchor: the slot of the measurement from which it counts changes. That is after an outage whose start is not
            in the recording.
        length: slots from there to the far end, where its miss was measured; infinity if it was not.
    """

    relation: Relation
    anchor: int
    length: float = np.inf


@dataclass(frozen=True)
class Bridge:
    """All that is needed to fill some columns of one PMU from slot `first` up to `stop`. It is a few tens of kB.

    `gap_slots` is the length of the whole gap, which is more if the bridge spans only half of it. `sets` are the
    PMU's three-phase sets.
    """

    columns: Ints
    first: int
    stop: int
    gap_slots: int
    course: Course
    sets: Ints
    span: Span | None = None

    def rows_of(self, slots: Ints) -> range:
        return range(*slots.searchsorted([self.first, self.stop]))


def cross(
    bridges: Sequence[Bridge], channels: Channels, limits: Limits, slots: Ints, values: Floats, unsynced: Mask | None
) -> Bounded:
    """Estimates and bounds for the outages in some rows, each (slots, channels), and NaN elsewhere.

    Args:
        slots: increasing.
        values: (slots, channels), with the short gaps already filled. An estimate that it has inside an outage
            stays where no witness gives a better one.
    """
    found = Bounded(np.full(values.shape, np.nan), np.full(values.shape, np.nan))
    for start in range(0, len(slots), MOST_ROWS):
        part = slice(start, start + MOST_ROWS)
        crossing = [(bridge, rows) for bridge in bridges if (rows := bridge.rows_of(slots[part]))]
        if crossing:
            clock_off = unsynced[part] if unsynced is not None and unsynced[part].any() else None
            barred = Neighbourhood(channels).barred_in_recording(values[part], clock_off)
            sound = values[part].copy() if barred is None else np.where(barred, np.nan, values[part])
            found.values[part], found.bounds[part] = _cross_part(crossing, channels, limits, slots[part], sound)
            _match_sequences(crossing, channels, values[part], found.values[part])
    return found


def _match_sequences(crossing: list[tuple[Bridge, range]], channels: Channels, known: Floats, found: Floats) -> None:
    for bridge, rows in crossing:
        if len(bridge.sets):
            own = slice(rows.start, rows.stop)
            estimated = ~np.isnan(found[own])
            whole = np.where(estimated, found[own], known[own])
            match_sequences(channels, bridge.sets, whole, estimated)
            np.copyto(found[own], whole, where=estimated)


def _cross_part(
    crossing: list[tuple[Bridge, range]], channels: Channels, limits: Limits, slots: Ints, values: Floats
) -> Bounded:
    courses = Bounded(np.full(values.shape, np.nan), np.full(values.shape, np.nan))
    for bridge, rows in crossing:
        cells = slice(rows.start, rows.stop), bridge.columns
        course, courses.bounds[cells] = bridge.course.at(slots[cells[0]])
        courses.values[cells] = np.where(np.isnan(values[cells]) | bridge.course.dead, course, values[cells])
        values[cells] = np.nan
    found = Bounded(courses.values.copy(), courses.bounds.copy())
    for bridge, rows in crossing:
        own = slice(rows.start, rows.stop)
        unaided = Bounded(courses.values[own, bridge.columns], courses.bounds[own, bridge.columns])
        answer = Answer.unknown(unaided.values.shape)
        if bridge.span:
            fallback = Bounded(courses.values[own], courses.bounds[own])
            answer = follow_witnesses(bridge.span, bridge.columns, channels, slots[own], values[own], fallback)
        estimates, bounds = _finished(bridge, channels, limits, slots[own], answer, unaided)
        found.values[own, bridge.columns], found.bounds[own, bridge.columns] = estimates, bounds
    return found


def _finished(
    bridge: Bridge, channels: Channels, limits: Limits, slots: Ints, answer: Answer, unaided: Bounded
) -> Bounded:
    """The `unaided` estimates stand where the witnesses have no answer, and on a dead line."""
    is_own = np.isnan(answer.values) | bridge.course.dead
    is_supported = answer.is_agreed | bridge.course.dead
    found = Bounded(answer.values, answer.bounds)
    is_short = bridge.gap_slots <= limits.gap_s * channels.rate + 1e-6
    if is_short and not is_supported.all():
        found = settle(channels, bridge.columns, answer, Bounded(*bridge.course.at(slots)))
    values, bounds = np.where(is_own, unaided, found)
    if not is_short:
        vouched = limits.vouched(channels, bridge.columns, values, np.where(is_supported, bounds, np.inf))
        refused = ~(vouched & is_supported)
        values[refused] = bounds[refused] = np.nan
    return Bounded(values, bounds)


def follow_witnesses(
    span: Span, columns: Ints, channels: Channels, slots: Ints, values: Floats, fallback: Bounded | None = None
) -> Answer:
    """What a relation gives for these columns, (slots, columns).

    In a row of `values` with no witness, the `fallback` estimates of the witnesses are used, and pass on their bound.
    """
    relation = span.relation
    readings = witness_values(relation, values)
    unwitnessed = ~(relation.leading & np.isfinite(readings.phasors[ANGLES])).any(1)
    if fallback and unwitnessed.any():
        for whole, part in zip(readings, witness_values(relation, fallback.values[unwitnessed]), strict=True):
            whole[unwitnessed] = part
        leading = relation.live.columns[ANGLES][relation.leading]
        readings.doubt[unwitnessed] = (
            np.fmin.reduce(_read(fallback.bounds[unwitnessed], leading), 1, keepdims=True) / 100
        )
    since = abs(slots - span.anchor)[:, None].astype(float)
    since_s, until_s = since / channels.rate, (span.length - since) / channels.rate
    width = relation.lost_columns.size
    found = Answer.unknown((len(slots), width + 1))
    for rows, present in _by_presence(relation, readings):
        some = WitnessValues(*(part[rows] for part in readings))
        estimated = estimate_lost(relation, weigh(relation, present), some, since_s[rows], until_s[rows])
        for whole, part in zip(found, estimated, strict=True):
            whole[rows, :width] = part
    place = {column: k for k, column in enumerate(relation.lost_columns[0].tolist())}
    order = [place.get(column, width) for column in columns.tolist()]
    return Answer(*(part[:, order] for part in found))


def with_far_end(relation: Relation, values: Floats) -> Relation | None:
    """The relation with its mean miss in these few (rows, channels). None if no witness is in them."""
    readings, actual = witness_values(relation, values), _read(values, relation.lost.columns[0])
    left, x = np.full(actual.shape, np.nan), np.full(readings.phasors.shape, np.nan)
    for rows, present in _by_presence(relation, readings):
        some = WitnessValues(*(part[rows] for part in readings))
        left[rows], x[rows] = unexplained(relation, weigh(relation, present), some, actual[rows])
    known = np.isfinite(left)
    if not known[ANGLES].any():
        return None
    miss = np.nansum(left, axis=0, keepdims=True) / np.maximum(known.sum(0), 1)
    return relation._replace(miss=miss, far=x[known[ANGLES].any(1)].mean(0, keepdims=True))


def witness_values(relation: Relation, values: Floats) -> WitnessValues:
    """The witnesses' part of these (rows, channels)."""
    phasors, freq, dfreq = (_read(values, part.columns[0]) for part in (relation.live, relation.freq, relation.dfreq))
    return WitnessValues(phasors, np.zeros((len(values), 1)), freq, dfreq)


def _read(values: Floats, columns: Ints) -> Floats:
    return np.where(columns >= 0, values[:, columns], np.nan)


def _by_presence(relation: Relation, readings: WitnessValues) -> list[tuple[Ints, Mask]]:
    """The rows that have the same live coordinates, and which those are."""
    present = usable(relation, np.isfinite(readings.phasors))
    patterns = np.ascontiguousarray(np.packbits(present, axis=1))
    _, firsts, group = np.unique(patterns.view(f"V{patterns.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return [(np.flatnonzero(group == k), present[first][None]) for k, first in enumerate(firsts)]

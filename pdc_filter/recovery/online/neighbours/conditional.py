"""The mean of a lost PMU's surprises, given those of its witnesses. With targets T, witnesses W, and all in deviations:

    K        = inflation (C + nugget I + recency sum(e e')) + doubt diag(s[W]^2)
    mean     = K[T,W] inv(K[W,W]) s[W]
    variance = K[T,T] - K[T,W] inv(K[W,W]) K[W,T]

e are the one-step errors of the last few slots before the gap. In calm they add little, and in a disturbance they
outweigh the fitted C. The inflation brings K up to the size of the present surprises, so that in an event nobody is an
outlier and the variance is honest. Then the doubt discounts only a witness that is far more surprised than the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.native.marks import Floats1, Ints1, Singles1, Singles2, kernel, prefetch, sqrt
from pdc_filter.recovery.online.algebra import LANES, add_rows, clip, eliminate, padded, select, sort, unwind
from pdc_filter.recovery.online.forecast.pages import TURN
from pdc_filter.recovery.online.forecast.tracker import Tracks, is_dead, prefetch_state
from pdc_filter.recovery.online.neighbours import guards, witnesses
from pdc_filter.recovery.online.neighbours.covariance import WILDEST, Fitted
from pdc_filter.recovery.online.neighbours.surprises import Span, expected_change, is_barred, surprise
from pdc_filter.recovery.online.neighbours.witnesses import MOST_TARGETS, MOST_WITNESSES, Candidates
from pdc_filter.recovery.online.timing import Tier
from pdc_filter.recovery.online.traits import neighbour_of

RECENT_SLOTS = 16  # long enough to show the shape of a swing, short enough to follow it
RECENT_NUGGET = 0.1  # so few slots say little about correlation: this much more is taken as each channel's own
MEAN_ERROR = 0.7  # over the deviation that the model states, as found on field recordings
EVENT = 4.0  # an inflation above this is an event, in which kinds of channel may differ
SHARED_EVENT = 25.0  # so is one that two neighbours both show by this much, however few of the witnesses are theirs
OWN_INFLATION = 1 / 3  # how far a kind's few members then set its inflation, against all the witnesses
UNUSUAL = 5.0  # deviations: a smaller surprise cannot move an estimate far
UNUSUAL_MISFIT = 1.5  # squared deviations a witness, where 1 is expected
ESSENTIAL = 2  # witnesses are chosen afresh if one of the usual first so many is not live,
MOST_LACKING = 6  # or more than so many of the others
MOST_LEFT_OUT = 2  # neighbours: a bad one, and one beside a line that has tripped
NOBODY = -1
KINDS = len(Kind)
ANY_KIND = -1
MOST_CHANNELS = MOST_WITNESSES + MOST_TARGETS

_FADING = np.exp(-2 * np.arange(RECENT_SLOTS) / RECENT_SLOTS)
FADING = np.sqrt(_FADING / _FADING.sum()).astype(np.float32)


class Problem(NamedTuple):
    """Scratch space for one solve. Its channels are the witnesses, in the order of their PMUs, and then the targets.

    Attributes:
        left_out: the neighbours that may not testify, and then NOBODY.
        places, columns: where each is in the group, and in the history.
        expected, surprises: in each channel's own unit.
        standard: the surprises in deviations, s.
        recent: (RECENT_SLOTS, channels), e.
        system: (channels, channels + 1), the upper triangle of K and then s, to be eliminated.
    """

    candidates: Candidates
    chosen: Ints1
    left_out: Ints1
    places: Ints1
    columns: Ints1
    expected: Floats1
    surprises: Floats1
    standard: Singles1
    recent: Singles2
    system: Singles2
    scratch: Singles2


def blank_problem(size: int) -> Problem:
    wide = padded(MOST_CHANNELS + 1)
    return Problem(
        candidates=witnesses.blank_candidates(size),
        chosen=np.zeros(MOST_WITNESSES, np.int64),
        left_out=np.full(MOST_LEFT_OUT, NOBODY),
        places=np.zeros(MOST_CHANNELS, np.int64),
        columns=np.zeros(MOST_CHANNELS, np.int64),
        expected=np.zeros(MOST_CHANNELS),
        surprises=np.zeros(MOST_CHANNELS),
        standard=np.zeros(MOST_CHANNELS, np.float32),
        recent=np.zeros((RECENT_SLOTS, wide), np.float32),
        system=np.zeros((MOST_CHANNELS, wide), np.float32),
        scratch=np.zeros((2, wide), np.float32),
    )


@kernel
def gather(tracks: Tracks, fitted: Fitted, problem: Problem, span: Span, tier: Tier, group: int, targets: Ints1) -> int:
    """List the witnesses, with none that is left out, then the places `targets`. Counts the first."""
    members, chosen = fitted.members[group], problem.chosen
    _remember_witnesses(fitted, problem, tier, group, targets)
    target = members[targets[0]]
    usual = fitted.usual[tier.number, target]
    count = lacking = 0
    for k in range(MOST_WITNESSES):
        if usual[k] >= 0 and _can_testify(tracks, span, members[usual[k]], target, problem.left_out):
            chosen[count], count = usual[k], count + 1
        elif usual[k] >= 0:
            lacking += MOST_WITNESSES if k < ESSENTIAL else 1
    if (
        lacking > MOST_LACKING
        or problem.left_out[1] != NOBODY
        or (lacking and _is_lone(tracks, members, chosen[:count], target))
    ):
        _mark_known(fitted, problem, tier, group, targets)
        for place in range(fitted.sizes[group]):
            problem.candidates.eligible[place] *= _can_testify(tracks, span, members[place], target, problem.left_out)
        count = _choose(fitted, problem, tier, group, targets, chosen)
    for k in range(count + len(targets)):
        column = members[chosen[k] if k < count else targets[k - count]]
        prefetch_state(tracks, span.anchor_row, column)
        prefetch(tracks.misses[column], max(span.anchor_row, 0))
        prefetch(tracks.misses[column], max(span.anchor_row - RECENT_SLOTS + 1, 0))
    sort(chosen, count)
    live = 0
    for place in chosen[:count]:
        _enter(tracks, problem, span, tier, live, place, members[place])
        live += not math.isnan(problem.surprises[live])
    for k in range(len(targets)):
        _enter(tracks, problem, span, tier, live + k, targets[k], members[targets[k]])
    if tier.reliance == 0:
        _count_turns_alike(tracks, problem, live)
    return live


@kernel
def solve(
    tracks: Tracks, fitted: Fitted, problem: Problem, span: Span, tier: Tier, group: int, live: int, count: int
) -> bool:
    """Set up the system and eliminate it. Returns whether the surprises are as usual."""
    system, inverse = problem.system, fitted.inverse[tier.number, group]
    _set_covariance(tracks, fitted, problem, span, tier, group, count)
    usual = True
    for k in range(live):
        problem.standard[k] = clip(problem.surprises[k] * inverse[problem.places[k]], WILDEST)
        usual &= problem.standard[k] ** 2 < UNUSUAL**2 * system[k, k]
    usual &= _inflate(tracks, problem, live, count) < EVENT
    for k in range(live):
        system[k, k] += tier.doubt * problem.standard[k] ** 2
        system[k, count] = problem.standard[k]
    eliminate(system, live, count + 1, problem.scratch)
    misfit = 0.0  # s' inv(K[W,W]) s: a frozen witness is not surprised, but it disagrees with those that are
    for k in range(live):
        misfit += system[k, count] ** 2
    return usual and misfit < UNUSUAL_MISFIT * live


@kernel
def read_answers(
    tracks: Tracks,
    fitted: Fitted,
    problem: Problem,
    span: Span,
    tier: Tier,
    group: int,
    live: int,
    changes: Floats1,
    spreads: Floats1,
) -> None:
    """Overwrite each target's own forecast of its change, and its expected error, with what the system says."""
    traits, system, count = tracks.traits, problem.system, live + len(changes)
    places, columns, one_step = problem.places, problem.columns, fitted.inverse[0, group]
    correlation = fitted.correlation[tier.number, group]
    usual = guards.usual_activity(tracks, columns[:count], places, one_step)
    widest = guards.widest_turn(tracks, columns[:live], problem.surprises)
    slowest, fastest = guards.rotations(tracks, columns[:live], span.anchor_row)
    for k in range(live, count):
        mean, variance = 0.0, float(system[k, k])
        for j in range(live):
            mean += system[j, k] * system[j, count]
            variance -= system[j, k] ** 2
        column, deviation = columns[k], 1 / fitted.inverse[tier.number, group, places[k]]
        scale = deviation * guards.freshness(tracks, column, one_step[places[k]], usual)
        change = problem.expected[k] + clip(scale * mean, widest if traits.angle[column] else math.inf)
        tie, voltage = 1.0, traits.voltage_angle[column]
        if tier.reliance == 0:
            tie = guards.tie(correlation[places[k]], places[:live], traits.kind[column])
            in_group = voltage >= 0 and fitted.group[voltage] == group
            if traits.kind[column] == Kind.I_ANGLE and in_group and one_step[fitted.place[voltage]] > 0:
                # A current is on the same island as its voltage.
                tie *= guards.tie(correlation[fitted.place[voltage]], places[:live], Kind.V_ANGLE.value)
        if tier.reliance < 1 and traits.angle[column] and voltage >= 0 and slowest <= fastest:
            tie *= guards.in_step(tracks.ring[span.anchor_row, voltage, TURN], slowest, fastest, deviation / tier.span)
        if abs(change) < math.inf and variance >= 0:
            changes[k - live] += tie * (change - changes[k - live])
            spreads[k - live] = MEAN_ERROR * scale * sqrt(variance * span.age / tier.span)


@kernel
def _remember_witnesses(fitted: Fitted, problem: Problem, tier: Tier, group: int, targets: Ints1) -> None:
    """Bring `fitted.usual` up to date for these targets. Choosing afresh would be most of each solve's cost."""
    first, name = fitted.members[group, targets[0]], 0
    for place in targets:
        name |= 1 << min(place - targets[0], 62)
    if fitted.usual_for[tier.number, first] != name:
        fitted.usual_for[tier.number, first] = name
        _mark_known(fitted, problem, tier, group, targets)
        _choose(fitted, problem, tier, group, targets, fitted.usual[tier.number, first])


@kernel
def _mark_known(fitted: Fitted, problem: Problem, tier: Tier, group: int, targets: Ints1) -> None:
    """Make every channel eligible that has been fitted, and is not a target."""
    eligible = problem.candidates.eligible
    for place in range(len(eligible)):
        eligible[place] = fitted.inverse[tier.number, group, place] > 0
    for place in targets:
        eligible[place] = 0


@kernel
def _choose(fitted: Fitted, problem: Problem, tier: Tier, group: int, targets: Ints1, chosen: Ints1) -> int:
    correlation, size = fitted.correlation[tier.number, group], fitted.sizes[group]
    return witnesses.choose(problem.candidates, correlation, fitted.kinds[group], tier, targets, size, chosen)


@kernel
def _is_lone(tracks: Tracks, members: Ints1, places: Ints1, target: int) -> bool:
    """Whether these witnesses are all of one neighbour."""
    for place in places:
        if neighbour_of(tracks.traits, members[place], target) != neighbour_of(
            tracks.traits, members[places[0]], target
        ):
            return False
    return True


@kernel
def _can_testify(tracks: Tracks, span: Span, column: int, target: int, left_out: Ints1) -> bool:
    if min(span.start_row, span.end_row) < 0:
        return False
    for k in range(MOST_LEFT_OUT if left_out[0] != NOBODY else 0):
        if neighbour_of(tracks.traits, column, target) == left_out[k]:
            return False
    if math.isnan(tracks.past.values[span.start_row, column] + tracks.past.values[span.end_row, column]):
        return False
    if is_barred(tracks, column, span.start_row) or is_barred(tracks, column, span.end_row):
        return False
    return not is_dead(tracks, column, span.end_row)


@kernel
def _enter(tracks: Tracks, problem: Problem, span: Span, tier: Tier, k: int, place: int, column: int) -> None:
    problem.places[k] = place
    problem.columns[k] = column
    problem.expected[k] = expected_change(tracks, span, tier, column)
    problem.surprises[k] = surprise(tracks, span, column, problem.expected[k])


@kernel
def _count_turns_alike(tracks: Tracks, problem: Problem, live: int) -> None:
    """In a long gap the common rotation may have strayed by half a turn. If most angles say so, count from there."""
    surprises, votes, side = problem.surprises, 0, 0.0
    for k in range(live):
        if tracks.traits.angle[problem.columns[k]]:
            votes += 1 if abs(surprises[k]) > math.pi / 2 else -1
            side += surprises[k]
    middle = math.pi if side > 0 else -math.pi
    for k in range(live if votes > 0 else 0):
        if tracks.traits.angle[problem.columns[k]]:
            surprises[k] = middle + unwind(surprises[k] - middle)


@kernel
def _set_covariance(
    tracks: Tracks, fitted: Fitted, problem: Problem, span: Span, tier: Tier, group: int, count: int
) -> None:
    """C + nugget I + recency sum(e e')"""
    places, kinds, recent, shares = problem.places, fitted.kinds[group], problem.recent, problem.scratch[0]
    correlation, one_step = fitted.correlation[tier.number, group], fitted.inverse[0, group]
    slots = RECENT_SLOTS if tier.recency > 0 else 0
    for k in range(count):
        for j in range(k + 1, count):
            prefetch(correlation[places[k]], places[j])
    # Slots before the ring's oldest have no errors.
    slots = min(slots, span.anchor - tracks.ends[0] + 1) if span.anchor_row >= 0 else 0
    for k in range(count):
        misses, scale = tracks.misses[problem.columns[k]], np.float32(one_step[places[k]] * sqrt(tier.recency))
        for back in range(slots):
            row = span.anchor_row - back
            error = misses[row + len(tracks.ring) if row < 0 else row] * scale
            error = np.float32(0) if math.isnan(error) else error
            recent[back, k] = min(max(error, np.float32(-WILDEST)), np.float32(WILDEST)) * FADING[back]
    for k in range(count):
        target, fit = problem.system[k], correlation[places[k]]
        for back in range(slots):
            shares[back] = recent[back, k]
        target[:] = 0
        add_rows(target, recent, shares, slots, k // LANES * LANES, padded(count))
        target[count:] = 0
        target[k] = target[k] * (1 + RECENT_NUGGET) + 1 + tier.nugget
        for j in range(k + 1, count):
            target[j] += fit[places[j]] * np.float32(1 if kinds[places[j]] == kinds[places[k]] else tier.across_kinds)


@kernel
def _inflate(tracks: Tracks, problem: Problem, live: int, count: int) -> float:
    """Scale the covariance up to the size of the surprises, and return the factor.

    What one kind of channel has in excess of another is not shared with it, so that a collapse of the voltages does
    not throw the frequencies about.
    """
    system, factors = problem.system, problem.scratch[1]
    common = _inflation(tracks, problem, live, ANY_KIND)
    shared = _second_most_surprised(tracks, problem, live)
    common = max(common, shared) if shared > SHARED_EVENT else common
    factors[:count] = common
    for kind in range(KINDS if common > EVENT else 0):
        own = _inflation(tracks, problem, live, kind)
        own = common if math.isnan(own) else common * math.pow(own / common, OWN_INFLATION * (1 - EVENT / common))
        for k in range(count):
            if tracks.traits.kind[problem.columns[k]] == kind:
                factors[k] = own
    for k in range(count if common > 1 else 0):
        for j in range(k, count):
            system[k, j] *= min(factors[k], factors[j])
    return common


@kernel
def _second_most_surprised(tracks: Tracks, problem: Problem, live: int) -> float:
    """The mean squared surprise, over the model's, of the neighbour that has the second greatest."""
    most = second = total = 0.0
    count, target = 0, problem.columns[live]
    for k in range(live):
        total, count = total + problem.standard[k] ** 2 / problem.system[k, k], count + 1
        whose = neighbour_of(tracks.traits, problem.columns[k], target)
        if k == live - 1 or neighbour_of(tracks.traits, problem.columns[k + 1], target) != whose:
            most, second = max(most, total / count), max(second, min(most, total / count))
            total, count = 0.0, 0
    return second


@kernel
def _inflation(tracks: Tracks, problem: Problem, live: int, kind: int) -> float:
    """How many times the model's the squared surprises of one kind are: at least 1, or NaN if it has no witness.

    It is their upper quartile, so that one outlier inflates nothing.
    """
    ratios, found = problem.scratch[0], 0
    for k in range(live):
        if kind == ANY_KIND or tracks.traits.kind[problem.columns[k]] == kind:
            ratios[found] = problem.standard[k] ** 2 / problem.system[k, k]
            found += 1
    return max(select(ratios, found, found - 1 - found // 4), 1.0) if found else math.nan

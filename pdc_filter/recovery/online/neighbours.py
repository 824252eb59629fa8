"""Moves a missing channel's forecast to the conditional mean of its surprise, given those of its group's live ones."""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.history import Past
from pdc_filter.recovery.native.marks import Floats1, Floats2, Ints1, Mask1, Singles2, Singles3, kernel
from pdc_filter.recovery.online import guards, influence
from pdc_filter.recovery.online.algebra import LANES, add_rows, clip, eliminate, padded, select, unwind
from pdc_filter.recovery.online.factors import WILDEST, Factors, Fitted
from pdc_filter.recovery.online.pages import TURN
from pdc_filter.recovery.online.surprises import Groups, Survey, Tier, blank_survey, is_adrift, survey, tier_for
from pdc_filter.recovery.online.tracker import Tracks, Traits, ring_row

RECENT_SLOTS = 16  # long enough to show the shape of a swing, short enough to follow it
RECENT_NUGGET = 0.2  # so few slots say little about correlation: this much more is taken as each channel's own
MEAN_ERROR = 0.7  # over the standard deviation that the model states, as found on field recordings
STIRRED = 4.0  # squared surprises this many times the model's are an event, in which kinds of channel may differ
OWN_STIR = 1 / 3  # how far a kind's few members then set its size, against the whole group
UNUSUAL = 5.0  # deviations: a smaller surprise cannot move an estimate far
WITH_ALL, WITHOUT_ONE, NOBODY = 0, 1, -1
KINDS, ANY_KIND = len(Kind), -1

_FADING = np.exp(-2 * np.arange(RECENT_SLOTS) / RECENT_SLOTS)
FADING = np.sqrt(_FADING / _FADING.sum())


class Questions(NamedTuple):
    """By column. Those of one group with the same `anchor` and `ahead` share a solve.

    Attributes:
        open: to be answered. `answer` clears it.
        anchor, ahead: the slot of the column's last measurement, and how far past it to look.
        change, spread: the change since then, and the expected size of its error. `helped` marks those overwritten.
    """

    open: Mask1
    anchor: Ints1
    ahead: Ints1
    change: Floats1
    spread: Floats1
    helped: Mask1


class Neighbours(NamedTuple):
    """The groups and their model, then scratch space for one solve.

    Attributes:
        order: places in the group: the live ones, then the ones asked about.
        surprises: those of the live ones, in standard units.
        recent: (RECENT_SLOTS, order), one-step errors just before the gap, in standard units.
        system: (order, order + 1), the covariance in standard units, with a last column for the surprises.
        pmus: the PMU of each live one.
        changes, spreads: (2, size), by place, the answers WITH_ALL witnesses and WITHOUT_ONE PMU.
    """

    groups: Groups
    fitted: Fitted
    found: Survey
    asked: Mask1
    order: Ints1
    surprises: Floats1
    recent: Singles2
    system: Singles2
    scratch: Singles2
    pmus: Ints1
    changes: Floats2
    spreads: Floats2
    spare: Singles3


def neighbours_of(factors: Factors) -> Neighbours:
    size = factors.groups.members.shape[1]
    wide = padded(max(size + 1, RECENT_SLOTS))
    recent, system, scratch = (np.zeros((rows, wide), np.float32) for rows in (RECENT_SLOTS, size, 2))
    lists = np.zeros(size, bool), np.zeros(size, np.int64), np.zeros(size)
    pmus, answers = np.zeros(size, np.int64), (np.zeros((2, size)), np.zeros((2, size)))
    spare = np.zeros((2, size, wide), np.float32)
    return Neighbours(
        factors.groups, factors.fitted, blank_survey(size), *lists, recent, system, scratch, pmus, *answers, spare
    )


@kernel
def answer(past: Past, traits: Traits, tracks: Tracks, hood: Neighbours, questions: Questions, column: int) -> None:
    """Answer this column's question, and all that share its solve, as far as their group can tell."""
    group, anchor, age = hood.groups.group[column], questions.anchor[column], questions.ahead[column]
    questions.open[column] = group >= 0 and age < len(past.values)
    if not questions.open[column]:
        return
    members = hood.groups.members[group, : hood.groups.sizes[group]]
    for place in range(len(members)):
        other = members[place]
        hood.asked[place] = questions.open[other] and (questions.anchor[other], questions.ahead[other]) == (anchor, age)
        questions.open[other] &= not hood.asked[place]
    survey(past, traits, tracks, members, hood.found, anchor, age)
    live, count, usual = _solve(past, traits, tracks, hood, group, anchor, age, NOBODY)
    if not 0 < live < count:
        return
    _conclude(traits, tracks, hood, questions, group, age, live, count, WITH_ALL)
    checked, misfit = not usual and not _is_lone(hood, live), 0.0
    if checked:
        pmus = hood.pmus[:live]
        suspect, misfit = influence.worst_fit(hood.system, pmus, count, hood.spare[0], hood.spare[1], hood.scratch)
        live, count, _ = _solve(past, traits, tracks, hood, group, anchor, age, suspect)
        _conclude(traits, tracks, hood, questions, group, age, live, count, WITHOUT_ONE)
    for place in hood.order[live:count]:
        change, spread = float(hood.changes[WITH_ALL, place]), float(hood.spreads[WITH_ALL, place])
        own, own_spread = questions.change[members[place]], questions.spread[members[place]]
        if checked:
            safe, safe_spread = hood.changes[WITHOUT_ONE, place], hood.spreads[WITHOUT_ONE, place]
            share = influence.allowed_share(change - safe, safe_spread, misfit)
            spread = safe_spread + share * (min(spread, safe_spread) - safe_spread)
            if _is_lone(hood, live):  # of two that disagree, the wrong one may have been kept
                spread += (1 - share) * min(abs(change - safe), own_spread)
            change = safe + share * (change - safe)
        if _is_lone(hood, live):
            share = influence.allowed_share(change - own, own_spread, 0.0)
            spread = min(spread, own_spread) + (1 - share) * abs(change - own) / 2  # the witness may be right
            change = own + share * (change - own)
        questions.change[members[place]], questions.spread[members[place]] = change, spread
        questions.helped[members[place]] = True


@kernel
def _is_lone(hood: Neighbours, live: int) -> bool:
    return bool(hood.pmus[0] == hood.pmus[live - 1])


@kernel
def _solve(
    past: Past, traits: Traits, tracks: Tracks, hood: Neighbours, group: int, anchor: int, age: int, left_out: int
) -> tuple[int, int, bool]:
    """Set up and eliminate the system. Returns the witnesses, the channels in all, and whether all is as usual."""
    members, tier = hood.groups.members[group, : hood.groups.sizes[group]], tier_for(age)
    inverse = hood.fitted.inverse[tier.number, group]
    live, count = _choose(past, traits, hood, members, inverse, anchor, left_out)
    if not 0 < live < count:
        return live, count, True
    if not tier.reliance:
        _count_turns_alike(traits, hood, members, live)
    for k in range(live):
        hood.pmus[k] = traits.pmu[members[hood.order[k]]]
        hood.surprises[k] = clip(hood.found.errors[hood.order[k]] * inverse[hood.order[k]], WILDEST)
    _covariance(tracks, hood, members, tier, group, anchor, count)
    usual = True
    for k in range(live):
        usual &= hood.surprises[k] ** 2 < UNUSUAL**2 * hood.system[k, k]
    usual &= _widen(traits, hood, members, live, count) < STIRRED
    for k in range(live):
        hood.system[k, k] += tier.doubt * hood.surprises[k] ** 2
        hood.system[k, count] = hood.surprises[k]
    eliminate(hood.system, live, count + 1, hood.scratch)
    return live, count, usual


@kernel
def _conclude(
    traits: Traits,
    tracks: Tracks,
    hood: Neighbours,
    questions: Questions,
    group: int,
    age: int,
    live: int,
    count: int,
    which: int,
) -> None:
    """Read each answer's mean and variance from the eliminated system, and put them in the channel's own unit."""
    members, tier, inverse = hood.groups.members[group, : hood.groups.sizes[group]], tier_for(age), hood.fitted.inverse
    for place in hood.order[live:count]:
        hood.changes[which, place] = questions.change[members[place]]
        hood.spreads[which, place] = questions.spread[members[place]]
    witnesses, row = hood.order[:live], ring_row(tracks, questions.anchor[members[hood.order[live]]])
    usual = guards.usual_activity(tracks, members, inverse[0, group])
    widest = guards.widest_turn(traits, members, witnesses, hood.found.errors)
    slowest, fastest = guards.rotations(traits, tracks, members, witnesses, row)
    for k in range(live, count):
        place, shift, variance = hood.order[k], 0.0, float(hood.system[k, k])
        for j in range(live):
            shift += hood.system[j, k] * hood.system[j, count]
            variance -= hood.system[j, k] ** 2
        column, deviation, tie = members[place], 1 / inverse[tier.number, group, place], 1.0
        scale = deviation * guards.freshness(tracks, column, inverse[0, group, place], usual)
        change = hood.found.expected[place] + clip(scale * shift, widest if traits.angle[column] else math.inf)
        if not tier.reliance:
            tie = guards.tie(hood.fitted.correlation[tier.number, group, place], witnesses, traits.kind[column])
        voltage = traits.voltage_angle[column]
        if tier.reliance < 1 and traits.angle[column] and voltage >= 0 and slowest <= fastest:
            tie *= guards.in_step(tracks.ring[row, voltage, TURN], slowest, fastest, deviation / tier.span)
        if abs(change) < math.inf and variance >= 0:
            hood.changes[which, place] += tie * (change - questions.change[column])
            hood.spreads[which, place] = MEAN_ERROR * scale * math.sqrt(variance * age / tier.span)


@kernel
def _choose(
    past: Past, traits: Traits, hood: Neighbours, members: Ints1, inverse: Floats1, anchor: int, left_out: int
) -> tuple[int, int]:
    """Fill `hood.order`, with no witness from the PMU `left_out`. Returns how many are live, and how many in all."""
    live = count = 0
    for turn in range(2):
        live = count
        for place in range(len(members)):
            trusted = inverse[place] > 0 and not is_adrift(past, traits, members[place], anchor)
            witness = not math.isnan(hood.found.errors[place]) and traits.pmu[members[place]] != left_out
            if trusted and hood.asked[place] == turn and (turn == 1 or witness):
                hood.order[count], count = place, count + 1
    return live, count


@kernel
def _count_turns_alike(traits: Traits, hood: Neighbours, members: Ints1, live: int) -> None:
    """In a long gap the common rotation may have strayed by half a turn. If most angles say so, count from there."""
    errors, votes = hood.found.errors, 0
    for place in hood.order[:live]:
        if traits.angle[members[place]]:
            votes += 1 if abs(unwind(errors[place])) > math.pi / 2 else -1
    side = 0.0
    for place in hood.order[: live if votes > 0 else 0]:
        if traits.angle[members[place]]:
            side += unwind(errors[place])
    middle = 0.0 if votes <= 0 else math.pi if side > 0 else -math.pi
    for place in hood.order[:live]:
        if traits.angle[members[place]]:
            errors[place] = middle + unwind(errors[place] - middle)


@kernel
def _covariance(
    tracks: Tracks, hood: Neighbours, members: Ints1, tier: Tier, group: int, anchor: int, count: int
) -> None:
    """The upper triangle of `hood.system`: the fitted model, plus the one-step errors just before the gap."""
    order, recent, shares, stop = hood.order, hood.recent, hood.scratch[0], padded(count + 1)
    correlation, inverse = hood.fitted.correlation[tier.number, group], hood.fitted.inverse[0, group]
    slots = RECENT_SLOTS if tier.recency else 0
    for back in range(slots):
        row, weight = ring_row(tracks, anchor - back), FADING[back] * math.sqrt(tier.recency)
        recent[back, :] = 0
        for k in range(count if row >= 0 else 0):
            recent[back, k] = clip(tracks.misses[row, members[order[k]]] * inverse[order[k]], WILDEST) * weight
    for k in range(count):
        target, fitted = hood.system[k], correlation[order[k]]
        for back in range(slots):
            shares[back] = recent[back, k]
        target[:] = 0
        add_rows(target, recent, shares, slots, k // LANES * LANES, stop)
        target[k] *= 1 + RECENT_NUGGET
        for j in range(k, count):
            target[j] += fitted[order[j]]


@kernel
def _widen(traits: Traits, hood: Neighbours, members: Ints1, live: int, count: int) -> float:
    """Scale the covariance up to the size of the surprises, which in an event is far beyond it. Returns the factor.

    What one kind of channel has in excess of another is not shared with it, so that a collapse of the voltages does
    not throw the frequencies about.
    """
    system, stirs = hood.system, hood.scratch[1]
    stir = _stir(traits, hood, members, live, ANY_KIND)
    stirs[:count] = stir
    for kind in range(KINDS if stir > STIRRED else 0):
        own = _stir(traits, hood, members, live, kind)
        own = stir if math.isnan(own) else stir * math.pow(own / stir, OWN_STIR * (1 - STIRRED / stir))
        for k in range(count):
            if traits.kind[members[hood.order[k]]] == kind:
                stirs[k] = own
    for k in range(count):
        for j in range(k, count):
            system[k, j] *= min(stirs[k], stirs[j])
    return stir


@kernel
def _stir(traits: Traits, hood: Neighbours, members: Ints1, live: int, kind: int) -> float:
    """How many times the model's the squared surprises of one kind are: at least 1, or NaN if none is live.

    It is their upper quartile, so that one outlier stirs nothing, and when all are surprised nobody is an outlier.
    """
    ratios, found = hood.scratch[0], 0
    for k in range(live):
        if kind == ANY_KIND or traits.kind[members[hood.order[k]]] == kind:
            ratios[found], found = hood.surprises[k] ** 2 / hood.system[k, k], found + 1
    return max(select(ratios, found, found - 1 - found // 4), 1.0) if found else math.nan

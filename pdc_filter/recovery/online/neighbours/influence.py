"""Moves a lost PMU's forecasts by its neighbours, in such a way that no one of them can throw the estimate.

It applies the rules of `finishing.quorum`. Unless the surprises are as usual and move nothing far, the answer is found
again without the neighbour that fits the others least. If one of the rest then plainly dissents, the wrong one may
have been left out: one that hides an event makes all the others look odd. So each is tried, and the likeliest rest is
kept. If that still has a dissenter, it is left out as well.

- If two or more neighbours are left, their answer stands. Those left out may pull it within its 95% bound, and the
  bound covers the pull that is not followed.
- If one is left, the answer of the other alone is found too, and the estimate stays within the bound of each.
- If none is, the answer is held to the channel's own forecast.
"""

import math
from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.finishing.bounds import FACTOR
from pdc_filter.recovery.finishing.quorum import MARGIN, allowed_share, held_to, tolerance
from pdc_filter.recovery.native.marks import Floats1, Floats2, Ints1, Mask1, Singles2, kernel, sqrt
from pdc_filter.recovery.online.algebra import eliminate, invert_transposed
from pdc_filter.recovery.online.forecast.tracker import Tracks
from pdc_filter.recovery.online.neighbours import conditional
from pdc_filter.recovery.online.neighbours.conditional import NOBODY, Problem
from pdc_filter.recovery.online.neighbours.covariance import Fitted
from pdc_filter.recovery.online.neighbours.surprises import Span, span_of
from pdc_filter.recovery.online.neighbours.witnesses import MOST_TARGETS, MOST_WITNESSES
from pdc_filter.recovery.online.timing import Tier, tier_for
from pdc_filter.recovery.online.traits import neighbour_of

ABSURD_PULL = 6.0  # a pull of this many limits counts for half of one, and a greater pull for ever less
CHANCE_MISFIT = 3.0  # squared deviations a channel: on field data, honest PMUs seldom disagree with the rest by more
DISSENT = 12.0  # squared deviations beyond those of chance, for which a neighbour is left out after another has been
FEW_NEIGHBOURS = 3  # among so few, one that goes wrong in an event can pass for part of it, and each is suspected
WITH_ALL, WITH_REST, WITH_OTHER = 0, 1, 2


class Forecasts(NamedTuple):
    """By column.

    Attributes:
        open: the neighbours have yet to be asked. `consult` clears it.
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
    """The groups and their model, then scratch space.

    Attributes:
        targets: the places in the group of the channels to estimate.
        suspects: the neighbours that testified at first.
        changes, spreads: (3, targets), the answers WITH_ALL witnesses and WITH_REST of them. If the rest is one
            neighbour, also that WITH_OTHER, the last to be left out, in its place.
    """

    fitted: Fitted
    problem: Problem
    targets: Ints1
    suspects: Ints1
    changes: Floats2
    spreads: Floats2
    votes: Singles2
    inverse: Singles2
    block: Singles2


class Question(NamedTuple):
    """What a group is asked: how the first so many `targets` of `Neighbours` have changed over a span."""

    span: Span
    tier: Tier
    group: int
    targets: int


class Hearing(NamedTuple):
    """How an answer came about.

    Attributes:
        live: how many witnesses there were. With none, the answer is the own forecast.
        is_lone: they were all of one neighbour.
        is_usual: their surprises were as usual.
        is_slight: the answer is so near to the own forecast that it matters little who gave it.
    """

    live: int
    is_lone: bool
    is_usual: bool
    is_slight: bool


def blank_forecasts(width: int) -> Forecasts:
    anchor, ahead = np.zeros((2, width), np.int64)
    return Forecasts(np.zeros(width, bool), anchor, ahead, np.zeros(width), np.zeros(width), np.zeros(width, bool))


def neighbours_of(fitted: Fitted) -> Neighbours:
    size = fitted.members.shape[1]
    problem = conditional.blank_problem(size)
    return Neighbours(
        fitted=fitted,
        problem=problem,
        targets=np.zeros(MOST_TARGETS, np.int64),
        suspects=np.zeros(MOST_WITNESSES, np.int64),
        changes=np.zeros((3, MOST_TARGETS)),
        spreads=np.zeros((3, MOST_TARGETS)),
        votes=np.zeros((3, size), np.float32),
        inverse=np.zeros_like(problem.system),
        block=np.zeros_like(problem.system),
    )


@kernel
def consult(tracks: Tracks, neighbours: Neighbours, forecasts: Forecasts, column: int) -> None:
    """Correct this column's forecast, and with it a few more of its PMU, as far as their group can tell."""
    fitted, problem = neighbours.fitted, neighbours.problem
    group, anchor, age = fitted.group[column], forecasts.anchor[column], forecasts.ahead[column]
    if group < 0 or age >= len(tracks.past.values):
        forecasts.open[column] = False
        return
    tier, members = tier_for(tracks.timing, age), fitted.members[group, : fitted.sizes[group]]
    targets = neighbours.targets[: _list_targets(tracks, neighbours, forecasts, tier, column)]
    if not len(targets):
        return
    question = Question(span_of(tracks, members, neighbours.votes, tier, anchor, age), tier, group, len(targets))
    problem.left_out[:] = NOBODY
    heard = _hear(tracks, neighbours, forecasts, question, WITH_ALL)
    if not heard.live:
        return
    answers, is_lone, misfit = WITH_ALL + 1, heard.is_lone, 0.0
    if not (heard.is_usual and heard.is_slight):
        suspect, misfit, _ = _worst_fit(tracks, neighbours, heard.live, heard.live + question.targets)
        rest = _hear_rest(
            tracks, neighbours, forecasts, question, suspect, _list_suspects(tracks, neighbours, heard.live)
        )
        if rest.live:
            answers, is_lone = WITH_REST + 1, rest.is_lone
        if rest.live and rest.is_lone:
            problem.left_out[int(problem.left_out[1] != NOBODY)] = _neighbour(tracks, problem, 0, rest.live)
            answers += _hear(tracks, neighbours, forecasts, question, WITH_OTHER).live > 0
    for k in range(len(targets)):
        _settle(tracks, neighbours, forecasts, k, members[targets[k]], answers, is_lone, misfit)


@kernel
def _hear(tracks: Tracks, neighbours: Neighbours, forecasts: Forecasts, question: Question, which: int) -> Hearing:
    """Find one of the answers, from the neighbours that are not left out."""
    fitted, problem = neighbours.fitted, neighbours.problem
    span, tier, group, count = question
    members, targets = fitted.members[group], neighbours.targets[:count]
    changes, spreads = neighbours.changes[which, :count], neighbours.spreads[which, :count]
    for k in range(count):
        changes[k] = forecasts.change[members[targets[k]]]
        spreads[k] = forecasts.spread[members[targets[k]]]
    live = conditional.gather(tracks, fitted, problem, span, tier, group, targets)
    if not live:
        return Hearing(live, False, True, True)
    is_usual = conditional.solve(tracks, fitted, problem, span, tier, group, live, live + count)
    conditional.read_answers(tracks, fitted, problem, span, tier, group, live, changes, spreads)
    is_slight = True
    for k in range(count):
        column = members[targets[k]]
        kind, pull = tracks.traits.kind[column], abs(changes[k] - forecasts.change[column])
        is_slight &= kind == Kind.DFREQ or pull <= tolerance(kind, tracks.level[column])
    is_lone = _neighbour(tracks, problem, 0, live) == _neighbour(tracks, problem, live - 1, live)
    return Hearing(live, is_lone, is_usual, is_slight)


@kernel
def _hear_rest(
    tracks: Tracks, neighbours: Neighbours, forecasts: Forecasts, question: Question, suspect: int, suspects: int
) -> Hearing:
    """Find the answer WITH_REST: without the `suspect`, or if need be without another of the first so many."""
    left_out = neighbours.problem.left_out
    left_out[0] = suspect
    rest = _hear(tracks, neighbours, forecasts, question, WITH_REST)
    is_close = 2 < suspects <= FEW_NEIGHBOURS and not (rest.is_slight or rest.is_usual)
    if not is_close and _dissenter(tracks, neighbours, question, rest) == NOBODY:
        return rest
    best, least = suspect, _unlikeliness(neighbours.problem, rest.live, question.targets)
    for other in neighbours.suspects[:suspects]:
        if other != suspect:
            left_out[0] = other
            live = _hear(tracks, neighbours, forecasts, question, WITH_REST).live
            if live and _unlikeliness(neighbours.problem, live, question.targets) < least:
                best, least = other, _unlikeliness(neighbours.problem, live, question.targets)
    left_out[0] = best
    rest = _hear(tracks, neighbours, forecasts, question, WITH_REST)
    left_out[1] = _dissenter(tracks, neighbours, question, rest)
    return rest if left_out[1] == NOBODY else _hear(tracks, neighbours, forecasts, question, WITH_REST)


@kernel
def _dissenter(tracks: Tracks, neighbours: Neighbours, question: Question, heard: Hearing) -> int:
    """The neighbour that plainly disagrees with the others just heard, if that matters; or NOBODY."""
    if heard.is_lone or heard.is_usual or not heard.live:
        return NOBODY
    worst, misfit, size = _worst_fit(tracks, neighbours, heard.live, heard.live + question.targets)
    return (
        worst if (misfit - CHANCE_MISFIT) * size > DISSENT and _matters(tracks, neighbours.problem, heard) else NOBODY
    )


@kernel
def _matters(tracks: Tracks, problem: Problem, heard: Hearing) -> bool:
    """Whether the answer is far from the own forecast, or a witness's voltage is from what was expected of it."""
    for k in range(heard.live):
        column = problem.columns[k]
        kind = tracks.traits.kind[column]
        is_voltage = kind == Kind.V_MAG or kind == Kind.V_ANGLE
        if is_voltage and abs(problem.surprises[k]) > tolerance(kind, tracks.level[column]):
            return True
    return not heard.is_slight


@kernel
def _unlikeliness(problem: Problem, live: int, count: int) -> float:
    """The mean of -2 log(likelihood) over the witnesses just heard, less a constant: y^2 + log(U[k,k]^2)."""
    total = 0.0
    for k in range(live):
        total += problem.system[k, live + count] ** 2 + 2 * math.log(problem.system[k, k])
    return total / live


@kernel
def _list_suspects(tracks: Tracks, neighbours: Neighbours, live: int) -> int:
    count = 0
    for k in range(live):
        whose = _neighbour(tracks, neighbours.problem, k, live)
        if not count or neighbours.suspects[count - 1] != whose:
            neighbours.suspects[count], count = whose, count + 1
    return count


@kernel
def _list_targets(tracks: Tracks, neighbours: Neighbours, forecasts: Forecasts, tier: Tier, column: int) -> int:
    """Close the open forecasts that share a solve with this one. List those that the group knows, and count them."""
    fitted, pmu = neighbours.fitted, tracks.traits.pmu
    group, anchor, age = fitted.group[column], forecasts.anchor[column], forecasts.ahead[column]
    members, first, count = fitted.members[group], fitted.place[column], 0
    while first and pmu[members[first - 1]] == pmu[column]:
        first -= 1
    for place in range(first, fitted.sizes[group]):
        other = members[place]
        if pmu[other] != pmu[column] or count == MOST_TARGETS:
            break
        if forecasts.open[other] and forecasts.anchor[other] == anchor and forecasts.ahead[other] == age:
            forecasts.open[other] = False
            neighbours.targets[count] = place
            is_adrift = tracks.traits.angle[other] and tracks.past.unsynced_at[other] >= anchor  # it follows nobody
            count += fitted.inverse[tier.number, group, place] > 0 and not is_adrift
    return count


@kernel
def _neighbour(tracks: Tracks, problem: Problem, k: int, live: int) -> int:
    """Whose the k-th of the `live` witnesses is. Those of one neighbour stand together."""
    return neighbour_of(tracks.traits, problem.columns[k], problem.columns[live])


@kernel
def _worst_fit(tracks: Tracks, neighbours: Neighbours, live: int, count: int) -> tuple[int, float, int]:
    """The neighbour that fits the others least, its misfit in squared deviations a channel, and its channels.

    The eliminated system holds U, where K[W,W] = U'U, and y = inv(U') s. Leaving out the witnesses B lowers y'y by

        y' M inv(M'M) M' y,   where M = inv(U')[:, B].
    """
    problem, inverse, block = neighbours.problem, neighbours.inverse, neighbours.block
    invert_transposed(problem.system, live, inverse, problem.scratch)
    worst, most, its_size, first = _neighbour(tracks, problem, 0, live), 0.0, 1, 0
    for stop in range(1, live + 1):
        if stop < live and _neighbour(tracks, problem, stop, live) == _neighbour(tracks, problem, first, live):
            continue
        size, drop = stop - first, 0.0
        for k in range(size):
            block[k, :] = 0
            for t in range(first + k, live):
                block[k, size] += inverse[t, first + k] * problem.system[t, count]
                for j in range(k, size):
                    block[k, j] += inverse[t, first + k] * inverse[t, first + j]
        eliminate(block, size, size + 1, problem.scratch)
        for k in range(size):
            drop += block[k, size] ** 2
        if drop > most:
            worst, most, its_size = _neighbour(tracks, problem, first, live), drop, size
        first = stop
    return worst, most / its_size, its_size


@kernel
def _settle(
    tracks: Tracks,
    neighbours: Neighbours,
    forecasts: Forecasts,
    k: int,
    column: int,
    answers: int,
    lone: bool,
    misfit: float,
) -> None:
    """Join the first so many `answers` for target k. `lone` says that the last of them rests on one neighbour."""
    change, spread = float(neighbours.changes[WITH_ALL, k]), float(neighbours.spreads[WITH_ALL, k])
    own, own_spread = forecasts.change[column], forecasts.spread[column]
    least = tolerance(tracks.traits.kind[column], tracks.level[column])
    if answers > WITH_REST:
        safe, safe_spread = neighbours.changes[WITH_REST, k], neighbours.spreads[WITH_REST, k]
        share = _believed_share(change - safe, safe_spread, misfit)
        unfollowed = (1 - share) * (change - safe) if share > 0 and not lone else 0.0
        change = safe + share * (change - safe)
        spread = safe_spread + share * (min(spread, safe_spread) - safe_spread)
        spread = sqrt(spread**2 + (unfollowed / FACTOR) ** 2)
    elif lone:
        change, spread = _from_lone_witness(change, spread, own, own_spread, least)
    if answers > WITH_OTHER:  # of two that disagree, the wrong one may have been kept
        dispute = 0.0
        for which in range(WITH_REST, WITH_OTHER + 1):
            said, its_spread = neighbours.changes[which, k], neighbours.spreads[which, k]
            alone, alone_spread = _from_lone_witness(said, its_spread, own, own_spread, least)
            change = held_to(change, alone, max(MARGIN * FACTOR * alone_spread, abs(alone - own)))
        for which in range(WITH_REST, WITH_OTHER + 1):
            apart = abs(neighbours.changes[which, k] - change)
            dispute = max(dispute, apart - FACTOR * min(neighbours.spreads[which, k], own_spread))
        spread = sqrt(min(spread, own_spread) ** 2 + (dispute / 2) ** 2)
    forecasts.change[column] = change
    forecasts.spread[column] = spread
    forecasts.helped[column] = True


@kernel
def _from_lone_witness(said: float, spread: float, own: float, own_spread: float, least: float) -> tuple[float, float]:
    """A lone witness's answer held to the own forecast, and its expected error. A pull of up to `least` is harmless."""
    pull = _believed_share(said - own, own_spread, 0.0) * (said - own)
    spread = min(spread, own_spread) + abs(said - own - pull) / (MARGIN * FACTOR)  # the witness may be right
    if abs(pull) > least:
        spread = max(spread, abs(pull) / (MARGIN * FACTOR))
    return own + pull, spread


@kernel
def _believed_share(pull: float, spread: float, misfit: float) -> float:
    """From 0 to 1, how much of one neighbour's pull is followed. `spread` is the expected error without it."""
    limit = FACTOR * spread
    if not (0 < abs(pull) < math.inf and limit > 0):
        return 0.0
    share = allowed_share(pull, limit) / (1 + (pull / (ABSURD_PULL * limit)) ** 2)
    return share * (CHANCE_MISFIT / misfit) ** 2 if misfit > CHANCE_MISFIT else share

"""Moves a lost PMU's forecasts by its neighbours, in such a way that no one of them can throw the estimate.

It applies the rules of `finishing.quorum`. Unless the surprises are as usual and move nothing far, the answer is found
again without the neighbour that fits the others least.

- If two or more neighbours are left, their answer stands, and the one left out may pull it within its 95% bound.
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
from pdc_filter.recovery.online.neighbours.conditional import Problem
from pdc_filter.recovery.online.neighbours.covariance import Fitted
from pdc_filter.recovery.online.neighbours.surprises import span_of
from pdc_filter.recovery.online.neighbours.witnesses import MOST_TARGETS
from pdc_filter.recovery.online.timing import Tier, tier_for
from pdc_filter.recovery.online.traits import neighbour_of

ABSURD_PULL = 6.0  # a pull of this many limits counts for half of one, and a greater pull for ever less
CHANCE_MISFIT = 3.0  # squared deviations a channel: on field data, honest PMUs seldom disagree with the rest by more
WITH_ALL, WITHOUT_ONE, WITHOUT_OTHER = 0, 1, 2
NOBODY = -1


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
        changes, spreads: (3, targets), the answers WITH_ALL witnesses, WITHOUT_ONE neighbour, and WITHOUT_OTHER of two.
    """

    fitted: Fitted
    problem: Problem
    targets: Ints1
    changes: Floats2
    spreads: Floats2
    votes: Singles2
    inverse: Singles2
    block: Singles2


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
    span = span_of(tracks, members, neighbours.votes, tier, anchor, age)
    left_out, misfit, answers, lone = NOBODY, 0.0, 0, False
    for which in range(WITH_ALL, WITHOUT_OTHER + 1):
        changes, spreads = neighbours.changes[which, : len(targets)], neighbours.spreads[which, : len(targets)]
        for k in range(len(targets)):
            changes[k] = forecasts.change[members[targets[k]]]
            spreads[k] = forecasts.spread[members[targets[k]]]
        live = conditional.gather(tracks, fitted, problem, span, tier, group, targets, left_out)
        if not live:
            break
        usual = conditional.solve(tracks, fitted, problem, span, tier, group, live, live + len(targets))
        conditional.read_answers(tracks, fitted, problem, span, tier, group, live, changes, spreads)
        answers = which + 1
        first = _neighbour(tracks, problem, 0, live)
        lone = first == _neighbour(tracks, problem, live - 1, live)
        if which == WITHOUT_ONE and lone:
            left_out = first
        elif which == WITH_ALL and not (usual and _is_slight(tracks, forecasts, problem, live, changes)):
            left_out, misfit = _worst_fit(tracks, neighbours, live, live + len(targets))
        else:
            break
    for k in range(len(targets) if answers else 0):
        _settle(tracks, neighbours, forecasts, k, members[targets[k]], answers, lone, misfit)


@kernel
def _is_slight(tracks: Tracks, forecasts: Forecasts, problem: Problem, live: int, changes: Floats1) -> bool:
    """Whether an answer is so near to the targets' own forecasts that it matters little who gave it."""
    for k in range(len(changes)):
        column = problem.columns[live + k]
        kind = tracks.traits.kind[column]
        if kind != Kind.DFREQ and abs(changes[k] - forecasts.change[column]) > tolerance(kind, tracks.level[column]):
            return False
    return True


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
def _worst_fit(tracks: Tracks, neighbours: Neighbours, live: int, count: int) -> tuple[int, float]:
    """The neighbour that fits the others least, and its misfit in squared deviations a channel.

    The eliminated system holds U, where K[W,W] = U'U, and y = inv(U') s. Leaving out the witnesses B lowers y'y by

        y' M inv(M'M) M' y,   where M = inv(U')[:, B].
    """
    problem, inverse, block = neighbours.problem, neighbours.inverse, neighbours.block
    invert_transposed(problem.system, live, inverse, problem.scratch)
    worst, most, misfit, first = _neighbour(tracks, problem, 0, live), -1.0, 0.0, 0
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
            worst, most, misfit = _neighbour(tracks, problem, first, live), drop, drop / size
        first = stop
    return worst, misfit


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
    if answers > WITHOUT_ONE:
        safe, safe_spread = neighbours.changes[WITHOUT_ONE, k], neighbours.spreads[WITHOUT_ONE, k]
        share = _believed_share(change - safe, safe_spread, misfit)
        change = safe + share * (change - safe)
        spread = safe_spread + share * (min(spread, safe_spread) - safe_spread)
    elif lone:
        change, spread = _from_lone_witness(change, spread, own, own_spread, least)
    if answers > WITHOUT_OTHER:  # of two that disagree, the wrong one may have been kept
        dispute = 0.0
        for which in range(WITHOUT_ONE, WITHOUT_OTHER + 1):
            said, its_spread = neighbours.changes[which, k], neighbours.spreads[which, k]
            alone, alone_spread = _from_lone_witness(said, its_spread, own, own_spread, least)
            change = held_to(change, alone, max(MARGIN * FACTOR * alone_spread, abs(alone - own)))
        for which in range(WITHOUT_ONE, WITHOUT_OTHER + 1):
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

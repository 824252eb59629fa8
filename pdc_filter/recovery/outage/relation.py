"""Learns how a lost PMU's phasors move with those of its witnesses. The letters are those of docs/outages.md.

A network is linear in its phasors, so the lost coordinates y change as a weighted sum of the live ones x. Three things
make that learnable from a minute or two of history:

- It is fitted to changes over a few lags, not to levels. Slow drift that no witness shares then adds little.
- Few witnesses matter to any one phasor, and near ones more than far. Each has a prior variance g for its weight,
  which starts from its nearness and then follows the weight that it earns.
- With no weights at all the estimate is a tie to the nearest voltage, which is where a short history leaves it.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.outage.coordinates import (
    ANGLES,
    MAGNITUDES,
    Phasors,
    Reals,
    centred,
    common_rotation,
    halves,
    lengths,
)
from pdc_filter.recovery.outage.frequency import Followed, follow
from pdc_filter.recovery.outage.witnesses import TrainingData

LAGS_S = 0.4, 2.0, 8.0  # a local swing, one between areas, and the drift of load
MOST_CHANGES = 256  # rows for each lag; they overlap, so more say little more
ANCHOR_ROWS = 3  # their median anchors the outage, so that a PMU's last, dying sample does not
MOST_KEPT = 24  # live phasors that are read in every slot
NEARNESS_POWER = 1.5
SAME_BUS = 0.2  # of the second witness's distance: the first is never taken to be nearer than this
CURRENT_PRIOR = 0.3  # what a current says of a voltage, against what another voltage does
FREQ_PRIOR = 0.3
ROUNDS = 5
RIDGE_OF_RESIDUAL, RIDGE_FLOOR = 3e-3, 1e-4  # for a history of RIDGE_HISTORY_S; a shorter one has more in proportion
RIDGE_HISTORY_S = 40.0
UNPROVEN_S = 0.7  # with this little history, a fit is not believed to explain anything
UNSEEN_S = 5.0  # and with this little, half of the variance to come has not shown itself
LEAST_WALK = 0.05  # of the drift's variance: a smaller part could not be told from noise
NOTICEABLE = 0.05  # of all the weight; a PMU with less is not named as a witness
WILDEST = 100.0  # per unit or Hz: garbage is cut to this, which keeps the matrices invertible
LEAST_MOTION = 1e-6  # per unit: what single precision leaves of a constant


class Relation(NamedTuple):
    """What is learnt for one outage. Its size does not depend on the outage's length.

    Attributes:
        live, lost: the P phasors of the witnesses and the G that are estimated.
        pmu, site: (1, 2P), the PMU of each live coordinate, and who vouches for it.
        leading: (1, P), each witness's leading voltage. These set the common rotation.
        nearness: (1, P), 1 for the nearest witness's phasors and less for the others'.
        covariance: C, (2P, 2P), of the changes of x.
        weights: W, (2P, 2G).
        skew: (1, 2G), how y moves per Hz of `freq`, which is counted from `rest_hz` (1, 1). PMUs differ in their
            timing and filters, so the angle between two depends on frequency.
        drift, trend: (1, G), the root mean square and the mean of how far what is left of y moved in `lag_s` (1, 1).
        walk: (1, G), the part of `drift` that is not noise, and so goes on growing.
        miss: (1, 2G), offline: what is left of y at the far end of the outage. Zero if that is not known.
        far: (1, 2P), the x from which that was found.
    """

    live: Phasors
    lost: Phasors
    pmu: Ints
    site: Ints
    leading: Mask
    nearness: Floats
    covariance: Floats
    weights: Floats
    skew: Floats
    rest_hz: Reals
    freq: Followed
    dfreq: Followed
    drift: Reals
    walk: Reals
    trend: Reals
    lag_s: Floats
    miss: Reals
    far: Reals

    @property
    def lost_columns(self) -> Ints:
        """(1, 2G + 2), the columns that it estimates: the phasors', then FREQ and DFREQ."""
        return np.concatenate([self.lost.columns, self.freq.column, self.dfreq.column], axis=-1)

    def witnesses(self, weights: Floats) -> tuple[int, ...]:
        """The PMUs that carry a noticeable share of these (2P, 2G) weights on the first lost phasor, by that share."""
        voltage = np.repeat(self.live.polar[0], 2)
        spread = np.where(voltage, 1, np.sqrt(np.diag(self.covariance)) / (self._voltage_spread + LEAST_MOTION))
        first = 2 * int(self.lost.polar.argmax()) if self.lost.polar.size else 0
        shares = np.bincount(self.pmu[0], abs(weights[:, first : first + 2]).sum(1) * spread)
        ranked = np.argsort(-shares, kind="stable")
        return tuple(ranked[shares[ranked] > NOTICEABLE * shares.sum()].tolist())

    @property
    def _voltage_spread(self) -> float:
        return float(np.sqrt(np.diag(self.covariance)[np.repeat(self.live.polar[0], 2)].mean()))


class _Series(NamedTuple):
    """The rows of all sides, one after another. `ends` is where each side stops."""

    live: Phasors
    lost: Phasors
    x: Reals
    y: Reals
    hz: Reals
    rest_hz: Reals
    seen: Mask
    ends: Ints


@np.errstate(all="ignore")
def learn(training: TrainingData, channels: Channels) -> Relation:
    """Raises np.linalg.LinAlgError if the arithmetic fails."""
    rows, count = np.concatenate(training.sides), training.witness_count
    phasor_values, rate_values = np.split(rows, [training.live.size + training.lost.size], axis=1)
    freq, hz = follow(training.rates[0], training.site[:count], rate_values[:, : count + 1])
    dfreq, _ = follow(
        training.rates[1], training.site[:count], rate_values[:: -(1 + len(rows) // MOST_CHANGES), count + 1 : -1]
    )
    series = _series(training, channels, phasor_values, rows[:, -1:], hz)
    history_s = series.seen.sum() * training.step_s
    width = series.x.shape[1]

    # The nearest voltage's angle is taken from all others, so that the weights do not depend on the common rotation.
    u, v = series.live.turning(), series.lost.turning()
    tied = np.hstack([series.x, series.hz, series.y])
    tied -= tied[:, 1:2] * np.hstack([u, [[0]], v]).astype(np.float32)
    lags = [max(1, round(min(lag_s, history_s / 2) / training.step_s)) for lag_s in LAGS_S]
    # The sample at the edge of an outage is the likeliest to be wrong. It is not fitted, but it counts in the bound.
    fitted = series.seen.copy()
    fitted[series.ends - 1] = False
    changes = np.concatenate([_changes(tied, fitted, series.ends, lag) for lag in lags])
    covariance = (changes.T @ changes).astype(float) / max(len(changes), 1)

    # A witness on the very same bus must not make all the others count for nothing.
    distance = np.maximum(training.distance, SAME_BUS * training.distance[min(1, count - 1)])
    nearness = (distance[0] / distance) ** NEARNESS_POWER
    shortness = RIDGE_HISTORY_S / max(history_s, training.step_s)
    kept, weights = _regress(covariance, _prior(nearness, series), count, max(shortness, 1))
    inputs = np.append(halves(kept), width)
    y = tied[:, width + 1 :]
    unexplained = y - tied[:, inputs] @ weights
    anchor = np.median(unexplained[: series.ends[0]][-ANCHOR_ROWS:], axis=0)
    soon = _changes(unexplained, fitted, series.ends, lags[0])
    left, whole = (_changes(rows, series.seen, series.ends, lags[-1]) for rows in (unexplained, y))
    drift = _drift(left, whole, history_s)
    noise = lengths(np.sqrt((soon**2).sum(0, keepdims=True) / len(soon)))
    weights[1] = v[0] - u[0, inputs[:-1]] @ weights[:-1]
    return Relation(
        live=series.live.only(kept),
        lost=series.lost._replace(rest=series.lost.rest + anchor.astype(np.float32)),
        pmu=np.repeat(channels.pmu[training.live[kept].max(1)], 2)[None],
        site=np.repeat(training.site[kept], 2)[None],
        leading=(kept < count)[None],
        nearness=nearness[None, kept],
        covariance=covariance[np.ix_(inputs[:-1], inputs[:-1])],
        weights=weights[:-1],
        skew=weights[-1:],
        rest_hz=series.rest_hz,
        freq=freq,
        dfreq=dfreq,
        drift=drift,
        walk=np.sqrt(np.maximum(drift**2 - noise**2, LEAST_WALK * drift**2)),
        trend=lengths(left.sum(0, keepdims=True) / len(left)),
        lag_s=np.full((1, 1), lags[-1] * training.step_s),
        miss=np.zeros(v.shape),
        far=np.zeros((1, 2 * len(kept))),
    )


def _series(training: TrainingData, channels: Channels, values: Reals, lead: Reals, hz: Reals) -> _Series:
    """Turn the rows into changes from the start of the outage. What is missing is interpolated."""
    columns, live_count = np.concatenate([training.live, training.lost]), len(training.live)
    ends = np.cumsum([len(side) for side in training.sides])
    near = values[: ends[0]]
    size = np.fmax(_last(near[MAGNITUDES]), _last(near[MAGNITUDES][: ends[0] // 2 + 1]))
    is_current = np.isin(channels.kind[columns.max(1)], (Kind.I_MAG, Kind.I_ANGLE))
    phasors = Phasors(
        columns=columns.reshape(1, -1),
        size=np.where(size > 0, size, 1),
        bearing=np.nan_to_num(_last(near[ANGLES] - lead[: ends[0]])),
        polar=(~is_current | (columns < 0).any(1))[None],
        rest=np.zeros((1, columns.size), np.float32),
    )
    rotation = common_rotation((values[ANGLES] - phasors.bearing)[:, : training.witness_count])
    both = np.hstack([phasors.changes(values, rotation), hz]).clip(-WILDEST, WILDEST)
    both = np.concatenate([_interpolated(side) for side in np.split(both, ends[:-1])])
    rest = np.median(both[: ends[0]][-ANCHOR_ROWS:], axis=0, keepdims=True)
    unanchored = np.isnan(rest)
    rest[unanchored] = 0
    both -= rest
    both[np.isnan(both) | unanchored] = 0
    both[ANGLES] = np.where(phasors.polar, centred(both[ANGLES]), both[ANGLES])
    phasors = phasors._replace(columns=np.where(unanchored[:, :-1], -1, phasors.columns), rest=rest[:, :-1])
    live, lost = phasors.only(np.arange(live_count)), phasors.only(np.arange(live_count, len(columns)))
    x, y = both[:, : 2 * live_count], both[:, 2 * live_count : -1]
    return _Series(live, lost, x, y, both[:, -1:], rest[:, -1:], np.isfinite(lead + rotation)[:, 0], ends)


def _last(rows: Reals) -> Reals:
    """Each column's last number, (1, columns)."""
    latest = len(rows) - 1 - (rows == rows)[::-1].argmax(0)
    last: Reals = rows[latest, np.arange(rows.shape[1])][None]
    return last


def _interpolated(rows: Reals) -> Reals:
    """Replace each NaN, in place, by a line between the numbers around it or, at an end, by the nearest."""
    known, places = rows == rows, np.arange(len(rows))
    for column in np.flatnonzero(known.any(0) & ~known.all(0)):
        seen = known[:, column]
        rows[:, column] = np.interp(places, places[seen], rows[seen, column])
    return rows


def _changes(rows: Reals, seen: Mask, ends: Ints, lag: int) -> Reals:
    """Changes over `lag` rows towards the outage, between rows that were `seen` and are of one side."""
    side = np.searchsorted(ends, np.arange(len(rows)), "right")
    first = np.flatnonzero(seen[lag:] & seen[:-lag] & (side[lag:] == side[:-lag]))
    first = first[:: -(1 + len(first) // MOST_CHANGES)]
    return rows[first + lag] - rows[first]


def _drift(left: Reals, whole: Reals, history_s: float) -> Reals:
    """How far what is left of y will move in a lag, (1, G), from the changes of that and of the whole of y.

    A fit flatters itself, the more so the shorter its history. So some of what it claims to explain is counted too.
    """
    if not len(left):
        return np.full((1, left.shape[1] // 2), np.nan)
    ambient_square = 2 * np.median(whole**2, axis=0)  # about the mean, but without a fault's part in it
    square = (left**2).mean(0, keepdims=True) + ambient_square * (UNPROVEN_S / history_s) ** 2
    return lengths(np.sqrt(square * (1 + (UNSEEN_S / history_s) ** 2)))


def _prior(nearness: Floats, series: _Series) -> Floats:
    """g before anything is fitted, (G, 2P + 1): for each lost phasor, over the live coordinates and FREQ."""
    current_on_voltage = series.lost.polar.T & ~series.live.polar
    by_phasor = nearness * np.where(current_on_voltage, CURRENT_PRIOR, 1)
    return np.hstack([np.repeat(by_phasor, 2, axis=1), np.full((len(by_phasor), 1), FREQ_PRIOR)])


def _regress(covariance: Floats, prior: Floats, witness_count: int, ridge: float) -> tuple[Ints, Floats]:
    """The live phasors that are kept, and the weights of their coordinates and of FREQ, (2 x kept + 1, 2G).

    If there are too many, each witness's leading voltage stays, so that one can replace another, and a first round
    chooses among the rest.
    """
    lost_count, width = prior.shape
    scale = np.sqrt(np.diag(covariance)) + LEAST_MOTION
    correlation = covariance / scale / scale[:, None]
    kept = np.arange(width // 2)
    if not lost_count:
        return kept[:MOST_KEPT], np.zeros((2 * len(kept[:MOST_KEPT]) + 1, 0))
    if len(kept) > MOST_KEPT:
        shared = prior.mean(0) / prior.mean(0).sum()
        penalty = np.diag(ridge * RIDGE_OF_RESIDUAL / shared)
        first = np.linalg.solve(correlation[:width, :width] + penalty, correlation[:width, width:])
        merit = (first[:-1] ** 2 / ((first**2).sum(0) + 1e-30)).sum(1).reshape(-1, 2).sum(1)
        merit[:witness_count] = np.inf
        kept = np.sort(np.argsort(-merit, kind="stable")[:MOST_KEPT])
    inputs = np.append(halves(kept), width - 1)
    among = correlation[np.ix_(inputs, inputs)]
    with_lost = correlation[inputs, width:].reshape(len(inputs), lost_count, 2).transpose(1, 0, 2)
    prior = prior[:, inputs]
    g, unexplained, diagonal = prior, np.full((lost_count, 1), 0.3), np.arange(len(inputs))
    for _ in range(ROUNDS):
        # w = (C + lambda / g)^-1 c, for both coordinates of a lost phasor
        penalised = np.repeat(among[None], lost_count, axis=0)
        share = g / (g.sum(1, keepdims=True) + 1e-300) + 1e-12
        penalised[:, diagonal, diagonal] += ridge * (RIDGE_OF_RESIDUAL * unexplained + RIDGE_FLOOR) / share
        w = np.linalg.solve(penalised, with_lost)
        unexplained = np.maximum(1 - (w * (2 * with_lost - among @ w)).sum((1, 2)) / 2, 0)[:, None]
        g = prior * np.sqrt((w**2).sum(2))
    weights: Floats = w.transpose(1, 0, 2).reshape(len(inputs), -1) * scale[width:] / scale[inputs, None]
    return kept, weights

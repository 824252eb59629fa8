"""Learn how a few channels move together in time, from the thresholded Page matrix of their steps.

The matrix needs whole columns, and the recording has holes. A first model is learnt from the columns that are whole,
or if those are too few from straight lines. Then the holes are filled by the model learnt so far, plus the error it
expects of itself, and the model is learnt again. Without that error, the smoothness of the fill would be taken for the
smoothness of the grid. Arrays are (channels, slots).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.offline.gaps import clear_spans, median, typical, windows
from pdc_filter.recovery.offline.smoother import Smoother, innovations
from pdc_filter.recovery.osvt import optimal_threshold

ROWS = 11  # per channel: long enough to learn a PMU's own filter, and more only spreads a fault further
SPAN = ROWS + 1  # the slots that `ROWS` steps cover
PIECES = 4
PIECE_SLOTS = 250  # per channel: about a hundred columns for each weight that is learnt
MOST_PIECE_SLOTS = 750
OUTLIER = 60.0  # a column whose squared innovation is this large counts half
WHOLE_COLUMNS = 4 * SPAN  # per channel: with so many that have no hole, the first model needs no other
NEARLY_ALL = 0.9  # with this share of whole columns, and no outlier among them, a round would change nothing
MOST_ROUNDS = 8  # where whole columns are too few: a fifth missing gets four, and a half six

_NOISE_SHAPE = np.linalg.cholesky(2 * np.eye(ROWS) - np.eye(ROWS, k=1) - np.eye(ROWS, k=-1))  # white noise, as steps
_WHITENER = np.linalg.inv(_NOISE_SHAPE)


def excerpt(cost: Ints, channels: int) -> Ints:
    """The slots to learn from: in each part of the recording, the piece of least total `cost`, which is (slots,)."""
    length = min(PIECE_SLOTS * channels, MOST_PIECE_SLOTS)
    if len(cost) <= PIECES * length:
        return np.arange(len(cost))
    total, part = cost.cumsum(), len(cost) // PIECES
    by_start = total[length - 1 :] - total[: 1 - length] + cost[: 1 - length]
    starts = [at + by_start[at : at + part - length + 1].argmin() for at in range(0, PIECES * part, part)]
    return np.concatenate([np.arange(start, start + length) for start in starts])


def learn(series: Floats, unknown: Mask, usable: Mask) -> Floats:
    """The taps of a `Smoother`. `usable` has one entry per `SPAN` consecutive slots: whether to learn from them."""
    whole = usable & clear_spans(np.any(unknown, axis=0), SPAN)
    if np.count_nonzero(whole) >= WHOLE_COLUMNS * len(series):
        gram, rounds = _gram(series, whole.astype(float)), 1
        if np.count_nonzero(whole) >= NEARLY_ALL * np.count_nonzero(usable):
            surprise = (innovations(_taps(gram), series)[:, ROWS:] ** 2).max(0)
            rounds = int(surprise[whole].max() > OUTLIER / 2)
    else:
        gram, rounds = _gram(series, usable.astype(float)), 1 + int(MOST_ROUNDS * np.sqrt(unknown.mean(1).max()))
    smoother, rng = Smoother(unknown, SPAN), np.random.default_rng(0)
    for _ in range(rounds):
        taps = _taps(gram)
        drawn = smoother.solve(taps, series)
        drawn.ravel()[smoother.places] += smoother.errors(rng, 1)[:, 0]
        surprise = (innovations(taps, drawn)[:, ROWS:] ** 2).max(0)
        gram = _gram(drawn, usable / (1 + surprise / OUTLIER))
    return _taps(_threshold(gram, len(series), len(usable)))


def _gram(series: Floats, weight: Floats) -> Floats:
    """The Page matrix of the steps, times its transpose. The columns overlap, since an excerpt is short."""
    count, steps = len(series), series[:, 1:] - series[:, :-1]
    steps -= typical(steps)
    energy = np.convolve((steps**2).sum(0), np.ones(ROWS), "valid")
    weight = weight / (energy + median(energy[weight > 0]) + 1e-3)  # so that a fault does not dominate
    columns = np.flatnonzero(weight)
    page = windows(steps.T.ravel(), ROWS * count)[::count][columns]
    page *= np.sqrt(weight[columns] / weight.sum())[:, None]
    gram: Floats = page.T @ page
    gram.flat[:: len(gram) + 1] += 1e-8 * gram.diagonal() + 1e-12  # a channel may be an exact function of the others
    return gram


def _taps(gram: Floats) -> Floats:
    """Regress each channel's last row on the rows before it."""
    count = len(gram) // ROWS
    whitener = lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0]
    on_steps = np.zeros((SPAN + 1, count, count))
    on_steps[1:-1] = whitener[-count:].reshape(count, ROWS, count).transpose(1, 0, 2)
    return on_steps[:-1] - on_steps[1:]


def _threshold(gram: Floats, count: int, columns: int) -> Floats:
    """Replace all that lies under the optimal threshold by plain noise. The smallest singular value gives its level."""
    own = np.array([gram[channel::count, channel::count] for channel in range(count)])
    noise = np.sqrt(np.linalg.eigvalsh(_WHITENER @ own @ _WHITENER.T)[:, 0])
    whitener = _per_channel(_WHITENER, 1 / noise)
    power, basis = np.linalg.eigh(whitener @ gram @ whitener.T)
    power = np.maximum(power, 1e-14 * power[-1])  # any less is rounding error
    under = power < optimal_threshold(min(1.0, len(gram) / columns)) ** 2 * power[0]
    power[under] = power[under].mean()
    basis = _per_channel(_NOISE_SHAPE, noise) @ basis
    cleaned: Floats = basis * power @ basis.T
    return cleaned + np.diag(1e-10 * np.diag(cleaned))


def _per_channel(matrix: NDArray[np.floating], scales: Floats) -> Floats:
    """The same as `np.kron(matrix, np.diag(scales))`, in a fraction of its time."""
    spread = np.zeros((ROWS, len(scales), ROWS, len(scales)))
    for channel, scale in enumerate(scales):
        spread[:, channel, :, channel] = scale * matrix
    return spread.reshape(ROWS * len(scales), -1)

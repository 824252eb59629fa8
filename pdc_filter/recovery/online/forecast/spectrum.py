"""The eigenvalues and eigenvectors of a page's Gram matrix, for kernels, which cannot call LAPACK.

Those of Z'Z are the squared singular values and the right singular vectors of Z. The method is the usual
one: Householder reflections make the matrix tridiagonal, and implicit QL steps make that diagonal.
"""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.native.marks import Singles1, Singles2, kernel, sqrt
from pdc_filter.recovery.online.algebra import add_rows, dot
from pdc_filter.recovery.online.forecast.pages import PAGE_SIZE, WEIGHT_COUNT

SIZE, WIDTH = PAGE_SIZE, WEIGHT_COUNT  # constants, so that the loops along a row unroll
# The matrices have a unit diagonal, so these are absolute sizes.
NEGLIGIBLE = np.float32(1e-5)  # off the diagonal: a few times the rounding of the largest eigenvalue
UNDERFLOW = np.float32(1e-36)
MOST_STEPS = 30  # for one eigenvalue. Two or three are usual


class Spectrum(NamedTuple):
    """Rows are padded with zeros to whole `LANES`.

    Attributes:
        matrix: (SIZE, WIDTH), to be filled before `decompose`, which spoils it.
        values, vectors: the eigenvalues in no order, and a row for each.
        beside: the diagonal next to the main one.
        mirror, product: scratch.
    """

    matrix: Singles2
    values: Singles1
    vectors: Singles2
    beside: Singles1
    mirror: Singles1
    product: Singles1


def blank_spectrum() -> Spectrum:
    matrix, vectors = np.zeros((2, SIZE, WIDTH), np.float32)
    values, beside = np.zeros((2, SIZE), np.float32)
    mirror, product = np.zeros((2, WIDTH), np.float32)
    return Spectrum(matrix, values, vectors, beside, mirror, product)


@kernel
def decompose(spectrum: Spectrum) -> None:
    """Find `values` and `vectors`, so that matrix = vectors' diag(values) vectors."""
    beside = spectrum.beside
    for k in range(SIZE):
        spectrum.vectors[k, :] = 0
        spectrum.vectors[k, k] = 1
    for k in range(SIZE):
        spectrum.values[k] = spectrum.matrix[k, k]
        beside[k] = _reflect(spectrum, k)
    for first in range(SIZE):
        for _ in range(MOST_STEPS):
            last = first
            while last < SIZE - 1 and abs(beside[last]) > NEGLIGIBLE:
                last += 1
            if last == first:
                break
            _ql_step(spectrum, first, last)


@kernel
def _reflect(spectrum: Spectrum, k: int) -> np.float32:
    """Apply H = I - v v' after row and column k, so that row k ends just past the diagonal. Returns its end."""
    matrix, vectors, v, p = spectrum.matrix, spectrum.vectors, spectrum.mirror, spectrum.product
    rest = k + 1
    for j in range(WIDTH):
        v[j] = matrix[k, j] if j > k else 0
    length = sqrt(dot(v, v, WIDTH))
    if not length > NEGLIGIBLE:
        return np.float32(0)
    end = -length if v[rest] > 0 else length
    v[rest] -= end
    scale = np.float32(1) / sqrt(-end * v[rest])
    for j in range(WIDTH):
        v[j] *= scale

    # H A H = A - v p' - p v',   where p = A v - (v' A v / 2) v
    p[:] = 0
    add_rows(p, matrix[rest:], v[rest:], SIZE - rest, 0, WIDTH)
    half = dot(v, p, WIDTH) / np.float32(2)
    for j in range(WIDTH):
        p[j] -= half * v[j]
    for i in range(rest, SIZE):
        v_i, p_i = v[i], p[i]
        for j in range(WIDTH):
            matrix[i, j] -= v_i * p[j] + p_i * v[j]

    # H Q = Q - v (v' Q)
    p[:] = 0
    add_rows(p, vectors[rest:], v[rest:], SIZE - rest, 0, WIDTH)
    for i in range(rest, SIZE):
        v_i = v[i]
        for j in range(WIDTH):
            vectors[i, j] -= v_i * p[j]
    return end


@kernel
def _ql_step(spectrum: Spectrum, first: int, last: int) -> None:
    """One sweep of plane rotations from row `last` up to `first`, with Wilkinson's shift."""
    d, e, vectors, one, two = spectrum.values, spectrum.beside, spectrum.vectors, np.float32(1), np.float32(2)
    g = (d[first + 1] - d[first]) / (two * e[first])
    r = sqrt(g * g + one)
    g = d[last] - d[first] + e[first] / (g + r if g >= 0 else g - r)
    sine, cosine, p = one, one, np.float32(0)
    for i in range(last - 1, first - 1, -1):
        f, b = sine * e[i], cosine * e[i]
        square = f * f + g * g
        e[i + 1] = r = sqrt(square)
        if square < UNDERFLOW:  # the matrix has split here
            d[i + 1] -= p
            e[last] = 0
            return
        inverse = r * (one / square)  # so that the division need not wait for the root
        sine, cosine = f * inverse, g * inverse
        g = d[i + 1] - p
        r = (d[i] - g) * sine + two * cosine * b
        p = sine * r
        d[i + 1] = g + p
        g = cosine * r - b
        for j in range(WIDTH):
            upper, lower = vectors[i, j], vectors[i + 1, j]
            vectors[i, j] = cosine * upper - sine * lower
            vectors[i + 1, j] = sine * upper + cosine * lower
    d[first] -= p
    e[first] = g
    e[last] = 0

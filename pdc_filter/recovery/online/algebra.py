"""The few steps of linear algebra that the kernels share, on small 32-bit matrices.

Each works on four rows at a time, so that its inner loop is worth vectorising. It is quickest on whole `LANES`.
"""

import math

import numpy as np

from pdc_filter.recovery.native.marks import Ints1, Singles1, Singles2, kernel, sqrt

LANES = 8  # 32-bit numbers in a vector register
BLOCK = 32  # rows of a triangle that are taken as equally long
NEGLIGIBLE = np.float32(1e-18)  # its square is still a normal number


@kernel
def padded(length: int) -> int:
    return (length + LANES - 1) // LANES * LANES


@kernel
def add_rows(target: Singles1, rows: Singles2, shares: Singles1, count: int, start: int, stop: int) -> None:
    """target[start:stop] += shares[:count] @ rows[:count, start:stop]."""
    whole = count // 4 * 4
    for k in range(0, whole, 4):
        a, b, c, d = shares[k], shares[k + 1], shares[k + 2], shares[k + 3]
        for j in range(start, stop):
            target[j] += a * rows[k, j] + b * rows[k + 1, j] + c * rows[k + 2, j] + d * rows[k + 3, j]
    for k in range(whole, count):
        a = shares[k]
        for j in range(start, stop):
            target[j] += a * rows[k, j]


@kernel
def dot(one: Singles1, other: Singles1, count: int) -> np.float32:
    total = np.float32(0)
    for k in range(count):
        total += one[k] * other[k]
    return total


@kernel
def add_products(target: Singles1, rows: Singles2, vector: Singles1, count: int, start: int, stop: int) -> None:
    """target[:count] += rows[:count, start:stop] @ vector[start:stop], with `count` rounded up to a multiple of 4."""
    for k in range(0, count, 4):
        a = b = c = d = np.float32(0)
        for j in range(start, stop):
            a += rows[k, j] * vector[j]
            b += rows[k + 1, j] * vector[j]
            c += rows[k + 2, j] * vector[j]
            d += rows[k + 3, j] * vector[j]
        target[k] += a
        target[k + 1] += b
        target[k + 2] += c
        target[k + 3] += d


@kernel
def eliminate(matrix: Singles2, size: int, width: int, scratch: Singles2) -> None:
    """Cholesky's method. The first `size` rows, [A | B], become [U | inv(U') B], where A = U'U.

    Only A's upper triangle is read, and what is left below U means nothing. If A is not positive definite the
    result has NaN in it. `scratch` is (2, padded width).
    """
    row, shares, stop = scratch[0], scratch[1], padded(width)
    for k in range(size):
        start = k // LANES * LANES
        for j in range(k):
            shares[j] = -matrix[j, k]
        for j in range(start, stop):
            row[j] = matrix[k, j]
        add_rows(row, matrix, shares, k, start, stop)
        scale = np.float32(1 / sqrt(row[k]) if row[k] > 0 else math.nan)
        for j in range(start, stop):
            matrix[k, j] = row[j] * scale


@kernel
def substitute(matrix: Singles2, size: int, column: int, solution: Singles1) -> None:
    """Solve U x = b, for the U that `eliminate` left and one of the columns beside it."""
    for k in range(size - 1, -1, -1):
        rest = matrix[k, column]
        for j in range(k + 1, size):
            rest -= matrix[k, j] * solution[j]
        solution[k] = rest / matrix[k, k]


@kernel
def invert_transposed(matrix: Singles2, size: int, inverse: Singles2, scratch: Singles2) -> None:
    """inverse = inv(U'), for the U that `eliminate` left."""
    row, shares = scratch[0], scratch[1]
    for k in range(size):
        for j in range(k):
            shares[j] = -matrix[j, k]
        row[: padded(size)] = 0
        row[k] = 1
        for start in range(0, k, BLOCK):  # the rows are triangular
            add_rows(row, inverse[start:], shares[start:], min(k - start, BLOCK), 0, padded(min(k, start + BLOCK)))
        scale = np.float32(1 / matrix[k, k])
        for j in range(padded(size)):
            inverse[k, j] = row[j] * scale


@kernel
def select(values: Singles1, count: int, rank: int) -> float:
    """The value that sorting `values[:count]` would put at `rank`. It reorders them."""
    low, high = 0, count - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return float(values[rank])


@kernel
def sort(values: Ints1, count: int) -> None:
    """By insertion, for a few values."""
    for k in range(1, count):
        value, j = values[k], k
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value


@kernel
def median_of_five(a: float, b: float, c: float, d: float, e: float) -> float:
    one, other = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))  # the middle two of these four
    return float(max(min(one, other), min(max(one, other), e)))


@kernel
def clip(value: float, limit: float) -> float:
    """The value, or the nearer of plus and minus the limit. NaN stays NaN."""
    return limit if value > limit else -limit if value < -limit else value


@kernel
def faded(mean: float, value: float, gain: float) -> np.float32:
    """A running mean with one more value. It ends at 0, because denormal numbers are slow on many processors."""
    result = np.float32(mean) + np.float32(gain) * (np.float32(value) - np.float32(mean))
    return np.float32(0) if abs(result) < NEGLIGIBLE else result


@kernel
def unwind(change_rad: float) -> float:
    """The change with its whole turns taken out."""
    return change_rad - 2 * math.pi * float(np.rint(change_rad * (0.5 / math.pi)))

"""Greedy forward selection of kernel terms by ridge regression, and the search for its penalty."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg.lapack import dtrtri

from kriglet.codegen.field.reduced import GridKernel
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled

Fit = TypeVar("Fit")

_BLOCK = 128  # terms chosen between updates of the Gram matrix
_FINE_BITS = 9  # 512 segments for each doubling of the square are within 2e-7 of any kernel


class Selection(NamedTuple):
    """The solutions with the first 1, 2, ... t terms. A channel is one target of the fit."""

    order: IntArray  # (t,) the candidates, as they were chosen
    weights: FloatArray  # (t, t, channels); weights[m - 1, :m] is the solution with m terms
    explained: FloatArray  # (t, channels), as are the rest: the fall in the squared error
    sum: FloatArray  # Σw
    absolute_sum: FloatArray  # Σ|w|
    squares: FloatArray  # Σw²
    largest: FloatArray  # max |w|


def search_ridge(
    fit: Callable[[float], Fit],
    rounding_ratio: Callable[[Fit, float], float],
    ridge: float,
    growth: Callable[[float], float] = lambda ratio: min(1.5 * ratio**2.5, 100),
) -> tuple[Fit, float]:
    """Raise `ridge` until the weights are small enough to quantize. Returns that fit and ridge.

    rounding_ratio(fit, ridge) is the rounding error over its tolerance. While it is above 1, the
    ridge is multiplied by growth(ratio).
    """
    while not (ratio := rounding_ratio(fitted := fit(ridge), ridge)) <= 1:
        ridge *= growth(ratio)
    return fitted, ridge


def out_of_sample(errors: FloatArray, terms: IntArray, samples: int) -> FloatArray:
    """Squared errors of m terms that were chosen and fitted on n samples, as expected at new
    points: times (n + 2m) / (n − m). Akaike's final prediction error has n + m, for fixed terms."""
    return errors * (samples + 2 * terms) / np.maximum(samples - terms, 1)


def kernel_values(kernel: GridKernel, squares: FloatArray, octave: int) -> FloatArray:
    """k(√(squares · 2^octave)) for squares from 1 to 2^32; a table is several times faster."""
    values = np.empty_like(squares)
    _look_up(_fine_table(kernel, octave), squares.ravel().view(np.int64), values.ravel())
    return values


@lru_cache(maxsize=64)
def _fine_table(kernel: GridKernel, octave: int) -> FloatArray:
    power, segment = np.divmod(np.arange((32 << _FINE_BITS) + 2), 1 << _FINE_BITS)
    return kernel(2.0**power * (1 + segment / 2**_FINE_BITS), octave)


@compiled()
def _look_up(table: FloatArray, bits: IntArray, values: FloatArray) -> None:
    """Linear interpolation. A float's exponent and leading bits give the segment."""
    low = 52 - _FINE_BITS
    for i in range(len(bits)):
        at = np.uint64((bits[i] >> low) - (1023 << _FINE_BITS))
        fraction = (bits[i] & ((1 << low) - 1)) * 2.0**-low
        values[i] = table[at] + fraction * (table[at + np.uint64(1)] - table[at])


def select_terms(
    gram: FloatArray,
    cross: FloatArray,
    importance: FloatArray,
    ridge: float,
    max_terms: int,
    enough: float = np.inf,
) -> Selection:
    """Greedily minimise Σ_c importance_c · (|y_c − K w_c|² + ridge · |w_c|²).

    gram is KᵀK, (candidates, candidates), and cross is yᵀK, (channels, candidates). This is a
    Cholesky factorisation that pivots on the gain, so each step costs candidates × terms.
    It stops at `max_terms`, or once they have lowered the sum by `enough`.
    """
    most, count = min(max_terms, len(gram)), 0
    order, projections = np.empty(most, np.int64), np.empty((most, len(cross)))
    factor, free, unexplained = np.empty((most, len(gram))), gram.diagonal() + ridge, cross.copy()
    while count < most and enough >= 0:
        # Taking finished rows out of the matrix keeps the work within the processor's cache.
        if count:
            gram = gram - factor[count - _BLOCK : count].T @ factor[count - _BLOCK : count]
        block = slice(count, count + _BLOCK)
        outputs = order[block], projections[block], factor[block]
        chosen, enough = _pivot(gram, unexplained, free, importance, ridge, enough, *outputs)
        count += chosen
    order, projections = order[:count], projections[:count]
    inverse = dtrtri(factor[:count, order])[0].T if count else np.empty((0, 0))
    weights, sizes = np.zeros((count, count, len(cross))), np.zeros((4, count, len(cross)))
    _solve_prefixes(np.ascontiguousarray(inverse), projections, weights, sizes)
    explained = np.cumsum(projections**2, axis=0) + ridge * sizes[2]
    return Selection(order, weights, explained, *sizes)


@compiled()
def _solve_prefixes(
    inverse: FloatArray, projections: FloatArray, weights: FloatArray, sizes: FloatArray
) -> None:
    """Fill `weights` with the solution for each number of terms, from the inverse Cholesky factor;
    and `sizes` (4, t, channels) with their Σw, Σ|w|, Σw² and max |w|."""
    for t in range(len(projections)):
        for c in range(projections.shape[1]):
            for j in range(t + 1):
                weight = inverse[t, j] * projections[t, c] + (weights[t - 1, j, c] if t else 0.0)
                weights[t, j, c] = weight
                sizes[0, t, c] += weight
                sizes[1, t, c] += abs(weight)
                sizes[2, t, c] += weight * weight
                if abs(weight) > sizes[3, t, c]:
                    sizes[3, t, c] = abs(weight)


@compiled()
def _subtract(row: FloatArray, share: float, other: FloatArray, length: int) -> None:
    for j in range(length):
        row[j] -= share * other[j]


@compiled()
def _pivot(
    gram: FloatArray,
    unexplained: FloatArray,
    free: FloatArray,
    importance: FloatArray,
    ridge: float,
    enough: float,
    order: IntArray,
    projections: FloatArray,
    factor: FloatArray,
) -> tuple[int, float]:
    """Choose a block of terms. Returns how many, and what is left of `enough`.

    unexplained: (channels, candidates) each candidate's product with the residual.
    free: each one's squared distance from the span of those chosen, or −1 once it is chosen.
    The next term has the greatest gain, Σ importance · unexplained² / free.
    """
    channels, candidates = unexplained.shape
    for t in range(len(order)):
        best, best_gain = 0, -1.0
        for j in range(candidates):
            gain = 0.0
            for c in range(channels):
                gain += importance[c] * unexplained[c, j] * unexplained[c, j]
            if free[j] > 0 and gain > best_gain * free[j]:
                best, best_gain = j, gain / free[j]
        order[t], scale, row = best, free[best] ** -0.5, factor[t]
        for j in range(candidates):
            row[j] = gram[best, j] * scale
        for s in range(t):
            share = factor[s, best] * scale
            _subtract(row, share, factor[s], candidates)
        for c in range(channels):
            projections[t, c] = projection = unexplained[c, best] * scale
            for j in range(candidates):
                unexplained[c, j] -= projection * row[j]
        row[best], free[best] = 1 / scale, -1.0
        for j in range(candidates):
            if free[j] > 0:
                rest = free[j] - row[j] * row[j]
                free[j] = rest if rest > ridge else ridge
        enough -= best_gain
        if enough < 0:
            return t + 1, enough
    return len(order), enough

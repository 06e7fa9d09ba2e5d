"""The inner loops of exact GP regression, compiled by numba. `stack` and `likelihood` call them.

Each works on a stack of B problems with m points each. A symmetric matrix is packed: its
P = m(m − 1)/2 entries above the diagonal, row by row. Callers allocate the results and pass
contiguous float64 arrays, so that each function compiles once, and quickly.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled

SHAPE_CODES = {"exponential": 0, "matern32": 1, "matern52": 2, "squared_exponential": 3}
_, _MATERN32, _MATERN52, _SQUARED = SHAPE_CODES.values()


def _fortran(library: str, name: str, arguments: int) -> Any:
    """SciPy's LAPACK or BLAS routine, linked by name so that its callers can be cached."""
    add_symbol(f"kriglet_{name}", get_cython_function_address(f"scipy.linalg.{library}", name))
    signature = numba.types.void(*[numba.types.voidptr] * arguments)
    return numba.types.ExternalFunction(f"kriglet_{name}", signature)


_potrf = _fortran("cython_lapack", "dpotrf", 5)  # Cholesky factor
_trtri = _fortran("cython_lapack", "dtrtri", 6)  # inverse of a triangular matrix
_lauum = _fortran("cython_lapack", "dlauum", 5)  # a triangular matrix times its transpose
_trmm = _fortran("cython_blas", "dtrmm", 11)  # a triangular matrix times any matrix

# Fortran takes every argument by address, and sees our upper triangles as lower ones.
_LOWER, _LEFT, _RIGHT, _PLAIN = (np.array([ord(flag)], np.uint8) for flag in "LLRN")
_ONE, _MINUS_ONE = np.ones(1), -np.ones(1)
_ROOT3, _ROOT5, _LOG2 = math.sqrt(3), math.sqrt(5), math.log(2)
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves a whole number in a double's low bits.


@compiled()
def _add_part(code: int, variance: float, scale: float, r: FloatArray, total: FloatArray) -> None:
    """total += variance · shape(r / scale), over flat arrays.

    libm's exp does not vectorise. Here exp(−x) = 2ⁿ exp(t) with |t| ≤ ½ log 2: the series of
    exp(t) is summed in pairs, and 2ⁿ is made from its bits. It is good to an absolute 3e-16.
    """
    rate = (_ROOT3 if code == _MATERN32 else _ROOT5 if code == _MATERN52 else 1.0) / scale
    linear = variance if code in (_MATERN32, _MATERN52) else 0.0
    square = variance / 3 if code == _MATERN52 else 0.0
    for i in range(len(r)):
        x = r[i] * rate
        x = x if x < 60.0 else 60.0  # Smaller values of exp(−x) lead to slow subnormals.
        t = 0.5 * x * x if code == _SQUARED else x
        t = t if t < 60.0 else 60.0
        rounded = _ROUNDER - t * (1 / _LOG2)
        power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        t = (_ROUNDER - rounded) * _LOG2 - t
        t2 = t * t
        t4 = t2 * t2
        low = (1 + t) + t2 * (1 / 2 + t * (1 / 6))
        middle = (1 / 24 + t * (1 / 120)) + t2 * (1 / 720 + t * (1 / 5040))
        high = (1 / 40320 + t * (1 / 362880)) + t2 * (1 / 3628800 + t * (1 / 39916800))
        series = low + t4 * (middle + t4 * (high + t4 * (1 / 479001600)))
        total[i] += (variance + x * (linear + x * square)) * power * series


@compiled()
def covariances(
    codes: IntArray, variances: FloatArray, scales: FloatArray, r: FloatArray, total: FloatArray
) -> None:
    """total (B, P) += the kernel at distances r (B, P), with variances and scales (B, parts)."""
    for b in range(len(r)):
        for k in range(len(codes)):
            _add_part(codes[k], variances[b, k], scales[b, k], r[b], total[b])


@compiled()
def same_level(levels: FloatArray, same: FloatArray) -> None:
    """same (B, P) becomes 1 where two points' levels (B, m) are equal, and 0 elsewhere."""
    for b in range(len(levels)):
        start = 0
        for i in range(levels.shape[1]):
            row, later, here = same[b, start:], levels[b, i + 1 :], levels[b, i]
            for j in range(len(later)):
                row[j] = 1.0 if here == later[j] else 0.0
            start += len(later)


@compiled()
def squared_distances(points: FloatArray, total: FloatArray) -> None:
    """total (B, P) += |xᵢ − xⱼ|², for points (B, d, m)."""
    for b in range(points.shape[0]):
        for axis in range(points.shape[1]):
            x = points[b, axis]
            start = 0
            for i in range(len(x)):
                row, later, here = total[b, start:], x[i + 1 :], x[i]
                for j in range(len(later)):
                    row[j] += (here - later[j]) * (here - later[j])
                start += len(later)


@compiled()
def whiten(
    packed: FloatArray, diagonal: FloatArray, out: FloatArray, words: NDArray[np.int32]
) -> None:
    """out (B, m²), zero on entry, becomes L⁻ᵀ, where LLᵀ is the packed matrix with `diagonal`.

    Where rounding defeats the factorisation, the diagonal grows until it succeeds. The inverse
    goes by panels narrower than LAPACK's own, which is three times as fast at these sizes.
    words: four integers of scratch space.
    """
    m = diagonal.shape[1]
    words[0] = m
    size, status, width, rest = words.ctypes, words[1:].ctypes, words[2:].ctypes, words[3:].ctypes
    lower, plain, step = _LOWER.ctypes, _PLAIN.ctypes, 16 * (1 + m // 256)
    plus, minus = _ONE.ctypes, _MINUS_ONE.ctypes
    for b in range(len(out)):
        matrix, jitter = out[b], 0.0
        for _ in range(14):  # The jitter rises from 1e-12 to 1.
            start = 0
            for i in range(m):
                source, row = packed[b, start:], matrix[i * m + i + 1 :]
                for j in range(m - 1 - i):
                    row[j] = source[j]
                matrix[i * m + i] = diagonal[b, i] * (1 + jitter)
                start += m - 1 - i
            _potrf(lower, size, matrix.ctypes, size, status)
            if words[1] == 0:
                break
            jitter = 10 * jitter + 1e-12
        end = m
        while end > 0:
            i = end - step if end > step else 0
            words[2], words[3] = end - i, m - end
            corner, panel = matrix[i * m + i :].ctypes, matrix[i * m + end :].ctypes
            _trtri(lower, plain, width, corner, size, status)
            if end < m:
                done, left, right = matrix[end * m + end :].ctypes, _LEFT.ctypes, _RIGHT.ctypes
                _trmm(left, lower, plain, plain, rest, width, plus, done, size, panel, size)
                _trmm(right, lower, plain, plain, rest, width, minus, corner, size, panel, size)
            end = i


@compiled()
def square(whitener: FloatArray, words: NDArray[np.int32]) -> None:
    """Turn each L⁻ᵀ of a stack (B, m, m) into the upper triangle of L⁻ᵀL⁻¹, in place."""
    words[0] = whitener.shape[1]
    for b in range(len(whitener)):
        _lauum(_LOWER.ctypes, words.ctypes, whitener[b].ctypes, words.ctypes, words[1:].ctypes)


@compiled("reassoc")
def contract(
    packed: FloatArray, upper: FloatArray, alpha: FloatArray, trace: FloatArray, moved: FloatArray
) -> None:
    """For packed D with a zero diagonal: trace (B,) += tr(D · upper), and moved (B, m) += Dα."""
    for b in range(len(packed)):
        start = 0
        for i in range(alpha.shape[1]):
            row, other, here = packed[b, start:], upper[b, i, i + 1 :], alpha[b, i]
            weights, out = alpha[b, i + 1 :], moved[b, i + 1 :]
            along = across = 0.0
            for j in range(len(out)):
                along += row[j] * other[j]
                across += row[j] * weights[j]
                out[j] += row[j] * here
            trace[b] += 2 * along
            moved[b, i] += across
            start += len(out)


@compiled("reassoc")
def condition(
    codes: IntArray,
    ties: IntArray,
    numeric: int,
    variances: FloatArray,
    scales: FloatArray,
    points: FloatArray,
    alpha: FloatArray,
    whitener: FloatArray,
    queries: FloatArray,
    bounds: IntArray,
    mean: FloatArray,
    explained: FloatArray,
    scratch: FloatArray,
    words: NDArray[np.int32],
) -> None:
    """The GP posterior at queries: mean = kᵀα and, unless `explained` is empty, |L⁻¹k|².

    Problem b answers queries[bounds[b] : bounds[b + 1]], as many at a time as fit in a row of
    scratch (3, a multiple of m). `whitener` is L⁻ᵀ. The first `numeric` columns give the distance,
    and the rest are categories. Kernel part p counts only between equal values of category ties[p];
    −1 means always, and −2 that all categories must be equal.
    """
    m = points.shape[2]
    words[0] = m
    r, k, tied = scratch[0], scratch[1], scratch[2]
    for b in range(len(points)):
        first = bounds[b]
        while first < bounds[b + 1]:
            count = bounds[b + 1] - first
            count = count if count * m < len(r) else len(r) // m
            for i in range(count * m):
                r[i] = k[i] = 0.0
            for q in range(count):
                row = r[q * m :]
                for axis in range(numeric):
                    x, here = points[b, axis], queries[first + q, axis]
                    for j in range(m):
                        row[j] += (here - x[j]) * (here - x[j])
            for i in range(count * m):
                r[i] = math.sqrt(r[i])
            for p in range(len(codes)):
                if ties[p] == -1:  # a part that all levels share
                    _add_part(codes[p], variances[b, p], scales[b, p], r[: count * m], k)
                    continue
                for i in range(count * m):
                    tied[i] = 0.0
                _add_part(codes[p], variances[b, p], scales[b, p], r[: count * m], tied)
                for axis in range(numeric, points.shape[1]):
                    if ties[p] >= 0 and axis != numeric + ties[p]:
                        continue
                    for q in range(count):
                        levels, here = points[b, axis], queries[first + q, axis]
                        for j in range(m):
                            tied[q * m + j] = tied[q * m + j] if levels[j] == here else 0.0
                for i in range(count * m):
                    k[i] += tied[i]
            for q in range(count):
                mean[first + q] = _dot(k[q * m :], alpha[b], m)
            if len(explained):
                words[1] = count
                size, plain = words.ctypes, _PLAIN.ctypes
                _trmm(
                    _LEFT.ctypes, _LOWER.ctypes, plain, plain, size, words[1:].ctypes,
                    _ONE.ctypes, whitener[b].ctypes, size, k.ctypes, size,
                )  # fmt: skip
                for q in range(count):
                    explained[first + q] = _dot(k[q * m :], k[q * m :], m)
            first += count


@compiled("reassoc")
def _dot(a: FloatArray, b: FloatArray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total

"""Exact Gaussian-process regression on a stack of B problems of m points each, solved together.

"Packed" is a symmetric matrix's entries above the diagonal, row by row: (B, m(m − 1)/2).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Self

import numpy as np

from kriglet.trainer import gp
from kriglet.trainer.core.arrays import FloatArray, FloatPair, IntArray
from kriglet.trainer.gp.kernels import JOINT, SHARED, Kernel, Part
from kriglet.trainer.gp.observations import Observations

# The least error variance, as a share of the kernel's: below it, rounding decides the weights.
NOISE_FLOOR = 1e-11
_QUERIES_AT_ONCE = 128  # bounds the scratch space
_STACK_ENTRIES = 1 << 17  # Keeps a stack's arrays in the processor's cache.


@dataclass(frozen=True)
class StackParameters:
    """The kernel and noise of each of B problems.

    variances, scales: (B, parts). noise: (B,) the noise variance of one row.
    ties: for each part, the category whose values must match for it to count, as in `Kernel`.
    """

    shapes: tuple[str, ...]
    variances: FloatArray
    scales: FloatArray
    noise: FloatArray
    ties: tuple[int, ...] = ()

    @classmethod
    def shared(cls, parts: Sequence[Part], noise: float, count: int = 1) -> Self:
        """The same for all `count` problems."""
        shapes, *numbers = zip(*parts, strict=True)
        variances, scales = (np.tile(np.array(row, float), (count, 1)) for row in numbers)
        return cls(shapes, variances, scales, np.full(count, float(noise)))

    @classmethod
    def of(cls, kernel: Kernel, noise: float, count: int = 1) -> Self:
        """As `shared`, with the kernel's ties."""
        return replace(cls.shared(kernel.parts, noise, count), ties=kernel.ties)

    def kernel(self, problem: int) -> Kernel:
        """The kernel of one problem, for points that are already scaled."""
        parts = map(Part, self.shapes, self.variances[problem], self.scales[problem])
        return Kernel(tuple(parts), ties=self.ties)

    def __getitem__(self, index: IntArray | slice) -> Self:
        variances, scales = self.variances[index], self.scales[index]
        return replace(self, variances=variances, scales=scales, noise=self.noise[index])

    @property
    def codes(self) -> IntArray:
        return np.array([gp.compiled.SHAPE_CODES[shape] for shape in self.shapes], np.int64)

    @property
    def part_ties(self) -> IntArray:
        return np.array(self.ties or [SHARED] * len(self.shapes), np.int64)

    def numeric(self, columns: int) -> int:
        """How many of that many columns are numbers, and not categories."""
        return columns - 1 - max(self.ties, default=-1)

    def covariances(self, parts: IntArray, distance: FloatArray, columns: FloatArray) -> FloatArray:
        """The sum of some parts with one tie, at the packed distances of points (B, d, m)."""
        total, tie = np.zeros(distance.shape), self.part_ties[parts[0]]
        variances, scales = self.variances.take(parts, axis=1), self.scales.take(parts, axis=1)
        gp.compiled.covariances(self.codes[parts], variances, scales, distance, total)
        levels = columns[:, self.numeric(columns.shape[1]) :]
        for category in range(levels.shape[1]):
            if tie in (category, JOINT):
                same = np.empty(distance.shape)
                gp.compiled.same_level(np.ascontiguousarray(levels[:, category]), same)
                total *= same
        return total

    @property
    def signal(self) -> FloatArray:
        """(B,) the prior variance of f."""
        return self.variances.sum(axis=1)

    @property
    def row_noise(self) -> FloatArray:
        """(B,) the noise variance, kept above the floor."""
        return np.maximum(self.noise, NOISE_FLOOR * self.signal)


class Stack:
    """B zero-mean GPs, with C = K + diag(errors) = LLᵀ and α = C⁻¹y.

    data: a stack (B, m), with centred values and points divided by the kernel's lengths.
    """

    def __init__(self, parameters: StackParameters, data: Observations) -> None:
        self.parameters, ties = parameters, parameters.part_ties
        self.columns = np.ascontiguousarray(data.points.transpose(0, 2, 1), float)
        distance = squared_distances(self.columns[:, : parameters.numeric(self.columns.shape[1])])
        np.sqrt(distance, out=distance)
        by_tie = (np.flatnonzero(ties == tie) for tie in np.unique(ties))
        packed = reduce(iadd, (parameters.covariances(p, distance, self.columns) for p in by_tie))
        del distance
        signal, errors = parameters.signal[:, None], data.error_variance(parameters.noise[:, None])
        self.errors = np.maximum(errors, NOISE_FLOOR * signal)
        self.whitener = whitener_of(packed, signal + self.errors)
        self.whitened, self.alpha = solve(self.whitener, data.values)

    def leave_one_out(self) -> FloatPair:
        """Each value minus its prediction from the others, and the variance of f there: (B, m).

        The residual is αᵢ / (C⁻¹)ᵢᵢ, and its variance 1 / (C⁻¹)ᵢᵢ.
        """
        precision = np.einsum("bij,bij->bi", self.whitener, self.whitener)
        return self.alpha / precision, np.maximum(1 / precision - self.errors, 0)

    def predict(
        self, queries: FloatArray, bounds: IntArray, with_variance: bool = True
    ) -> FloatPair:
        """The mean kᵀα and, if wanted, the variance k(x, x) − |L⁻¹k|², at scaled queries (q, d).
        Problem b answers queries[bounds[b] : bounds[b + 1]]."""
        parameters = self.parameters
        mean, explained = np.empty(len(queries)), np.empty(len(queries) if with_variance else 0)
        gp.compiled.condition(
            parameters.codes,
            parameters.part_ties,
            parameters.numeric(self.columns.shape[1]),
            parameters.variances,
            parameters.scales,
            self.columns,
            self.alpha,
            self.whitener,
            np.require(queries, float, ["C", "W"]),
            np.asarray(bounds, np.int64),
            mean,
            explained,
            np.empty((3, _QUERIES_AT_ONCE * self.alpha.shape[1])),
            np.zeros(2, np.int32),
        )
        if not with_variance:
            return mean, explained
        return mean, np.maximum(np.repeat(parameters.signal, np.diff(bounds)) - explained, 0)


def stack_height(size: int) -> int:
    """How many problems of `size` points to solve together."""
    return max(1, _STACK_ENTRIES // size**2)


def squared_distances(columns: FloatArray) -> FloatArray:
    """The packed |xᵢ − xⱼ|² of points (B, d, m)."""
    count, _, size = columns.shape
    total = np.zeros((count, size * (size - 1) // 2))
    gp.compiled.squared_distances(np.ascontiguousarray(columns), total)
    return total


def whitener_of(packed: FloatArray, diagonal: FloatArray) -> FloatArray:
    """L⁻ᵀ (B, m, m) for each packed matrix with its diagonal (B, m)."""
    count, size = diagonal.shape
    out = np.zeros((count, size * size))
    gp.compiled.whiten(packed, np.ascontiguousarray(diagonal), out, np.zeros(4, np.int32))
    return out.reshape(count, size, size)


def solve(whitener: FloatArray, values: FloatArray) -> FloatPair:
    """L⁻¹y and L⁻ᵀL⁻¹y, each (B, m)."""
    whitened = (values[:, None, :] @ whitener)[:, 0, :]
    return whitened, np.ascontiguousarray((whitener @ whitened[:, :, None])[:, :, 0])

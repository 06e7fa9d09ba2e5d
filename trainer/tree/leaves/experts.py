"""`Experts`: exact GPs on subsets of the data. Each serves one region, or all are combined."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, FloatPair, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import Advance
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import NOISE_FLOOR, Stack, StackParameters, stack_height

_KEPT_ENTRIES = 1 << 25  # entries of Cholesky factors that are cached: 256 MB
_VALIDATED_ENTRIES = 1 << 22  # Σ size² to validate on: 256 usual leaves, or about 8,000 locations
_QUERIES_PER_TASK = 4096  # so that threads can share one large expert
_SMALL_JOB = 2e7  # covariances, up to which `avoids_numba` applies
# Some experts, their solution if tasks share it, their queries' rows, and the bounds among those.
_Task = tuple[IntArray, Stack | None, IntArray, IntArray]


@dataclass
class Experts:
    """E experts. Their Cholesky factors are recomputed on demand: they take 4 KB a point.

    data: with scaled points and centred values.
    members: for each expert, the observations that it is fitted on.
    parameters: each one's kernel and noise.
    inflation: (E,) a factor on each one's predicted variances.
    avoids_numba: answer small jobs with NumPy, in less time than numba takes to start.
    left_out: by expert, its members' leave-one-out residuals and variances (2, m), once known.
    """

    data: Observations
    members: Sequence[IntArray]
    parameters: StackParameters
    inflation: FloatArray
    avoids_numba: bool = False
    left_out: dict[int, FloatArray] = field(default_factory=dict, init=False, repr=False)
    _kept: dict[int, Stack] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.sizes = np.array([len(rows) for rows in self.members])

    def __len__(self) -> int:
        return len(self.members)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": {}, "left_out": {}}

    def validated(self) -> IntArray:
        """The experts on which a fit is validated: all, or an even sample of a large tree."""
        every = min(1 + int(self.sizes @ self.sizes) // _VALIDATED_ENTRIES, max(len(self) // 8, 1))
        return np.arange(0, len(self), every)

    def batches(self, experts: IntArray | None = None) -> Iterator[IntArray]:
        """These experts, or all, in runs of one size that are worth solving together."""
        experts = np.arange(len(self)) if experts is None else experts
        for size in np.unique(self.sizes[experts]):
            same, height = experts[self.sizes[experts] == size], stack_height(int(size))
            yield from (same[i : i + height] for i in range(0, len(same), height))

    def rows(self, batch: IntArray) -> IntArray:
        """(B, m) the members of a batch."""
        return np.array([self.members[expert] for expert in batch])

    def stack(self, batch: IntArray) -> Stack:
        """The batch's GPs, factorised. Large experts are slow to factorise, so some are cached."""
        keep = len(batch) == 1 and stack_height(int(self.sizes[batch[0]])) == 1
        if keep and int(batch[0]) in self._kept:
            return self._kept[int(batch[0])]
        stack = Stack(self.parameters[batch], self.data[self.rows(batch)])
        if keep and (self.sizes[list(self._kept)] ** 2).sum() < _KEPT_ENTRIES:
            self._kept[int(batch[0])] = stack
        return stack

    def predict(
        self,
        queries: FloatArray,
        expert: IntArray,
        with_variance: bool,
        workers: Workers,
        advance: Advance = lambda _steps: None,
    ) -> FloatPair:
        """The mean and, if wanted, the variance of f at each query, by the expert named for it."""
        order, counts = np.argsort(expert, kind="stable"), np.bincount(expert, minlength=len(self))
        ends, size = np.cumsum(counts), self.sizes[counts > 0]
        if self.avoids_numba and size @ (size + counts[counts > 0]) < _SMALL_JOB:
            with suppress(np.linalg.LinAlgError, InputError):  # The compiled code copes.
                return self._predict_with_numpy(queries, expert)

        def tasks() -> Iterator[_Task]:
            for batch in self.batches(np.flatnonzero(counts)):
                rows = np.concatenate([order[ends[e] - counts[e] : ends[e]] for e in batch])
                bounds = np.append(0, np.cumsum(counts[batch]))
                shared = self.stack(batch) if len(rows) > _QUERIES_PER_TASK else None
                for first in range(0, len(rows), _QUERIES_PER_TASK):
                    some = rows[first : first + _QUERIES_PER_TASK]
                    yield batch, shared, some, np.clip(bounds - first, 0, len(some))

        def answer(task: _Task) -> tuple[IntArray, FloatArray, FloatArray]:
            batch, stack, rows, bounds = task
            return rows, *(stack or self.stack(batch)).predict(queries[rows], bounds, with_variance)

        mean, variance = np.empty(len(queries)), np.zeros(len(queries))
        for rows, means, variances in workers.map_here(answer, tasks()):
            mean[rows] = means
            if with_variance:
                variance[rows] = variances
            advance(len(rows))
        return mean, variance

    def predict_left_out(self, rows: IntArray, expert: IntArray, workers: Workers) -> FloatPair:
        """As `predict`, at distinct observations, each left out of the expert named for it."""
        mean, variance = np.full((2, len(rows)), np.nan)
        slot, owner = np.zeros(len(self.data), np.int64), np.full(len(self.data), -1)
        slot[rows], owner[rows] = np.arange(len(rows)), expert
        wanted = np.unique(expert)
        batches = list(self.batches(np.setdiff1d(wanted, list(self.left_out))))
        results = workers.map_here(lambda batch: self.stack(batch).leave_one_out(), batches)
        for batch, result in zip(batches, results, strict=True):
            self.left_out.update(zip(batch.tolist(), np.stack(result, axis=1), strict=True))
        # An expert's own members have closed-form results, and other rows are plain queries.
        members = np.concatenate([self.members[e] for e in wanted])
        residuals, variances = np.hstack([self.left_out[e] for e in wanted.tolist()])
        is_own = owner[members] == np.repeat(wanted, self.sizes[wanted])
        mean[slot[members[is_own]]] = self.data.values[members[is_own]] - residuals[is_own]
        variance[slot[members[is_own]]] = variances[is_own]
        if (rest := np.isnan(mean)).any():
            queries = self.data.points[rows[rest]]
            mean[rest], variance[rest] = self.predict(queries, expert[rest], True, workers)
        return mean, variance

    def _predict_with_numpy(self, queries: FloatArray, expert: IntArray) -> FloatPair:
        """(L⁻¹k)ᵀ L⁻¹y and k(x, x) − |L⁻¹k|², where LLᵀ = K + diag(errors)."""
        parameters, (mean, variance) = self.parameters, np.empty((2, len(queries)))
        for e in np.unique(expert):
            kernel, data, rows = parameters.kernel(e), self.data[self.members[e]], expert == e
            errors = data.error_variance(parameters.noise[e])
            errors = np.maximum(errors, NOISE_FLOOR * kernel.variance)
            factor = np.linalg.cholesky(kernel(data.points, data.points) + np.diag(errors))
            right = np.c_[data.values, kernel(data.points, queries[rows])]
            white = scipy.linalg.solve_triangular(factor, right, lower=True, check_finite=False)
            mean[rows] = white[:, 0] @ white[:, 1:]
            variance[rows] = np.maximum(kernel.variance - (white[:, 1:] ** 2).sum(axis=0), 0)
        return mean, variance

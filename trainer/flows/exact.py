"""Traffic patterns as exact Gaussian-process maps (fields) of velocity, learnt in one pass.

This reproduces algorithm 1 of "the paper", Chakraborty, Guha, Lei and Nguyen (arXiv:2102.07695).
A field's two components have covariance k(a, b) · σ₀² [[1, ρ], [ρ, 1]]. That matrix's eigenvectors
(`axes`) do not depend on ρ; along them the components are independent, with variances σ₀²(1 ± ρ).
"""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self, TypeAlias

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import progress
from kriglet.trainer.flows.chain import Chain, FlowFit, assign
from kriglet.trainer.flows.filtering import FREEDOMS
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.flows.prior import estimate_correlation, estimate_prior
from kriglet.trainer.gp.kernels import Kernel

MAX_READINGS, MAX_FRAME_READINGS = 12_000, 2_000  # memory is quadratic in these, and time cubic
Process: TypeAlias = "GrowingProcess | SpectralProcess"
Member = tuple[int, FloatArray, FloatArray]  # a frame's pattern, positions, and values on the axes


@dataclass
class ExactFields:
    """Each pattern's field as two exact GPs.

    kernel: of variance 1. variance: σ₀². correlation: ρ. noise: σ². members: the frames so far.
    sites: the positions of every frame, if they are always the same; else None.
    """

    axes: ClassVar[FloatArray] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)

    kernel: Kernel
    variance: float
    correlation: float
    noise: float
    sites: FloatArray | None = None
    members: list[Member] = field(default_factory=list)
    log_likelihood: float = 0.0

    def __len__(self) -> int:
        return len(self._processes) - 1

    def evidence(self, positions: FloatArray, velocities: FloatArray) -> FloatArray:
        """Σ over the axes of log N(y | μ*, Σ* + σ²I), the paper's equation 21."""
        positions, y = self._frame = _sorted_by_position(positions, velocities @ self.axes)
        densities = np.full(len(self) + 1, -len(y) * np.log(2 * np.pi))
        for k, pair in enumerate(self._processes):
            for process, values in zip(pair, y.T, strict=True):
                mean, covariance = process.joint(positions)
                factor = scipy.linalg.cholesky(covariance + self.noise * np.eye(len(y)), lower=True)
                errors = scipy.linalg.solve_triangular(factor, values - mean, lower=True)
                densities[k] -= errors @ errors / 2 + np.log(factor.diagonal()).sum()
        return densities

    def absorb(self, pattern: int) -> None:
        self._add(self._processes, (pattern, *self._frame))
        self.members.append((pattern, *self._frame))

    def predict(
        self, positions: FloatArray, which: slice = slice(None)
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Along the axes, each (n, k + 1, 2): the fields' means and variances, and the noise's."""
        pairs = self._processes[which]
        moments = np.array([[process.marginal(positions) for process in pair] for pair in pairs])
        means, variances = moments.transpose(2, 3, 0, 1)
        return means, variances, np.full(means.shape, self.noise)

    def summary(self) -> dict[str, object]:
        return {
            "noise_std": [self.noise**0.5] * 2,
            "signal": self.variance**0.5,
            "correlation": self.correlation,
            "fixed_locations": self.sites is not None,
            "log_likelihood": self.log_likelihood,
        }

    def ready_for(self, frames: Frames) -> Self:
        """A copy that can take these frames, and does not share their effect with this one."""
        sites = self.sites if self.members else _sorted_by_position(*next(iter(frames)))[0]
        if sites is not None and not all(
            np.array_equal(_sorted_by_position(*f)[0], sites) for f in frames
        ):
            sites = None
        readings = len(frames.tracks) + sum(len(member[1]) for member in self.members)
        if (sites is None and readings > MAX_READINGS) or frames.sizes.max() > MAX_FRAME_READINGS:
            raise InputError(
                f"the exact method takes {MAX_READINGS:,} readings, {MAX_FRAME_READINGS:,} in a "
                f"frame, and here are {readings:,}, up to {frames.sizes.max():,} in a frame. "
                "Leave out --method, or choose a period with --where."
            )
        ready = replace(self, sites=sites, members=list(self.members))
        if sites is self.sites:
            vars(ready)["_processes"] = [list(map(copy, pair)) for pair in self._processes]
        return ready

    @cached_property
    def _processes(self) -> list[Sequence[Process]]:
        """Two for each pattern and, last, for the prior."""
        variances = self.variance * (1 + self.correlation * np.array([1, -1]))
        prior: Sequence[Process]
        if self.sites is None:
            prior = [GrowingProcess(self.kernel, v, self.noise) for v in variances]
        else:
            prior = [SpectralProcess(self.kernel, v, self.noise, self.sites) for v in variances]
        processes: list[Sequence[Process]] = [prior]
        for member in self.members:
            self._add(processes, member)
        return processes

    @staticmethod
    def _add(processes: list[Sequence[Process]], member: Member) -> None:
        pattern, positions, y = member
        if pattern == len(processes) - 1:
            processes.append(list(map(copy, processes[-1])))
        for process, values in zip(processes[pattern], y.T, strict=True):
            process.add(positions, values)

    def to_record(self) -> Record:
        labels, positions, y = zip(*self.members, strict=True)
        names = ("variance", "correlation", "noise", "log_likelihood")
        arrays = {"labels": np.array(labels), "sizes": np.array(list(map(len, y)))}
        record = Record(
            {name: float(getattr(self, name)) for name in names}
            | {"fixed": self.sites is not None},
            arrays | {"positions": np.concatenate(positions), "values": np.concatenate(y)},
        )
        record.put("kernel", self.kernel.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        cuts = np.cumsum(arrays["sizes"])[:-1]
        positions, y = np.split(arrays["positions"], cuts), np.split(arrays["values"], cuts)
        return cls(
            Kernel.from_record(record.part("kernel")),
            float(values["variance"]),
            float(values["correlation"]),
            float(values["noise"]),
            positions[0] if values["fixed"] else None,
            list(zip(arrays["labels"].tolist(), positions, y, strict=True)),
            float(values["log_likelihood"]),
        )


def fit(
    frames: Frames, chain: Chain, noise: float | None, most: int, seed: int, full_weight: float
) -> FlowFit[ExactFields]:
    """Estimate the kernel and ρ, and the noise unless it is given; then one pass.

    The paper weighs all readings alike, so `full_weight` is not used.
    """
    prior = estimate_prior(frames, frames.velocities, np.random.default_rng(seed), shared=False)
    correlation = estimate_correlation(frames, prior.kernel, prior.own)
    variance = prior.noise if noise is None else max(noise**2, 1e-9 * prior.own)
    fields = ExactFields(prior.kernel, prior.own, correlation, variance)
    empty = FlowFit(fields, chain, np.zeros(0, np.int64), FREEDOMS[-1])
    return extend(empty, frames, frames.follows, most)


def extend(
    before: FlowFit[ExactFields], frames: Frames, follows: BoolArray, most: int
) -> FlowFit[ExactFields]:
    """Give each further frame (one interval's readings) its likeliest pattern, of up to `most`."""
    fields, chain = before.fields.ready_for(frames), deepcopy(before.chain)
    labels = np.empty(len(frames), np.int64)
    with progress("Assigning frames", len(frames)) as advance:
        for t, frame in enumerate(frames):
            labels[t], score = assign(chain, fields, frame, follows[t], most)
            fields.log_likelihood += score
            advance(1)
    return FlowFit(fields, chain, np.append(before.labels, labels), before.freedom)


def _sorted_by_position(positions: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    order = np.lexsort(positions.T)
    return positions[order], values[order]


class GrowingProcess:
    """A GP on readings anywhere, whose Cholesky factor grows by a block for each frame.

    With LLᵀ = K + σ²I and V = L⁻¹K*, a frame adds the rows [Vᵀ, L*] to L, where
    L*L*ᵀ = K** + σ²I − VᵀV is the Schur complement of the paper's block inverse. `add` replaces
    arrays and never writes into them, so a shallow copy is independent.
    """

    def __init__(self, kernel: Kernel, variance: float, noise: float) -> None:
        self._kernel, self._variance, self._noise = kernel, variance, noise
        self._points, self._whitened = np.zeros((0, 2)), np.zeros(0)
        self._rows: tuple[tuple[FloatArray, FloatArray], ...] = ()  # each frame's Vᵀ and L*⁻¹
        self._asked: tuple[FloatArray, FloatArray] | None = None  # the last positions, and their V

    def marginal(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means and variances, each (n,)."""
        v = self._projected(positions)
        return v.T @ self._whitened, np.maximum(self._variance - (v**2).sum(axis=0), 0)

    def joint(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means (n,) and covariances (n, n)."""
        if self._asked is None or self._asked[0] is not positions:
            self._asked = positions, self._projected(positions)
        v = self._asked[1]
        return v.T @ self._whitened, self._variance * self._kernel(positions, positions) - v.T @ v

    def add(self, positions: FloatArray, values: FloatArray) -> None:
        mean, covariance = self.joint(positions)
        assert self._asked is not None
        identity = np.eye(len(values))
        corner = scipy.linalg.cholesky(covariance + self._noise * identity, lower=True)
        inverse = scipy.linalg.solve_triangular(corner, identity, lower=True)
        self._rows, self._asked = (*self._rows, (self._asked[1].T, inverse)), None
        self._whitened = np.append(self._whitened, inverse @ (values - mean))
        self._points = np.vstack([self._points, positions])

    def _projected(self, positions: FloatArray) -> FloatArray:
        """V, by forward substitution a frame at a time."""
        v = self._variance * self._kernel(self._points, positions)
        for left, inverse in self._rows:
            size, done = left.shape
            v[done : done + size] = inverse @ (v[done : done + size] - left @ v[:done])
        return v


class SpectralProcess:
    """Readings at the same sites in every frame: the paper's lemma C.2.

    With K = UΛUᵀ, and c frames whose values sum to s, the mean is K*ᵀU (cΛ + σ²)⁻¹ Uᵀs and the
    covariance is K** − c · K*ᵀU (cΛ + σ²)⁻¹ UᵀK*. Nothing grows, and nothing is inverted.
    """

    def __init__(self, kernel: Kernel, variance: float, noise: float, sites: FloatArray) -> None:
        self._kernel, self._variance, self._noise, self._sites = kernel, variance, noise, sites
        values, self._vectors = np.linalg.eigh(kernel(sites, sites))
        self._values, self._count, self._total = np.maximum(values, 0), 0, np.zeros(len(sites))

    def marginal(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means and variances, each (n,)."""
        cross = self._variance * self._kernel(positions, self._sites) @ self._vectors
        explained = self._count * cross**2 @ self._gains
        return cross @ (self._gains * self._total), np.maximum(self._variance - explained, 0)

    def joint(self, _sites: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means (n,) and covariances (n, n) at the sites, where K* = K** = K."""
        scaled = self._vectors * (self._variance * self._values * self._gains)
        return scaled @ self._total, self._noise * scaled @ self._vectors.T

    def add(self, _sites: FloatArray, values: FloatArray) -> None:
        self._count, self._total = self._count + 1, self._total + values @ self._vectors

    @property
    def _gains(self) -> FloatArray:
        return 1 / (self._count * self._variance * self._values + self._noise)

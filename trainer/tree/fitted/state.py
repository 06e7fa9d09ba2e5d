"""A regressor's fitted state (data, kernel, experts, regions), and its form in a model file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, FloatPair, IntArray
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.gp.kernels import Kernel, Part
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import StackParameters
from kriglet.trainer.surfaces.drift import Drift
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.backtest import Backtest
from kriglet.trainer.tree.leaves.experts import Experts
from kriglet.trainer.tree.leaves.local_variance import LocalVariance
from kriglet.trainer.tree.leaves.partition import Partition, whole
from kriglet.trainer.tree.target.back_transform import BackTransform
from kriglet.trainer.tree.target.transform import Moments, Transform

MAX_EXPERT_SIZE = 10_000  # points, whose covariance matrix takes 800 MB
_FARTHEST = 1e100  # Distances are squared, and must not overflow.
_NOT_YET_FITTED = Kernel((Part("exponential", 1.0, 1.0),))


@dataclass(frozen=True)
class Problem:
    """A GP regression problem: the data, and the prior that all experts (local GPs) share.

    data: points in the user's units; values are the target after the `transform`.
    mean: the GP's prior mean. spread: the target's standard deviation, in its own units.
    means: each location's mean target, or mean logarithm; None if `data.values` are just that.
    kernel: with one length for each input; in metres for a latitude and a longitude.
    noise: the variance of one row about f.
    """

    inputs: tuple[str, ...]
    target: str
    transform: Transform
    space: Space
    data: Observations
    mean: float
    spread: float
    means: FloatArray | None
    kernel: Kernel = _NOT_YET_FITTED
    noise: float = 0.0

    @property
    def log(self) -> bool:
        return self.transform.power == 0

    @cached_property
    def typical_known(self) -> float:
        """The user-stated (`y_std`) variance that a new row is taken to have: the median one."""
        return float(np.median(self.data.row_known))

    def scale(self, points: FloatArray, training: bool = False) -> FloatArray:
        """Inputs as coordinates in which the kernel's distance is Euclidean."""
        space = self.space
        offsets = space.coordinates(points, training) - space.coordinates(self.data.points[:1])
        with np.errstate(over="ignore"):
            return np.clip(offsets / space.expand(self.kernel.lengths), -_FARTHEST, _FARTHEST)

    def scaled_data(self) -> Observations:
        """What experts work on: scaled points and centred values."""
        points, values = self.scale(self.data.points, True), self.data.values - self.mean
        return replace(self.data, points=points, values=values)

    def with_prior(self, fit: KernelFit) -> Self:
        return replace(self, kernel=fit.kernel, noise=fit.noise)


@dataclass(frozen=True)
class Fitted:
    """A problem, its experts, and the partition of the inputs into the experts' regions.

    local: a factor on variances that varies within a region, if one was fitted.
    calibration: the calibrated back-transform; None for the default.
    findings: what `summary` reports of the rows and the errors.
    postprocess: extrapolation and limits; None where no prediction needs them.
    backtest: predictions of held-out blocks of time; None unless the rows had times.
    committee: the kind of weights, if all experts answer each query.
    drift: the prior drift of a model with dates, but too few for a backtest.
    """

    problem: Problem
    experts: Experts
    partition: Partition
    local: LocalVariance | None = None
    calibration: BackTransform | None = None
    findings: dict[str, Any] = field(default_factory=dict)
    postprocess: Postprocess | None = None
    backtest: Backtest | None = None
    drift: Drift | None = None
    committee: str | None = None

    @classmethod
    def of(
        cls, problem: Problem, members: Sequence[IntArray], partition: Partition | None = None
    ) -> Self:
        """Experts with the shared kernel, on these subsets of the data. By default, one region."""
        data, count = problem.scaled_data(), len(members)
        parameters = StackParameters.of(problem.kernel, problem.noise, count)
        experts = Experts(data, members, parameters, np.ones(count))
        return cls(problem, experts, partition or whole(data.points))

    @property
    def back_transform(self) -> BackTransform:
        return self.calibration or BackTransform.usual(self.problem.log)

    def in_target_units(self, normal: Moments, latent: bool = False) -> FloatPair:
        """The target's mean and deviation from the GP's moments, before any postprocess."""
        return self.back_transform.moments(self.problem.transform, normal, latent)

    def region_of(self, queries: FloatArray, jobs: int = 1) -> IntArray:
        """The region of each of the scaled queries."""
        return self.partition.route(self.experts.data.points, queries, jobs)

    def variance_factor(
        self, queries: FloatArray, region: IntArray, jobs: int, leave_out: bool = False
    ) -> FloatArray:
        """The calibrated factor on variances at scaled queries; see `LocalVariance.factor`."""
        factor = self.experts.inflation[region]
        if self.local is None:
            return factor
        return self.local.factor(queries, factor, leave_out=leave_out, jobs=jobs)

    def to_record(self) -> Record:
        """The state as JSON values and arrays. Arrays that hold only their default are left out."""
        problem, experts = self.problem, self.experts
        space = problem.space.to_values()
        record = Record(
            {
                "inputs": list(problem.inputs),
                "target": problem.target,
                "log": problem.log,
                **space,
                "mean": problem.mean,
                "noise": problem.noise,
                "spread": problem.spread,
                "findings": self.findings,
            },
            version=3 if "logs" in space else 1 if list(space) == ["position"] else 2,
        )
        if problem.means is not None:
            record.put("transform", problem.transform.to_record())
            record.arrays["means"] = problem.means
        record.nest(outcome=self.calibration, postprocess=self.postprocess, backtest=self.backtest)
        if self.backtest and problem.space.map_axes:  # A map's backtest gives it no drift.
            record.values["map_axes"] = list(problem.space.map_axes)
        if self.drift is not None:
            record.put("drift", Record(asdict(self.drift), version=3))
        record.nest(kernel=problem.kernel, partition=self.partition, local=self.local)
        index_type = np.min_scalar_type(len(problem.data))
        arrays = vars(problem.data) | {
            "members": np.concatenate(experts.members, dtype=index_type, casting="unsafe"),
            "sizes": experts.sizes.astype(np.int32),
            **_expert_arrays(experts.parameters, experts.inflation),
        }
        shared = StackParameters.of(problem.kernel, problem.noise, len(experts))
        ones = np.ones(len(experts))
        defaults = _row_defaults(problem.data.counts) | _expert_arrays(shared, ones)
        for name, array in arrays.items():
            if name not in defaults or not np.array_equal(array, defaults[name]):
                record.arrays[name] = array
        if self.local is not None:
            record.arrays["local/share"] = experts.data.share.astype(np.float32)
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        problem, values = _read_problem(record), record.values
        experts, inputs = _read_experts(record, problem), len(problem.inputs)
        partition = Partition.from_record(record.part("partition"), len(problem.data))
        require(len(partition.leaf_centres) in (1, len(experts)))
        data = experts.data
        return cls(
            problem,
            experts,
            partition,
            record.optional("local", LocalVariance.from_record, data.points, data.counts),
            record.optional("outcome", BackTransform.from_record),
            dict(values.get("findings", {})),
            record.optional("postprocess", Postprocess.from_record, inputs),
            record.optional("backtest", Backtest.from_record, inputs),
            record.optional("drift", _read_drift),
        )


def _read_problem(record: Record) -> Problem:
    values, kernel = record.values, Kernel.from_record(record.part("kernel"))
    inputs, total = tuple(map(str, values["inputs"])), len(record.arrays["values"])
    mean, noise, spread = numbers = [float(values[key]) for key in ("mean", "noise", "spread")]
    space = Space.from_values(len(inputs), values)
    points = record.floats("points", total, len(inputs))
    require(np.isfinite(numbers).all(), len(kernel.lengths) == len(inputs))
    require(kernel.categories == len(space.levels))
    if space.position is not None:
        require(len({kernel.lengths[axis] for axis in space.position}) == 1)
        require((np.abs(points[:, space.position]) <= (90, 360)).all())
    for axis, labels in space.levels.items():
        require(np.isin(points[:, axis], np.arange(len(labels) + 1)).all())
    counts = record.arrays.get("counts", np.ones(total))
    require(counts.shape == (total,), counts.min() >= 1)
    arrays = _read_or_default(record, _row_defaults(counts))
    data = Observations(points, record.floats("values", total), **arrays)
    transform = record.optional("transform", Transform.from_record, len(inputs), space.levels)
    means = record.floats("means", total) if transform else None
    transform, target = transform or Transform(0.0 if values["log"] else 1.0), str(values["target"])
    return Problem(inputs, target, transform, space, data, mean, spread, means, kernel, noise)


def _read_experts(record: Record, problem: Problem) -> Experts:
    members, sizes = (record.arrays[name].astype(np.int64) for name in ("members", "sizes"))
    require(sizes.ndim == 1, sizes.min() > 0, sizes.max() <= MAX_EXPERT_SIZE)
    require(members.shape == (sizes.sum(),), members.min() >= 0, members.max() < len(problem.data))
    shared = StackParameters.of(problem.kernel, problem.noise, len(sizes))
    defaults = _expert_arrays(shared, np.ones(len(sizes)))
    inflation, variances, scales, noise = _read_or_default(record, defaults).values()
    require(inflation.min() > 0, variances.min() > 0, scales.min() > 0)
    data = problem.scaled_data()
    if "local" in record.values:
        data = replace(data, share=record.floats("local/share", len(data)))
        require(data.share.min() >= 0)
    parameters = replace(shared, variances=variances, scales=scales, noise=noise)
    return Experts(data, np.split(members, np.cumsum(sizes)[:-1]), parameters, inflation)


def _read_drift(record: Record) -> Drift:
    epoch, *rest = (float(record.values[each.name]) for each in fields(Drift))
    drift = Drift(int(epoch), *rest)
    require(0 < epoch < 2**32, np.isfinite(rest).all())
    require(drift.rate >= 0, drift.error > 0, drift.spread > 0)
    return drift


def _read_or_default(record: Record, defaults: dict[str, FloatArray]) -> dict[str, FloatArray]:
    """The stored arrays of those names, which are never negative; a default where one is absent."""
    filled = Record(arrays=defaults | record.arrays)
    arrays = {name: filled.floats(name, *default.shape) for name, default in defaults.items()}
    require(*(array.min() >= 0 for array in arrays.values()))
    return arrays


def _row_defaults(counts: FloatArray) -> dict[str, FloatArray]:
    zeros = dict.fromkeys(("known", "scatter", "row_known"), np.zeros(len(counts)))
    return {"counts": np.ones(len(counts)), "share": 1 / counts, **zeros}


def _expert_arrays(parameters: StackParameters, inflation: FloatArray) -> dict[str, FloatArray]:
    arrays = {f"expert_{key}": getattr(parameters, key) for key in ("variances", "scales", "noise")}
    return {"inflation": inflation, **arrays}

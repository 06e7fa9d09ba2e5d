"""A regressor's fitted state (data, kernel, experts, regions), and its form in a model file."""

from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import StackParameters
from kriglet.trainer.surfaces.drift import Drift
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.backtest import Backtest
from kriglet.trainer.tree.leaves.experts import Experts
from kriglet.trainer.tree.leaves.local_variance import LocalVariance
from kriglet.trainer.tree.leaves.partition import Partition
from kriglet.trainer.tree.target.back_transform import BackTransform
from kriglet.trainer.tree.target.transform import Transform

MAX_EXPERT_SIZE = 10_000
_FARTHEST = 1e100  # Distances are squared, and must not overflow.


@dataclass(frozen=True)
class Problem:
    """The data, and the prior that every expert starts from.

    data: points in the user's units; values are the target after the `transform`.
    kernel: with one length for each input; in metres for a latitude and a longitude.
    noise: the variance of one row about f.
    spread: the target's standard deviation, in its own units.
    means: each location's mean target, or mean logarithm, unless those are the values.
    """

    inputs: tuple[str, ...]
    target: str
    transform: Transform
    space: Space
    data: Observations
    mean: float
    kernel: Kernel
    noise: float
    spread: float
    means: FloatArray | None = None

    @property
    def log(self) -> bool:
        return self.transform.power == 0

    @cached_property
    def typical_known(self) -> float:
        """The known variance that a new row is taken to have."""
        return float(np.median(self.data.row_known))

    def scale(self, points: FloatArray, training: bool = False) -> FloatArray:
        """Inputs as coordinates in which the kernel's distance is Euclidean."""
        space = self.space
        offsets = space.coordinates(points, training) - space.coordinates(self.data.points[:1])
        with np.errstate(over="ignore"):
            return np.clip(offsets / self.space.expand(self.kernel.lengths), -_FARTHEST, _FARTHEST)

    def scaled_data(self) -> Observations:
        """What experts work on: scaled points and centred values."""
        points, values = self.scale(self.data.points, True), self.data.values - self.mean
        return replace(self.data, points=points, values=values)

    def experts(self, data: Observations, members: list[IntArray]) -> Experts:
        """Experts with the shared kernel, on subsets of the scaled data."""
        settings = StackParameters.of(self.kernel, self.noise, len(members))
        return Experts(data, members, settings, np.ones(len(members)))


@dataclass(frozen=True)
class Fitted:
    """A problem, its experts, and the partition of the inputs into the experts' regions.

    local: a factor on variances that varies within a leaf, if one was fitted.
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

    @property
    def back_transform(self) -> BackTransform:
        return self.calibration or BackTransform.usual(self.problem.log)

    def homes(self, workers: Workers) -> IntArray:
        """The region of each training location."""
        points = self.experts.data.points
        return self.partition.route(points, points, workers.jobs)

    def to_record(self) -> Record:
        """Arrays that hold only their default are left out."""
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
        if self.calibration is not None:
            record.put("outcome", self.calibration.to_record())
        for name, part in (("postprocess", self.postprocess), ("backtest", self.backtest)):
            if part is not None:
                record.put(name, part.to_record())
        if self.drift is not None:
            record.put("drift", Record(asdict(self.drift), version=3))
        record.put("kernel", problem.kernel.to_record())
        record.put("partition", self.partition.to_record())
        arrays = {each.name: getattr(problem.data, each.name) for each in fields(Observations)}
        arrays |= {
            "members": np.concatenate(
                experts.members, dtype=np.min_scalar_type(len(problem.data)), casting="unsafe"
            ),
            "sizes": experts.sizes.astype(np.int32),
            "inflation": experts.inflation,
            "expert_variances": experts.settings.variances,
            "expert_scales": experts.settings.scales,
            "expert_noise": experts.settings.noise,
        }
        defaults = _defaults(problem.data.counts, problem.kernel, problem.noise, len(experts))
        for name, array in arrays.items():
            if name not in defaults or not np.array_equal(array, defaults[name]):
                record.arrays[name] = array
        if self.local is not None:
            record.put("local", self.local.to_record())
            record.arrays["local/share"] = experts.data.share.astype(np.float32)
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, stored = record.values, record.arrays
        kernel, noise = Kernel.from_record(record.part("kernel")), float(values["noise"])
        inputs, total = tuple(map(str, values["inputs"])), len(stored["values"])
        members, sizes = stored["members"].astype(np.int64), stored["sizes"].astype(np.int64)
        _require(sizes.ndim == 1 and sizes.min() > 0 and sizes.max() <= MAX_EXPERT_SIZE)
        _require(members.shape == (sizes.sum(),) and members.min() >= 0 and members.max() < total)

        counts = stored.get("counts", np.ones(total))
        _require(counts.shape == (total,) and counts.min() >= 1)
        arrays = _defaults(counts, kernel, noise, len(sizes))
        for name, default in arrays.items():
            arrays[name] = array = stored.get(name, default).astype(float)
            _require(array.shape == default.shape and np.isfinite(array).all() and array.min() >= 0)
        _require(
            min(arrays[n].min() for n in ("expert_variances", "expert_scales", "inflation")) > 0
        )
        for name, shape in (("points", (total, len(inputs))), ("values", (total,))):
            arrays[name] = stored[name].astype(float)
            _require(arrays[name].shape == shape and np.isfinite(arrays[name]).all())

        space = Space.from_values(len(inputs), values)
        if space.position is not None:
            _require(len({kernel.lengths[axis] for axis in space.position}) == 1)
            _require((np.abs(arrays["points"][:, space.position]) <= (90, 360)).all())
        _require(kernel.categories == len(space.levels))
        for axis, labels in space.levels.items():
            _require(np.isin(arrays["points"][:, axis], np.arange(len(labels) + 1)).all())
        mean, spread = float(values["mean"]), float(values["spread"])
        _require(len(kernel.lengths) == len(inputs) and np.isfinite([mean, spread, noise]).all())
        data = Observations(*(arrays[each.name] for each in fields(Observations)))
        transform, means = Transform(0.0 if values["log"] else 1.0), None
        if "transform" in values:
            transform = Transform.from_record(record.part("transform"), len(inputs), space.levels)
            _require((means := stored["means"].astype(float)).shape == (total,))
            _require(np.isfinite(means).all())
        problem = Problem(
            inputs=inputs,
            target=str(values["target"]),
            transform=transform,
            space=space,
            data=data,
            mean=mean,
            kernel=kernel,
            noise=noise,
            spread=spread,
            means=means,
        )
        variances, scales = arrays["expert_variances"], arrays["expert_scales"]
        scaled, local = problem.scaled_data(), None
        if "local" in values:
            share = stored["local/share"].astype(float)
            _require(share.shape == (total,) and np.isfinite(share).all() and share.min() >= 0)
            scaled = replace(scaled, share=share)
            local = LocalVariance.from_record(record.part("local"), scaled.points, data.counts)
        experts = Experts(
            scaled,
            np.split(members, np.cumsum(sizes)[:-1]),
            StackParameters(
                tuple(part.shape for part in kernel.parts),
                variances,
                scales,
                arrays["expert_noise"],
                kernel.ties,
            ),
            arrays["inflation"],
        )
        partition = Partition.from_record(record.part("partition"), total)
        _require(len(partition.leaf_centres) in (1, len(experts)))
        back_transform = (
            BackTransform.from_record(record.part("outcome")) if "outcome" in values else None
        )
        fitted = cls(
            problem, experts, partition, local, back_transform, dict(values.get("findings", {}))
        )
        for name, kind in (("postprocess", Postprocess), ("backtest", Backtest)):
            if name in values:
                part: Any = kind.from_record(record.part(name), len(inputs))
                fitted = replace(fitted, **{name: part})
        if "drift" in values:
            epoch, *rest = (float(record.part("drift").values[each.name]) for each in fields(Drift))
            drift = Drift(int(epoch), *rest)
            _require(0 < epoch < 2**32 and np.isfinite(rest).all() and drift.rate >= 0)
            _require(drift.error > 0 and drift.spread > 0)
            fitted = replace(fitted, drift=drift)
        return fitted


def _defaults(
    counts: FloatArray, kernel: Kernel, noise: float, experts: int
) -> dict[str, FloatArray]:
    """The value of each array that a model file may leave out."""
    shared, zeros = StackParameters.shared(kernel.parts, noise, experts), np.zeros(len(counts))
    return {
        "counts": np.ones(len(counts)),
        "share": 1 / counts,
        "known": zeros,
        "scatter": zeros,
        "row_known": zeros,
        "inflation": np.ones(experts),
        "expert_variances": shared.variances,
        "expert_scales": shared.scales,
        "expert_noise": shared.noise,
    }


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the model's arrays do not fit together")

"""A fitted potential H, whose drift −∇H is the expected velocity of a mover at each place.

This gives its predictions, simulations, summary and stored form, in the user's own columns. An
attractor adds β · distance² to H, and a mixture has several potentials, its components.
"""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.potential.basis import Basis
from kriglet.trainer.potential.fitting import Component, Mixture
from kriglet.trainer.potential.steps import Attractor, LocalPlane, Steps, with_fixed
from kriglet.trainer.potential.validation import NO_DRIFT, FormChoice
from kriglet.trainer.surfaces.surface import Surface

_KEPT_STEPS = 10_000  # in the model file


@dataclass(frozen=True)
class FittedPotential:
    plane: LocalPlane
    attractors: list[Attractor]
    mixture: Mixture
    steps: Steps  # those of full weight, thinned if there are many, for figures and for export
    members: IntArray  # the most probable component of each
    wait: float  # the median duration of a step
    count: int  # of all the steps
    verdict: FormChoice | None  # of the test on held-out time; None in a file of version 0.1
    doubted: int = 0  # how many steps were down-weighted as outliers

    @classmethod
    def of(
        cls,
        plane: LocalPlane,
        steps: Steps,
        weights: FloatArray,
        towards: list[Attractor],
        mixture: Mixture,
        verdict: FormChoice,
    ) -> Self:
        count, ordinary = len(weights), np.flatnonzero(weights == 1)
        kept = steps.take(ordinary[:: -(-count // _KEPT_STEPS)])
        members = mixture.log_joint(kept).argmax(axis=1)
        wait, doubted = float(np.median(steps.waits)), count - len(ordinary)
        return cls(plane, towards, mixture, kept, members, wait, count, verdict, doubted)

    @property
    def is_flat(self) -> bool:
        """Whether it has no drift at all."""
        return not any(part.coefficients.any() for part in self.mixture.components)

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("drift_east", "drift_north") if self.plane.is_degrees else ("drift_x", "drift_y")

    def places(self, values: FloatArray) -> FloatArray:
        """(n, inputs) columns as (n, 1 + attractors, 2) points: the mover, then each attractor."""
        return self.plane.points(with_fixed(values, self.attractors))

    def drift(self, values: FloatArray, latent: bool = False) -> tuple[FloatArray, FloatArray]:
        """−∇H and the std of a median step's velocity, or if `latent` of −∇H; each (n, 2)."""
        mean, variance = self.mixture.drift(self.places(values), None if latent else self.wait)
        return mean, np.sqrt(variance)

    def heights(self, places: FloatArray, component: int | None = None) -> FloatArray:
        """(n,) the potential H of one component, or their mean by shares."""
        parts = self.mixture.components
        if component is not None and component not in range(len(parts)):
            raise InputError(f"the components are numbered from 0 to {len(parts) - 1}.")
        shares = [p.share for p in parts] if component is None else np.eye(len(parts))[component]
        coefficients = shares @ np.array([part.coefficients for part in parts])
        chunks = np.array_split(places, len(places) // 4096 + 1)
        return np.concatenate([self.mixture.basis.values(c) @ coefficients for c in chunks])

    def simulate(
        self, values: FloatArray, steps: int, wait: float, rng: np.random.Generator
    ) -> Columns:
        """Tracks from each row, by r ← r − ∇H Δt + σ √Δt N(0, 1), as a table for `fit`."""
        basis, parts = self.mixture.basis, zip(*self.mixture.components, strict=True)
        shares, coefficients, _, variances = map(np.array, parts)
        places, tracks = self.places(values), np.empty((len(values), steps + 1, 2))
        for step in range(steps + 1):
            tracks[:, step] = places[:, 0]
            drawn = rng.choice(len(shares), len(values), p=shares / shares.sum())
            slope = np.einsum("nak,nk->na", basis.gradients(places), coefficients[drawn])
            noise = np.sqrt(variances[drawn, None] * wait) * rng.normal(size=slope.shape)
            places[:, 0] += noise - wait * slope
        rows = np.repeat(values, steps + 1, axis=0)
        rows[:, :2] = self.plane.wrapped_values(tracks).reshape(-1, 2)
        track, tick = np.divmod(np.arange(len(rows)), steps + 1)
        columns = dict(zip(self.plane.inputs, rows.T, strict=True))
        return {"track": track, "time": wait * tick, **columns}

    def surface(self) -> Surface:
        """The drift as a function for export, which approximates it by a sum of kernels."""
        plane, basis, pairs = self.plane, self.mixture.basis, len(self.plane.inputs) // 2
        rows = plane.values(self.steps.places[:, :pairs]).reshape(-1, 2 * pairs)
        points, counts = np.unique(rows, axis=0, return_counts=True)
        # The kernel's length: two knot spacings, or for a polynomial the whole area.
        reach = 4 / (basis.size - 3) if basis.form == "spline" else 2 * np.sqrt(pairs)
        spread = self.steps.velocity.std(axis=0)
        return Surface(
            plane.inputs,
            self.outputs,
            points,
            counts.astype(float),
            np.tile(plane.lengths, pairs),
            np.tile([0.0, 360.0 * plane.is_degrees], pairs),
            (Part("squared_exponential", 1.0, reach * basis.scale),),
            self.drift,
            np.maximum(spread, 1e-3 * np.abs(self.steps.velocity).max()),
            position=(0, 1) if plane.is_degrees else None,
        )

    def pulls(self) -> list[dict[str, Any]]:
        """Each attractor's β in each component, per unit of time. A positive one attracts."""
        basis = self.mixture.basis
        return [
            {
                "component": number,
                "towards": ",".join(n if isinstance(n, str) else f"{n:g}" for n in attractor),
                "coefficient": float(part.coefficients[j] / basis.scale),
                "std": float(np.sqrt(part.covariance[j, j]) / basis.scale),
            }
            for number, part in enumerate(self.mixture.components)
            for j, attractor in enumerate(self.attractors, basis.form_size)
        ]

    def summary(self) -> dict[str, Any]:
        basis, rows = self.mixture.basis, []
        for number, part in enumerate(self.mixture.components):
            row = {"component": number, "share": part.share, "wander": float(part.variance**0.5)}
            places = self.steps.places[self.members == number]
            if basis.form_size and not self.is_flat and len(places):
                lowest = places[self.heights(places, number).argmin(), 0]
                row["lowest_visited"] = self.plane.wrapped_values(lowest).tolist()
            rows.append(row)
        return {
            "form": NO_DRIFT if self.is_flat else basis.form,
            **(self.verdict.summary() if self.verdict else {}),
            "inputs": list(self.plane.inputs),
            "steps": self.count,
            **({"doubted": self.doubted} if self.doubted else {}),
            "median_wait": self.wait,
            "components": rows,
            "attractors": self.pulls(),
        }

    def to_record(self) -> Record:
        values = {"plane": asdict(self.plane), "basis": asdict(self.mixture.basis)}
        values |= {name: getattr(self, name) for name in ("attractors", "wait", "count", "verdict")}
        parts = map(np.array, zip(*self.mixture.components, strict=True))
        arrays = dict(zip(Component._fields, parts, strict=True))
        arrays |= {**self.steps._asdict(), "members": self.members}
        if self.doubted:
            return Record(values | {"doubted": self.doubted}, arrays, version=3)
        return Record(values, arrays, version=2 if self.mixture.basis.form == "bowl" else 1)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        plane, basis = LocalPlane(**_tuples(values["plane"])), Basis(**_tuples(values["basis"]))
        parts, size, kept = (
            len(arrays["share"]),
            basis.form_size + basis.attractors,
            len(arrays["waits"]),
        )

        def read(names: tuple[str, ...], *shapes: Any) -> list[Any]:
            return [arrays[name].reshape(shape) for name, shape in zip(names, shapes, strict=True)]

        fields = read(Component._fields, parts, (parts, size), (parts, size, size), parts)
        steps = Steps(*read(Steps._fields, (kept, 1 + basis.attractors, 2), (kept, 2), kept, kept))
        rows = zip(*fields, strict=True)
        components = [Component(float(s), b, c, float(v)) for s, b, c, v in rows]
        attractors = [tuple(pair) for pair in values["attractors"]]
        verdict = values.get("verdict")
        fitted = cls(
            plane,
            attractors,
            Mixture(basis, components),
            steps,
            arrays["members"].reshape(kept),
            float(values["wait"]),
            int(values["count"]),
            verdict and FormChoice(str(verdict[0]), dict(verdict[1])),
            int(values.get("doubted", 0)),
        )
        origin = np.zeros((1, len(plane.inputs)))
        if not (parts and kept and np.isfinite(fitted.drift(origin)).all()):
            raise ValueError("the parts do not fit together")
        return fitted


def _tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(v) if isinstance(v, list) else v for key, v in values.items()}

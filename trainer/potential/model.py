"""`PotentialField`: a landscape whose slope explains which way things move."""

import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from kriglet.trainer.core.aliases import moved_to_class
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.potential.basis import FORMS, Basis
from kriglet.trainer.potential.choosing import CANDIDATES, Verdict, choose
from kriglet.trainer.potential.evaluation import cross_validate
from kriglet.trainer.potential.fitted import FittedPotential
from kriglet.trainer.potential.fitting import Mixture
from kriglet.trainer.potential.steps import Attractor, Plane, Steps, attractors_in, read_steps
from kriglet.trainer.surfaces.queries import mark_outside, read_queries
from kriglet.trainer.surfaces.surface import Surface
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.trajectories.columns import TrackColumns

log = logging.getLogger(__name__)

_MOST_COMPONENTS, _MOST_SPLINES = 8, 24


@dataclass(eq=False)
class PotentialField(Model):
    """dr = −∇H(r) dt + σ dW: movement runs downhill. docs/potentials.md has the details.

    form: spline, quadratic, bowl, linear, or distance for the attractors alone. By default, the
        simplest that holds on held-out time, which may be no drift at all; but distance if there
        are attractors, and spline for a mixture.
    time, id, inputs, lat, lon: columns, where their names are not obvious.
    towards: attractors, each adding β · distance² to H. One is a pair of columns, such as a
        player's position, or a pair of numbers, such as a basket's.
    components: the number of potentials in a mixture, of which each step follows one.
    splines: B-splines along each axis. The smoothing is fitted, so more only costs time.
    max_gap: longer steps are left out. The default is ten times the median.
    keep_outliers: give every step its full weight, and also use fixes at (0, 0) and rows that the
        file marks as outliers.
    """

    kind: ClassVar[str] = "potential"

    form: str | None = None
    _: KW_ONLY
    time: str | None = None
    id: str | None = None
    inputs: str | Sequence[str] | None = None
    lat: str | None = None
    lon: str | None = None
    towards: Sequence[Any] = ()
    components: int = 1
    splines: int = 10
    max_gap: float | None = None
    keep_outliers: bool = False
    seed: int = 0

    @moved_to_class("time", "id", "inputs", "lat", "lon")
    def fit(self, tracks: Source, *, options: ReadOptions | None = None) -> Self:
        """`tracks` has a time, a position and, if there are several tracks, an id."""
        table = read_table(tracks, options)
        plane, every, weights, basis, attractors = self._prepare(table)
        basis, verdict = self._chosen(steps := every.weighted(weights), basis)
        mixture = Mixture.fit(steps, basis, self.components, self.seed)
        if not verdict.has_drift:
            so = "Its arrows may be chance."
            if self._chooses:
                mixture, so = (
                    mixture.without_drift(steps),
                    "The model has none; --form fits one anyway.",
                )
            log.warning(
                "%s: on held-out time, the potential is no better than no drift. %s", table.name, so
            )
        self._fitted = FittedPotential.of(plane, every, weights, attractors, mixture, verdict)
        return self

    @moved_to_class("time", "id", "inputs", "lat", "lon")
    def evaluate(
        self, tracks: Source, *, folds: int = 5, options: ReadOptions | None = None
    ) -> dict[str, Any]:
        """Score this model and simpler ones on the velocities of held-out stretches of track."""
        _, steps, weights, basis, _ = self._prepare(read_table(tracks, options))
        basis, verdict = self._chosen(steps.weighted(weights), basis)
        return {
            **verdict.summary(),
            **cross_validate(steps, weights, basis, self.components, folds, self.seed),
        }

    def predict(
        self, places: Any, *, latent: bool = False, options: ReadOptions | None = None
    ) -> Columns:
        """The drift's mean and deviation along each axis, at a table's rows or an array's.

        The deviation is that of a usual step's velocity or, if `latent`, of the drift itself.
        """
        columns = self.predict_table(self._table(places, options), latent=latent)
        return {name: column for name, column in columns.items() if name != "outside"}

    def predict_table(self, table: Source, *, latent: bool = False) -> Columns:
        table, fitted = read_table(table), self.description()
        values, kept = self._rows(table)
        result = np.full((len(table), 4), np.nan)
        result[kept] = np.hstack(fitted.drift(values, latent))
        names = [f"{kind}_{output}" for kind in ("mean", "std") for output in fitted.outputs]
        outside = mark_outside(table, kept, fitted.surface().outside(values))
        return {**dict(zip(names, result.T, strict=True)), "outside": outside}

    def potential(self, places: Any, component: int | None = None) -> FloatArray:
        """H, up to a constant: one component's, or their mean by shares."""
        values, kept = self._rows(self._table(places))
        heights = np.full(len(kept), np.nan)
        heights[kept] = self.description().heights(self.description().places(values), component)
        return heights

    def simulate(
        self, start: ArrayLike, steps: int, *, wait: float | None = None, seed: int = 0
    ) -> Columns:
        """A table of tracks, one from each row of `start`, by Euler's steps of `wait` each.

        `start` has the model's input columns. Moving attractors stay where it puts them.
        """
        values, _ = self._rows(self._table(np.atleast_2d(start) if _is_array(start) else start))
        wait = self.description().wait if wait is None else wait
        if not (steps >= 1 and 0 < wait < np.inf and steps * len(values) <= 20_000_000):
            raise InputError(
                "simulate needs a positive wait, and from 1 to 20 million steps in all."
            )
        return self.description().simulate(values, steps, wait, np.random.default_rng(seed))

    def surface(self) -> Surface:
        """The drift, as the field engine takes it."""
        return self.description().surface()

    def summary(self) -> dict[str, Any]:
        return self.description().summary()

    def description(self) -> FittedPotential:
        """All that a figure needs."""
        if not hasattr(self, "_fitted"):
            raise InputError("this PotentialField is not fitted. Call fit first.")
        return self._fitted

    @property
    def _chooses(self) -> bool:
        return self.form is None and not len(self.towards) and self.components == 1

    def _chosen(self, steps: Steps, basis: Basis) -> tuple[Basis, Verdict]:
        forms = CANDIDATES if self._chooses else [basis.form]
        verdict = choose(steps, basis, forms, self.components, self.seed)
        return replace(basis, form=verdict.best if verdict.has_drift else forms[0]), verdict

    def _table(self, places: Any, options: ReadOptions | None = None) -> Table:
        if not _is_array(places):
            return read_table(places, options)
        inputs, array = self.description().plane.inputs, np.asarray(places, float)
        if array.ndim != 2 or array.shape[1] != len(inputs):
            raise InputError(f"give rows of {len(inputs)} numbers: {', '.join(inputs)}.")
        return read_table(dict(zip(inputs, array.T, strict=True)))

    def _rows(self, table: Table) -> tuple[FloatArray, BoolArray]:
        plane = self.description().plane
        return read_queries(table, plane.inputs, (0, 1) if plane.is_degrees else None)

    def _prepare(self, table: Table) -> tuple[Plane, Steps, FloatArray, Basis, list[Attractor]]:
        attractors = attractors_in(table, self.towards)
        form = self.form or ("distance" if attractors else "spline")
        check_choice("a form of potential", form, FORMS)
        if form == "distance" and not attractors:
            raise InputError("the distance form needs attractors. Pass --towards X,Y.")
        if form in ("spline", "quadratic", "bowl") and any(
            not isinstance(a[0], str) for a in attractors
        ):
            raise InputError(f"a {form} already holds any fixed --towards. Leave one of them out.")
        check_range("--components", self.components, 1, _MOST_COMPONENTS)
        check_range("--splines", self.splines, 4, _MOST_SPLINES)
        check_range("--seed", self.seed, 0, 2**63)
        named = self.time, self.id, self.inputs, None, self.lat, self.lon
        columns = TrackColumns.find(table, *named, steps_only=True)
        plane, steps, weights = read_steps(
            table, attractors, self.max_gap, columns, self.keep_outliers
        )
        basis = Basis.around(steps.places[weights == 1], form, self.splines)
        return plane, steps, weights, basis, attractors

    def _to_record(self) -> Record:
        return self.description().to_record()

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        fitted = FittedPotential.from_record(record)
        basis, count = fitted.mixture.basis, len(fitted.mixture.components)
        model = cls(basis.form, towards=fitted.attractors, components=count, splines=basis.size)
        model._fitted = fitted
        return model


def _is_array(places: Any) -> bool:
    return isinstance(places, np.ndarray | list | tuple)

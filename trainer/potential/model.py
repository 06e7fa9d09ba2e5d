"""`PotentialField`: movement as a diffusion whose drift is minus the gradient of a potential."""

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
from kriglet.trainer.potential.fitted import FittedPotential
from kriglet.trainer.potential.fitting import Mixture
from kriglet.trainer.potential.steps import Attractor, LocalPlane, Steps, attractors_in, read_steps
from kriglet.trainer.potential.validation import CANDIDATES, FormChoice, choose, cross_validate
from kriglet.trainer.surfaces.queries import mark_outside, read_queries
from kriglet.trainer.surfaces.surface import Surface
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.trajectories.columns import TrackColumns

log = logging.getLogger(__name__)

_MOST_COMPONENTS, _MOST_SPLINES = 8, 24  # These bound the time of a fit.


@dataclass(eq=False)
class PotentialField(Model):
    """Fits dr = −∇H(r) dt + σ dW to tracks: movement runs downhill in a potential H.

    docs/reference/potentials.md has the details.

    Parameters
    ----------
    form : str, optional
        spline, quadratic, bowl, linear, or distance for the attractors alone. By default, the
        simplest that holds on held-out time, which may be no drift at all; but distance if there
        are attractors, and spline for a mixture.
    time, id, inputs, lat, lon : str, optional
        Columns, where their names are not obvious. `inputs` are two, for a position on a plane.
    towards : list of pairs
        Attractors, each adding β · distance² to H. One is a pair of columns, such as a player's
        position, or a pair of numbers, such as a basket's.
    components : int
        The number of potentials in a mixture, of which each step follows one.
    splines : int
        B-splines along each axis. The smoothing is fitted, so more only costs time.
    max_gap : float, optional
        Longer steps are left out. The default is ten times the median.
    keep_outliers : bool
        Give every step its full weight, and also use fixes at (0, 0) and rows that the file marks
        as outliers.
    seed : int
        For the random starts of a mixture.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).normal([2, 0], 0.1, (100, 2)).cumsum(axis=0).T
    >>> model = kriglet.PotentialField("linear").fit({"time": np.arange(100), "x": x, "y": y})
    >>> model.predict([[50, 0]])["mean_drift_x"].round(1).tolist()
    [2.0]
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
        """Fit the potential. Warns if it predicts held-out time no better than no drift does.

        Parameters
        ----------
        tracks : table or path
            A time, a position and, if there are several tracks, an id.
        options : ReadOptions, optional
            How to read the file.

        Returns
        -------
        self
        """
        table = read_table(tracks, options)
        plane, raw, weights, basis, attractors = self._prepare(table)
        basis, verdict = self._chosen(steps := raw.weighted(weights), basis)
        mixture = Mixture.fit(steps, basis, self.components, self.seed)
        if not verdict.has_drift:
            advice = "Its arrows may be chance."
            if self._chooses:
                mixture = mixture.without_drift(steps)
                advice = "The model has none; --form fits one anyway."
            log.warning(
                "%s: on held-out time, the potential is no better than no drift. %s",
                table.name,
                advice,
            )
        self._fitted = FittedPotential.of(plane, raw, weights, attractors, mixture, verdict)
        return self

    @moved_to_class("time", "id", "inputs", "lat", "lon")
    def evaluate(
        self, tracks: Source, *, folds: int = 5, options: ReadOptions | None = None
    ) -> dict[str, Any]:
        """Score this model and simpler ones on the velocities of held-out stretches of track.

        Parameters
        ----------
        tracks, options
            As for `fit`.
        folds : int
            Each gives four stretches, or one for a mixture, predicted from the steps before them.

        Returns
        -------
        dict
            "methods" has each model's RMSE, log density and coverage.
        """
        _, steps, weights, basis, _ = self._prepare(read_table(tracks, options))
        basis, verdict = self._chosen(steps.weighted(weights), basis)
        scores = cross_validate(steps, weights, basis, self.components, folds, self.seed)
        return verdict.summary() | scores

    def predict(
        self, places: Any, *, latent: bool = False, options: ReadOptions | None = None
    ) -> Columns:
        """The drift, −∇H, and its standard deviation.

        Parameters
        ----------
        places : table, path or array of shape (n, inputs)
            The position, and those of any moving attractors.
        latent : bool
            Give the deviation of the drift itself, not of a usual step's velocity.
        options : ReadOptions, optional
            How to read the file.

        Returns
        -------
        dict of arrays
            mean_drift_x, mean_drift_y, std_drift_x and std_drift_y; for degrees, east and north.
        """
        columns = self.predict_table(self._table(places, options), latent=latent)
        return {name: column for name, column in columns.items() if name != "outside"}

    def _predict_table(self, table: Table, latent: bool) -> Columns:
        fitted = self.description()
        values, kept = self._rows(table)
        result = np.full((len(table), 4), np.nan)
        result[kept] = np.hstack(fitted.drift(values, latent))
        names = [f"{kind}_{output}" for kind in ("mean", "std") for output in fitted.outputs]
        outside = mark_outside(table, kept, fitted.surface().outside(values))
        return {**dict(zip(names, result.T, strict=True)), "outside": outside}

    def potential(self, places: Any, component: int | None = None) -> FloatArray:
        """The potential H, up to a constant.

        Parameters
        ----------
        places : table, path or array of shape (n, inputs)
            As for `predict`.
        component : int, optional
            One of a mixture's, from 0. By default, their mean by shares.

        Returns
        -------
        array of shape (n,)
        """
        values, kept = self._rows(self._table(places))
        heights = np.full(len(kept), np.nan)
        heights[kept] = self.description().heights(self.description().places(values), component)
        return heights

    def simulate(
        self, start: ArrayLike, steps: int, *, wait: float | None = None, seed: int = 0
    ) -> Columns:
        """Draw tracks from the model, by the Euler–Maruyama method.

        Parameters
        ----------
        start : table or array of shape (n, inputs)
            A row for each track. Moving attractors stay where it puts them.
        steps : int
            How many steps each track takes.
        wait : float, optional
            The time of a step. By default, the training data's median.
        seed : int
            For the random draws.

        Returns
        -------
        dict of arrays
            track, time and the input columns, as `fit` takes them.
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
        """The fitted state, for a figure."""
        if not hasattr(self, "_fitted"):
            raise InputError("this PotentialField is not fitted. Call fit first.")
        return self._fitted

    @property
    def _chooses(self) -> bool:
        """Whether the form is left to held-out time."""
        return self.form is None and not len(self.towards) and self.components == 1

    def _chosen(self, steps: Steps, basis: Basis) -> tuple[Basis, FormChoice]:
        """The basis in the form that predicts held-out time best, and the result of that test."""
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

    def _prepare(
        self, table: Table
    ) -> tuple[LocalPlane, Steps, FloatArray, Basis, list[Attractor]]:
        """Check the settings, and read the steps with their weights."""
        attractors = attractors_in(table, self.towards)
        form = self.form or ("distance" if attractors else "spline")
        check_choice("a form of potential", form, FORMS)
        if form == "distance" and not attractors:
            raise InputError("the distance form needs attractors. Pass --towards X,Y.")
        has_fixed = any(not isinstance(pair[0], str) for pair in attractors)
        if form in ("spline", "quadratic", "bowl") and has_fixed:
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

"""`FlowPatterns`: a hidden Markov model of traffic, whose states are GP maps of velocity."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kriglet.trainer.core.aliases import Converted, aliases, repeat_key
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.flows import exact
from kriglet.trainer.flows.chain import Chain, FlowFit
from kriglet.trainer.flows.description import FlowDescription, History
from kriglet.trainer.flows.fast import fitting
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.fast.noise import FULL_WEIGHT
from kriglet.trainer.flows.filtering import FREEDOMS, ForwardFilter, Recognition, frame_columns
from kriglet.trainer.flows.frames import Frames, chunks
from kriglet.trainer.flows.framing import Framing
from kriglet.trainer.flows.regimes import RegimeTest, evidence_of_regimes
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.trajectories.columns import TrackColumns
from kriglet.trainer.trajectories.points import Points
from kriglet.trainer.units.geo import check_degrees

log = logging.getLogger(__name__)


class _Fitter(NamedTuple):
    fit: Callable[[Frames, Chain, float | None, int, int, float], FlowFit[Any]]
    extend: Callable[[FlowFit[Any], Frames, BoolArray, int], FlowFit[Any]]
    read: Callable[[Record], Any]
    default_patterns: int
    most_patterns: int


_METHODS = {
    "fast": _Fitter(fitting.fit, fitting.extend, BasisFields.from_record, 32, 128),
    "exact": _Fitter(exact.fit, exact.extend, exact.ExactFields.from_record, 500, 500),
}


@aliases(noise="noise_std")
@dataclass(eq=False)
class FlowPatterns(Model):
    """The velocity fields that traffic switches between, and the chances of each switch.

    An infinite hidden Markov model whose states, the patterns, are Gaussian-process fields. Time is
    cut into frames, and all the vehicles of a frame follow one pattern.

    Parameters
    ----------
    frame : float or str, optional
        A frame's length, in the time column's unit or as "0.5s". By default, to suit the data.
    time, id, lat, lon : str, optional
        Columns, where their names are not obvious. `id` tells vehicles apart.
    inputs, velocity : pair of str, optional
        The position's columns, and the velocity's. By default velocities come from the steps.
    method : {"fast", "exact"}
        "exact" is the paper's single pass over exact processes.
    dynamics : bool
        False gives DP-GP, the same mixture with no memory from frame to frame.
    noise_std : float, optional
        A reading's standard deviation. By default it is estimated, place by place.
    max_patterns : int, optional
        By default 32, which is as many as a node takes; 500 for "exact". If it is given, the
        patterns are kept even if they do no better than one field on held-out time.
    keep_outliers : bool
        Believe every row and step as it stands.
    alpha, gamma : float
        The Dirichlet processes' concentrations: for a new transition, and for a new pattern.
    seed : int
        Of random choices.

    Attributes
    ----------
    n_patterns_ : int
    labels_, times_ : ndarray
        The pattern and the start of each training frame that held readings.

    Examples
    --------
    >>> from kriglet.trainer.simulated.flows import simulate
    >>> tracks = simulate(1, patterns=2, frames=30, points=20, noise=0.3).table
    >>> model = kriglet.FlowPatterns(frame=1).fit(tracks)
    >>> model.transition_matrix().shape
    (2, 2)
    >>> bool((model.recognise(tracks).pattern == model.labels_).all())
    True
    >>> velocity, std = model.field(0, [[0.5, -1.0]])
    """

    kind: ClassVar[str] = "flows"

    frame: float | str | None = None
    _: KW_ONLY
    time: str | None = None
    id: str | None = None
    inputs: str | Sequence[str] | None = None
    velocity: str | Sequence[str] | None = None
    lat: str | None = None
    lon: str | None = None
    method: str = "fast"
    dynamics: bool = True
    noise_std: float | None = None
    max_patterns: int | None = None
    keep_outliers: bool = False
    alpha: float = 1.0
    gamma: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        # Set by fitting. They are declared here so as not to become arguments.
        self._fit: FlowFit[Any]
        self._framing: Framing
        self._history: History
        self._ends: Points  # each track's last point, for `partial_fit` to continue from
        self._fitted_readings: int  # how many the last full fit had
        self._regime_test: RegimeTest | None

    def fit(self, tracks: Source, options: ReadOptions | None = None) -> Self:
        """Learn the patterns, and return the model.

        Parameters
        ----------
        tracks : path, data frame or dict
            A row for each vehicle at each time. The other methods take the same.
        options : ReadOptions, optional
            How to read it.
        """
        table = read_table(tracks, options)
        framing = self._framing_for(table)
        frames, _, ends, _ = framing.cut(table)
        if len(frames) > 20 and frames.follows.mean() < 0.5:
            log.warning(
                "Most frames come after an empty one, and so teach no transition. Pass a --frame "
                "longer than %g.",
                framing.length,
            )
        self._fit_frames(frames)
        self._framing, self._ends = framing, ends
        if not (test := self._regime_test):
            if self.method == "fast" and self.n_patterns_ > 1:
                log.warning("The frames are too few to test the patterns on. They may be chance.")
        elif not test.has_regimes:
            one = "The model has one; --max-patterns keeps more anyway."
            log.warning(
                "On held-out time, the %d patterns found are no better than one field. %s",
                *(test.patterns, "They may be chance." if self.n_patterns_ > 1 else one),
            )
        return self

    def partial_fit(self, tracks: Source, options: ReadOptions | None = None) -> Self:
        """As `fit`, with the next `tracks` of a stream, at a cost that does not grow with the past.

        Until it has seen 10,000 readings, the model is fitted afresh each time that they double,
        and its patterns may be renumbered. `options` say how to read the table.
        """
        table = read_table(tracks, options)
        if not hasattr(self, "_fit"):
            return self.fit(table)
        frames, _, ends, _ = self._framing.cut(table, self._ends)
        if len(frames):
            history = self._history.then(frames)
            has_all = len(self._history.recent) == len(self._history.numbers)  # none dropped yet
            if has_all and history.readings >= 2 * self._fitted_readings:
                self._fit_frames(self._history.recent.then(frames))
            else:
                follows = frames.follows
                follows[0] = frames.numbers[0] - self._history.numbers[-1] in (0, 1)
                method, most = self._checked()
                with Workers(1):
                    self._fit = method.extend(self._fit, frames, follows, most)
                self._history = history
        self._ends = ends
        return self

    @aliases(train_share=Converted("latest", lambda share: 100 - 100 * share))
    def evaluate(
        self, tracks: Source, *, latest: float = 30, options: ReadOptions | None = None
    ) -> dict[str, Any]:
        """Fit to the start of `tracks`, read with `options`, and score the `latest` per cent of the
        time beside simpler models. Returns what `kriglet evaluate flows --json` prints.
        """
        from kriglet.trainer.flows.evaluation import evaluate

        return evaluate(self, read_table(tracks, options), latest)

    def predict(
        self, tracks: Source, *, latent: bool = False, options: ReadOptions | None = None
    ) -> Columns:
        """The "pattern", "probability", "next_pattern" and "novelty" of each row's frame, for
        `tracks` read with `options`. There is no deviation, so `latent` must be False.
        """
        return self.predict_table(read_table(tracks, options), latent=latent)

    @property
    def n_patterns_(self) -> int:
        """How many patterns there are. They are numbered from 0."""
        return len(self._fitted().chain)

    @property
    def labels_(self) -> IntArray:
        """The pattern of each training frame that held readings."""
        return self._fitted().labels

    @property
    def times_(self) -> FloatArray:
        """When each of those frames starts."""
        self._fitted()
        return self._history.numbers.astype(float) * self._framing.length

    def recognise(self, tracks: Source, options: ReadOptions | None = None) -> Recognition:
        """Run the forward filter, as a node does, over `tracks` read with `options`. Returns each
        frame's `pattern`, `next_pattern`, `novelty` and `probabilities`.
        """
        hmm, table = self._filter(), read_table(tracks, options)
        frames, _ = self._framing.frames(table, self._history.sites)
        return hmm.recognise(frames, self._framing.length)

    def score(self, tracks: Source, options: ReadOptions | None = None) -> float:
        """The mean log density of a velocity in `tracks`, read with `options`, given the past."""
        filtered = self.recognise(tracks, options)
        return float(filtered.log_likelihood.sum() / filtered.readings.sum())

    def field(
        self, pattern: int, positions: ArrayLike, *, latent: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """A `pattern`'s velocity at (n, 2) `positions`, and its standard deviation, each (n, 2).

        That is a reading's deviation, or with `latent` the field's own. A model in degrees takes
        longitude, then latitude, and gives metres a second east and north.
        """
        learned, points = self._fitted().fields, np.atleast_2d(np.asarray(positions, float))
        if not isinstance(pattern, Integral) or not 0 <= pattern < self.n_patterns_:
            raise InputError(f"there is no pattern {pattern}. Give 0 to {self.n_patterns_ - 1}.")
        if points.shape[1:] != (2,) or not np.isfinite(points).all():
            raise InputError("positions must be finite, and of shape (n, 2).")
        if self._framing.columns.degrees:
            check_degrees(points[:, 1], points[:, 0])
        mean, std = np.empty_like(points), np.empty_like(points)
        for rows in chunks(len(points)):
            parts = learned.predict(self._framing.placed(points[rows]), slice(pattern, pattern + 1))
            along, variance, noise = (part[:, 0] for part in parts)
            mean[rows] = along @ learned.axes.T
            std[rows] = np.sqrt((variance if latent else variance + noise) @ learned.axes.T**2)
        return mean, std

    def transition_matrix(self, steps: int = 1) -> FloatArray:
        """(k, k): from each pattern, the chance of each one `steps` frames later, if no new
        pattern comes between."""
        if not isinstance(steps, Integral) or steps < 0:
            raise InputError(f"steps is {steps}. Give a whole number of frames, 0 or more.")
        known = self._fitted().chain.matrix()[:-1, :-1]
        return np.linalg.matrix_power(known / known.sum(axis=1, keepdims=True), steps)

    def description(self) -> FlowDescription:
        """All that an export or a figure needs."""
        parts = self._fitted().fields, self._history, self._regime_test
        return FlowDescription(self._framing, self._filter(), *parts)

    def _predict_table(self, table: Table, latent: bool) -> Columns:
        if latent:
            raise InputError("flow patterns are predicted with no std. Leave out --latent.")
        hmm = self._filter()
        frames, row_frames = self._framing.frames(table, self._history.sites)
        result, index = hmm.recognise(frames, 1), row_frames - frames.numbers[0]
        return frame_columns(result.probabilities, result.pattern, result.next_pattern, index)

    def summary(self) -> dict[str, Any]:
        fit, columns = self._fitted(), self._framing.columns
        moves = self.transition_matrix()
        stays = moves.diagonal().copy()
        np.fill_diagonal(moves, 0)
        summary: dict[str, Any] = {
            "method": self.method,
            "dynamics": bool(self.dynamics),
            "inputs": list(columns.input_names),
            "frame": self._framing.length,
            "frames": len(fit.labels),
            "readings": self._history.readings,
            "patterns": self.n_patterns_,
            **(self._regime_test.summary() if self._regime_test else {}),
            "lengths": list(fit.fields.kernel.lengths),
            **fit.fields.summary(),
            "commonest": [
                {
                    "pattern": k,
                    "share": float(fit.chain.visits[k] / len(fit.labels)),
                    "stays": float(stays[k]),
                    "leads_to": int(moves[k].argmax()) if moves[k].any() else None,
                }
                for k in np.argsort(-fit.chain.visits, kind="stable")[:12].tolist()
            ],
        }
        repeat_key([summary], "noise_std", "noise")
        return summary

    def _checked(self) -> tuple[_Fitter, int]:
        """The method, and the most patterns allowed."""
        check_choice("a method", self.method, _METHODS)
        method = _METHODS[self.method]
        most = method.default_patterns if self.max_patterns is None else self.max_patterns
        most = check_range("--max-patterns", most, 1, method.most_patterns)
        given = {"alpha": self.alpha, "gamma": self.gamma, "noise-std": self.noise_std}
        for name, value in given.items():
            if value is not None and not (isinstance(value, Real) and 1e-15 <= value <= 1e15):
                raise InputError(f"--{name} is {value}. Give a number above 0, from 1e-15 to 1e15.")
        check_range("--seed", self.seed, 0, 2**63)
        return method, most

    @property
    def _full_weight(self) -> float:
        return np.inf if self.keep_outliers else FULL_WEIGHT

    def _framing_for(self, table: Table) -> Framing:
        self._checked()
        names = self.time, self.id, self.inputs, self.velocity, self.lat, self.lon
        columns = TrackColumns.find(table, *names)
        return Framing.suiting(table, columns, self.frame, bool(self.keep_outliers))

    def _fit_frames(self, frames: Frames) -> Self:
        """Fit the patterns, and fall back on one field if they do no better on held-out time."""
        method, most = self._checked()

        def fitted(part: Frames, limit: int = most) -> FlowFit[Any]:
            chain = Chain(float(self.alpha), float(self.gamma), bool(self.dynamics))
            return method.fit(part, chain, self.noise_std, limit, self.seed, self._full_weight)

        with Workers(1):  # the matrices are small, and results must not vary with cores
            self._fit, self._regime_test = fitted(frames), None
            if self.method == "fast" and (count := self.n_patterns_) > 1:
                evidence = evidence_of_regimes(frames, lambda part: _filter_of(fitted(part)))
                test = self._regime_test = None if evidence is None else RegimeTest(evidence, count)
                if test and not test.has_regimes and self.max_patterns is None:
                    self._fit = fitted(frames, 1)
        self._history, self._fitted_readings = History.of(frames), len(frames.tracks)
        if self.max_patterns is None and self.n_patterns_ == most:
            log.warning("The patterns reached the limit of %d. See --max-patterns.", most)
        return self

    def _fitted(self) -> FlowFit[Any]:
        if not hasattr(self, "_fit"):
            raise InputError("the model has no patterns yet. Call fit first.")
        return self._fit

    def _filter(self) -> ForwardFilter:
        return _filter_of(self._fitted())

    def _to_record(self) -> Record:
        fit = self._fitted()
        settings = {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}
        settings["noise"] = settings.pop("noise_std")  # as the format names it
        if not self.keep_outliers:  # Version 2 has no such setting.
            del settings["keep_outliers"]
        record = Record(
            {"settings": settings, "tails": fit.freedom, "fitted_readings": self._fitted_readings},
            {"labels": fit.labels, **{f"ends/{k}": v for k, v in self._ends._asdict().items()}},
        )
        record.values["verdict"] = self._regime_test
        record.put("fields", fit.fields.to_record())
        record.put("chain", fit.chain.to_record())
        record.put("framing", self._framing.to_record())
        record.put("history", self._history.to_record())
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("a number is not finite")
        model = cls(**values["settings"])
        learned = _METHODS[model.method].read(record.part("fields"))
        if isinstance(learned, BasisFields):
            learned = replace(learned, full_weight=model._full_weight)
        chain, labels = Chain.from_record(record.part("chain")), arrays["labels"]
        model._fit = FlowFit(learned, chain, labels, FREEDOMS[FREEDOMS.index(values["tails"])])
        model._framing = Framing.from_record(record.part("framing"))
        model._history = History.from_record(record.part("history"))
        model._ends = Points(*(arrays[f"ends/{name}"] for name in Points._fields))
        model._fitted_readings = int(values["fitted_readings"])
        regime_test = values.get("verdict")
        model._regime_test = regime_test and RegimeTest(float(regime_test[0]), int(regime_test[1]))
        whole = labels.shape == model._history.numbers.shape and labels.min() >= 0
        if not whole or not len(learned) == len(chain) == labels.max() + 1:
            raise ValueError("the patterns' parts do not fit together")
        return model


def _filter_of(fit: FlowFit[Any]) -> ForwardFilter:
    learned, chain, _, freedom = fit

    def predict(positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance, noise = learned.predict(positions)
        return mean, np.sqrt(variance + noise)

    return ForwardFilter(predict, learned.axes, freedom, chain.shares(), chain.matrix())

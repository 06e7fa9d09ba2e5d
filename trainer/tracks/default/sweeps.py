"""One sweep of the adaptive Kalman smoother of GPS fixes: smooth, then re-estimate its variances.

Each fix's error variance has a multiplier, for outliers. So has the variance of movement between
two fixes, the activity. `LevelLikelihood` has the formula.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks.base.fix_errors import GROUPS, FixNoise
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.multipliers import (
    ACTIVITY_LEVELS,
    ERROR_LEVELS,
    Activity,
    LevelLikelihood,
    StudentErrors,
)
from kriglet.trainer.tracks.default.system import AdaptiveModel, Multipliers, Parameters, slow_share

SWEEPS = 5  # enough for multipliers that are nearly right
_DAMPING = 0.7  # the share of each change that a sweep makes, as all multipliers change at once
_SCALES = np.exp2(np.linspace(-2, 2, 17))  # of the errors' variance, for choosing the freedom
_GROUP_SPREAD = 1.0  # the prior std of a group's log variance about its stated one


@dataclass(frozen=True)
class AdaptiveFit:
    """All that a fit keeps. The fields' names are keys in a model file."""

    parameters: Parameters
    gain: float  # the prior mean of true over reckoned distance, or 0 if there is no path
    factors: tuple[float, ...] = (1.0,) * len(GROUPS)  # on each kind of fix's stated deviation
    tails: StudentErrors = field(default_factory=StudentErrors)
    activity: Activity | None = None  # None if it is constant
    # A further error in metres, which the fixes neither show nor rule out. It widens the track.
    hidden_std: float = 0.0

    @property
    def noise(self) -> FixNoise:
        """The part of a fix's error that its neighbours do not share."""
        std = self.parameters["gps_std"] * (1 - slow_share(self.parameters)) ** 0.5
        return FixNoise(std, self.factors, self.parameters.get("roundness", 1.0))

    @property
    def freedom(self) -> float | None:
        """The degrees of freedom of a fix's error, as JSON holds them: None for a normal."""
        return self.tails.freedom if np.isfinite(self.tails.freedom) else None

    def to_values(self) -> dict[str, Any]:
        values = {**vars(self), "tails": self.freedom}
        if self.activity:
            values["activity"] = {**vars(self.activity), "shares": self.activity.shares.tolist()}
        return values

    @classmethod
    def from_values(cls, values: dict[str, Any]) -> Self:
        activity = values["activity"]
        if activity:
            shares = np.array(activity["shares"], float).reshape(len(ACTIVITY_LEVELS))
            activity = Activity(shares, float(activity["time"]))
        parameters = {name: float(value) for name, value in values["parameters"].items()}
        factors = tuple(np.array(values["factors"], float).reshape(len(GROUPS)).tolist())
        tails = StudentErrors(float(values["tails"] or np.inf))
        hidden_std = float(values["hidden_std"])
        return cls(parameters, float(values["gain"]), factors, tails, activity, hidden_std)


class Iterate(NamedTuple):
    """A fit in progress, with the current multipliers for its trip's k fixes."""

    fit: AdaptiveFit
    errors: FloatArray  # (k,) the multiplier of each fix's variance
    levels: FloatArray  # (k − 1,) the activity between each two fixes
    log_evidence: float = 0.0  # an estimate, as of the last sweep

    @classmethod
    def first(cls, fit: AdaptiveFit, count: int) -> Self:
        level = fit.activity.mean if fit.activity else 1.0
        return cls(fit, np.ones(count), np.full(count - 1, level))

    def multipliers(self, model: AdaptiveModel) -> Multipliers:
        if not (activity := self.fit.activity):
            return Multipliers(self.errors, np.ones(len(model.nodes) - 1))
        levels = activity.within(self.levels, model.trip.times, model.nodes)
        return Multipliers(self.errors, levels)

    def swept(self, model: AdaptiveModel, learning: bool, errors_too: bool = True) -> Self:
        """Smooth once, and update the activity, and the fixes' multipliers if `errors_too`. If
        `learning`, refit their priors as well."""
        fit, trip, multipliers = self.fit, model.trip, self.multipliers(model)
        system = model.system(fit.parameters, fit.noise, multipliers)
        scores, rows = system.scores(model.seen), np.searchsorted(model.nodes, trip.times)
        squares = (system.variance * scores.observation_r**2)[rows].sum(axis=1)
        leverage = (system.variance * scores.observation_n)[rows].sum(axis=1)
        errors, log_evidence = self.errors, scores.log_likelihood
        if learning and errors_too:
            fit = replace(fit, factors=_refined(fit.factors, trip, squares, leverage))
        if fit.freedom:
            evidence = LevelLikelihood.of(ERROR_LEVELS, self.errors, squares, leverage)
            if learning and errors_too:
                fit = replace(fit, tails=StudentErrors.likeliest(evidence, _SCALES))
            posterior, more = fit.tails.weigh(evidence)
            if errors_too:
                errors = errors * (evidence.multipliers(posterior) / errors) ** _DAMPING
            log_evidence += more
        if not (activity := fit.activity):
            return type(self)(fit, errors, self.levels, log_evidence)

        noise = model.activity_noise(fit.parameters, multipliers.activity)
        size, waits = noise.shape[1], np.diff(trip.times)
        r, information = scores.step_r[:, :size], scores.step_n[:, :size, :size]
        cells = np.einsum("ni,nij,nj->n", r, noise, r), np.einsum("nij,nij->n", information, noise)
        squares, leverage = (np.add.reduceat(each[: rows[-1]], rows[:-1]) for each in cells)
        evidence = LevelLikelihood.of(
            ACTIVITY_LEVELS, self.levels, squares, leverage, together=True
        )
        activity = activity.improved(evidence, waits) if learning else activity
        posterior, more = activity.weigh(evidence, waits)
        levels = self.levels * (evidence.multipliers(posterior) / self.levels) ** _DAMPING
        return type(self)(replace(fit, activity=activity), errors, levels, log_evidence + more)


def _refined(
    factors: tuple[float, ...], trip: Trip, squares: FloatArray, leverage: FloatArray
) -> tuple[float, ...]:
    """One damped step of Fisher scoring for each group's log variance, if there are several."""
    if trip.errors is None or np.ptp(trip.errors.groups) == 0:
        return factors
    logs, terms = 2 * np.log(factors), (squares - leverage, leverage**2 / 2)
    slope, information = (np.bincount(trip.errors.groups, term, len(GROUPS)) / 2 for term in terms)
    step = (slope - logs / _GROUP_SPREAD**2) / (information + 1 / _GROUP_SPREAD**2)
    return tuple(np.exp((logs + _DAMPING * np.clip(step, -1, 1)) / 2).tolist())

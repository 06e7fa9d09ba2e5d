"""The Kalman filter that runs on a tracking tag, in floats, and the fit of its parameters.

It estimates the position η from dead-reckoned steps dX and occasional GPS fixes. Vectors are
complex: east + i north. kg_track.c is the same filter in integers.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.jit import compiled, jitable
from kriglet.trainer.tracks.base.geodesy import degree_lengths, wrapped
from kriglet.trainer.tracks.base.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES, Settings
from kriglet.trainer.tracks.base.motion import integral_variance
from kriglet.trainer.tracks.base.trip import Trip

GATE = 10.0  # A fix this many deviations away is refused,
MOST_REFUSED = 2  # but only so many times in a row: the next starts the filter afresh.
UNKNOWN_STD = 2e7  # metres, before the first fix
# Eight variances are two deviations along each axis.
_STILL = 8.0  # variances of a fix; a squared move under this shows no activity
_SUSPECT = 8.0  # variances; what a squared innovation has beyond them is suspect
_WORTH_LEARNING = 4.0  # nats: the AIC's cost of the four further parameters


class TagModel(NamedTuple):
    """dη = (gain − i turn + g) dX + c(t) dt + wander dW, with c an Ornstein–Uhlenbeck current.

    Both axes share one variance, and the position at any time after a fix has a closed form.
    Units are metres and seconds. A plain tag has the first six members; one that learns g has also:

    gain_std, gain_distance: g's deviation, and the distance over which it is forgotten.
    slip: the variance that each reckoned metre adds.
    liveliness, most_activity: after unreckoned movement at a speed v, the variances of c and of the
        wander are 1 + liveliness · v² times as large, up to that limit.
    shared_std: an error that the fixes share, so that no number of them removes it.
    distrust: the share of a suspect squared innovation that is added to its fix's variance.
    """

    gain: float
    turn: float
    wander: float
    current_std: float
    current_time: float
    gps_std: float
    gain_std: float = 0.0
    gain_distance: float = 0.0
    slip: float = 0.0
    liveliness: float = 0.0
    most_activity: float = 1.0
    shared_std: float = 0.0
    distrust: float = 0.0

    @classmethod
    def fit(
        cls, trip: Trip, gps_std: float | None, shared_std: float = 0.0, robust: bool = False
    ) -> "TagModel":
        """The posterior mode, with the likelihood of the filter's innovations. The tag learns only
        if that is clearly better, or if fixes share an error, or if it is `robust` to outliers."""
        trip = trip.middle(MOST_FITTED_FIXES)
        scales, legs, shapes = trip.scales, Legs.of(trip), trip.error_shapes.mean(axis=1)
        has_path, moves = bool(legs.distances.any()), np.diff(trip.fixes @ (1, 1j))
        ratio = scales.speed / scales.reckoned_speed if has_path else 1.0
        # Normal priors, as a mean and a std: of gain and turn over `ratio`, and then of logarithms.
        priors = {"gain": (1.0, 1.0), "turn": (0.0, 1.0)}
        sizes = {"wander": scales.wander / 4, "current_std": scales.speed / 4}
        sizes["current_time"] = 8 * scales.wait
        priors |= {name: (np.log(size), 1.5) for name, size in sizes.items()}
        priors["gps_std"] = Settings(gps_std=gps_std).gps_prior(trip)
        sizes = {"gain_std": ratio / 4, "gain_distance": 8 * scales.reckoned_speed * scales.wait}
        sizes["slip"] = scales.wander**2 / scales.reckoned_speed / 16
        more = {name: (np.log(size), 2.0 * has_path) for name, size in sizes.items()}
        more["liveliness"] = (-2 * np.log(scales.speed), 3.0)

        def model(theta: FloatArray) -> TagModel:
            values = np.append(ratio * theta[:2], np.exp(np.clip(theta[2:], -30, 30)))
            tag = TagModel(**dict(zip(priors | more, values.tolist(), strict=False)))
            fastest = np.max(np.abs(moves - _gain(tag) * legs.steps) / legs.waits)
            tag = tag._replace(most_activity=1 + tag.liveliness * float(fastest) ** 2)
            return tag if has_path else tag._replace(gain_std=0.0, slip=0.0)

        def log_likelihood(theta: FloatArray) -> float:
            tag = model(theta)
            return float(_log_likelihood(tag, *legs, moves, tag.gps_std**2 * shapes))

        plain, rich = (
            Hyperposterior(log_likelihood, *np.array(list(each.values())).T).mode()
            for each in (priors, priors | more)
        )
        if shared_std or robust or log_likelihood(rich) > log_likelihood(plain) + _WORTH_LEARNING:
            return model(rich)._replace(shared_std=float(shared_std), distrust=float(robust))
        return model(plain)

    @property
    def learns(self) -> bool:
        return self.gain_distance > 0

    @property
    def fix_std(self) -> float:
        """The whole error of the usual fix."""
        return math.hypot(self.gps_std, self.shared_std)


def stride(metres: FloatArray) -> FloatArray:
    """The length of (..., 2) steps as a tag counts it: the longer side plus 3/8 of the shorter."""
    return np.asarray(np.abs(metres).max(axis=-1) + 3 / 8 * np.abs(metres).min(axis=-1))


class Legs(NamedTuple):
    """From each fix to the next: the seconds, the reckoned step, and the distance on the way."""

    waits: FloatArray
    steps: FloatArray
    distances: FloatArray

    @classmethod
    def of(cls, trip: Trip) -> Self:
        rows = np.union1d(trip.path.times, trip.times)
        metres, at = trip.path.at(rows), np.searchsorted(rows, trip.times)
        odometer = np.append(0, np.cumsum(stride(np.diff(metres, axis=0))))
        return cls(np.diff(trip.times), np.diff(metres[at] @ (1, 1j)), np.diff(odometer[at]))


class _State(NamedTuple):
    """The offset from the last fix and the current, with their covariance; g, with its variance."""

    offset: complex
    current: complex
    offset_variance: float
    covariance: float
    current_variance: float
    gain: complex
    gain_variance: float
    activity: float


# These steps are not `compiled`, which may fuse a·b + c·d in either of two ways. numba keeps two
# copies of a callee, and which one runs depends on its cache; the fitted tag would too.
@jitable
def _gain(tag: TagModel) -> complex:
    return complex(tag.gain, -tag.turn)


@jitable
def _initial(tag: TagModel, variance: float, activity: float) -> _State:
    current_variance = activity * tag.current_std**2
    return _State(0j, 0j, variance, 0.0, current_variance, 0j, tag.gain_std**2, activity)


@jitable
def _predicted(tag: TagModel, now: _State, wait: float, step: complex, distance: float) -> _State:
    """The prediction step, over `wait` seconds, a reckoned `step`, and its path's length."""
    x = wait / tag.current_time
    a = -math.expm1(-x)
    carry, stationary = tag.current_time * a, now.activity * tag.current_std**2
    forgotten = distance / (distance + tag.gain_distance) if tag.gain_distance else 0.0
    gain = now.gain * (1 - forgotten / 2)
    variance = now.offset_variance + carry * (2 * now.covariance + carry * now.current_variance)
    variance += stationary * tag.current_time**2 * integral_variance(x)
    return _State(
        now.offset + carry * now.current + (_gain(tag) + gain) * step,
        (1 - a) * now.current,
        variance + now.activity * tag.wander**2 * wait + tag.slip * distance,
        (1 - a) * (now.covariance + carry * now.current_variance) + stationary * carry * a,
        (1 - a) ** 2 * now.current_variance + stationary * a * (2 - a),
        gain,
        now.gain_variance + (tag.gain_std**2 - now.gain_variance) * forgotten,
        now.activity,
    )


@jitable
def _activity(tag: TagModel, wait: float, step: complex, move: complex, variance: float) -> float:
    """1 + liveliness · v², for the speed v of a `move` that neither `step` nor noise explains."""
    square = max(abs(move - _gain(tag) * step) ** 2 - _STILL * variance, 0.0)
    return min(1 + tag.liveliness * square / wait**2, tag.most_activity) if wait else 1.0


@jitable
def _updated(
    ahead: _State, step: complex, move: complex, variance: float, activity: float
) -> _State:
    """The update step, for a fix of this variance at `move` from the last. g takes its share of the
    innovation, and the offset and the current the rest."""
    total, innovation = ahead.offset_variance + variance, move - ahead.offset
    whole = total + abs(step) ** 2 * ahead.gain_variance
    return _State(
        -innovation * variance / whole,
        ahead.current + innovation * ahead.covariance / whole,
        ahead.offset_variance * variance / total,
        ahead.covariance * variance / total,
        ahead.current_variance - ahead.covariance**2 / total,
        ahead.gain + innovation * step.conjugate() * ahead.gain_variance / whole,
        ahead.gain_variance * total / whole,
        activity,
    )


@compiled()
def _log_likelihood(
    tag: TagModel,
    waits: FloatArray,
    steps: FloatArray,
    distances: FloatArray,
    moves: FloatArray,
    variances: FloatArray,
) -> float:
    """Σ log N(innovation | 0, its variance) over the fixes, up to a constant."""
    now, total = _initial(tag, variances[0], 1.0), 0.0
    for k in range(len(waits)):
        ahead, variance = _predicted(tag, now, waits[k], steps[k], distances[k]), variances[k + 1]
        whole = ahead.offset_variance + abs(steps[k]) ** 2 * ahead.gain_variance + variance
        total -= math.log(whole) + abs(moves[k] - ahead.offset) ** 2 / whole / 2
        activity = _activity(tag, waits[k], steps[k], moves[k], variance)
        now = _updated(ahead, steps[k], moves[k], variance, activity)
    return total


class Estimate(NamedTuple):
    """Latitude and longitude (2,), and the deviation in metres along either axis."""

    degrees: FloatArray
    std: float


class TagFilter:
    """The filter's state changes only at a fix. In between, it sums the time and the steps."""

    def __init__(self, model: TagModel) -> None:
        self._tag, self._anchor, self._lengths = model, np.zeros(2), np.ones(2)
        self._state: _State | None = None
        self._wait, self._step, self._distance, self._refused = 0.0, 0j, 0.0, 0

    def step(self, seconds: float, metres: FloatArray, distance: float | None = None) -> Estimate:
        """Time passes, and the tag reckons that it has moved so far east and north: in one stride,
        or else along a path of this `distance`."""
        self._wait, self._step = self._wait + float(seconds), self._step + complex(*metres)
        self._distance += float(stride(metres)) if distance is None else distance
        if self._state is None:
            return Estimate(np.zeros(2), UNKNOWN_STD)
        ahead, variance = self._predicted()
        moved = np.clip([ahead.offset.imag, ahead.offset.real] / self._lengths, -180, 180)
        degrees = np.clip(wrapped(self._anchor + moved), (-90, -180), (90, 180))
        return Estimate(degrees, math.sqrt(variance))

    def fix(self, degrees: FloatArray, std: float = 0.0) -> Estimate:
        """A fix at the present moment, with its own deviation or the model's."""
        noise = float(std or self._tag.gps_std) ** 2
        if self._state is None:
            self._state = _initial(self._tag, noise, 1.0)
        else:
            ahead, variance = self._predicted()
            move = complex(*(wrapped(degrees - self._anchor) * self._lengths)[::-1])
            square = abs(move - ahead.offset) ** 2
            if used := square <= GATE**2 * (variance + noise):
                noise += self._tag.distrust * max(square - _SUSPECT * (variance + noise), 0)
            activity = _activity(self._tag, self._wait, self._step, move, noise)
            if used:
                self._state = _updated(ahead, self._step, move, noise, activity)
            elif self._refused < MOST_REFUSED:
                self._refused += 1
                return self.step(0, np.zeros(2))
            else:
                self._state = _initial(self._tag, noise, activity)
        self._anchor, self._lengths = degrees, degree_lengths(degrees[0])[::-1]
        self._wait, self._step, self._distance, self._refused = 0.0, 0j, 0.0, 0
        return self.step(0, np.zeros(2))

    def _predicted(self) -> tuple[_State, float]:
        ahead = _predicted(self._tag, self._state, self._wait, self._step, self._distance)
        learnt = abs(self._step) ** 2 * ahead.gain_variance
        return ahead, ahead.offset_variance + learnt + self._tag.shared_std**2

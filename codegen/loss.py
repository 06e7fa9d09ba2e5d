"""Measure the loss: how much larger a device's prediction error is than the trained model's.

Suppose that the trained model is right, so that a reading lies about its mean with deviation σ. A
node whose mean is d away then has the expected squared error σ² + d², and

    loss = √(Σ(σ² + d²) / Σσ²) − 1

is how much larger its error is. docs/methods/export.md says which queries each family is asked.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, ndtr

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.scores import interval_coverage, rmse
from kriglet.trainer.core.text import percent
from kriglet.trainer.surfaces.intervals import Z95

WARNING_LOSS = 0.10  # above this, `export` warns
MAX_LOSS_PERCENT = 50.0  # above this, `verify` fails by default
NEGLIGIBLE = 1e-4  # A distance under this share of the target's deviation counts as none.


class Limits(NamedTuple):
    """Past either, `export` warns. cover: the change of coverage, as a fraction; 1 allows any."""

    loss: float = WARNING_LOSS
    cover: float = 1.0


class Predictions(NamedTuple):
    """Each is (queries, outputs), in the target's units, and NaN where there is no answer.

    std: of a new reading. low, high: its 95 % interval, if that is not mean ± 1.96 std.
    """

    mean: FloatArray
    std: FloatArray
    low: FloatArray | None = None
    high: FloatArray | None = None

    def interval(self) -> tuple[FloatArray, FloatArray]:
        """The ends of the 95 % interval."""
        if self.low is None or self.high is None:
            return self.mean - Z95 * self.std, self.mean + Z95 * self.std
        return self.low, self.high


@dataclass(frozen=True)
class Comparison:
    loss: float | None  # 0.03 is 3 %; None if nothing was compared
    compared: int  # the number of queries
    details: dict[str, float] = field(default_factory=dict)  # further figures, by their JSON keys

    def figures(self) -> dict[str, float]:
        """All but the loss, as JSON values."""
        return {"compared": self.compared, **self.details}

    def beyond(self, limits: Limits) -> str | None:
        """What is past those limits, for a message; or None."""
        if (self.loss or 0) > limits.loss:
            return self.excess_text()
        if abs(change := self.details.get("coverage_change", 0)) > limits.cover:
            return (
                f"the node's 95 % intervals cover {100 * abs(change):.1f} points "
                f"{'more' if change > 0 else 'less'} than the trained model's, at typical queries"
            )
        return None

    def excess_text(self) -> str:
        """A large loss, for a message."""
        if "distance" not in self.details:
            return f"the node departs from the trained model by {percent(self.loss or 0)}"
        return f"the node's error is {percent(self.loss or 0)} larger than the trained model's"


def loss_on_rows(rows: Comparison, typical: Comparison) -> float | None:
    """The loss on a user's rows, √(1 + max(excess, 0) / error²) − 1.

    With their true values, `error` is the trained model's RMSE, and `excess` the node's extra mean
    squared error less two standard errors. Otherwise they are σ and d², as above. `error` is at
    least σ at `typical` queries, since a model's error on its training rows is too small to match.
    """
    figures, least = rows.details, typical.details.get("trained_std", 0.0)
    if "trained_rmse" in figures:
        error = figures["trained_rmse"]
        excess = figures["device_rmse"] ** 2 - error**2 - 2 * figures.get("excess_mse_error", 0.0)
    elif "distance" in figures:
        error, excess = figures["trained_std"], figures["distance"] ** 2
    else:
        return None
    return float(np.sqrt(1 + max(excess, 0) / max(error, least, 1e-150) ** 2) - 1)


def compare(
    trained: Predictions,
    node: Predictions,
    spread: FloatArray | float,
    truth: FloatArray | None = None,
    weights: FloatArray | float = 1.0,
    are_counts: bool = False,
) -> Comparison:
    """The loss of the worst output. `spread` is each target's standard deviation.

    A query that the trained model answers and the node does not counts as a whole deviation of the
    target away. With `truth`, which is NaN where it is unknown, both real errors are given too.
    weights: a factor on each query's distance and deviation. are_counts: see `_count_coverage`.
    """
    asked = np.isfinite((trained.mean + trained.std).sum(axis=1))
    if not asked.any():
        return Comparison(None, 0)
    floor = NEGLIGIBLE * np.asarray(spread, float)
    distance = (weights * np.abs(node.mean - trained.mean))[asked]
    distance = np.where(np.isfinite(distance), distance, spread)
    distance[distance < floor] = 0
    variance = np.mean((weights * trained.std)[asked] ** 2, axis=0)
    variance = np.maximum(variance, np.maximum(floor**2, 1e-300))
    squares = np.mean(distance**2, axis=0)
    worst = int(np.argmax(squares / variance))
    details = {
        "distance": float(np.sqrt(squares[worst])),
        "trained_std": float(np.sqrt(variance[worst])),
        "coverage_change": _coverage_change(trained, node, asked, floor),
    }
    if are_counts:
        after, before = (_count_coverage(trained, *each.interval()) for each in (node, trained))
        details["coverage_change"] = float((after - before)[asked].mean())
    if truth is not None:
        details |= _real_errors(trained, node, truth)
    loss = float(np.sqrt(1 + squares[worst] / variance[worst]) - 1)
    return Comparison(loss, int(asked.sum()), details)


def _coverage_change(
    trained: Predictions, node: Predictions, asked: BoolArray, floor: FloatArray
) -> float:
    """How much more of the trained model's distribution the node's intervals hold than its own do:
    −0.02 is two points less. The distribution is taken as normal over its own interval."""
    low, high = (end[asked] for end in trained.interval())
    middle, std = (low + high) / 2, np.maximum((high - low) / (2 * Z95), 1e-300)
    ends = [end[asked] for end in node.interval()]
    lower, upper = (
        np.where(np.abs(end - exact) <= floor, z, (end - middle) / std)
        for end, exact, z in zip(ends, (low, high), (-Z95, Z95), strict=True)
    )
    return float(np.nan_to_num(ndtr(upper) - ndtr(lower)).mean() - 0.95)


def _count_coverage(trained: Predictions, low: FloatArray, high: FloatArray) -> FloatArray:
    """The chance of a count from `low` to `high`, for a negative binomial with the trained mean
    and deviation. A normal would be far out where most of the chance lies at 0."""
    mean = np.maximum(trained.mean, 1e-12)
    spread = np.maximum(trained.std**2 / mean - 1, 1e-6)  # overdispersion; 0 is a Poisson
    under, within = (  # P(count < k) is the incomplete beta function
        np.where(k < 1, 0, betainc(mean / spread, np.maximum(k, 1), 1 / (1 + spread)))
        for k in (np.ceil(low), np.floor(high) + 1)
    )
    return np.asarray(np.nan_to_num(within - under))


def _real_errors(trained: Predictions, node: Predictions, truth: FloatArray) -> dict[str, float]:
    """Both RMSEs and coverages, and the standard error of the difference of the two MSEs."""
    known = np.isfinite(truth + trained.mean + node.mean)
    if not known.any():
        return {}
    errors: dict[str, float] = {"rows": int(known.any(axis=1).sum())}
    for name, predictions in (("trained", trained), ("device", node)):
        low, high = predictions.interval()
        errors[f"{name}_rmse"] = rmse(truth[known], predictions.mean[known])
        errors[f"{name}_coverage"] = interval_coverage(truth[known], low[known], high[known])
    excess = ((node.mean - truth) ** 2 - (trained.mean - truth) ** 2)[known]
    errors["excess_mse_error"] = float(excess.std() / np.sqrt(len(excess)))
    return errors

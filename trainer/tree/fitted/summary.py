"""A fitted regressor's summary as JSON values, and the warnings about it. "Doubted" rows are
downweighted outliers, and "later" errors are estimated from held-out blocks of time."""

import logging
from typing import Any

import numpy as np

from kriglet.trainer.core import scores
from kriglet.trainer.core.aliases import FormerKey
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.text import counted
from kriglet.trainer.gp.kernels import JOINT, SHARED
from kriglet.trainer.tree.data.rows import FAR_INPUT, Rows
from kriglet.trainer.tree.data.space import ground_axes
from kriglet.trainer.tree.fitted.state import Fitted, Problem
from kriglet.trainer.tree.target.curve import MOST_ROWS, Curve

logger = logging.getLogger("kriglet.trainer.tree")

_NAMED_ROWS = 20  # outliers that a warning lists, to stay readable
_FORMER_KEYS = {"copies": "copies_left_out", "doubted": "outliers_left_out"}
# A model is no better than the mean if it has this share of its error, on enough rows to tell.
_NO_BETTER, _FEWEST_ROWS = 0.98, 20


def summary_of(fitted: Fitted, kind: str) -> dict[str, Any]:
    """The data, the kernel, and then how good the model is and which inputs matter."""
    problem, findings = fitted.problem, dict(fitted.findings)
    kernel, space, names = problem.kernel, problem.space, problem.inputs
    lengths = [length for axis, length in enumerate(kernel.lengths) if axis not in space.levels]
    categories = [names[axis] for axis in sorted(space.levels)]
    tied = {SHARED: None, **dict(enumerate(categories)), JOINT: " and ".join(categories)}
    transform, post = problem.transform, fitted.postprocess
    counts = {key: findings.pop(key) for key in _FORMER_KEYS if key in findings}
    optional = {
        "categories": {names[axis]: len(labels) for axis, labels in space.levels.items()},
        "periodic": {names[axis]: period for axis, period in space.periods.items()},
        "power": transform.power if 0 < transform.power < 1 else None,
        "scaled_by": None if transform.category is None else names[transform.category],
        "never_negative": fitted.back_transform.intervals is not None and not problem.log,
        "limits": _limits(fitted),
        "logarithms": [names[axis] for axis in space.logs],
        "trend": transform.trend and ("curve" if isinstance(transform.trend, Curve) else "linear"),
        "extrapolates": [names[i] for i in np.flatnonzero(post.extrapolates)] if post else None,
        "anisotropy": None if space.anisotropy is None else _anisotropy(problem),
    }
    structure: dict[str, Any] = {"size": int((sizes := fitted.experts.sizes).max())}
    if kind == "tree":
        structure = {"leaves": len(sizes), "points_per_leaf": round(float(sizes.mean()))}
    elif kind == "poe":
        structure = {"experts": len(sizes), **structure, "weights": fitted.committee}
    return {
        "inputs": list(names),
        "target": problem.target,
        "log": problem.log,
        "rows": findings.pop("rows", int(problem.data.counts.sum())),
        **{key: findings.pop(key) for key in list(findings) if key.endswith("left_out")},
        **counts,
        **{FormerKey(_FORMER_KEYS[key]): count for key, count in counts.items()},
        "locations": len(problem.data),
        **{key: value for key, value in optional.items() if value},
        **structure,
        "noise_std": problem.noise**0.5,
        "kernel": [
            {
                "shape": part.shape,
                **({"within": tied[tie]} if kernel.ties else {}),
                "std": part.variance**0.5,
                "lengths": [part.scale * length for length in lengths],
            }
            for tie in tied
            for part in kernel.parts_of(tie)
        ],
        **({"later": _later(fitted)} if fitted.backtest else {}),
        **findings,
    }


def counts_of(rows: Rows) -> dict[str, Any]:
    """How many rows there are, and how many of them are copies or outliers, if any."""
    copies = len(rows) - round((1 / rows.copies).sum())
    counts = {"rows": len(rows), "copies": copies, "doubted": len(rows) - len(rows.inliers)}
    return {key: count for key, count in counts.items() if count}


def remark_on(fitted: Fitted, rows: Rows, expected: FloatArray, index: Any) -> None:
    """Log what the user should know of the fit: copies, outliers, limits and a poor error.

    expected: (n,) each row's leave-one-out mean. index: a data frame's, which names the rows.
    """
    target = fitted.problem.target
    if copies := fitted.findings.get("copies"):
        logger.info(
            "%s another exactly, in inputs and target. Equal rows count as one reading here, or "
            "they would hide the noise.",
            "1 row repeats" if copies == 1 else f"{copies:,} rows repeat",
        )
    if len(doubted := np.flatnonzero(rows.weights < 1)):
        labels, unit = (index, index.name or "row") if hasattr(index, "name") else (None, "row")
        named = [
            f"{unit} {rows.index[row] if labels is None else labels[rows.index[row]]} has "
            + (
                "an input far beyond the others"
                if rows.weights[row] == FAR_INPUT
                else f"{rows.targets[row]:.6g} for about {float(f'{expected[row]:.3g}'):g}"
            )
            for row in doubted[np.argsort(rows.index[doubted])][:_NAMED_ROWS]
        ]
        logger.warning(
            '%s far out of line with the rest, in "%s" or an input: %s%s. Doubted rows count for '
            "little, and the interval is wider near them. If they are real, pass --keep-outliers.",
            counted(len(doubted), "row") + (" is" if len(doubted) == 1 else " are"),
            *(target, "; ".join(named), "; …" * (len(doubted) > _NAMED_ROWS)),
        )
    if limits := _limits(fitted):
        logger.info(
            '"%s" piles up at %s, so no answer passes that. Pass --keep-outliers if it can.',
            *(target, " and ".join(f"{limit:g}" for limit in limits.values())),
        )
    if fitted.findings.get("noise_is_guessed"):
        logger.warning(
            "%s cannot measure the noise, so the interval is only a guess. Repeat some readings, "
            "or state it with --noise-std.",
            counted(len(rows), "row"),
        )
    elif isinstance(fitted.problem.transform.trend, Curve) and len(rows) <= MOST_ROWS:
        logger.warning(
            "%s cannot measure the noise well, so the interval is rough.", counted(len(rows), "row")
        )
    if fitted.backtest is not None:
        _remark_on_later(_later(fitted))
    errors = fitted.findings.get("leave_one_out", {})
    spread = fitted.problem.spread if len(doubted) else errors.get("mean_rmse")
    is_tested = errors.get("rows", 0) >= _FEWEST_ROWS
    if is_tested and errors.get("rmse_undoubted", errors["rmse"]) > _NO_BETTER * spread > 0:
        logger.warning(
            "the model predicts no better than the target's mean: these inputs say next to nothing "
            "about it."
        )


def _later(fitted: Fitted) -> dict[str, Any]:
    """The errors to expect later, from the backtest: of the model, a line and the raw sensor."""
    backtest, problem = fitted.backtest, fitted.problem
    assert backtest is not None
    truth, factor = backtest.targets, backtest.drift_factor
    inliers = scores.without_outliers(truth, backtest.mean, backtest.weights == 1)
    raw = backtest.raw_axis(problem.space.plain_axes(backtest.points))
    return {
        "rows": len(truth),
        "rmse": factor * scores.rmse(truth, backtest.mean),
        **{key: factor * error for key, error in inliers.items()},
        "coverage": scores.interval_coverage(truth, backtest.low, backtest.high),
        "linear_rmse": factor * scores.rmse(truth, backtest.linear),
        "raw_input": None if raw is None else problem.inputs[raw],
        "raw_rmse": None if raw is None else scores.rmse(truth, backtest.points[:, raw]),
    }


def _remark_on_later(errors: dict[str, Any]) -> None:
    others = {"a straight line": "linear_rmse", f'the raw "{errors["raw_input"]}"': "raw_rmse"}
    beaten = [name for name, key in others.items() if (errors[key] or np.inf) <= errors["rmse"]]
    if beaten:
        logger.warning(
            "on held-out blocks of time, the model does not beat %s. It adds an interval, but no "
            "accuracy. A longer log, or another input such as the temperature, may change that.",
            " or ".join(beaten),
        )


def _limits(fitted: Fitted) -> dict[str, float]:
    ends = () if fitted.postprocess is None else fitted.postprocess.limits.tolist()
    return {key: end for key, end in zip(("low", "high"), ends, strict=False) if np.isfinite(end)}


def _anisotropy(problem: Problem) -> dict[str, float]:
    """The direction in which the target varies least, and how much further it reaches that way.

    It is in degrees from north toward east for a position, and else from the first input toward
    the second.
    """
    space = problem.space
    assert space.anisotropy is not None
    matrix = space.anisotropy / space.expand(problem.kernel.lengths)[space.plane, None]
    if space.position is not None:
        middle = np.median(space.flatten(problem.data.points)[0][:, space.position], axis=0)
        matrix = matrix @ ground_axes(*middle)[:2].T
    _, rates, directions = np.linalg.svd(matrix)
    angle = np.degrees(np.arctan2(directions[1, 1], directions[1, 0])) % 180
    return {"degrees": round(float(angle), 1), "ratio": float(rates[0] / rates[1])}

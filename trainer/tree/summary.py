"""What a user is told of a fitted regressor."""

import logging
from typing import Any

import numpy as np

from kriglet.trainer.gp.kernels import JOINT, SHARED
from kriglet.trainer.tree.fitted import Fitted, Problem
from kriglet.trainer.tree.space import ground_axes
from kriglet.trainer.tree.training import Wild

logger = logging.getLogger(__package__)

_NAMED_ROWS = 20
_FEWEST_ROWS = 20  # for a warning about the error


def summary_of(fitted: Fitted, structure: dict[str, Any]) -> dict[str, Any]:
    """As JSON values. It ends with how good the model is, and which inputs matter."""
    problem, findings = fitted.problem, dict(fitted.findings)
    kernel, space, names = problem.kernel, problem.space, problem.inputs
    lengths = [length for axis, length in enumerate(kernel.lengths) if axis not in space.levels]
    categories = [names[axis] for axis in sorted(space.levels)]
    tied = {SHARED: None, **dict(enumerate(categories)), JOINT: " and ".join(categories)}
    transform = problem.transform
    optional = {
        "categories": {names[axis]: len(labels) for axis, labels in space.levels.items()},
        "periodic": {names[axis]: period for axis, period in space.periods.items()},
        "power": transform.power if 0 < transform.power < 1 else None,
        "scaled_by": None if transform.category is None else names[transform.category],
        "never_negative": fitted.learnt is not None and not problem.log,
        "anisotropy": None if space.turn is None else _anisotropy(problem),
    }
    return {
        "inputs": list(names),
        "target": problem.target,
        "log": problem.log,
        "rows": int(problem.data.counts.sum()),
        **{key: findings.pop(key) for key in list(findings) if key.endswith("left_out")},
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
        **findings,
    }


def remark_on(fitted: Fitted, wild: list[Wild], index: Any) -> None:
    """Say what was left out, by the labels of a frame's `index`, and what there is to doubt."""
    if copies := fitted.findings.get("copies_left_out"):
        logger.warning(
            "left out %s that %s another, in inputs and target: copies would hide the noise.",
            *(("1 row", "repeats") if copies == 1 else (f"{copies:,} rows", "repeat")),
        )
    if wild:
        labels, unit = (index, index.name or "row") if hasattr(index, "name") else (None, "row")
        named = [
            f"{unit} {row.row if labels is None else labels[row.row]} has {row.target:.6g} for "
            f"about {float(f'{row.expected:.3g}'):g}"
            for row in wild[:_NAMED_ROWS]
        ]
        logger.warning(
            'left out %s whose "%s" is far out of line with its neighbours: %s%s. If they are '
            "real, pass --keep-outliers.",
            "1 row" if len(wild) == 1 else f"{len(wild):,} rows",
            *(fitted.problem.target, "; ".join(named), "; …" * (len(wild) > _NAMED_ROWS)),
        )
    errors = fitted.findings.get("leave_one_out")
    if (
        errors
        and errors["rows"] >= _FEWEST_ROWS
        and errors["rmse"] > 0.98 * errors["mean_rmse"] > 0
    ):
        logger.warning(
            "the model predicts no better than the target's mean: these inputs say next to nothing "
            "about it."
        )


def _anisotropy(problem: Problem) -> dict[str, float]:
    """The direction in which the target varies least, and how much further it reaches that way.

    It is in degrees from north toward east for a position, and else from the first input toward
    the second.
    """
    space = problem.space
    assert space.turn is not None
    matrix = space.turn / space.expand(problem.kernel.lengths)[space.plane, None]
    if space.position is not None:
        middle = np.median(space.flatten(problem.data.points)[0][:, space.position], axis=0)
        matrix = matrix @ ground_axes(*middle)[:2].T
    _, rates, directions = np.linalg.svd(matrix)
    angle = np.degrees(np.arctan2(directions[1, 1], directions[1, 0])) % 180
    return {"degrees": round(float(angle), 1), "ratio": float(rates[0] / rates[1])}

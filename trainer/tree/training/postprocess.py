"""Fit a regressor's `Postprocess`: extrapolation, wider intervals near outliers, and limits."""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.surfaces.surface import MARGIN
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space, with_logarithms
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.training.extrapolation import limits_of, rates_beyond

# Past this many outliers, faults are plainly common, and only the grossest widen an interval.
MOST_DOUBTED = 32
# Two inputs with no telling names may be a map. They are not, if a plane explains this share of
# what the model does. The maps of the scoreboard have at most a third.
_PLANAR = 0.6


def postprocess_of(
    fitted: Fitted, every: Rows, expected: FloatArray, extrapolates: bool, robust: bool, jobs: int
) -> Postprocess | None:
    """The postprocess of a fit, or None if no prediction needs one.

    every: the weighted training rows. expected: (n,) their leave-one-out means.
    extrapolates: False if the user gave the kernel, which is then used as it stands.
    robust: False for --keep-outliers.
    """
    rows, space, inputs = every.inliers, fitted.problem.space, fitted.problem.space.inputs
    axes = space.plain_axes(rows.points) if extrapolates and np.ptp(rows.targets) else []
    box, rates = np.outer([-np.inf, np.inf], np.ones(inputs)), np.zeros((inputs, 2, 3))
    if axes and not _may_be_a_map(fitted, rows, axes):
        ends = np.quantile(rows.points, [0, 1], axis=0)
        box[:, axes] = (ends + MARGIN * np.outer([-1, 1], ends[1] - ends[0]))[:, axes]
        low, high = with_logarithms(ends, space.logs)
        for axis, offset in space.logs.items():  # The margin stays where there is a logarithm.
            box[0, axis] = np.exp(low[axis] - MARGIN * (high[axis] - low[axis])) - offset
        rates = rates_beyond(rows.points, axes, fitted, jobs)
    limits = limits_of(rows, axes) if extrapolates and robust else np.array([-np.inf, np.inf])
    if fitted.back_transform.intervals and limits[0] <= 0:  # Its intervals keep to that already.
        limits[0] = -np.inf
    found = Postprocess(box, rates, *_doubted_boxes(space, every, expected), limits)
    return found if found.is_needed else None


def _may_be_a_map(fitted: Fitted, rows: Rows, axes: list[int]) -> bool:
    """Whether two inputs look like a map's axes, along which a trend should not continue.

    Beside a simulated map, extrapolating gives more error, and intervals 3 to 6 times as wide.
    """
    space, errors = fitted.problem.space, fitted.findings.get("leave_one_out")
    is_pair = len(axes) == 2 == space.inputs - len(space.levels)
    if not (is_pair and errors) or space.logs or fitted.problem.transform.trend or fitted.backtest:
        return False
    design = np.c_[np.ones(len(rows)), (rows.points - rows.points[0])[:, axes]]
    left = rows.targets - design @ np.linalg.lstsq(design, rows.targets, rcond=None)[0]
    error = errors.get("rmse_undoubted", errors["rmse"])
    explained = max(rows.targets.var() - error**2, 0.1 * rows.targets.var())
    return bool(rows.targets.var() - left.var() < _PLANAR * explained)


def _doubted_boxes(space: Space, rows: Rows, expected: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A box about each outlier, and the deviation at which an interval there holds it.

    A box reaches halfway to the nearest inlier, in standardised inputs. An outlier with inliers at
    its own location gets none.
    """
    errors = np.abs(rows.targets - expected) * (rows.weights < 1)
    chosen = np.argsort(-errors, kind="stable")[: min(np.count_nonzero(errors), MOST_DOUBTED)]
    if not len(chosen):
        return np.empty((0, 2, space.inputs)), np.empty(0)
    points = space.flatten(rows.points)[0]
    units = np.where(np.isin(range(space.inputs), list(space.levels)), 0, points.std(axis=0))
    scaled = (points - points[0]) / np.where(units > 0, units, 1e-9)
    gaps = scipy.spatial.KDTree(scaled[rows.weights == 1]).query(scaled[chosen], p=np.inf)[0]
    reach = np.minimum(gaps[:, None] / 2 * units, np.ptp(points, axis=0))
    boxes = np.stack([points[chosen] - reach, points[chosen] + reach], axis=1)
    return boxes[gaps > 0], errors[chosen][gaps > 0] / 1.9  # under 1.96, so just inside

"""Fit a regressor's `Postprocess`: extrapolation, wider intervals near outliers, and limits."""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.surfaces.surface import MARGIN, Surface
from kriglet.trainer.tree.data.space import with_logarithms
from kriglet.trainer.tree.training.extrapolation import Predictor, limits_of, rates_beyond
from kriglet.trainer.tree.training.steps import Trained

# Past this many doubted rows, faults are plainly common, and only the grossest widen an interval.
MOST_DOUBTED = 32
# Two numbers with no telling names may be a map. They are not, if a plane explains this share of
# what the model does. The maps of the scoreboard have at most a third.
_PLANAR = 0.6


def postprocess_of(
    trained: Trained, surface: Surface, predict: Predictor, adapts: bool, doubts: bool
) -> Postprocess | None:
    """None if no prediction needs one.

    adapts: whether the kernel was fitted; one that the user gave is used as it stands.
    doubts: False for --keep-outliers.
    """
    fitted, rows, inputs = trained.fitted, trained.rows.inliers, len(surface.inputs)
    space = fitted.problem.space
    axes = space.plain_axes(rows.points) if adapts and np.ptp(rows.targets) else []
    box, rates = np.outer([-np.inf, np.inf], np.ones(inputs)), np.zeros((inputs, 2, 3))
    if axes and not _may_be_a_map(trained, axes):
        ends = np.quantile(rows.points, [0, 1], axis=0)
        box[:, axes] = (ends + MARGIN * np.outer([-1, 1], ends[1] - ends[0]))[:, axes]
        low, high = with_logarithms(ends, space.logs)
        for axis, offset in space.logs.items():  # The margin stays where there is a logarithm.
            box[0, axis] = np.exp(low[axis] - MARGIN * (high[axis] - low[axis])) - offset
        rates = rates_beyond(rows.points, axes, predict)
    limits = limits_of(rows, axes) if adapts and doubts else np.array([-np.inf, np.inf])
    if surface.intervals is not None and limits[0] <= 0:  # whose intervals keep to that already
        limits[0] = -np.inf
    found = Postprocess(box, rates, *_doubted_boxes(trained, surface), limits)
    return found if found.is_needed else None


def _may_be_a_map(trained: Trained, axes: list[int]) -> bool:
    """Whether two inputs look like a map's axes, along which a trend should not continue."""
    fitted = trained.fitted
    problem, errors = fitted.problem, fitted.findings.get("leave_one_out")
    is_pair = len(axes) == 2 == problem.space.inputs - len(problem.space.levels)
    if (
        not is_pair
        or problem.space.logs
        or problem.transform.trend
        or fitted.backtest
        or not errors
    ):
        return False
    rows = trained.rows.inliers
    design = np.c_[np.ones(len(rows)), (rows.points - rows.points[0])[:, axes]]
    left = rows.targets - design @ np.linalg.lstsq(design, rows.targets, rcond=None)[0]
    error = errors.get("rmse_undoubted", errors["rmse"])
    explained = max(rows.targets.var() - error**2, 0.1 * rows.targets.var())
    return bool(rows.targets.var() - left.var() < _PLANAR * explained)


def _doubted_boxes(trained: Trained, surface: Surface) -> tuple[FloatArray, FloatArray]:
    """A box about each outlier, and the deviation at which an interval there holds it.

    A box reaches halfway to the nearest inlier, in standardised inputs. An outlier with inliers at
    its own location gets none.
    """
    rows, space = trained.rows, trained.fitted.problem.space
    errors = np.abs(rows.targets - trained.expected) * (rows.weights < 1)
    chosen = np.argsort(-errors, kind="stable")[: min(np.count_nonzero(errors), MOST_DOUBTED)]
    if not len(chosen):
        return np.empty((0, 2, space.inputs)), np.empty(0)
    points = space.flatten(rows.points)[0]
    units = np.where(np.isin(range(space.inputs), surface.numeric), points.std(axis=0), 0)
    scaled = (points - points[0]) / np.where(units > 0, units, 1e-9)
    gaps = scipy.spatial.KDTree(scaled[rows.weights == 1]).query(scaled[chosen], p=np.inf)[0]
    reach = np.minimum(gaps[:, None] / 2 * units, np.ptp(points, axis=0))
    boxes = np.stack([points[chosen] - reach, points[chosen] + reach], axis=1)
    return boxes[gaps > 0], errors[chosen][gaps > 0] / 1.9

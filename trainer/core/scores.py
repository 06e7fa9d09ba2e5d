"""Scores of predictions. Each takes the truth first, and arrays of one shape."""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray


def rmse(truth: FloatArray, mean: FloatArray) -> float:
    """√(mean of (truth − mean)²)."""
    return float(np.sqrt(np.mean((truth - mean) ** 2)))


def smse(truth: FloatArray, mean: FloatArray) -> float:
    """Mean squared error / var(truth): 1 for predicting the mean, NaN if the truth is constant."""
    variance = float(np.var(truth - np.ravel(truth)[0]))  # exactly 0 for a constant
    return rmse(truth, mean) ** 2 / variance if variance > 0 else np.nan


def log_density(truth: FloatArray, mean: FloatArray, std: FloatArray) -> float:
    """The mean of log N(truth | mean, std²). Higher is better."""
    z = (truth - mean) / std
    return float(np.mean(-0.5 * z**2 - np.log(std)) - 0.5 * np.log(2 * np.pi))


def coverage(truth: FloatArray, mean: FloatArray, std: FloatArray, level: float = 0.95) -> float:
    """The share of the truth inside the central normal intervals of probability `level`."""
    return float(np.mean(np.abs(truth - mean) <= scipy.special.ndtri(0.5 + level / 2) * std))


def interval_coverage(truth: FloatArray, low: FloatArray, high: FloatArray) -> float:
    """The share of the truth from `low` to `high`."""
    return float(np.mean((low <= truth) & (truth <= high)))


def without_outliers(truth: FloatArray, mean: FloatArray, inliers: BoolArray) -> dict[str, float]:
    """{"rmse_undoubted": the RMSE of the `inliers`}; empty if all rows are inliers, or none."""
    is_mixed = inliers.any() and not inliers.all()
    return {"rmse_undoubted": rmse(truth[inliers], mean[inliers])} if is_mixed else {}

"""Student-t errors: how every kind of model downweights an outlier without deleting it.

An error e of dimension d is N(0, Σ / w), with w ~ Gamma(ν/2, ν/2). Its marginal is Student-t with
ν degrees of freedom, and EM fits any Gaussian model to it by giving each row the covariance
Σ / E[w | e] (Lange, Little and Taylor 1989, "Robust statistical modeling using the t
distribution"). Below, `squares` is z² = eᵀ Σ⁻¹ e, of any shape, and `freedom` is ν. An infinite ν
is the Gaussian, which gives every row full weight.
"""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from kriglet.trainer.core.arrays import BoolArray, FloatArray

FREEDOM = 4.0  # Lange, Little and Taylor's choice for when ν is not estimated
# The values of ν that `outliers` tells apart. Real errors are seldom lighter in the tail than the
# first, and a small table could not show it. Below the last they would have no variance.
_FREEDOMS = np.geomspace(6, 2, 12)
_FEWEST_ERRORS = 12  # in a sample, for the two quantiles that are fitted to differ
_FALSE_SUSPECTS = 0.01  # the expected number of suspects in a table with no outliers
SIGNIFICANCE = 0.05  # the conventional level, for a test of the suspects


def weight(squares: ArrayLike, freedom: float = FREEDOM, dimension: int = 1) -> FloatArray:
    """E[w | e] = (ν + d) / (ν + z²): what a row's precision is multiplied by."""
    z2 = np.asarray(squares, dtype=float)
    return (1 + dimension / freedom) / (1 + z2 / freedom)


def tail(squares: ArrayLike, freedom: float = FREEDOM) -> FloatArray:
    """P(Z² > z²) = (1 + z²/ν)^(−ν/2), for an error in a plane and a finite ν."""
    return (1 + np.asarray(squares, dtype=float) / freedom) ** (-freedom / 2)


def outliers(
    squares: FloatArray, sample: FloatArray, dimension: int = 1
) -> tuple[BoolArray, BoolArray]:
    """Two (n,) masks: the suspects among some errors, and those of them that are outliers.

    Z² / s² ~ F(d, ν) is fitted to two quantiles of `sample`, the squares that show what is usual.
    The upper one leaves out a twentieth of them, and at least two, so that so many faults cannot
    move it. With S(z²) = P(Z² > z²):

    - A suspect has n S(z²) < 0.01 under the lightest tail, which is Chauvenet's criterion.
    - The k largest are outliers if the gap below them is too wide for the fitted tail. Such a gap
      has the chance (S(z²ₖ) / S(z²ₖ₊₁))ᵏ, and is tested at 5 % / k². So a long tail that runs
      through the data is no fault.
    """
    if (count := len(sample)) < _FEWEST_ERRORS:
        return np.zeros(len(squares), bool), np.zeros(len(squares), bool)
    ranks = np.array([count * 2 // 3, count - 1 - max(2, count // 20)])
    lower, upper = np.sort(sample)[ranks] + 1e-300
    shares = np.append((ranks + 0.5) / count, 1 - _FALSE_SUSPECTS / len(squares))
    quantiles = scipy.special.fdtri(dimension, _FREEDOMS, shares[:, None])
    suspects = squares > upper * quantiles[2, 0] / quantiles[1, 0]
    best = np.abs(quantiles[0] / quantiles[1] - lower / upper).argmin()
    k = np.arange(suspects.sum()) + 1
    largest = np.sort(squares)[::-1][: len(k) + 1]
    tails = scipy.special.fdtrc(dimension, _FREEDOMS[best], largest / upper * quantiles[1, best])
    is_gap = tails[:-1] <= tails[1:] * (SIGNIFICANCE / k**2) ** (1 / k)
    return suspects, squares >= largest[:-1][is_gap].min(initial=np.inf)

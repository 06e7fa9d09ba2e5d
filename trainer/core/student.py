"""Student-t errors: how every family doubts a surprising row without deleting it.

An error e of dimension d is N(0, Σ / w), with w ~ Gamma(ν/2, ν/2). Its marginal is Student-t with
ν degrees of freedom, and EM fits any Gaussian model to it by giving each row the covariance
Σ / E[w | e] (Lange, Little and Taylor 1989, "Robust statistical modeling using the t
distribution"). Below, `squares` is z² = eᵀ Σ⁻¹ e, of any shape, and `freedom` is ν. An infinite ν
is the Gaussian, which believes every row.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from kriglet.trainer.core.arrays import FloatArray

FREEDOM = 4.0  # Lange, Little and Taylor's choice for when ν is not estimated


def weight(squares: ArrayLike, freedom: float = FREEDOM, dimension: int = 1) -> FloatArray:
    """E[w | e] = (ν + d) / (ν + z²): what a row's precision is multiplied by."""
    z2 = np.asarray(squares, dtype=float)
    return (1 + dimension / freedom) / (1 + z2 / freedom)


def log_density(squares: ArrayLike, freedom: float = FREEDOM, dimension: int = 1) -> FloatArray:
    """log p(e) + ½ log |Σ|, which is

    log Γ((ν + d)/2) − log Γ(ν/2) − (d/2) log νπ − ((ν + d)/2) log(1 + z²/ν).
    """
    z2 = np.asarray(squares, dtype=float)
    if math.isinf(freedom):
        return -0.5 * (dimension * math.log(2 * math.pi) + z2)
    power = (freedom + dimension) / 2
    constant = (
        math.lgamma(power) - math.lgamma(freedom / 2) - dimension / 2 * math.log(freedom * math.pi)
    )
    return constant - power * np.log1p(z2 / freedom)


def tail(squares: ArrayLike, freedom: float = FREEDOM) -> FloatArray:
    """P(Z² > z²) = (1 + z²/ν)^(−ν/2), for an error in a plane and a finite ν."""
    return (1 + np.asarray(squares, dtype=float) / freedom) ** (-freedom / 2)

"""Choose the sensors from which a Kalman filter estimates one place, and run it in floats.

The model is a GP that is separable in space and time (the "field"). The filter's state is a few
AR(1) factors, and its "links" are the place and the chosen sensors, with their loadings on those.
"""

import numpy as np
import scipy

from kriglet.codegen.filter.core import MAX_SIZE
from kriglet.codegen.network.reduced import Links, factorise, informative
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.spacetime.kernel import SeparableKernel
from kriglet.trainer.spacetime.partition import around
from kriglet.trainer.statespace import System

_CANDIDATES = 64  # the nearest sensors, among which the most informative are chosen
_SIZES = (MAX_SIZE, 12, 16, 24)  # the numbers of links to try
_TRIAL_STEPS, _TRIAL_HOLES = 2000, 0.15  # the simulation's length, and its share of missing values


def choose_links(
    kernel: SeparableKernel, points: FloatArray, own: int, sensors: int, most: int, factors: int
) -> Links:
    """The filter for points[own], among the first `sensors` points; at most `most` links.

    Up to `factors` links are exact. With more, what the factors leave out is taken for noise, which
    pays only in some fields; so each size is tried on readings drawn from the kernel.
    """
    near = np.flatnonzero(~np.isnan(points[:sensors, 0]) & ~np.isnan(points[own, 0]))
    near = np.r_[own, near[near != own]]
    if len(near) > 1:
        near = near[around(points[near], np.array([0]), _CANDIDATES)]
    noise = np.full(len(near), kernel.noise)
    near = near[informative(kernel.among(points[near]), noise)[:most]]
    among, rng = kernel.among(points[near]), np.random.default_rng(0)
    rho = np.exp(-kernel.decay)
    shocks = rng.standard_normal((_TRIAL_STEPS, len(near))) @ np.linalg.cholesky(among).T
    shocks[1:] *= np.sqrt(1 - rho**2)
    drawn = scipy.signal.lfilter([1], [1, -rho], shocks, axis=0)
    drawn += np.sqrt(kernel.noise) * rng.standard_normal(drawn.shape)
    seen = np.where(rng.random(drawn.shape) < _TRIAL_HOLES, np.nan, drawn)
    seen[:, 0] = np.nan

    def loss(links: Links) -> float:  # the normal deviance of its estimates of the place
        count = len(links.sensors)
        given = seen[:, :count], noise[:count], kernel.decay, np.arange(_TRIAL_STEPS)
        mean, variance = filter_field(links, *given)
        variance += kernel.noise
        return float(np.mean((drawn[:, 0] - mean) ** 2 / variance + np.log(variance)))

    sizes = sorted({min(size, len(near)) for size in _SIZES})
    return min((factorise(near[:n], among[:n, :n], noise[:n], factors) for n in sizes), key=loss)


def filter_field(
    links: Links, residuals: FloatArray, noise: FloatArray, decay: float, latest: IntArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and variance of the field at the first link, from the rows up to each `latest`."""
    eye, step, loading = np.eye(links.loadings.shape[1]), np.exp(-decay), links.loadings[0]
    dynamics = (np.zeros(len(eye)), eye, step * eye, (1 - step**2) * eye)
    states = System(*dynamics, links.loadings, noise + links.unexplained).filter(residuals)
    fade = np.exp(-decay * (np.arange(len(latest)) - latest)) * (latest >= 0)
    explained = loading @ loading - loading @ states.covariance @ loading
    prior = loading @ loading + links.unexplained[0]
    return fade * (states.mean @ loading)[latest], prior - fade**2 * explained[latest]

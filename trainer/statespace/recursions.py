"""The Kalman filter and smoother's compiled loops, behind `System`.

Observations are taken one at a time, and the smoother is the backward recursion in r and N
(Durbin and Koopman, Time Series Analysis by State Space Methods). So no matrix is inverted.
x and P are a state's mean and covariance, T the transition, Q its noise, z a row of the loading.
An array with one entry along its first axis serves every time.
"""

import math

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.jit import compiled

_LOG_2PI = math.log(2 * math.pi)


@compiled()
def _sandwich(outer: FloatArray, inner: FloatArray, half: FloatArray, out: FloatArray) -> None:
    """out = outer inner outerᵀ and half = outer inner, for a symmetric `inner` that may be out."""
    d = len(outer)
    for i in range(d):
        for j in range(d):
            half[i, j] = 0.0
        for k in range(d):
            if outer[i, k] != 0.0:
                for j in range(d):
                    half[i, j] += outer[i, k] * inner[k, j]
    for i in range(d):
        for j in range(i + 1):
            out[i, j] = 0.0
        for k in range(d):
            if outer[i, k] != 0.0:
                for j in range(i + 1):
                    out[i, j] += outer[i, k] * half[j, k]
        for j in range(i):
            out[j, i] = out[i, j]


@compiled()
def forward(
    keep: bool,
    mean: FloatArray,
    covariance: FloatArray,
    transition: FloatArray,
    noise: FloatArray,
    loading: FloatArray,
    variance: FloatArray,
    y: FloatArray,
) -> tuple[float, FloatArray, FloatArray, FloatArray, FloatArray]:
    """The filter: v = y − z·x, F = zᵀPz + variance, K = Pz / F; x += Kv and P −= F KKᵀ.

    Returns log p(y) and, if `keep`: the filtered means (n, d) and covariances (n, d, d), the gains
    K (n, p, d), and the innovations as (v / F, 1 / F), (n, p, 2), which are 0 where y is missing.
    """
    n, p, d = y.shape[0], y.shape[1], len(mean)
    kept = n if keep else 0
    means, covariances = np.zeros((kept, d)), np.zeros((kept, d, d))
    gains, innovations = np.zeros((kept, p, d)), np.zeros((kept, p, 2))
    x, P, half, work = mean.copy(), covariance.copy(), np.zeros((d, d)), np.zeros(d)
    total = 0.0
    for t in range(n):
        if t:
            step, noise_at = min(t, len(transition)) - 1, min(t, len(noise)) - 1
            _sandwich(transition[step], P, half, P)
            for i in range(d):
                work[i] = 0.0
                for j in range(d):
                    work[i] += transition[step, i, j] * x[j]
                    P[i, j] += noise[noise_at, i, j]
            for i in range(d):
                x[i] = work[i]
        loading_at = min(t, len(loading) - 1)
        for k in range(p):
            if math.isnan(y[t, k]):
                continue
            v, F = y[t, k], variance[min(t, len(variance) - 1), k]
            for i in range(d):
                work[i] = 0.0
                for j in range(d):
                    work[i] += P[i, j] * loading[loading_at, k, j]
                v -= loading[loading_at, k, i] * x[i]
                F += loading[loading_at, k, i] * work[i]
            if F <= 0.0:  # Known exactly already.
                continue
            precision = 1.0 / F
            total -= 0.5 * (_LOG_2PI + math.log(F) + v * v * precision)
            for i in range(d):
                x[i] += work[i] * v * precision
                for j in range(d):
                    P[i, j] -= work[i] * work[j] * precision
            if keep:
                innovations[t, k, 0], innovations[t, k, 1] = v * precision, precision
                for i in range(d):
                    gains[t, k, i] = work[i] * precision
        if keep:
            for i in range(d):
                means[t, i] = x[i]
                for j in range(d):
                    covariances[t, i, j] = P[i, j]
    return total, means, covariances, gains, innovations


@compiled()
def backward(
    lagged: bool,
    means: FloatArray,
    covariances: FloatArray,
    gains: FloatArray,
    innovations: FloatArray,
    transition: FloatArray,
    noise: FloatArray,
    loading: FloatArray,
) -> FloatArray:
    """Turns filtered moments x, P into smoothed ones in place: x + P r and P − P N P.

    If `lagged`, returns Cov(x[t], x[t + 1]) = P Tᵀ (I − N[t + 1] (T P Tᵀ + Q)).
    """
    n, _, d = gains.shape
    lags = np.zeros((n - 1 if lagged else 0, d, d))
    r, N, work = np.zeros(d), np.zeros((d, d)), np.zeros(d)
    half, full, transposed = np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d))
    for t in range(n - 1, -1, -1):
        if t < n - 1:
            step, noise_at = min(t, len(transition) - 1), min(t, len(noise) - 1)
            if lagged:
                _sandwich(transition[step], covariances[t], half, full)
                for i in range(d):
                    for j in range(d):
                        lags[t, i, j] = half[j, i]
                    for k in range(d):
                        entry = 0.0
                        for j in range(d):
                            entry += half[j, i] * N[j, k]
                        for j in range(d):
                            lags[t, i, j] -= entry * (full[k, j] + noise[noise_at, k, j])
            _step_back(transition[step], r, N, work, half, transposed)
            _sandwich(covariances[t], N, half, full)
            for i in range(d):
                for j in range(d):
                    means[t, i] += covariances[t, i, j] * r[j]
                    covariances[t, i, j] -= full[i, j]
        _observe_back(gains[t], innovations[t], loading[min(t, len(loading) - 1)], r, N, work)
    return lags


@compiled()
def scores(
    gains: FloatArray, innovations: FloatArray, transition: FloatArray, loading: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The disturbance smoother: r and N for each step's noise. `innovations` become the same for
    each observation's noise.
    """
    n, _, d = gains.shape
    step_r, step_n = np.zeros((n - 1, d)), np.zeros((n - 1, d, d))
    r, N, work = np.zeros(d), np.zeros((d, d)), np.zeros(d)
    half, transposed = np.zeros((d, d)), np.zeros((d, d))
    for t in range(n - 1, -1, -1):
        if t < n - 1:
            for i in range(d):
                step_r[t, i] = r[i]
                for j in range(d):
                    step_n[t, i, j] = N[i, j]
            _step_back(transition[min(t, len(transition) - 1)], r, N, work, half, transposed)
        _observe_back(gains[t], innovations[t], loading[min(t, len(loading) - 1)], r, N, work)
    return step_r, step_n


@compiled()
def _step_back(
    transition: FloatArray,
    r: FloatArray,
    N: FloatArray,
    work: FloatArray,
    half: FloatArray,
    transposed: FloatArray,
) -> None:
    """r = Tᵀ r and N = Tᵀ N T."""
    d = len(r)
    for i in range(d):
        work[i] = 0.0
        for j in range(d):
            transposed[i, j] = transition[j, i]
            work[i] += transposed[i, j] * r[j]
    for i in range(d):
        r[i] = work[i]
    _sandwich(transposed, N, half, N)


@compiled()
def _observe_back(
    gains: FloatArray,
    innovations: FloatArray,
    loading: FloatArray,
    r: FloatArray,
    N: FloatArray,
    work: FloatArray,
) -> None:
    """Take r and N back through one time's observations: r += zu and N = zzᵀ / F + LᵀNL, with
    L = I − Kzᵀ. Each innovation becomes the smoothed (u, D) = (v / F − K·r, 1 / F + KᵀNK).
    """
    p, d = gains.shape
    for k in range(p - 1, -1, -1):
        u, weight = innovations[k, 0], innovations[k, 1]
        if weight == 0.0:
            continue
        for i in range(d):
            work[i] = 0.0
            for j in range(d):
                work[i] += N[i, j] * gains[k, j]
            u -= gains[k, i] * r[i]
            weight += gains[k, i] * work[i]
        innovations[k, 0], innovations[k, 1] = u, weight
        for i in range(d):
            z = loading[k, i]
            r[i] += z * u
            for j in range(d):
                N[i, j] += (z * weight - work[i]) * loading[k, j] - z * work[j]

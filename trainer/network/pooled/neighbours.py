"""Chooses each sensor's neighbours: those that move with it, and those that move before it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled.layout import LAST, QUICK
from kriglet.trainer.network.pooled.replay import MEANS_AT, Neighbours, Trace

MAX_NEIGHBOURS = 7  # With these, one served sensor's state fits in an ESP8266's RTC memory.
_MAX_LEADING = 4  # which leaves places for the most correlated
_PRIOR_READINGS = 30.0  # the weight of the kernel's correlation, in independent readings
_MAX_ROWS, _BLOCK = 6000, 256  # the last rows used, and the sensors at once: for time and memory

# Some sensors (b,) -> (b, n) the correlation with every sensor that the family's GP expects.
Prior = Callable[[IntArray], FloatArray]


def find_neighbours(trace: Trace, params: Any, prior: Prior) -> tuple[Neighbours, FloatArray]:
    """The neighbours, and (2, n) each sensor's mean correlation with those of each group.

    CORRELATED ones have residuals most correlated with its own, shrunk toward the prior. LEADING
    ones have a last change most correlated with its next. Both correlations are soft-thresholded at
    the largest that chance would give, √(2 log n / the effective number of readings).
    """
    rows = np.flatnonzero((trace.verdicts > 0).any(axis=1))[-_MAX_ROWS:]
    now, quick = trace.stats[MEANS_AT + LAST : MEANS_AT + QUICK + 1, rows[0] : rows[-1] + 1]
    seen, count = (~np.isnan(now)).astype(np.float32), now.shape[1]
    residual, change = _standardised(now), _standardised(now - quick)
    next_change = _standardised((now[1:-1] + now[2:]) / 2 - quick[:-2])
    rho2 = params["autocorrelation"] ** 2  # The effective number is n (1 − ρ²) / (1 + ρ²).
    chance = np.sqrt(2 * np.log(count))
    size = min(MAX_NEIGHBOURS, count - 1)
    sensors, weights = np.full((count, size), -1), np.zeros((count, size, 2))
    strengths = np.zeros((2, count))
    for block in np.array_split(np.arange(count), -(-count // _BLOCK)):
        pairs = np.maximum(seen[:, block].T @ seen, 1)
        effective = pairs * ((1 - rho2[block]) / (1 + rho2[block]))[:, None] + 1
        sample = residual[:, block].T @ residual / pairs
        sample = np.sign(sample) * np.maximum(np.abs(sample) - chance / np.sqrt(effective), 0)
        sample += (prior(block) - sample) * _PRIOR_READINGS / (_PRIOR_READINGS + effective)
        leading = next_change[:, block].T @ change[:-2] / pairs - (chance + 0.5) / np.sqrt(pairs)
        for j, scores in zip(block, np.stack([sample, leading], axis=1).clip(0, 1), strict=True):
            scores[:, j] = scores[:, params["initial_error"] > 1] = 0
            correlated, leaders = (np.argsort(-row, kind="stable")[:size] for row in scores)
            best = [k for k in leaders[:_MAX_LEADING] if scores[1, k] > 0]
            chosen = list(dict.fromkeys([*correlated[:2], *best, *correlated]))[:size]
            chosen = [k for k in chosen if scores[:, k].any()]
            squares = scores[:, chosen].T ** 2
            share = squares / np.maximum(squares.sum(axis=0), 1e-12)  # weights go by r²
            sensors[j, : len(chosen)], weights[j, : len(chosen)] = chosen, share
            strengths[:, j] = np.sum(share * scores[:, chosen].T, axis=0)
    return Neighbours(sensors, weights), strengths


def _standardised(values: Any) -> Any:
    """Columns of mean 0 and variance 1, with 0 where there is no value."""
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(axis=0), 1).astype(np.float32)
    centred = np.where(seen, values - np.nansum(values, axis=0) / counts, 0)
    return centred / np.maximum(np.sqrt(np.sum(centred**2, axis=0) / counts), 1e-12)

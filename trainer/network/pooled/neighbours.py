"""Which sensors move with each one, and which move before it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled import replay
from kriglet.trainer.network.pooled.replay import Neighbours, Trace

MAX_NEIGHBOURS = 7  # With these, one served sensor's state fits in an ESP8266's RTC memory.
_LEADERS = 4
_PRIOR_READINGS = 30.0  # independent ones, that the distances count for
_MOST_ROWS, _BLOCK = 6000, 256

# Some sensors (b,) -> (b, n) the correlation with every sensor that the family's GP expects.
Prior = Callable[[IntArray], FloatArray]


def find_neighbours(trace: Trace, habits: Any, prior: Prior) -> tuple[Neighbours, FloatArray]:
    """Also (2, n) the strength of each sensor's like and of its leaders.

    Its like are those whose residuals are most correlated with its own, in the readings and by
    distance. Its leaders are those whose latest change best foretells its next. Both correlations
    are first cut by what chance would give.
    """
    rows = np.flatnonzero((trace.verdicts > 0).any(axis=1))[-_MOST_ROWS:]
    now, quick = (trace.figures[k, rows[0] : rows[-1] + 1] for k in (replay.RESIDUAL, replay.QUICK))
    seen, count = (~np.isnan(now)).astype(np.float32), now.shape[1]
    residual, change = _standard(now), _standard(now - quick)
    coming = _standard((now[1:-1] + now[2:]) / 2 - quick[:-2])
    lasting = habits["persistence"] ** 2
    chance = np.sqrt(2 * np.log(count))  # the largest of so many standard normals
    size = min(MAX_NEIGHBOURS, count - 1)
    sensors, weights = np.full((count, size), -1), np.zeros((count, size, 2))
    strengths = np.zeros((2, count))
    for block in np.array_split(np.arange(count), -(-count // _BLOCK)):
        shared = np.maximum(seen[:, block].T @ seen, 1)
        telling = shared * ((1 - lasting[block]) / (1 + lasting[block]))[:, None] + 1
        alike = residual[:, block].T @ residual / shared
        alike = np.sign(alike) * np.maximum(np.abs(alike) - chance / np.sqrt(telling), 0)
        alike += (prior(block) - alike) * _PRIOR_READINGS / (_PRIOR_READINGS + telling)
        leading = coming[:, block].T @ change[:-2] / shared - (chance + 0.5) / np.sqrt(shared)
        for j, scores in zip(block, np.stack([alike, leading], axis=1).clip(0, 1), strict=True):
            scores[:, j] = scores[:, habits["doubt"] > 1] = 0
            like, leaders = (np.argsort(-row, kind="stable")[:size] for row in scores)
            best = [k for k in leaders[:_LEADERS] if scores[1, k] > 0]
            chosen = list(dict.fromkeys([*like[:2], *best, *like]))[:size]
            chosen = [k for k in chosen if scores[:, k].any()]
            squares = scores[:, chosen].T ** 2
            share = squares / np.maximum(squares.sum(axis=0), 1e-12)
            sensors[j, : len(chosen)], weights[j, : len(chosen)] = chosen, share
            strengths[:, j] = np.sum(share * scores[:, chosen].T, axis=0)
    return Neighbours(sensors, weights), strengths


def _standard(values: Any) -> Any:
    """Columns of mean 0 and variance 1, with 0 where there is no value."""
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(axis=0), 1).astype(np.float32)
    centred = np.where(seen, values - np.nansum(values, axis=0) / counts, 0)
    return centred / np.maximum(np.sqrt(np.sum(centred**2, axis=0) / counts), 1e-12)

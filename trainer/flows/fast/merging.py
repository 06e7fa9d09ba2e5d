"""Agglomerative clustering of traffic patterns (regressions of velocity) by marginal likelihood.

A single pass over the frames of a recording often finds one pattern twice, which this mends.
"""

from itertools import combinations

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.chain import Chain
from kriglet.trainer.flows.fast.fields import BasisFields

# Two copies of a pattern differ by about so many nats a run of frames, as each chose the closer.
_BY_CHANCE = 2.0


def merged_labels(
    fields: BasisFields,
    chain: Chain,
    most: int,
    fewest: int = 1,
    settled: int = 0,
    spared: int = -1,
) -> IntArray:
    """(k,) each pattern's new number, after merging pairs: down to `most`, and on toward `fewest`
    while that makes the data more probable.

    The first `settled` patterns do not merge with one another, nor `spared` with any.

    Up to terms that no merge changes, a pattern's log evidence is Σ |L⁻¹b|² / 2 − 2 log|L|, with
    LLᵀ = I + own · ΦᵀΦ / D and b = √own · Φᵀ(y − Φg) / (σD). Φ is the basis, D the design effect,
    σ the noise's deviation, and `own` the prior variance of the weights about the common ones, g.

    The labels' prior is a Chinese restaurant process over runs, and ignores transitions: among
    patterns that are alike, a pass falls into cycles, which are very probable and mean nothing.
    """
    common, scale = fields.common, fields.own / fields.design_effect
    grams = fields.grams * scale
    moments = (fields.moments - fields.grams @ common) * np.sqrt(scale / fields.design_effect)
    moments /= np.sqrt(fields.noise)
    identity, lapack = np.eye(len(common)), scipy.linalg.lapack

    def evidence(gram: FloatArray, moment: FloatArray) -> float:
        factor = lapack.dpotrf((gram + identity).T, lower=True, clean=False, overwrite_a=True)[0]
        fit = (lapack.dtrtrs(factor, moment, lower=True)[0] ** 2).sum() / 2
        return float(fit - 2 * np.log(factor.diagonal()).sum())

    def gain(a: int, b: int) -> float:
        fit = evidence(grams[a] + grams[b], moments[a] + moments[b]) - alone[a] - alone[b]
        prior = np.log(chain.visits.sum() / chain.gamma) - scipy.special.betaln(runs[a], runs[b])
        return float(fit + prior + _BY_CHANCE * min(runs[a], runs[b]))

    names = np.arange(len(fields))
    # Each pattern's unbroken runs of frames. Without dynamics, every frame is one.
    runs = chain.visits - chain.dynamics * chain.moves.diagonal()
    alone = list(map(evidence, grams, moments))
    pairs = combinations(names.tolist(), 2)
    gains = {pair: gain(*pair) for pair in pairs if pair[1] >= settled and spared not in pair}
    while gains and (count := len(set(names.tolist()))) > fewest:
        a, b = best = max(gains, key=gains.__getitem__)
        if gains[best] <= 0 and count <= most:
            break
        for sums in (grams, moments, runs):
            sums[a] += sums[b]
        alone[a], names[names == b] = evidence(grams[a], moments[a]), a
        gains = {p: gain(*p) if a in p else g for p, g in gains.items() if b not in p}
    return np.unique(names, return_inverse=True)[1]

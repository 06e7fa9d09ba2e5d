"""Merging patterns that are one pattern found twice."""

from itertools import combinations

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.chain import Chain
from kriglet.trainer.flows.fields import BasisFields

# Nats a spell that two patterns differ by even if they are one, since frames chose between them.
_BY_CHANCE = 2.0


def merged_names(
    fields: BasisFields,
    chain: Chain,
    most: int,
    fewest: int = 1,
    settled: int = 0,
    spared: int = -1,
) -> IntArray:
    """Each pattern's new number, after merging pairs: down to `most`, and on toward `fewest`
    while that makes the data more probable.

    The first `settled` patterns do not merge with one another, nor `spared` with any.

    Up to terms that no merge changes, a pattern's log evidence is Σ |L⁻¹b|² / 2 − 2 log|L|, with
    LLᵀ = I + own · ΦᵀΦ and b = √own · Φᵀ(y − Φg) / σ, both over the redundancy.

    The sequence counts as a Chinese restaurant over spells, and not by its transitions: among
    patterns that are alike, a pass falls into cycles, which are very probable and mean nothing.
    """
    common, scale = fields.posterior.weights[-1], fields.own / fields.redundancy
    grams = fields.grams * scale
    moments = (fields.moments - fields.grams @ common) * np.sqrt(scale / fields.redundancy)
    moments /= np.sqrt(fields.noise)
    identity = np.eye(len(common))

    def evidence(gram: FloatArray, moment: FloatArray) -> float:
        factor = scipy.linalg.lapack.dpotrf(
            (gram + identity).T, lower=True, clean=False, overwrite_a=True
        )[0]
        fit = (scipy.linalg.lapack.dtrtrs(factor, moment, lower=True)[0] ** 2).sum() / 2
        return float(fit - 2 * np.log(factor.diagonal()).sum())

    def gain(a: int, b: int) -> float:
        fit = evidence(grams[a] + grams[b], moments[a] + moments[b]) - alone[a] - alone[b]
        sequence = np.log(chain.visits.sum() / chain.gamma) - scipy.special.betaln(
            spells[a], spells[b]
        )
        return float(fit + sequence + _BY_CHANCE * min(spells[a], spells[b]))

    names, spells = np.arange(len(fields)), chain.spells()
    alone = list(map(evidence, grams, moments))
    pairs = combinations(names.tolist(), 2)
    gains = {pair: gain(*pair) for pair in pairs if pair[1] >= settled and spared not in pair}
    while gains and (count := len(set(names.tolist()))) > fewest:
        a, b = best = max(gains, key=gains.__getitem__)
        if gains[best] <= 0 and count <= most:
            break
        for sums in (grams, moments, spells):
            sums[a] += sums[b]
        alone[a], names[names == b] = evidence(grams[a], moments[a]), a
        gains = {p: gain(*p) if a in p else g for p, g in gains.items() if b not in p}
    return np.unique(names, return_inverse=True)[1]

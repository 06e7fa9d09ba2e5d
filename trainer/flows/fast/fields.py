"""Traffic patterns (maps, or fields, of velocity) as a hierarchical Bayesian linear model.

On m basis functions φ, along each of two axes and in units of its noise, pattern k is φ(x)·wₖ with

    wₖ ~ N(g, own · I),    g ~ N(0, shared · I).

The common field g holds the layout of the roads, which a rare pattern could not learn alone.
Only sufficient statistics are kept, so past readings take no room and no time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.fast.basis import NystromBasis
from kriglet.trainer.flows.fast.noise import FULL_WEIGHT, NoiseMap
from kriglet.trainer.gp.kernels import Kernel

LEAST_SIGNAL, MOST_SIGNAL = 0.25, 1e4  # bounds on a prior variance, over the noise
_LEAST_NOVEL = 3.0  # an unseen pattern's least variance about the common field, over the noise


def inverted(matrix: FloatArray) -> FloatArray:
    """The inverse of a positive definite matrix."""
    factor = scipy.linalg.lapack.dpotrf(matrix, lower=True)[0]
    lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


@dataclass(frozen=True)
class BasisFields:
    """Fields of y = (velocity − centre) @ axes.

    noise: (2,) its average variances, which `scatter` varies from place to place.
    shared, own: the prior's variances, over the noise.
    design_effect: D, how many readings tell as much as one independent reading. It is above 1
        because a vehicle errs in the same way for many frames.
    grams: (k, m, m) ΦᵀΦ and moments: (k, m, 2) Φᵀy, over each pattern's readings.
    settled: how many of the patterns come from a whole fit, and so keep their numbers.
    full_weight: the squared error, over the noise, past which a reading loses weight. Not stored.
    """

    basis: NystromBasis
    centre: FloatArray
    axes: FloatArray
    noise: FloatArray
    shared: float
    own: float
    design_effect: float
    grams: FloatArray
    moments: FloatArray
    scatter: NoiseMap
    settled: int = 0
    full_weight: float = FULL_WEIGHT

    def __len__(self) -> int:
        return len(self.grams)

    @property
    def kernel(self) -> Kernel:
        return self.basis.kernel

    def values(self, velocities: FloatArray) -> FloatArray:
        """y, (n, 2): the velocities less their centre, along the axes."""
        return (velocities - self.centre) @ self.axes

    @cached_property
    def posterior(self) -> tuple[FloatArray, FloatArray]:
        """The weights' means (k + 1, m, 2) and covariances (k + 1, m, m); the last are g's.

        With Cₖ = (ΦᵀΦ / D + I / own)⁻¹, Sₖ = Cₖ / own and bₖ = Φᵀy / D,

        g has precision P⁻¹ = I / shared + Σ (I − Sₖ) / own and mean P Σ Sₖbₖ;
        wₖ has mean Cₖbₖ + Sₖg and covariance Cₖ + SₖPSₖ.
        """
        identity, effect = np.eye(len(self.basis)), self.design_effect
        alone = np.array([inverted(g / effect + identity / self.own) for g in self.grams])
        shrinkage, fitted = alone / self.own, alone @ self.moments / effect
        p = inverted(identity / self.shared + (identity - shrinkage).sum(axis=0) / self.own)
        common = p @ fitted.sum(axis=0) / self.own
        means = np.concatenate([fitted + shrinkage @ common, [common]])
        return means, np.concatenate([alone + shrinkage @ p @ shrinkage, [p]])

    @property
    def common(self) -> FloatArray:
        """(m, 2) the posterior mean of g."""
        return self.posterior[0][-1]

    def at(self, features: FloatArray, which: slice = slice(None)) -> tuple[FloatArray, FloatArray]:
        """At (n, m) features: the means of y, (n, k + 1, 2), and their variances over the noise,
        (n, k + 1). These include the prior variance that the basis misses, 1 − |φ|²."""
        weights, covariances = self.posterior
        extra = np.append(np.zeros(len(self)), max(self.own, _LEAST_NOVEL))[which]
        off_basis = np.maximum(1 - (features**2).sum(axis=1), 0) * (self.shared + self.own)
        variances = [np.einsum("nm,nm->n", features @ c, features) for c in covariances[which]]
        means = np.moveaxis(features @ weights[which], 0, 1)
        return means, np.transpose(variances) + off_basis[:, None] + extra

    def predict(
        self, positions: FloatArray, which: slice = slice(None)
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Along the axes, each (n, k + 1, 2): the fields' means and variances, and the noise's."""
        means, variances = self.at(self.basis(positions), which)
        near = self.scatter.near(self.basis.locality(positions))
        noise = self.noise * self.scatter.shrunk(near)[:, which]
        return means + self.centre @ self.axes, variances[..., None] * noise, noise

    def relabelled(self, names: IntArray) -> Self:
        """The fields when pattern i becomes names[i]. Patterns given one number are merged."""
        member = np.eye(names.max() + 1)[names].T
        parts = self.grams, self.moments, self.scatter.sums
        grams, moments, sums = (np.tensordot(member, part, 1) for part in parts)
        return replace(self, grams=grams, moments=moments, scatter=replace(self.scatter, sums=sums))

    def summary(self) -> dict[str, object]:
        noise = np.sqrt(self.noise @ self.axes.T**2).tolist()
        return {"noise_std": noise, "basis_functions": len(self.basis)}

    def to_record(self) -> Record:
        values = {"shared": self.shared, "own": self.own, "redundancy": self.design_effect}
        values = {name: float(value) for name, value in values.items()}
        values |= {"firmness": self.scatter.prior_count, "settled": self.settled}
        arrays = {name: getattr(self, name) for name in ("centre", "axes", "noise", "moments")}
        rows, columns = np.tril_indices(len(self.basis))
        arrays |= {"grams": self.grams[:, rows, columns], "scatter": self.scatter.sums}
        record = Record(values, arrays)
        record.put("basis", self.basis.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        basis, arrays = NystromBasis.from_record(record.part("basis")), record.arrays
        k, m = len(arrays["grams"]), len(basis)
        shapes = {"centre": (2,), "axes": (2, 2), "noise": (2,), "moments": (k, m, 2)}
        shapes |= {"grams": (k, m * (m + 1) // 2), "scatter": (k, m, 3)}
        scatter = NoiseMap(arrays["scatter"], float(record.values["firmness"]))
        variances = [float(record.values[name]) for name in ("shared", "own", "redundancy")]
        if any(arrays[name].shape != shape for name, shape in shapes.items()):
            raise ValueError("the fields' arrays do not fit together")
        if min(*variances, *arrays["noise"], scatter.prior_count) <= 0 or scatter.sums.min() < 0:
            raise ValueError("a variance is not positive")
        grams, (rows, columns) = np.empty((k, m, m)), np.tril_indices(m)
        grams[:, rows, columns] = grams[:, columns, rows] = arrays["grams"]
        shared, own, effect = variances
        settled = range(1, k + 1).index(record.values["settled"]) + 1
        axes = arrays["centre"], arrays["axes"], arrays["noise"]
        return cls(basis, *axes, shared, own, effect, grams, arrays["moments"], scatter, settled)

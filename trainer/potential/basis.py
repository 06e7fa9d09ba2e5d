"""The basis functions f of a potential H = Σ β f, with their gradients and roughness penalty."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

FORMS = ("spline", "quadratic", "bowl", "distance", "linear")
_MARGIN = 0.05  # of each side, as far as a device's domain goes


@dataclass(frozen=True)
class Basis:
    """H = Σ β f, over the form's own functions and then one squared distance for each attractor.

    spline: products of `size` cubic B-splines along each axis. quadratic: x, y, x², y² and xy.
    bowl: x, y and x² + y². linear: x and y, a constant drift. distance: none of its own.

    Lengths are in units of `scale` from the middle of the box `low` to `high`. Outside the box, a
    spline has the value and gradient of the nearest edge. Places are (n, 1 + attractors, 2): the
    mover's position, and then those of the points that may pull it.
    """

    form: str
    size: int
    attractors: int
    low: tuple[float, float]
    high: tuple[float, float]

    @classmethod
    def around(cls, places: FloatArray, form: str, size: int) -> Self:
        low, high = places[:, 0].min(axis=0), places[:, 0].max(axis=0)
        margin = _MARGIN * np.maximum(high - low, 0.05 * (high - low).max() or 1.0)
        (a, b), (c, d) = (low - margin).tolist(), (high + margin).tolist()
        return cls(form, size, places.shape[1] - 1, (a, b), (c, d))

    @property
    def scale(self) -> float:
        return float(np.subtract(self.high, self.low).max() / 2)

    @property
    def form_size(self) -> int:
        counts = {"spline": self.size**2, "quadratic": 5, "bowl": 3, "linear": 2, "distance": 0}
        return counts[self.form]

    def values(self, places: FloatArray) -> FloatArray:
        """(n, functions), scaled so that `gradients` is their gradient in the plane's units."""
        if self.form == "spline":
            form = _products(self._splines(places, 0, 0), self._splines(places, 1, 0))
        else:
            x, y = self._scaled(places)
            form = np.column_stack([x, y, x * x, y * y, x * y]) @ self._terms
        offsets = (places[:, :1] - places[:, 1:]) / self.scale
        return self.scale * np.hstack([form, (offsets**2).sum(axis=2)])

    def gradients(self, places: FloatArray) -> FloatArray:
        """(n, 2, functions) each function's gradient with respect to the mover's position."""
        if self.form == "spline":
            (x, dx), (y, dy) = ([self._splines(places, a, d) for d in (0, 1)] for a in (0, 1))
            form = np.stack([_products(dx, y), _products(x, dy)], axis=1)
        else:
            (x, y), one = self._scaled(places), np.ones(len(places))
            rows = [[one, 0 * x, 2 * x, 0 * x, y], [0 * x, one, 0 * x, 2 * y, x]]
            form = np.moveaxis(np.array(rows), 2, 0) @ self._terms
        pulls = 2 * (places[:, :1] - places[:, 1:]).swapaxes(1, 2) / self.scale
        return np.concatenate([form, pulls], axis=2)

    def roughness(self) -> FloatArray:
        """(functions, functions) R, where βᵀRβ stands for a thin plate's ∫ Hxx² + 2 Hxy² + Hyy² by
        second differences of a spline's coefficients. It is zero for the other forms."""
        penalty = np.zeros((self.form_size + self.attractors,) * 2)
        if self.form == "spline":
            shape = np.divide(*np.subtract(self.high, self.low))
            same, first, second = (np.diff(np.eye(self.size), order, axis=0) for order in range(3))
            bends = [np.kron(second, same) / shape, np.kron(same, second) * shape]
            rows = np.vstack([*bends, np.sqrt(2) * np.kron(first, first)])
            penalty[: self.form_size, : self.form_size] = rows.T @ rows
        return penalty

    @property
    def _terms(self) -> FloatArray:
        """(5, form_size) a polynomial form's functions, from the quadratic's."""
        return np.eye(5)[[0, 1, 2, 2 if self.form == "bowl" else 3, 4], : self.form_size]

    def _scaled(self, places: FloatArray) -> FloatArray:
        return ((places[:, 0] - np.add(self.low, self.high) / 2) / self.scale).T

    def _splines(self, places: FloatArray, axis: int, derivative: int) -> FloatArray:
        """B(u) = ((2 − |u|)₊³ − 4 (1 − |u|)₊³) / 6, at u knots from each spline's middle."""
        half = (self.high[axis] - self.low[axis]) / 2 / self.scale
        along, step = np.clip(self._scaled(places)[axis], -half, half), 2 * half / (self.size - 3)
        u = (along[:, None] + half) / step - np.arange(-1, self.size - 1)
        outer, inner = np.maximum(2 - np.abs(u), 0), np.maximum(1 - np.abs(u), 0)
        if derivative:
            return np.sign(u) * (4 * inner**2 - outer**2) / (2 * step)
        return (outer**2 * outer - 4 * inner**2 * inner) / 6


def _products(a: FloatArray, b: FloatArray) -> FloatArray:
    """The Kronecker product of each row of `a` with the same row of `b`."""
    return (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1])

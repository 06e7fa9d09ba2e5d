"""`Kernel`: a covariance function that is a sum of squared-exponential and Matérn parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError

_ROOT3, _ROOT5 = np.sqrt(3.0), np.sqrt(5.0)

# Correlation at r length scales. Each falls from 1, and is convex in r²: the device's
# error bound relies on both.
SHAPES: dict[str, Callable[[FloatArray], FloatArray]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + _ROOT3 * r) * np.exp(-_ROOT3 * r),
    "matern52": lambda r: (1 + _ROOT5 * r + 5 / 3 * r * r) * np.exp(-_ROOT5 * r),
    "squared_exponential": lambda r: np.exp(-0.5 * r * r),
}

SHARED, JOINT = -1, -2  # in `Kernel.ties`: a part that depends on no category, or on all


class Part(NamedTuple):
    """One term of a kernel: variance · shape(distance / scale)."""

    shape: str
    variance: float
    scale: float


def covariance_at(parts: Sequence[Part], distance: FloatArray) -> FloatArray:
    """The sum of the parts, at distances of any shape."""
    total = np.zeros(np.shape(distance))
    for part in parts:
        total += part.variance * SHAPES[part.shape](distance / part.scale)
    return total


@dataclass(frozen=True)
class Kernel:
    """A sum of stationary kernels: k(a, b) = Σ variance · shape(|(a − b) / lengths| / scale).

    Parameters
    ----------
    parts : list of (shape, variance, scale)
        A shape is "exponential", "matern32", "matern52" or "squared_exponential".
    lengths : list of float
        One for each input, in that input's units, or a single one for all.
    ties : list of int
        For categorical inputs, which are the last columns of the points and add no distance: a
        number for each part. A part with tie c counts only if a and b have the same level of
        category c; one with −1 always, and one with −2 only if all their levels are the same.

    Examples
    --------
    >>> kernel = kriglet.Kernel([("exponential", 4, 10)])
    >>> kernel(np.array([[0.0]]), np.array([[0.0], [10.0]])).round(2)
    array([[4.  , 1.47]])
    """

    parts: tuple[Part, ...]
    lengths: tuple[float, ...] = (1.0,)
    ties: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        parts = tuple(Part(str(shape), float(v), float(s)) for shape, v, s in self.parts)
        lengths = tuple(float(length) for length in np.ravel(self.lengths))
        check_shapes([part.shape for part in parts])
        numbers = [*lengths, *(number for part in parts for number in part[1:])]
        if not lengths or not all(0 < number < np.inf for number in numbers):
            raise InputError("a kernel's variances, scales and lengths must be positive numbers.")
        ties = tuple(map(int, self.ties)) if max(self.ties, default=-1) >= 0 else ()
        if ties and (len(ties) != len(parts) or min(ties) < JOINT):
            raise InputError("a kernel's ties are one number for each part, from −2 up.")
        object.__setattr__(self, "ties", ties)
        object.__setattr__(self, "parts", parts)
        object.__setattr__(self, "lengths", lengths)

    @property
    def variance(self) -> float:
        """k(a, a)."""
        return sum(part.variance for part in self.parts)

    @property
    def categories(self) -> int:
        """The number of categorical inputs."""
        return max(self.ties, default=-1) + 1

    def parts_of(self, category: int) -> tuple[Part, ...]:
        """The parts that are tied to `category`: its number, SHARED or JOINT."""
        ties = self.ties or (SHARED,) * len(self.parts)
        return tuple(part for part, tie in zip(self.parts, ties, strict=True) if tie == category)

    def __call__(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """The (n, m) covariances between points a (n, d) and b (m, d)."""
        from scipy.spatial.distance import cdist

        origin = b[0] if len(b) else 0.0
        a, b, first = (a - origin) / self.lengths, (b - origin) / self.lengths, -self.categories
        distance = cdist(a[:, : first or None], b[:, : first or None])
        total, every = covariance_at(self.parts_of(SHARED), distance), True
        for category in range(self.categories):
            same = a[:, first + category, None] == b[:, first + category]
            total += same * covariance_at(self.parts_of(category), distance)
            every = every & same
        joint = self.parts_of(JOINT)
        return total + every * covariance_at(joint, distance) if joint else total

    def to_record(self) -> Record:
        parts = [part._asdict() for part in self.parts]
        ties = {"ties": list(self.ties)} if self.ties else {}
        return Record({"parts": parts, "lengths": list(self.lengths), **ties})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        try:
            values = record.values
            parts = tuple(Part(**part) for part in values["parts"])
            return cls(parts, values["lengths"], tuple(values.get("ties", ())))
        except InputError as error:  # The file is at fault, not an argument.
            raise ValueError(str(error)) from error


def check_shapes(shapes: Sequence[str]) -> None:
    """Refuse an empty sum, or a shape that is not in `SHAPES`."""
    for shape in shapes or [""]:
        if shape not in SHAPES:
            raise InputError(
                f'"{shape}" is not a kernel. Name one of {", ".join(SHAPES)}, or join some with +.'
            )

"""A Kalman filter with a U D U' covariance, in integers: kg_filter.c, bit for bit."""

from collections.abc import Sequence

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import ZERO, Real, divide, dot, multiply, negate, plus_product

MAX_SIZE = 8  # states in one filter: KG_FILTER_MAX_SIZE


class IntegerFilter:
    """A Gaussian state x with covariance U D U', for a unit upper triangular U and a diagonal D.

    means: the mean of x, which the caller may read and write.
    columns: for each j, U[0][j] to U[j - 1][j] and then D[j].
    """

    def __init__(self, size: int) -> None:
        """A mean of 0, known exactly."""
        self.size = size
        self.means = [ZERO] * self.size
        self.columns = [[ZERO] * (j + 1) for j in range(self.size)]

    @property
    def cells(self) -> list[Real]:
        """The state as C lays it out."""
        return [*self.means, *(cell for column in self.columns for cell in column)]

    @cells.setter
    def cells(self, cells: Sequence[Real]) -> None:
        rest = iter(cells)
        self.means = [next(rest) for _ in range(self.size)]
        self.columns = [[next(rest) for _ in range(j + 1)] for j in range(self.size)]

    def decay(self, index: int, factor: Real, variance: Real) -> None:
        """x[index] = factor * x[index] + noise of `variance`."""
        self.means[index] = multiply(self.means[index], factor)
        for later in self.columns[index + 1 :]:
            later[index] = multiply(later[index], factor)
        *above, weight = self.columns[index]
        weighted = multiply(weight, factor)
        variance = variance if real.positive(variance) else ZERO
        total = plus_product(variance, weighted, factor)
        gain = divide(weighted, total)
        self.columns[index] = [*(multiply(gain, entry) for entry in above), total]
        self.disturb(above, multiply(weight, divide(variance, total)) if total[0] else weight)

    def disturb(self, direction: Sequence[Real], variance: Real) -> None:
        """x = x + a * noise of `variance`: U D U' += variance a a', by Givens rotations."""
        a, weight = list(direction), variance
        for j in reversed(range(len(a))):
            if not real.positive(weight):
                break
            column = self.columns[j]
            weighted = multiply(weight, a[j])
            total = plus_product(column[j], weighted, a[j])
            if not weighted[0] or not total[0]:
                continue
            kept, gain = divide(column[j], total), divide(weighted, total)
            for i, old in enumerate(column[:j]):
                column[i] = plus_product(multiply(kept, old), gain, a[i])
                a[i] = plus_product(a[i], negate(a[j]), old)
            weight, column[j] = multiply(weight, kept), total

    def observe(self, loading: Sequence[Real], value: Real, variance: Real) -> None:
        """Condition on value = loading . x + noise of `variance`, by Bierman's update."""
        gain: list[Real] = []
        total = variance if real.positive(variance) else ZERO
        for j, column in enumerate(self.columns):
            before, projected = total, dot(loading, column[:j], loading[j])
            gain.append(multiply(column[j], projected))
            total = plus_product(before, gain[j], projected)
            if not projected[0] or not total[0]:
                continue
            column[j] = multiply(column[j], divide(before, total))
            pull = divide(negate(projected), before)
            for i, old in enumerate(column[:j]):
                column[i] = plus_product(old, pull, gain[i])
                gain[i] = plus_product(gain[i], gain[j], old)
        scaled = divide(real.subtract(value, self.mean(loading)), total)  # innovation / variance
        self.means = [plus_product(m, g, scaled) for m, g in zip(self.means, gain, strict=True)]

    def mean(self, loading: Sequence[Real]) -> Real:
        """The mean of loading . x."""
        return dot(loading, self.means)

    def variance(self, loading: Sequence[Real]) -> Real:
        """The variance of loading . x: Σ Dⱼ (loading . uⱼ)²."""
        total = ZERO
        for j, column in enumerate(self.columns):
            projected = dot(loading, column[:j], loading[j])
            total = plus_product(total, multiply(column[j], projected), projected)
        return total

"""A GP approximated by a k-d tree of kernel sums (a "field"), in floats, before it is rounded.

Within a leaf, each output's mean and standard deviation (std) is

    clip(constant + Σⱼ weightⱼ · k(|q − pointⱼ|), low, high)

where q is the query on the leaf's 15-bit grid, and a distance under one step of that grid counts
as one. With a log target the result is the logarithm of the mean or std. Arrays have one
channel for each sum: the first output's mean, its std, the second output's mean, and so on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.codegen.field import cells
from kriglet.codegen.field.cells import Cell, Node
from kriglet.codegen.field.grid import Grid
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Part, covariance_at


@dataclass(frozen=True)
class Leaf:
    """One cell's kernel expansion. Its kernel takes a squared distance in leaf steps times
    2^octave. The octave is 2 · shift, unless a narrower kernel than the model's fitted better."""

    shift: int  # The leaf's step is 2^shift steps of the model's grid.
    octave: int
    points: IntArray  # (terms, d) in leaf steps from the cell's low corner
    weights: FloatArray  # (terms, channels)
    constant: FloatArray
    low: FloatArray
    high: FloatArray

    def at(self, steps: IntArray, kernel: "GridKernel") -> FloatArray:
        """(n, channels) at grid steps above the cell's low corner."""
        values = kernel(squared_distances(steps >> self.shift, self.points), self.octave)
        return np.clip(self.constant + values @ self.weights, self.low, self.high)


def squared_distances(a: IntArray, b: IntArray, least: int = 1) -> FloatArray:
    """(len(a), len(b)), at least `least`. Coordinates fit 16 bits, so the floats are exact."""
    x, y = a.astype(float), b.astype(float)
    squares = x @ (-2 * y.T)
    squares += (x * x).sum(axis=1)[:, None]
    squares += (y * y).sum(axis=1)
    return np.maximum(squares, least, out=squares)


@dataclass(frozen=True)
class GridKernel:
    """The model's kernel as a correlation, with its scales in grid steps."""

    parts: tuple[Part, ...]

    @classmethod
    def of(cls, parts: Sequence[Part], step: float) -> Self:
        """From a model's kernel, given the length of a grid step in its metric."""
        variances = np.array([part.variance for part in parts]) + 1e-300
        shares = zip(parts, (variances / variances.sum()).tolist(), strict=True)
        return cls(tuple(Part(part.shape, share, part.scale / step) for part, share in shares))

    def __call__(self, squares: FloatArray, octave: int) -> FloatArray:
        """k(√(squares · 2^octave)), for squared distances in the steps of a leaf."""
        return covariance_at(self.parts, np.sqrt(squares) * 2 ** (octave / 2))


@dataclass(frozen=True)
class ReducedField:
    """A k-d tree of leaves over a grid. With `log`, its channels are logarithms."""

    grid: Grid
    kernel: GridKernel
    root: Node
    outputs: int
    log: bool

    def cells(self) -> Iterator[Cell]:
        """Every node in preorder."""
        return cells.walk(self.root, self.grid.top)

    def trees(self) -> list[tuple[Node, dict[int, int]]]:
        """As `ReducedLayers.trees`: a field has one tree, and no categories."""
        return [(self.root, {})]

    def leaves(self) -> list[Leaf]:
        return cells.leaves_of(self.root)

    def owners(self, ticks: IntArray) -> IntArray:
        """In a fleet, the other device that holds each query's cell; −1 where this one does."""
        return cells.owners_in(self.root, self.grid.top, self.grid.locate(ticks)[0])

    def predict(self, ticks: IntArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the std, each (n, outputs); NaN where another device owns the query."""
        steps, _ = self.grid.locate(ticks)
        sums = np.full((len(steps), 2 * self.outputs), np.nan)
        for (leaf, low, _, _), rows in cells.route(self.root, self.grid.top, steps):
            if isinstance(leaf, Leaf) and len(rows):
                sums[rows] = leaf.at(steps[rows] - low, self.kernel)
        if self.log:
            sums = np.exp(sums)
        return sums[:, 0::2], sums[:, 1::2]

    def to_record(self) -> Record:
        """A leaf's row in the tree is (1, shift, octave, terms)."""
        leaves, grid = self.leaves(), self.grid.to_values()
        nodes = cells.tree_rows(self.root, lambda x: (1, x.shift, x.octave, len(x.points)))
        return Record(
            {"grid": grid, "kernel": self.kernel.parts, "outputs": self.outputs, "log": self.log},
            {
                "nodes": np.array(nodes, np.int32),
                "points": np.concatenate([leaf.points for leaf in leaves]).astype(np.int16),
                "weights": np.concatenate([leaf.weights for leaf in leaves]),
                "sums": np.array([(leaf.constant, leaf.low, leaf.high) for leaf in leaves]),
            },
        )

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        points, weights, used = arrays["points"].astype(np.int64), arrays["weights"], 0
        sums = list(arrays["sums"])[::-1]

        def leaf(row: list[int]) -> Leaf:
            nonlocal used
            _, shift, octave, terms = row
            mine = slice(used, used := used + terms)
            return Leaf(shift, octave, points[mine], weights[mine], *sums.pop())

        root = cells.tree_of(iter(arrays["nodes"].tolist()), leaf)
        kernel = GridKernel(tuple(Part(*part) for part in values["kernel"]))
        return cls(Grid.from_values(values["grid"]), kernel, root, values["outputs"], values["log"])

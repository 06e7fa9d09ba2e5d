"""A regressor as a sum of layers: the float model that the layered engine is held to.

Each layer routes a query to a leaf, and adds that leaf's two channels to the sums. The first sum is
the mean, or with a log link its logarithm. The second is the logarithm of the deviation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kriglet.codegen.field.cells import (
    Cell,
    Elsewhere,
    Node,
    leaves_of,
    owners_in,
    route,
    tree_of,
    tree_rows,
    walk,
)
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.reduced import Kernel
from kriglet.codegen.layered.wide import Frame, WideKernel, WideLeaf
from kriglet.trainer.archive import Record
from kriglet.trainer.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Part

_WIDE_ROW, _EMPTY_ROW = 1, 3


@dataclass(frozen=True)
class Layer:
    """roots: a tree for each level of the input `category`, or just one. None adds nothing."""

    roots: list[Node]
    kernel: WideKernel | None = None
    category: int | None = None

    def leaves(self) -> list[WideLeaf]:
        return [leaf for root in self.roots for leaf in leaves_of(root)]


@dataclass(frozen=True)
class ReducedLayers:
    """Layers over one grid, whose steps are `step_lengths` long in the trained kernel's metric.

    start, low, high: (2,) what the sums start from, and what they are held between at the end.
    """

    grid: Grid
    layers: list[Layer]
    log: bool
    step_lengths: FloatArray
    start: FloatArray
    low: FloatArray
    high: FloatArray
    outputs = 1

    def cells(self) -> Iterator[Cell]:
        """Every node of every tree."""
        top = self.grid.top
        return (cell for layer in self.layers for root in layer.roots for cell in walk(root, top))

    def leaves(self) -> list[WideLeaf]:
        return [leaf for layer in self.layers for leaf in layer.leaves()]

    def owners(self, ticks: IntArray) -> IntArray:
        """The node that owns each query, or −1 where this answers it."""
        return owners_in(self.layers[0].roots[0], self.grid.top, self.grid.locate(ticks)[0])

    def predict(self, ticks: IntArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the deviation, each (n, 1); NaN where another node owns the query."""
        sums = self.sums(ticks)
        return np.exp(sums[:, :1]) if self.log else sums[:, :1], np.exp(sums[:, 1:])

    def sums(self, ticks: IntArray) -> FloatArray:
        """(n, 2) the channels."""
        steps, sums = self.grid.locate(ticks)[0], np.tile(self.start, (len(ticks), 1))
        for layer in self.layers:
            for (node, low, _, _), rows in route(layer.roots[0], self.grid.top, steps):
                if isinstance(node, Elsewhere):
                    sums[rows] = np.nan
                elif node is not None and len(rows):
                    sums[rows] += node.at(steps[rows] - low, layer.kernel)
        return np.clip(sums, self.low, self.high)

    def to_record(self) -> Record:
        """A wide leaf's row in a tree is (1, octave, trend terms, kernel terms)."""

        def row(leaf: WideLeaf | None) -> tuple[int, ...]:
            if leaf is None:
                return _EMPTY_ROW, 0, 0, 0
            return _WIDE_ROW, leaf.frame.octave, len(leaf.degrees), len(leaf.points)

        leaves = self.leaves()
        nodes = [
            each for layer in self.layers for root in layer.roots for each in tree_rows(root, row)
        ]
        terms = [part for leaf in leaves for part in (leaf.degrees, leaf.points)]
        return Record(
            {
                "grid": self.grid.to_values(),
                "log": self.log,
                "layers": list(map(_values, self.layers)),
            },
            {
                "nodes": np.array(nodes, np.int32),
                "step_lengths": self.step_lengths,
                "limits": np.array([self.start, self.low, self.high]),
                "frames": np.array([leaf.frame[:2] for leaf in leaves]),
                "terms": np.concatenate(terms).astype(np.int16),
                "weights": np.concatenate([leaf.weights for leaf in leaves]),
                "sums": np.array([(leaf.constant, leaf.low, leaf.high) for leaf in leaves]),
            },
            version=2,
        )

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """The inverse of `to_record`."""
        values, arrays = record.values, record.arrays
        terms, weights, used = arrays["terms"].astype(np.int64), arrays["weights"], 0
        frames, sums = list(arrays["frames"])[::-1], list(arrays["sums"])[::-1]

        def leaf(row: list[int]) -> WideLeaf | None:
            nonlocal used
            kind, octave, trend, kernel = row
            if kind == _EMPTY_ROW:
                return None
            mine, (stretch, shrink) = slice(used, used := used + trend + kernel), frames.pop()
            degrees, points = np.split(terms[mine], [trend])
            frame = Frame(stretch, shrink, octave)
            return WideLeaf(frame, degrees, points, weights[mine], *sums.pop())

        rows = iter(arrays["nodes"].tolist())
        layers = [
            Layer(
                [tree_of(rows, leaf) for _ in range(layer["trees"])],
                _kernel(layer["kernel"]),
                layer["category"],
            )
            for layer in values["layers"]
        ]
        grid = Grid.from_values(values["grid"])
        return cls(grid, layers, values["log"], arrays["step_lengths"], *arrays["limits"])


def _values(layer: Layer) -> dict[str, Any]:
    kernel = layer.kernel and {
        "parts": layer.kernel.kernel.parts,
        "step_lengths": layer.kernel.step_lengths.tolist(),
        "window": layer.kernel.window,
    }
    return {"trees": len(layer.roots), "kernel": kernel, "category": layer.category}


def _kernel(values: dict[str, Any] | None) -> WideKernel | None:
    if values is None:
        return None
    kernel = Kernel(tuple(Part(*part) for part in values["parts"]))
    return WideKernel(kernel, np.array(values["step_lengths"]), values["window"])

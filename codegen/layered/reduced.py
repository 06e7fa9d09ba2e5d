"""A regressor approximated by a sum of k-d trees (layers), in floats, before it is rounded.

Each layer routes a query to a leaf, which adds to two sums (channels): the mean or its logarithm,
and the log std. A compact leaf is a sum of kernel terms, and a wide one also has a polynomial.
Queries are in ticks, value · 10^decimals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from kriglet.codegen.field import cells
from kriglet.codegen.field.cells import Elsewhere, Node
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.reduced import GridKernel, Leaf
from kriglet.codegen.layered.postprocess import REACH
from kriglet.codegen.layered.wide import LeafFrame, WideKernel, WideLeaf
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.surfaces.postprocess import Postprocess

_WIDE_ROW, _EMPTY_ROW, _COMPACT_ROW = 1, 3, 4  # kinds of row in a saved tree; see cells.py


@dataclass(frozen=True)
class Layer:
    """One addend: a tree in `roots` for each combination of the levels of the inputs `categories`,
    the last changing fastest. With a GridKernel its leaves are compact, and otherwise wide."""

    roots: list[Node]
    kernel: WideKernel | GridKernel | None = None
    categories: tuple[int, ...] = ()

    def leaves(self) -> list[WideLeaf | Leaf]:
        return [leaf for root in self.roots for leaf in cells.leaves_of(root)]

    def at(self, grid: Grid, ticks: IntArray) -> FloatArray:
        """(n, 2) what it adds to the channels; NaN where another device owns the query."""
        steps, sums, top = grid.locate(ticks)[0], np.zeros((len(ticks), 2)), grid.top
        for number, in_tree in rows_by_tree(grid, self.categories, ticks).items():
            for (node, low, _, _), rows in cells.route(self.roots[number], top, steps[in_tree]):
                if isinstance(node, Elsewhere):
                    sums[in_tree[rows]] = np.nan
                elif node is not None and len(rows):
                    sums[in_tree[rows]] = node.at(steps[in_tree[rows]] - low, self.kernel)
        return sums


def rows_by_tree(grid: Grid, categories: tuple[int, ...], ticks: IntArray) -> dict[int, IntArray]:
    """The rows of `ticks` that go to each tree of a layer. A level out of range is unknown."""
    numbers = np.zeros(len(ticks), np.int64)
    for axis in categories:
        level, last = ticks[:, axis], grid.span[axis]
        numbers = numbers * (last + 1) + level * ((level >= 0) & (level <= last))
    order = np.argsort(numbers, kind="stable")
    trees, starts = np.unique(numbers[order], return_index=True)
    return dict(zip(trees.tolist(), np.split(order, starts[1:]), strict=False))


@dataclass(frozen=True)
class ReducedLayers:
    """The channels are clip(start + Σ layers, low, high), where those three have shape (2,)."""

    grid: Grid
    layers: list[Layer]
    log: bool  # whether the mean's channel is a logarithm
    step_lengths: FloatArray  # (d,) of a grid step along each input, in the kernel's metric
    start: FloatArray
    low: FloatArray
    high: FloatArray
    postprocess: Postprocess | None = None  # for inputs in ticks from the grid's origin
    never_negative: bool = False  # whether extrapolation must keep the mean above 0
    outputs = 1

    def trees(self) -> Iterator[tuple[Node, dict[int, int]]]:
        """Each tree, with the levels that lead to it."""
        for layer in self.layers:
            every = product(*(range(self.grid.span[axis] + 1) for axis in layer.categories))
            for root, levels in zip(layer.roots, every, strict=True):
                yield root, dict(zip(layer.categories, levels, strict=True))

    def leaves(self) -> list[WideLeaf | Leaf]:
        return [leaf for layer in self.layers for leaf in layer.leaves()]

    def owners(self, ticks: IntArray) -> IntArray:
        """In a fleet, the other device that holds each query's region; −1 where this one does."""
        return cells.owners_in(self.layers[0].roots[0], self.grid.top, self.grid.locate(ticks)[0])

    def predict(self, ticks: IntArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the std, each (n, 1); NaN where another device owns the query."""
        start = np.tile(self.start, (len(ticks), 1))
        sums = sum((layer.at(self.grid, ticks) for layer in self.layers), start)
        sums = np.clip(sums, self.low, self.high)
        mean, std = np.exp(sums[:, 0]) if self.log else sums[:, 0], np.exp(sums[:, 1])
        if self.postprocess is not None:
            origin, low, high = self.grid.origin, *np.outer([-REACH, REACH + 1], self.grid.span)
            offsets = np.clip(ticks, origin + low - 1, origin + high + 1) - origin
            points = np.where(self.postprocess.extrapolates, np.clip(offsets, low, high), offsets)
            mean, std = self.postprocess.apply(points, mean, std, self.never_negative)
        return mean[:, None], std[:, None]

    def to_record(self) -> Record:
        """A wide leaf's row in a tree is (1, octave, trend terms, kernel terms), and a compact
        leaf's (4, octave, shift, terms)."""

        def row(leaf: WideLeaf | Leaf | None) -> tuple[int, ...]:
            if leaf is None:
                return _EMPTY_ROW, 0, 0, 0
            if isinstance(leaf, Leaf):
                return _COMPACT_ROW, leaf.octave, leaf.shift, len(leaf.points)
            return _WIDE_ROW, leaf.frame.octave, len(leaf.degrees), len(leaf.points)

        leaves, layers = self.leaves(), list(map(_values, self.layers))
        nodes = [each for root, _ in self.trees() for each in cells.tree_rows(root, row)]
        frames = [leaf.frame for leaf in leaves if isinstance(leaf, WideLeaf)]
        terms: list[IntArray] = [np.empty((0, len(self.grid.top)), np.int64)]
        for leaf in leaves:
            terms += [leaf.points] if isinstance(leaf, Leaf) else [leaf.degrees, leaf.points]
        record = Record(
            {"grid": self.grid.to_values(), "log": self.log, "layers": layers},
            {
                "nodes": np.array(nodes, np.int32),
                "step_lengths": self.step_lengths,
                "limits": np.array([self.start, self.low, self.high]),
                "frames": np.array([(frame.stretch, frame.shrink) for frame in frames]),
                "terms": np.concatenate(terms).astype(np.int16),
                "weights": np.concatenate([np.empty((0, 2)), *(x.weights for x in leaves)]),
                "sums": np.array([(leaf.constant, leaf.low, leaf.high) for leaf in leaves]),
            },
            version=2,
        )
        if self.postprocess is not None:
            record.put("postprocess", self.postprocess.to_record())
            record.values["never_negative"] = self.never_negative
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        terms, weights, used = arrays["terms"].astype(np.int64), arrays["weights"], 0
        frames, sums = list(arrays["frames"])[::-1], list(arrays["sums"])[::-1]

        def leaf(row: list[int]) -> WideLeaf | Leaf | None:
            nonlocal used
            kind, octave, trend, kernel = row  # For a compact leaf, the third is its shift.
            if kind == _EMPTY_ROW:
                return None
            if kind == _COMPACT_ROW:
                mine = slice(used, used := used + kernel)
                return Leaf(trend, octave, terms[mine], weights[mine], *sums.pop())
            mine, (stretch, shrink) = slice(used, used := used + trend + kernel), frames.pop()
            degrees, points = np.split(terms[mine], [trend])
            frame = LeafFrame(stretch, shrink, octave)
            return WideLeaf(frame, degrees, points, weights[mine], *sums.pop())

        rows = iter(arrays["nodes"].tolist())
        layers = [
            Layer(
                [cells.tree_of(rows, leaf) for _ in range(layer["trees"])],
                _kernel(layer["kernel"]),
                tuple(layer["categories"]),
            )
            for layer in values["layers"]
        ]
        grid = Grid.from_values(values["grid"])
        start, low, high = arrays["limits"]
        model = cls(grid, layers, values["log"], arrays["step_lengths"], start, low, high)
        if "postprocess" not in values:
            return model
        last = Postprocess.from_record(record.part("postprocess"), len(grid.span))
        return replace(model, postprocess=last, never_negative=bool(values["never_negative"]))


def _values(layer: Layer) -> dict[str, Any]:  # as JSON values; `_kernel` reads the kernel back
    kernel, values = layer.kernel, None
    if isinstance(kernel, WideKernel):
        lengths = kernel.step_lengths.tolist()
        values = {"parts": kernel.kernel.parts, "step_lengths": lengths, "window": kernel.window}
    elif kernel is not None:
        values = {"parts": kernel.parts}
    return {"trees": len(layer.roots), "kernel": values, "categories": layer.categories}


def _kernel(values: dict[str, Any] | None) -> WideKernel | GridKernel | None:
    if values is None:
        return None
    kernel = GridKernel(tuple(Part(*part) for part in values["parts"]))
    if "window" not in values:
        return kernel
    return WideKernel(kernel, np.array(values["step_lengths"]), values["window"])

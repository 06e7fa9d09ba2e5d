"""30-bit terms on the lx106 core, beside the same sum in soft float and emlearn's forest and MLP.

python benchmarks/wide.py

Errors are on held-out rows, from the answers of programs running under QEMU. Costs are
instructions, not cycles. It needs the `benchmark` extra and gcc-12-source.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from contenders import (
    SHAPES_IN_C,
    Fold,
    as_forest,
    as_network,
    best_of,
    in_integers,
    in_sixteen_bits,
)
from datasets import friedman
from lx106_runner import Measured, measure, render
from markdown_table import print_table
from sklearn.ensemble import RandomForestRegressor
from sklearn.neural_network import MLPRegressor

from kriglet import GaussianModelTree
from kriglet.codegen.layered.reduced import ReducedLayers
from kriglet.codegen.layered.trend import step_to
from kriglet.codegen.regressor.choice import Chooser
from kriglet.trainer.core import scores
from kriglet.trainer.core.arrays import FloatArray

BUDGET, HELD_OUT = 64 * 1024, 500
MLP_SETTINGS = {"solver": "lbfgs", "alpha": 1e-3, "max_iter": 2000, "tol": 0, "random_state": 0}
BYTES_PER_LEAF, NETWORK_CODE = 22, 1500  # what emlearn's C takes, to size its models


def creases(u: FloatArray) -> FloatArray:
    """Σ |projection|^1.5 along three directions, plus a plane. No polynomial follows the kinks."""
    slopes = np.random.default_rng(1).normal(size=(u.shape[1], 3))
    return (np.abs((u - 0.45) @ slopes) ** 1.5).sum(axis=1) + u.sum(axis=1)


# Function, inputs, rows, noise.
CASES: dict[str, tuple[Callable[[FloatArray], FloatArray], int, int, float]] = {
    "Friedman 1, 5 inputs": (friedman, 5, 500, 0.1),
    "Friedman 1, 8 inputs": (friedman, 8, 500, 0.1),
    "Creases, 4 inputs": (creases, 4, 800, 0.001),
}


def in_soft_float(model: ReducedLayers, X: FloatArray) -> tuple[Measured, FloatArray]:
    """Run the same trend and terms in float32. Queries come scaled, which favours it."""
    (layer,) = model.layers
    (leaf,), kernel = layer.leaves(), layer.kernel
    trend, terms = np.split(leaf.weights[:, 0], [len(leaf.degrees)])
    parts = kernel.kernel.parts if kernel else ()
    source = render(
        "soft_wide.c.j2",
        trend=[(*map(int, step_to(d)), w) for d, w in zip(leaf.degrees, trend, strict=True)],
        terms=np.column_stack([leaf.points, terms]).tolist(),
        scales=(leaf.frame.shrink / 2).tolist(),
        constant=model.start[0] + leaf.constant[0],
        least=2.0 ** (32 - kernel.window) if kernel else 0.0,
        parts=[part._replace(scale=part.scale / 2 ** (leaf.frame.octave / 2)) for part in parts],
        shapes=SHAPES_IN_C,
    )
    steps = model.grid.locate(model.grid.ticks(X))[0]
    measured = measure(source, leaf.frame.for_trend(steps).astype("<f4"))
    return measured, measured.answers.view("<f4")[:, 0]


def forest(fold: Fold, flash: int) -> tuple[Measured, FloatArray]:
    whole = in_sixteen_bits(fold)
    forests = (
        RandomForestRegressor(
            trees,
            max_leaf_nodes=flash // BYTES_PER_LEAF // trees,
            max_features=share,
            random_state=0,
        )
        for trees in (1, 3, 8, 20)
        for share in (0.5, 1.0)
    )
    measured = as_forest(best_of(forests, whole), whole.queries)
    return measured, measured.answers.view("<f4")[:, 0]


def network(fold: Fold, flash: int) -> tuple[Measured, FloatArray]:
    """One or two hidden layers, as large as the flash allows or smaller."""
    inputs, weights = fold.X.shape[1], (flash - NETWORK_CODE) // 4
    X, queries = (
        (points - fold.X.mean(axis=0)) / fold.X.std(axis=0) for points in (fold.X, fold.queries)
    )
    level, spread = fold.y.mean(), fold.y.std()
    scaled = Fold(X, (fold.y - level) / spread, queries, (fold.truth - level) / spread)
    width = int(np.sqrt(weights + (inputs + 3) ** 2 / 4) - (inputs + 3) / 2)
    networks = (
        MLPRegressor(hidden_layer_sizes=shape, activation=kind, **MLP_SETTINGS)
        for shape in [(min(weights // (inputs + 2), 48),), (width, width), (16, 16)]
        for kind in ("tanh", "relu")
    )
    with warnings.catch_warnings(action="ignore"):
        measured = as_network(best_of(networks, scaled), queries)
    return measured, level + spread * measured.answers.view("<f4")[:, 0]


def rows_of(fold: Fold) -> list[list[Any]]:
    def row(name: str, measured: Measured | None, mean: FloatArray) -> list[Any]:
        rmse = f"{scores.rmse(fold.truth, mean):.3g}"
        if measured is None:
            return [name, rmse, "", ""]
        return [name, rmse, f"{measured.instructions.mean():,.0f}", f"{measured.flash / 1024:.1f}"]

    model = GaussianModelTree().fit(fold.X, fold.y)
    reduced = Chooser(surface := model.surface(), BUDGET).within(BUDGET).reduced
    assert isinstance(reduced, ReducedLayers)
    ours, answers, _ = in_integers(reduced, surface.spread, fold.queries, False)
    leaves = reduced.leaves()
    trend, kernel = np.max([(len(leaf.degrees), len(leaf.points)) for leaf in leaves], axis=0)
    terms = f"{len(leaves)} × up to {trend} trend and {kernel} kernel terms"
    # The float contender has no tree, so it can copy only a model of one leaf.
    soft = [in_soft_float(reduced, fold.queries)] if len(leaves) == 1 else []
    return [
        row("trained model (workstation)", None, model.predict(fold.queries)),
        row(f"kriglet, {terms}", ours, answers[:, 0]),
        *(row("the same sum in soft float", *each) for each in soft),
        row("emlearn forest", *forest(fold, ours.flash)),
        row("emlearn MLP", *network(fold, ours.flash)),
    ]


def results() -> Iterator[list[str]]:
    for name, (function, inputs, rows, noise) in CASES.items():
        random = np.random.default_rng(0)
        u = random.random((rows + HELD_OUT, inputs))
        y = function(u) + random.normal(0, noise, len(u))
        for number, cells in enumerate(rows_of(Fold(u[:rows], y[:rows], u[rows:], y[rows:]))):
            yield ["" if number else name, *cells]


if __name__ == "__main__":
    print_table(["Data", "", "RMSE", "Instructions", "Flash KB"], results())

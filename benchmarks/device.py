"""kriglet on the lx106 core, beside the same model in soft float and emlearn's forests.

python benchmarks/device.py [--folds N] [--plot FILE]

kriglet's scores come from the answers of a program running under QEMU, on held-out rows of traffic
2014 Major. Costs are instructions, not cycles. It needs the `benchmark` extra and gcc-12-source.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from typing import Any

import datasets
import numpy as np
from contenders import SHAPES_IN_C, Fold, as_forest, best_of, in_integers, in_sixteen_bits
from lx106_runner import Measured, measure, render
from markdown_table import print_table
from sklearn.ensemble import RandomForestRegressor

from kriglet import GaussianModelTree
from kriglet.cli.figures.style import new_figure, styled
from kriglet.codegen.field.cells import Split
from kriglet.codegen.field.reduced import Leaf, ReducedField
from kriglet.codegen.regressor.choice import Chooser
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import coverage, smse

BUDGETS_KB = (8, 16, 32, 64, 128, 256, 512)
FORESTS = ((2, 60), (4, 25), (10, 25), (10, 10))  # trees, leaf size; larger ones take minutes


def in_soft_float(field: ReducedField, X: FloatArray) -> tuple[Measured, FloatArray]:
    """Run the same k-d tree and terms in float32. Queries come scaled, which favours it."""
    splits: list[list[Any]] = []
    leaves: list[tuple[Any, ...]] = []
    terms: list[list[float]] = []
    open_splits: list[list[Any]] = []
    for node, low, _, _ in field.cells():
        if open_splits:
            open_splits[-1].append(len(splits) if isinstance(node, Split) else ~len(leaves))
            if len(open_splits[-1]) == 4:
                open_splits.pop()
        if isinstance(node, Split):
            splits.append([node.axis, float(node.threshold)])
            open_splits.append(splits[-1])
        elif isinstance(node, Leaf):
            first, points = len(terms), low + (node.points + 0.5) * 2**node.shift
            terms += np.column_stack([points, node.weights[:, 0]]).tolist()
            stretch = 2 ** (node.octave / 2 - node.shift)
            leaves.append((first, len(terms), stretch, node.constant[0], node.low[0], node.high[0]))
    model = {"splits": splits, "leaves": leaves, "terms": terms, "parts": field.kernel.parts}
    steps, _ = field.grid.locate(field.grid.ticks(X))
    measured = measure(render("soft_float.c.j2", shapes=SHAPES_IN_C, **model), steps.astype("<f4"))
    return measured, measured.answers.view("<f4")[:, 0].astype(float)


def forest_row(trees: int, leaf_size: int, fold: Fold, build: bool) -> dict[str, float]:
    """scikit-learn's score with the better `max_features`, and with `build` the costs in C.

    A forest takes up to two minutes to compile, so only one fold's is built.
    """
    whole = in_sixteen_bits(fold)
    forests = (
        RandomForestRegressor(trees, min_samples_leaf=leaf_size, max_features=k, random_state=0)
        for k in (1, 2)
    )
    forest = best_of(forests, whole)
    row = scores(fold.truth, forest.predict(whole.queries))
    return row | costs(as_forest(forest, whole.queries)) if build else row


def per_term(field: ReducedField, spread: FloatArray, X: FloatArray, with_std: bool) -> float:
    """Instructions for each further term: (a leaf of 101 terms − a leaf of 1) / 100."""

    def instructions(terms: int) -> float:
        leaf = field.leaves()[0]
        points, weights = np.resize(leaf.points, (terms, 2)), np.resize(leaf.weights, (terms, 2))
        root = replace(leaf, shift=12, points=points, weights=weights, low=-spread.repeat(2) * 999)
        root = replace(root, high=-root.low)
        return in_integers(replace(field, root=root), spread, X, with_std)[0].instructions.mean()

    return (instructions(101) - instructions(1)) / 100


def scores(y: FloatArray, mean: FloatArray, std: FloatArray | None = None) -> dict[str, float]:
    result = {"smse": smse(y, mean)}
    return result if std is None else {**result, "cover": 100 * coverage(y, mean, std)}


def costs(measured: Measured) -> dict[str, float]:
    result = {"mean": measured.instructions.mean(), "worst": measured.instructions.max()}
    result |= {"flash": measured.flash / 1024, "ram": measured.ram, "stack": measured.stack}
    return result if measured.bytes_read is None else {**result, "read": measured.bytes_read}


def run_fold(fold: Fold, first: bool) -> dict[str, Any]:
    X, y, queries, truth = fold
    model = GaussianModelTree().fit(X, y)
    rows = {"trained model (workstation)": scores(truth, *model.predict(queries, return_std=True))}
    surface, fields = model.surface(), {}
    for size in BUDGETS_KB:
        fields[size] = field = Chooser(surface, 1024 * size).within(1024 * size).reduced
        alone, means, _ = in_integers(field, surface.spread, queries, False)
        both, answers, bound = in_integers(field, surface.spread, queries, True)
        assert (means[:, 0] == answers[:, 0]).all()
        rows[f"kriglet {size}K"] = {
            **scores(truth, *answers.T),
            **costs(alone),
            "std": both.instructions.mean(),
            "std worst": both.instructions.max(),
            "bound": 100 * bound,
        }
    field = fields[128]
    measured, mean = in_soft_float(field, queries)
    rows["the 128K model in soft float"] = {**scores(truth, mean), **costs(measured)}
    for trees, leaf_size in FORESTS:
        rows[f"emlearn, {trees} trees, leaf {leaf_size}"] = forest_row(
            trees, leaf_size, fold, first
        )
    slopes = (per_term(field, surface.spread, queries[:50], with_std) for with_std in (False, True))
    return {**rows, "one more 2-D term": dict(zip(("mean", "std"), slopes, strict=True))}


# Key -> heading, format, and how folds combine.
COLUMNS = {
    "smse": ("SMSE", ".4f", np.mean),
    "cover": ("95 % covers", ".1f", np.mean),
    "mean": ("Instructions", ",.0f", np.mean),
    "worst": ("worst", ",.0f", np.max),
    "std": ("With std", ",.0f", np.mean),
    "std worst": ("worst", ",.0f", np.max),
    "read": ("Bytes read", ",.0f", np.max),
    "flash": ("Flash KB", ".1f", np.mean),
    "ram": ("RAM", ",.0f", np.max),
    "stack": ("Stack", ",.0f", np.max),
    "bound": ("Bound %", ".2f", np.max),
}


def plot(rows: dict[str, dict[str, float]], path: str) -> None:
    with styled():
        figure, axes = new_figure()
        for label in ("kriglet", "emlearn"):
            mine = [row for name, row in rows.items() if name.startswith(label)]
            axes.plot([r["flash"] for r in mine], [r["smse"] for r in mine], "o-", label=label)
        trained = rows["trained model (workstation)"]["smse"]
        axes.axhline(trained, color="grey", linestyle=":", label="kriglet's float model")
        axes.set_xscale("log", base=2)
        axes.set_xticks(BUDGETS_KB, [str(size) for size in BUDGETS_KB])
        axes.set(xlabel="flash for the model and its code (KB)", ylabel="SMSE (lower is better)")
        axes.set_title("Traffic 2014 Major, held-out rows")
        axes.legend()
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=datasets.FOLDS)
    parser.add_argument("--plot", default="docs/images/accuracy-size.png")
    arguments = parser.parse_args()

    data, found = datasets.traffic_2014_major(), defaultdict(lambda: defaultdict(list))
    for train, test in list(data.folds())[: arguments.folds]:
        fold = Fold(data.X[train], data.y[train], data.X[test], data.y[test])
        for name, row in run_fold(fold, first=not found).items():
            for key, value in row.items():
                found[name][key].append(value)
    rows = {name: {k: COLUMNS[k][2](v) for k, v in row.items()} for name, row in found.items()}
    print_table(
        ["", *(heading for heading, _, _ in COLUMNS.values())],
        (
            [
                name,
                *(format(row[k], spec) if k in row else "" for k, (_, spec, _) in COLUMNS.items()),
            ]
            for name, row in rows.items()
        ),
    )
    plot(rows, arguments.plot)


if __name__ == "__main__":
    main()

"""scikit-learn's Gaussian processes on the lx106 core: how faithful, and at what cost.

python benchmarks/convert.py [faithful | cost]

Every figure of a node comes from a program running under QEMU, at held-out rows, with a model of at
most 64 KB. Costs are instructions, not cycles. `cost` needs gcc-12-source.
"""

import argparse
import logging
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy
from contenders import in_integers
from converted_cases import KERNELS, Case, cases, simulated, smooth
from lx106_runner import Measured, measure, render
from markdown_table import print_table

import kriglet
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import coverage, rmse

FLASH, TIMED_QUERIES = "64K", 50


class WarningCounter(logging.Handler):
    """Counts the warnings that are logged."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += record.levelno >= logging.WARNING


def answers_of(case: Case) -> FloatArray:
    """(5, n) the truth, the original's mean and deviation, and QEMU's."""
    model = kriglet.convert(case.model)
    with tempfile.TemporaryDirectory() as folder:
        node = kriglet.export(model, folder, flash=FLASH)
        with kriglet.connect(node, "qemu") as device:
            own = device.predict(node, dict(zip(model.inputs, case.queries.T, strict=True)))
    original = case.model.predict(case.queries, return_std=True)
    return np.array([case.truth, *original, own["mean"], own["std"]])


def faithful() -> None:
    logging.getLogger("kriglet.codegen.export").addHandler(warned := WarningCounter())
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for (kernel, data), fits in cases().items():
        before = warned.count
        truth, mean, std, node_mean, node_std = np.hstack([answers_of(fit()) for fit in fits])
        excess = 100 * (rmse(truth, node_mean) / rmse(truth, mean) - 1)
        change = 100 * (coverage(truth, node_mean, node_std) - coverage(truth, mean, std))
        cell = f"{round(excess, 1) + 0:+.1f}, {round(change, 1) + 0:+.1f}".replace("-", "−")
        rows[kernel][data] = cell + " (warns)" * (warned.count > before)
    columns = list(next(iter(rows.values())))
    print_table(
        ["Kernel", *columns],
        ([kernel, *(cells.get(data, "") for data in columns)] for kernel, cells in rows.items()),
    )


def in_soft_float(gp: Any, queries: FloatArray, with_std: bool) -> Measured:
    """Run the exact GP in float32: mean = level + k·α, and variance = prior − |L⁻¹k|².

    Its answers are checked against scikit-learn's.
    """
    scaled, noise = gp.kernel_.k1, gp.kernel_.k2.noise_level
    variance, lengths = scaled.k1.constant_value, scaled.k2.length_scale
    level, unit = float(np.squeeze(gp._y_train_mean)), float(np.squeeze(gp._y_train_std))
    inverse = scipy.linalg.solve_triangular(gp.L_, np.eye(len(gp.L_)), lower=True)
    factor = variance * unit * inverse[np.tril_indices(len(inverse))]
    source = render(
        "exact_gp.c.j2",
        points=(gp.X_train_ / lengths).tolist(),
        alpha=(variance * unit * gp.alpha_).tolist(),
        factor=factor.tolist() if with_std else None,
        level=level,
        prior=(variance + noise) * unit**2,
    )
    measured = measure(source, (queries / lengths).astype("<f4"))
    (mean, std), found = gp.predict(queries, return_std=True), measured.answers.view("<f4")
    assert (np.abs(found[:, 0] - mean) < 0.2 * std).all()
    assert not with_std or (np.abs(found[:, 1] - std) < 0.2 * std).all()
    return measured


def cost_rows() -> Iterator[list[object]]:
    for inputs in (1, 2, 4, 8):
        gp, queries, _ = simulated(smooth, inputs, KERNELS["RBF"](inputs))
        model, queries = kriglet.convert(gp), queries[:TIMED_QUERIES]
        with tempfile.TemporaryDirectory() as folder:
            program: Any = kriglet.export(model, folder, flash=FLASH).program
        exact = [in_soft_float(gp, queries, with_std) for with_std in (False, True)]
        ours = [
            in_integers(program.field, model.spread, queries, both)[0] for both in (False, True)
        ]
        for labels, pair in (([inputs, "exact, in soft float"], exact), (["", "kriglet"], ours)):
            cells = ((f"{m.instructions.mean():,.0f}", f"{m.flash / 1024:.1f}") for m in pair)
            yield [*labels, *chain(*cells)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["faithful", "cost"])
    arguments = parser.parse_args()
    if arguments.table != "cost":
        faithful()
    if arguments.table != "faithful":
        header = ["Inputs", "", "Mean: instructions", "flash KB", "With the deviation", "flash KB"]
        print_table(header, cost_rows())


if __name__ == "__main__":
    main()

"""scikit-learn's Gaussian processes on the lx106 core: how faithful, and at what cost.

python benchmarks/convert.py [faithful | cost]

Every figure of a node comes from a program running under QEMU, at held-out rows, with a model of at
most 64 KB. Costs are instructions, not cycles. `cost` needs gcc-12-source.
"""

import argparse
import logging
import tempfile
from collections import defaultdict
from typing import Any

import numpy as np
import scipy
from contenders import in_integers
from converted_cases import KERNELS, Case, cases, simulated, smooth
from lx106_runner import Measured, measure, render

import kriglet
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import coverage

FLASH, TIMED_QUERIES = "64K", 50


class Warnings(logging.Handler):
    """Counts those of `export`."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += record.levelno >= logging.WARNING


def answers_of(case: Case) -> FloatArray:
    """(5, n) the truth, the original's mean and deviation, and QEMU's."""
    model = kriglet.convert(case.model)
    with tempfile.TemporaryDirectory() as folder:
        node = kriglet.export(model, folder, flash=FLASH)
        with kriglet.connect(node, "qemu") as device:
            own = device.predict(node, dict(zip(model.inputs, case.Q.T, strict=True)))
    original = case.model.predict(case.Q, return_std=True)
    return np.array([case.truth, *original, own["mean"], own["std"]])


def faithful() -> None:
    logging.getLogger("kriglet.codegen.export").addHandler(warned := Warnings())
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for (kernel, data), fits in cases().items():
        before = warned.count
        truth, mean, std, node_mean, node_std = np.hstack([answers_of(fit()) for fit in fits])
        excess = 100 * (rmse(node_mean, truth) / rmse(mean, truth) - 1)
        change = 100 * (coverage(truth, node_mean, node_std) - coverage(truth, mean, std))
        cell = f"{round(excess, 1) + 0:+.1f}, {round(change, 1) + 0:+.1f}".replace("-", "−")
        rows[kernel][data] = cell + " (warns)" * (warned.count > before)
    columns = list(next(iter(rows.values())))
    print("| Kernel | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for kernel, cells in rows.items():
        print(f"| {kernel} | " + " | ".join(cells.get(data, "") for data in columns) + " |")


def rmse(mean: FloatArray, truth: FloatArray) -> float:
    return float(np.sqrt(np.mean((mean - truth) ** 2)))


def in_soft_float(gp: Any, Q: FloatArray, with_std: bool) -> Measured:
    """Its answers are checked against scikit-learn's."""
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
    measured = measure(source, (Q / lengths).astype("<f4"))
    (mean, std), found = gp.predict(Q, return_std=True), measured.answers.view("<f4")
    assert (np.abs(found[:, 0] - mean) < 0.2 * std).all()
    assert not with_std or (np.abs(found[:, 1] - std) < 0.2 * std).all()
    return measured


def cost() -> None:
    print("| Inputs | | Mean: instructions | flash KB | With the deviation | flash KB |")
    print("|--:|---|--:|--:|--:|--:|")
    for inputs in (1, 2, 4, 8):
        gp, Q, _ = simulated(smooth, inputs, KERNELS["RBF"](inputs))
        model, Q = kriglet.convert(gp), Q[:TIMED_QUERIES]
        with tempfile.TemporaryDirectory() as folder:
            program: Any = kriglet.export(model, folder, flash=FLASH).program
        exact = [in_soft_float(gp, Q, with_std) for with_std in (False, True)]
        ours = [in_integers(program.field, model.spread, Q, both)[0] for both in (False, True)]
        for label, pair in ((f"{inputs} | exact, in soft float", exact), ("| kriglet", ours)):
            cells = (f"{m.instructions.mean():,.0f} | {m.flash / 1024:.1f}" for m in pair)
            print(f"| {label} | " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["faithful", "cost"])
    arguments = parser.parse_args()
    if arguments.table != "cost":
        faithful()
    if arguments.table != "faithful":
        cost()


if __name__ == "__main__":
    main()

"""Calibrations in the weeks after their training, from the node's own answers on QEMU.

    python benchmarks/calibration.py

Each set is trained on its first 14 days (the daily one on its first 30 %), and again on its first
70 %. Every later row is scored, beside least squares on the same columns.
"""

import logging
import tempfile
from collections.abc import Iterator

import datasets
import numpy as np
import pandas as pd
from markdown_table import print_table
from threadpoolctl import threadpool_limits

from kriglet import GaussianModelTree, export, verify
from kriglet.hil.device import connect
from kriglet.trainer.core.scores import rmse


def scores(first: pd.DataFrame, later: pd.DataFrame) -> list[float]:
    """Least squares' RMSE, the node's, the announced one, the cover, KB and instructions."""
    inputs, truth = list(first.columns.drop(["time", "ref"])), later["ref"].to_numpy()
    own, asked = (table[inputs].assign(one=1.0).to_numpy() for table in (first, later))
    line = asked @ np.linalg.lstsq(own, first["ref"], rcond=None)[0]
    model = GaussianModelTree(target="ref", inputs=inputs).fit(first)
    with tempfile.TemporaryDirectory() as folder:
        exported = export(model, folder)
        with connect(exported, "qemu") as device:
            node = device.predict(exported, later)
            verdict = verify(exported, device, queries=300).summary
    assert verdict["passed"]
    return [
        rmse(truth, line),
        rmse(truth, np.asarray(node["mean"])),
        model.summary()["later"]["rmse"],
        100 * float(np.mean((node["low"] <= truth) & (truth <= node["high"]))),
        exported.summary["blob_bytes"] / 1024,
        verdict["max_instructions_with_std"],
    ]


def results(split: str) -> Iterator[list[str]]:
    """A row for each set, and then the geometric mean of the ratios and the mean coverage."""
    ratios, coverages = [], []
    for name in datasets.CALIBRATIONS:
        table = datasets.calibration(name)
        count = int(0.7 * len(table)) if split == "70 %" else datasets.first_weeks(table)
        line, node, announced, covers, size, instructions = scores(table[:count], table[count:])
        ratios.append(node / line)
        coverages.append(covers)
        errors = f"{line:.3g}", f"{node:.3g}", f"{node / line:.2f}", f"{announced:.3g}"
        yield [name, *errors, f"{covers:.0f} %", f"{size:.1f}", f"{instructions:,.0f}"]
    ratio = np.exp(np.log(ratios).mean())
    yield ["Mean", "", "", f"{ratio:.3f}", "", f"{np.mean(coverages):.1f} %", "", ""]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    header = ["Least squares", "Node", "Ratio", "Announced", "Covers", "KB", "Instructions"]
    with threadpool_limits(1):
        for split in ("14 days", "70 %"):
            print_table([split, *header], results(split))

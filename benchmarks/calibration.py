"""Calibrations in the weeks after their training, from the node's own answers on QEMU.

    python benchmarks/calibration.py

Each set is trained on its first 14 days (the daily one on its first 30 %), and again on its first
70 %. Every later row is scored, beside least squares on the same columns.
"""

import logging
import tempfile

import datasets
import numpy as np
import pandas as pd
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


def main() -> None:
    for split in ("14 days", "70 %"):
        print(
            f"| {split} | Least squares | Node | Ratio | Announced | Covers | KB | Instructions |"
        )
        print("|---|" + "--:|" * 7)
        rows = []
        for name in datasets.CALIBRATIONS:
            table = datasets.calibration(name)
            count = int(0.7 * len(table)) if split == "70 %" else datasets.first_weeks(table)
            rows.append(found := scores(table[:count], table[count:]))
            line, node, announced, covers, size, instructions = found
            print(
                f"| {name} | {line:.3g} | {node:.3g} | {node / line:.2f} | {announced:.3g} "
                f"| {covers:.0f} % | {size:.1f} | {instructions:,.0f} |",
                flush=True,
            )
        columns = np.array(rows).T
        ratio = np.exp(np.log(columns[1] / columns[0]).mean())
        print(f"| Mean | | | {ratio:.3f} | | {columns[3].mean():.1f} % | | |\n")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        main()

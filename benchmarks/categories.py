"""Traffic 2017 with each road's class and name, from a node of 128 KB, beside LightGBM.

python benchmarks/categories.py

The node's scores are from its own answers under QEMU. Costs are instructions, not cycles, and
include the node's dispatch of the call. It needs the `benchmark` extra.
"""

import logging
import tempfile

import datasets
import numpy as np
from markdown_table import print_table
from regression import boosted

import kriglet
from kriglet.trainer.core.scores import smse

# Heading -> format, and how folds combine.
COLUMNS = {
    "LightGBM's SMSE": (".3f", np.mean),
    "The trained model's": (".3f", np.mean),
    "The node's": (".3f", np.mean),
    "95 % covers": (".1f", np.mean),
    "Instructions with std": (",.0f", np.mean),
    "worst": (",.0f", np.max),
    "Bound %": (".2f", np.max),
}


def main() -> None:
    data, rows = datasets.traffic_2017(), []
    X = data.frame(with_more=True)
    for train, test in data.folds():
        model, truth = kriglet.GaussianModelTree().fit(X[train], data.y[train]), data.y[test]
        with tempfile.TemporaryDirectory() as folder:
            node = kriglet.export(model, folder, flash="128K")
            result = kriglet.verify(node, "qemu", queries=1000, data=X[test].assign(y=truth))
        assert result.passed, result.summary["failures"]
        summary, real = result.summary, result.summary["data"]
        rows.append(
            [
                smse(truth, *boosted(500, 63, X[train], data.y[train], X[test])),
                *(real[f"{which}_rmse"] ** 2 / truth.var() for which in ("trained", "device")),
                100 * real["device_coverage"],
                summary["instructions_with_std"],
                summary["max_instructions_with_std"],
                100 * summary["bound"] / summary["target_std"],
            ]
        )
    pairs = zip(COLUMNS.values(), np.transpose(rows), strict=True)
    print_table(list(COLUMNS), [[format(combine(folds), spec) for (spec, combine), folds in pairs]])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()

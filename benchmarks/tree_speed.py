"""Processor seconds to fit and predict one fold by position, on one thread, beside GPBoost.

    python benchmarks/tree_speed.py

Needs the `benchmark` extra. GPBoost has its Vecchia approximation with 20 neighbours, and the
exponential kernel that serves it best on these maps.
"""

import time
from functools import partial

import datasets
from markdown_table import print_table
from regression import kriglet, vecchia
from threadpoolctl import threadpool_limits

from kriglet.trainer.core.scores import smse


def row(data: datasets.Dataset) -> list[str]:
    X, (train, test), seconds, cells = data.frame(False), next(data.folds()), [], []
    kriglet(X[:600], data.y[:600], X[:600])  # Load compiled code before any clock starts.
    for method in (kriglet, partial(vecchia, 0.5)):
        started = time.process_time()
        mean = method(X[train], data.y[train], X[test])[0]
        seconds.append(time.process_time() - started)
        cells += [f"{seconds[-1]:.2f}", f"{smse(data.y[test], mean):.3f}"]
    return [data.name, *cells, f"{seconds[1] / seconds[0]:.1f}"]


if __name__ == "__main__":
    header = ["Data", "kriglet, s", "SMSE", "GPBoost, s", "SMSE", "Times as fast"]
    with threadpool_limits(1):
        print_table(header, map(row, datasets.large_maps()))

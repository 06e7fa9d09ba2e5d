"""Time and peak memory of the default tree on a simulated map, up to a million rows.

Each size runs in a fresh process, fits, and predicts a tenth as many rows with deviations.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from markdown_table import print_table

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import smse
from kriglet.trainer.tree import GaussianModelTree

SIZES = (100_000, 1_000_000)


def towns(rows: int) -> tuple[FloatArray, FloatArray]:
    """Clustered points, and a noisy target with waves of every length from 0.2 to 200 km."""
    random = np.random.default_rng(0)
    centres, radii = random.uniform(0, 1000, (500, 2)), random.lognormal(1.5, 0.7, (500, 1))
    lengths, turns = np.geomspace(0.2, 200, 60), random.uniform(0, 2 * np.pi, (60, 2))
    town = random.integers(500, size=rows)
    X = centres[town] + radii[town] * random.normal(size=(rows, 2))
    y = 0.5 * random.normal(size=rows)
    for length, (heading, phase) in zip(lengths, turns, strict=True):
        y += 0.15 * length**0.2 * np.sin(X @ [np.cos(heading), np.sin(heading)] / length + phase)
    return X, y


def measure(rows: int) -> tuple[float, float, float, float]:
    """Seconds, processor seconds, peak GB and SMSE."""
    X, y = towns(rows + rows // 10)
    GaussianModelTree().fit(X[:50], y[:50]).predict(X[:5], return_std=True)
    started, used = time.perf_counter(), time.process_time()
    mean, _ = GaussianModelTree().fit(X[:rows], y[:rows]).predict(X[rows:], return_std=True)
    seconds, used = time.perf_counter() - started, time.process_time() - used
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, used, peak / (1e9 if sys.platform == "darwin" else 1e6), smse(y[rows:], mean)


def row(rows: int) -> list[str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, used, peak, error = pool.submit(measure, rows).result()
    return [f"{rows:,}", f"{seconds:.1f}", f"{used:.1f}", f"{peak:.2f}", f"{error:.3f}"]


if __name__ == "__main__":
    print_table(["Rows", "Seconds", "Processor seconds", "Peak GB", "SMSE"], map(row, SIZES))

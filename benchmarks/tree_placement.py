"""Sensors placed by `place_sensors` beside random ones, on the 2017 UK traffic counts.

A quarter of the count points train the model, and the rest are split into candidates and test
sites. The chosen candidates' counts are then added. The kernel is held fixed, so that only the
choice of sites differs.
"""

import numpy as np
from datasets import Dataset, traffic_2017
from markdown_table import print_table

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.tree import GaussianModelTree, place_sensors

COUNTS = (50, 200, 1000)
SPLITS = 5
RANDOM_DRAWS = 3


def trial(data: Dataset, seed: int) -> FloatArray:
    """(counts, 1 + draws, 4) relative falls on one split, for placed and then random sensors.

    The four are in the variance at all candidates, those not chosen, and test sites; and in RMSE.
    """
    random, total = np.random.default_rng(seed), len(data.y)
    known, sites, test = np.split(random.permutation(total), [total // 4, total * 5 // 8])
    model = GaussianModelTree().fit(data.X[known], data.y[known])
    fixed = GaussianModelTree(kernel=model.kernel_, noise_variance=model.noise_variance_)

    def predict(rows: IntArray) -> tuple[FloatArray, FloatArray]:
        return fixed.fit(data.X[rows], data.y[rows]).predict(data.X, return_std=True, latent=True)

    old_mean, old_std = predict(known)

    def fall(added: IntArray) -> list[float]:
        mean, std = predict(np.append(known, added))
        rest = np.setdiff1d(sites, added)
        ratios = [
            (std[rows] ** 2).sum() / (old_std[rows] ** 2).sum() for rows in (sites, rest, test)
        ]
        ratios.append(rmse(data.y[test], mean[test]) / rmse(data.y[test], old_mean[test]))
        return [1 - ratio for ratio in ratios]

    placed = sites[place_sensors(model, max(COUNTS), data.X[sites]).rows]
    orders = [placed, *(random.permutation(sites) for _ in range(RANDOM_DRAWS))]
    return np.array([[fall(order[:count]) for order in orders] for count in COUNTS])


def main() -> None:
    data = traffic_2017()
    falls = 100 * np.array([trial(data, 100 + split) for split in range(SPLITS)])
    print("Per cent fall in the variance at three sets of sites, and in the test sites' RMSE.\n")
    rows = []
    for k, count in enumerate(COUNTS):
        for name, each in (("placed", falls[:, k, 0]), ("random", falls[:, k, 1:].mean(axis=1))):
            errors = each.std(axis=0, ddof=1) / SPLITS**0.5
            cells = [f"{m:.2f} ± {e:.2f}" for m, e in zip(each.mean(axis=0), errors, strict=True)]
            rows.append([f"{count:,}", name, *cells])
    print_table(
        ["Sensors", "Choice", "All candidates", "Those not chosen", "Test sites", "RMSE"], rows
    )


if __name__ == "__main__":
    main()

"""Tables 3 and 4 of the Gaussian Model Tree paper, rebuilt on our rows and folds.

    python benchmarks/tree_paper.py [--full [SCHEDULER]]

By default it runs each method at the setting that the paper found best. --full searches the
paper's whole grid and prints the five best of each, which takes days on two cores: give it a
Dask scheduler.
"""

import sys
from collections.abc import Iterator
from typing import Any

from datasets import Dataset, flats, traffic_2017
from markdown_table import print_table

from kriglet.trainer.tree import (
    GaussianModelTree,
    GaussianProcess,
    InformativeVectorMachine,
    ProductOfExperts,
    grid_search,
)

MODELS = {
    "GP on a subset": GaussianProcess(),
    "IVM": InformativeVectorMachine(),
    "Product of experts": ProductOfExperts(),
    "Tree, as in the paper": GaussianModelTree(method="paper"),
}

# In the order of MODELS: the paper's best setting, and the SMSE that it printed.
TABLE_3 = [
    ({"size": 500, "paper_lengths": [0.5, 2]}, 0.967),
    ({"size": 300, "paper_lengths": [2, 5]}, 0.972),
    ({"size": 1000, "experts": 100, "paper_lengths": [0.5, 0.5]}, 0.951),
    ({"centres": 300, "leaf_size": 500, "paper_lengths": [2, 5]}, 0.865),
]
TABLE_4 = [
    ({"size": 500, "paper_lengths": [1, 0.5]}, 0.934),
    ({"size": 300, "paper_lengths": [0.5, 2]}, 0.947),
    ({"size": 500, "experts": 200, "paper_lengths": [1, 0.5]}, 0.920),
    ({"centres": 100, "leaf_size": 500, "paper_lengths": [0.5, 1]}, 0.553),
]


def cells(name: str, row: dict[str, Any], printed: str = "") -> list[str]:
    setting = ", ".join(f"{key} {value}" for key, value in row["parameters"].items())
    return [
        name,
        setting.replace("paper_", ""),
        f"{row['smse']:.3f}",
        printed,
        f"{row['points']:,}",
    ]


def results(
    data: Dataset, X: Any, best: list[tuple[Any, float]], full: bool, scheduler: str | None
) -> Iterator[list[str]]:
    """The paper's methods on its own coordinates X, and then three trees with fitted kernels."""
    for (name, model), (setting, printed) in zip(MODELS.items(), best, strict=True):
        grid = None if full else {key: [value] for key, value in setting.items()}
        for row in grid_search(model, X, data.y, grid=grid, scheduler=scheduler)[:5]:
            yield cells(name, row, f"{printed:.3f}")
    for name, model in (
        ("The paper's tree, fitted kernel", GaussianModelTree(method="paper")),
        ("Default tree", GaussianModelTree()),
        ("Default tree, regions tuned", GaussianModelTree(tune_regions=True)),
    ):
        yield cells(name, grid_search(model, data.X, data.y, grid={})[0])


def main(flag: str = "", scheduler: str | None = None) -> None:
    traffic, prices = traffic_2017(), flats()
    for data, X, best in ((traffic, traffic.X, TABLE_3), (prices, prices.degrees, TABLE_4)):
        header = [data.name, "Setting", "SMSE", "The paper's", "Mean size"]
        print_table(header, results(data, X, best, flag == "--full", scheduler))


if __name__ == "__main__":
    main(*sys.argv[1:])

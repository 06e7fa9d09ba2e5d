"""How long `info` and a 200-row `predict` take, beside importing numpy, pandas and scipy.linalg.

python benchmarks/startup.py [FOLDER]

The commands take turns with that import, each in a new process, and the median ratio of their CPU
times counts.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from datasets import FOLDER
from markdown_table import print_table

import kriglet
from kriglet.trainer.core.model import Model

ROUNDS, ROWS = 5, 200
BASELINE = [sys.executable, "-c", "import numpy, pandas, scipy.linalg"]
KRIGLET = Path(sys.executable).with_name("kriglet")


def cpu_seconds(*command: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def cases() -> Iterator[tuple[str, str, Model, pd.DataFrame]]:
    """A family, its data, a model, and rows to ask it about."""
    traffic = pd.read_csv(FOLDER / "uk_traffic" / "aadf_2017.csv.gz")
    tree = kriglet.GaussianModelTree(target="all_motor_vehicles").fit(traffic)
    yield "tree", "UK traffic", tree, traffic.sample(ROWS, random_state=0)

    tables = FOLDER / "melbourne" / "counts_hourly.csv", FOLDER / "melbourne" / "sensors.csv"
    for network in (kriglet.CountModel(), kriglet.SpaceTimeModel("separable")):
        network.fit(*tables)
        times = pd.date_range(network.summary()["first"], periods=ROWS, freq="h")
        sensors = (network.sensors_ * ROWS)[:ROWS]
        yield network.kind, "Melbourne", network, pd.DataFrame({"time": times, "sensor": sensors})

    tracks = pd.read_csv(FOLDER / "crossroads" / "tracks_a.csv")
    for model in (kriglet.FlowPatterns(), kriglet.PotentialField("spline")):
        yield model.kind, "Crossroads", model.fit(tracks), tracks.head(ROWS)

    gps, path = FOLDER / "seal_trip" / "gps.csv", FOLDER / "seal_trip" / "dead_reckoning.csv"
    yield "track", "Seal", kriglet.TrackModel().fit(gps, path), pd.read_csv(gps).head(ROWS)


def main(folder: Path) -> None:
    """Models that are already in `folder` are used again."""
    names = folder / "cases.csv"
    if not names.exists():
        made = []
        for family, data, model, queries in cases():
            model.save(folder / f"{family}.kriglet")
            queries.to_csv(folder / f"{family}.csv", index=False)
            made.append((family, data))
        pd.DataFrame(made).to_csv(names, index=False)
    rows = []
    for family, data in pd.read_csv(names).to_numpy():
        model, queries = folder / f"{family}.kriglet", folder / f"{family}.csv"
        ratios = []
        for _ in range(ROUNDS):
            info, baseline = cpu_seconds(KRIGLET, "info", model), cpu_seconds(*BASELINE)
            predict = cpu_seconds(KRIGLET, "predict", model, queries)
            ratios.append((info / baseline, predict / baseline))
        medians = map(statistics.median, zip(*ratios, strict=True))
        rows.append([f"`{family}`, {data}", *(f"{ratio:.2f}" for ratio in medians)])
    print_table(["Model", "`info`", f"`predict`, {ROWS} rows"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))

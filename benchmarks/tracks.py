"""Every track method on a seal's trip; the smoother's speed; and the tag on the node.

    python benchmarks/tracks.py [seal] [slow] [tag] [scale] [smoother] [device]

With no argument it runs all but `slow`, which scores the dearer methods.
The seal's data are read from $KRIGLET_DATA. They come from the R packages BayesianAnimalTracker
(Liu, Battaile, Zidek and Trites) and TrackReconstruction (Battaile).
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import FOLDER
from markdown_table import print_table

from kriglet import TrackModel, export, verify
from kriglet.trainer.simulated.tracks import simulate_trip
from kriglet.trainer.statespace import System
from kriglet.trainer.tracks import reckon
from kriglet.trainer.tracks.tag.duty_cycle import duty_cycles
from kriglet.trainer.tracks.tag.filter import TagModel
from kriglet.trainer.units.geo import distance

SEAL = FOLDER / "seal_trip" / "gps.csv", FOLDER / "seal_trip" / "dead_reckoning.csv"
EVERY_BLOCK = 55


def scored(cases: list[tuple[str, TrackModel, int, str]]) -> None:
    def row(name: str, model: TrackModel, refits: int, thesis: str) -> list[object]:
        scores = model.evaluate(*SEAL, refits=refits, compare=[])["methods"][0]
        rmse = "{:.3f} / {:.3f}".format(*(scores[f"rmse_{a}_m"] / 1e3 for a in ("north", "east")))
        covered = [f"{100 * v:.1f}" for key, v in scores.items() if key.startswith("coverage")]
        kilometres = model.fit(*SEAL).summary()["distance_m"] / 1000
        return [name, refits, rmse, thesis, " / ".join(covered), f"{kilometres:.0f}"]

    header = ["Method", "Refits", "RMSE, km", "Thesis", "Coverage, %", "Distance, km"]
    print_table(header, (row(*case) for case in cases))


def seal() -> None:
    scored(
        [
            ("linear", TrackModel("linear"), EVERY_BLOCK, "1.16 / 1.13"),
            ("conventional", TrackModel("conventional"), EVERY_BLOCK, "1.25 / 1.04"),
            ("crawl", TrackModel("crawl", gps_std=250), EVERY_BLOCK, "1.12 / 1.28"),
            ("bridge", TrackModel("bridge", gps_std=250), EVERY_BLOCK, "0.80 / 0.75"),
            ("downscaling", TrackModel("downscaling"), EVERY_BLOCK, "0.95 / 0.75"),
            ("adaptive", TrackModel("adaptive"), 11, ""),
            ("blend", TrackModel(), EVERY_BLOCK, ""),
        ]
    )


def slow() -> None:
    scored(
        [
            ("heterogeneous", TrackModel("heterogeneous", gps_std=250), 11, ""),
            ("gou", TrackModel("gou", gps_std=250), 11, "0.80 / 0.68"),
            ("downscaling rw2,rw1", TrackModel("downscaling", effects="rw2,rw1"), 5, "0.83 / 0.93"),
            ("downscaling ar1,ar2", TrackModel("downscaling", effects="ar1,ar2"), 5, "1.06 / 0.71"),
        ]
    )


def tag() -> None:
    folder = FOLDER / "seal_tag"
    site = {"inclination": 65.918, "declination": 10.228, "flip": ["acc_sway"]}
    path = reckon(folder / "rawdata.csv.gz", speed=1.5, **site)
    author, rows = pd.read_csv(folder / "georef_1min02.csv")[5:138], []
    for method in ("linear", "conventional", "blend"):
        track = TrackModel(method).fit(folder / "gps02.csv", path).predict(author)
        apart = distance(track["latitude"], track["longitude"], author.latitude, author.longitude)
        rows.append([method, f"{np.sqrt(np.mean(apart**2)):.0f}", f"{apart.max():.0f}"])
    print_table(["Method", "RMS distance from the author's track, m", "Most, m"], rows)


def one_week(files: Path) -> tuple[float, float, float]:
    """CPU seconds to fit and to predict every row, and the process's peak gigabytes."""
    TrackModel().fit(*simulate_trip(50, 5)[:2])
    start = time.process_time()
    model = TrackModel().fit(files / "gps.parquet", files / "path.parquet")
    fitted = time.process_time()
    model.predict()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return fitted - start, time.process_time() - fitted, peak


def write_week(files: Path, rows: int) -> None:
    gps, path, _ = simulate_trip(rows, rows // 30_000, rows / 16)
    pd.DataFrame(gps).to_parquet(files / "gps.parquet")
    pd.DataFrame(path).to_parquet(files / "path.parquet")


def scale() -> None:
    rows, fresh = [], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch:
        for count in (1_000_000, 10_000_000):
            with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
                pool.submit(write_week, Path(scratch), count).result()
                runs = [pool.submit(one_week, Path(scratch)).result() for _ in range(3)]
            rows.append((count, *min(runs, key=sum)))
    print_table(
        ["Rows at 16 Hz", "Fit, s", "Predict every row, s", "Times the first", "Peak memory, GB"],
        (
            [f"{n:,}", f"{a:.1f}", f"{b:.1f}", f"{(a + b) / sum(rows[0][1:3]):.1f}", f"{peak:.2f}"]
            for n, a, b, peak in rows
        ),
    )


def smoother() -> None:
    from statsmodels.tsa.statespace.kalman_smoother import (
        SMOOTHER_STATE,
        SMOOTHER_STATE_COV,
        KalmanSmoother,
    )

    rng, rows = np.random.default_rng(0), []
    for size, count in ((2, 1_000_000), (9, 100_000)):
        y = rng.normal(size=(count, 2))
        y[rng.random(count) < 0.9, 0] = np.nan
        step, eye = 0.9 * np.eye(size) + 0.01 * rng.normal(size=(size, size)), np.eye(size)
        ours = System(np.zeros(size), eye, step, eye, eye[:2], np.ones(2))
        peer = KalmanSmoother(
            2,
            size,
            design=eye[:2],
            transition=step,
            selection=eye,
            state_cov=eye,
            obs_cov=np.eye(2),
        )
        peer.bind(y)
        peer.initialize_known(np.zeros(size), eye)
        peer.smoother_output = SMOOTHER_STATE | SMOOTHER_STATE_COV
        ours.smooth(y[:2])
        start = time.process_time()
        mean = ours.smooth(y).mean
        middle = time.process_time()
        wanted = peer.smooth().smoothed_state.T
        seconds = f"{middle - start:.2f}", f"{time.process_time() - middle:.2f}"
        rows.append([size, f"{count:,}", *seconds, f"{np.abs(mean - wanted).max():.0e}"])
    print_table(["States", "Steps", "kriglet, s", "statsmodels, s", "Largest difference"], rows)


def device() -> None:
    model = TrackModel().fit(*SEAL)
    with tempfile.TemporaryDirectory() as scratch:
        exported = export(model, Path(scratch) / "tag")
        results = [verify(exported, name).summary for name in ("host", "qemu")]
    most = "max_instructions_per_query", "max_instructions_per_fix"
    print_table(
        ["Device", "Calls", "Mismatches", "Largest error, mm", "A step", "A fix"],
        (
            [
                *(
                    r["device"],
                    f"{r['queries']:,}",
                    r["mismatches"],
                    f"{1000 * r['max_error']:.1f}",
                ),
                *(f"{r[key]:,.0f}" if key in r else "" for key in most),
            ]
            for r in results
        ),
    )
    trip = model.track().tag()[0]
    first, second = (trip.take(rows) for rows in np.array_split(np.arange(len(trip.times)), 2))
    rows = [
        [
            name,
            *(f"{r[key]:,.0f}" for key in ("limit_m", "fixes_used", "timer_fixes", "rmse_m")),
            f"{100 * r['coverage']:.0f}",
        ]
        for name, fitted, replayed in (("second", first, second), ("first", second, first))
        for r in list(duty_cycles(TagModel.fit(fitted, None), replayed))[:5]
    ]
    print_table(
        ["Half", "Limit, m", "Fixes, of 137", "A timer's", "RMS error, m", "Coverage, %"], rows
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["seal", "tag", "scale", "smoother", "device"]:
        {f.__name__: f for f in (seal, slow, tag, scale, smoother, device)}[part]()

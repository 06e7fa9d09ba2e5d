"""Reading and writing a million rows, beside pandas told everything about each file.

python benchmarks/reading.py [--rows N] [--no-training]
"""

import argparse
import gzip
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import print_table

from kriglet import GaussianModelTree, InputError
from kriglet.trainer.tables import ReadOptions, limits, read_table, write_table

COLUMNS = ["time", "lat", "lon", "flow"]
DAY_FIRST = "%d/%m/%Y %H:%M"


def cpu_seconds(job: Callable[[], object], repeats: int = 3) -> float:
    spent = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        spent.append(time.process_time() - start)
    return min(spent)


def sample(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(50, 55, rows).round(6), rng.uniform(-4, 1, rows).round(6)
    flow = 5000 + 3000 * np.sin(3 * lat) * np.cos(4 * lon) + rng.normal(0, 300, rows)
    quarters = pd.to_timedelta(15 * rng.integers(0, 35_000, rows), "min")
    sensors = np.char.add("s", rng.integers(0, 1000, rows).astype(str))
    columns = {"sensor": sensors, "time": pd.Timestamp("2024-01-01") + quarters}
    return pd.DataFrame(columns | {"lat": lat, "lon": lon, "flow": flow.round(1)})


def with_kriglet(path: Path) -> np.ndarray:
    return read_table(path).complete(COLUMNS)[0]


def with_pandas(path: Path, **settings: Any) -> np.ndarray:
    if path.suffix == ".parquet":
        frame = pd.read_parquet(path)
    else:
        frame = pd.read_csv(path, parse_dates=["time"], **settings)
    frame["time"] = (frame["time"] - pd.Timestamp(0)).dt.total_seconds()
    return np.asarray(frame[COLUMNS].to_numpy(float))


def compare_reading(frame: pd.DataFrame, folder: Path) -> Iterator[list[str]]:
    plain = frame.to_csv(index=False).encode()
    european = {"sep": ";", "decimal": ",", "date_format": DAY_FIRST}
    agency = "Counts\n\n" + frame.to_csv(index=False, **european)
    files: list[tuple[str, str, bytes, dict[str, Any]]] = [
        ("CSV", "plain.csv", plain, {}),
        ("CSV, gzip", "plain.csv.gz", gzip.compress(plain, 1), {}),
        (
            "UTF-16, a title, semicolons, decimal commas, day first",
            "agency.csv",
            agency.encode("utf-16"),
            european | {"encoding": "utf-16", "skiprows": 2},
        ),
        ("Parquet", "plain.parquet", frame.to_parquet(), {}),
    ]
    for label, name, content, settings in files:
        path = folder / name
        path.write_bytes(content)
        np.testing.assert_allclose(with_kriglet(path), with_pandas(path, **settings), rtol=1e-14)
        spent = (
            cpu_seconds(partial(with_kriglet, path)),
            cpu_seconds(partial(with_pandas, path, **settings)),
        )
        yield [f"Read {label}", *(f"{seconds:.2f}" for seconds in spent)]


def compare_writing(frame: pd.DataFrame, folder: Path) -> list[str]:
    table, out = read_table(folder / "plain.csv"), folder / "out.csv"
    new = {"mean": frame["flow"].to_numpy() / 3, "std": frame["flow"].to_numpy() / 7}
    mine = cpu_seconds(lambda: write_table(out, new, table), 1)
    peer = cpu_seconds(lambda: frame.assign(**new).to_csv(out, index=False), 1)
    return ["Write CSV, with two more columns", f"{mine:.2f}", f"{peer:.2f}"]


def time_refusal(folder: Path) -> list[str]:
    path, block = folder / "huge.csv.gz", gzip.compress(b"0" * (1 << 24))
    path.write_bytes(block * (4 * limits.MAX_BYTES >> 24))

    def refuse() -> None:
        try:
            read_table(path, ReadOptions())
        except InputError:
            return
        raise AssertionError("the file was not refused")

    return ["Refuse a gzip file that unpacks to 4 GiB", f"{cpu_seconds(refuse, 1):.2f}", ""]


def time_training(frame: pd.DataFrame) -> list[str]:
    inputs, target = frame[["lat", "lon"]].to_numpy(), frame["flow"].to_numpy()
    GaussianModelTree().fit(inputs[:500], target[:500])  # compile first
    start = time.perf_counter()
    GaussianModelTree().fit(inputs, target)
    return ["For scale: train a tree (wall time)", f"{time.perf_counter() - start:.1f}", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time reading and writing tables.")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--no-training", action="store_true")
    options = parser.parse_args()
    frame = sample(options.rows)
    with tempfile.TemporaryDirectory() as folder:
        rows = [*compare_reading(frame, Path(folder)), compare_writing(frame, Path(folder))]
        rows.append(time_refusal(Path(folder)))
    if not options.no_training:
        rows.append(time_training(frame))
    print_table(["Job", "kriglet (s)", "pandas (s)"], rows)


if __name__ == "__main__":
    main()

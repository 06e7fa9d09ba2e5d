"""The public regression data sets, and the folds on which every method is scored.

They are read from $KRIGLET_DATA (default ../shared/data). The traffic counts are the UK Department
for Transport's; the flat prices come with the Gaussian Model Tree paper (Buschjäger, Liebig and
Morik, 2019). docs/benchmarks/regression.md names the others' sources.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.units.geo import Projection

FOLDER = Path(os.environ.get("KRIGLET_DATA", Path(__file__).parents[2] / "shared" / "data"))
FOLDS = 5
CALIBRATIONS = (
    *("captor_o3", "airqo_pm", "india_o3", "quant_no2"),
    *("quant_pm", "epa_pm", "purple_6008", "uci_co"),
)


@dataclass(frozen=True)
class Dataset:
    """X: (n, d) km east and north, if it is a map. degrees: (n, 2) latitude and longitude. y: (n,).

    more: further columns, where text is a category. held_out: the customary test rows, if any.
    """

    name: str
    X: FloatArray
    degrees: FloatArray | None
    y: FloatArray
    more: pd.DataFrame | None = None
    held_out: BoolArray | None = None

    def frame(self, with_more: bool) -> pd.DataFrame:
        frame = pd.DataFrame(self.X).add_prefix("x")
        return frame.join(self.more.reset_index(drop=True)) if with_more else frame

    def folds(self) -> Iterator[tuple[BoolArray, BoolArray]]:
        """The training rows and the test rows of each fold."""
        if self.held_out is not None:
            yield ~self.held_out, self.held_out
            return
        fold = np.random.default_rng(0).permutation(len(self.y)) % FOLDS
        for k in range(FOLDS):
            yield fold != k, fold == k


def traffic_2017() -> Dataset:
    """Annual average daily flow at 15,981 count points."""
    return _traffic("traffic 2017", _read("uk_traffic/aadf_2017.csv.gz"))


def traffic_2014_major() -> Dataset:
    """Annual average daily flow at 17,984 count points on major roads."""
    table = _read("uk_traffic/aadf_2014.csv.gz")
    return _traffic("traffic 2014 Major", table[table["road_type"] == "Major"])


def flats() -> Dataset:
    """The logarithm of the price of 64,431 flats sold in 2012."""
    table = _read("uk_flats/flats_2012.csv.gz")
    degrees = table[["latitude", "longitude"]].to_numpy(float)
    km = Projection.around(*degrees.T).to_metres(*degrees.T) / 1000
    return Dataset("flats", km, degrees, np.log(table["price_gbp"].to_numpy(float)))


def france() -> Dataset:
    """Annual average daily flow on 3,741 sections of national roads in 2019, at their midpoints."""
    table = _read("france/tmja-2019.csv", sep=";", decimal=",", encoding="latin-1")
    table = table.dropna(subset=["TMJA", "xD", "yD", "xF", "yF"])
    km = (table[["xD", "yD"]].to_numpy(float) + table[["xF", "yF"]].to_numpy(float)) / 2000
    roads = pd.DataFrame({"class": table["route"].str[0], "name": table["route"]})
    return Dataset("France", km, None, table["TMJA"].to_numpy(float), roads)


def meuse() -> Dataset:
    """The logarithm of zinc in the soil at 155 sites."""
    table = _read("soil/meuse.csv")
    more = table[["dist", "elev"]].join(table[["ffreq", "soil"]].astype(str).radd("level "))
    return Dataset(
        "Meuse", table[["x", "y"]].to_numpy() / 1000, None, np.log(table["zinc"].to_numpy()), more
    )


def jura() -> Dataset:
    """Cadmium in the soil at 259 sites, and at 100 to test on."""
    train = _read("soil/jura_train.csv")
    table = pd.concat([train, _read("soil/jura_test.csv")])
    more, held_out = (
        table[["Landuse", "Rock"]].astype(str).radd("level "),
        np.arange(len(table)) >= len(train),
    )
    return Dataset(
        "Jura", table[["Xloc", "Yloc"]].to_numpy(), None, table["Cd"].to_numpy(), more, held_out
    )


def walker_lake() -> Dataset:
    """V at Isaaks and Srivastava's 470 samples."""
    table = _read("as_published/walker.dat", sep=r"\s+", skiprows=8, header=None)
    return Dataset("Walker Lake", table[[1, 2]].to_numpy(float), None, table[3].to_numpy(float))


def air_quality() -> Dataset:
    """A reference instrument's CO, from a cheap sensor, the temperature and the humidity."""
    table = _read("as_published/AirQualityUCI.csv", sep=";", decimal=",", na_values=[-200])
    table = table[["PT08.S1(CO)", "T", "RH", "CO(GT)"]].dropna().to_numpy(float)
    return Dataset("air quality", table[:, :3], None, table[:, 3])


def uci(name: str) -> Dataset:
    """The strength of 1,030 samples of concrete, or the heating load of 768 buildings."""
    table = _read(f"tables/{name}.csv")
    return Dataset(name, table.iloc[:, :-1].to_numpy(float), None, table["target"].to_numpy(float))


def contest(name: str, target: str) -> Dataset:
    """A spatial interpolation contest, with its own split."""
    train, test = (_read(f"tables/{name.lower()}_{part}.csv") for part in ("train", "test"))
    table = pd.concat([train, test])
    km, held_out = table[["x", "y"]].to_numpy(float) / 1000, np.arange(len(table)) >= len(train)
    return Dataset(f"{name} {target}", km, None, table[target].to_numpy(float), None, held_out)


def small_maps() -> list[Dataset]:
    contests = [("SIC97", "rainfall"), ("SIC2004", "dayx"), ("SIC2004", "joker")]
    tables = [*(contest(*each) for each in contests), uci("concrete"), uci("energy")]
    return [meuse(), jura(), walker_lake(), air_quality(), *tables]


def calibration(name: str) -> pd.DataFrame:
    """A cheap sensor beside a reference: `time`, the inputs and `ref`."""
    return _read(f"calibration/{name}.csv", parse_dates=["time"])


def first_weeks(table: pd.DataFrame) -> int:
    """The rows of the first 14 days; of a daily log, 30 % of them."""
    days = (table["time"] - table["time"][0]).dt.days
    return int(0.3 * len(table)) if days.is_unique else int((days < 14).sum())


def large_maps() -> list[Dataset]:
    return [traffic_2017(), traffic_2014_major(), flats()]


def friedman(u: FloatArray) -> FloatArray:
    """The Friedman 1 test function of the first five columns of u (n, d), which lie in [0, 1]."""
    waves = 10 * np.sin(np.pi * u[:, 0] * u[:, 1])
    return waves + 20 * (u[:, 2] - 0.5) ** 2 + 10 * u[:, 3] + 5 * u[:, 4]


def _traffic(name: str, table: pd.DataFrame) -> Dataset:
    km = table[["easting", "northing"]].to_numpy(float) / 1000
    degrees = table[["latitude", "longitude"]].to_numpy(float)
    flow = table["all_motor_vehicles"].to_numpy(float)
    return Dataset(name, km, degrees, flow, table[["road_category", "road_name"]])


def _read(name: str, **dialect: Any) -> pd.DataFrame:
    if not (FOLDER / name).is_file():
        raise SystemExit(f"{FOLDER / name} is missing. Set KRIGLET_DATA to the data sets' folder.")
    return pd.read_csv(FOLDER / name, **dialect)

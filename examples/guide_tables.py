"""Write the simulated tables that the guides in docs/guides use, each guide's in a folder.

python examples/guide_tables.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from kriglet.trainer.simulated.tracks import simulate_trip


def map_tables() -> dict[str, pd.DataFrame]:
    """Daily traffic in a town: it falls away from the centre, and main roads carry more."""
    random = np.random.default_rng(0)
    north, east = random.uniform(-5, 5, (2, 320))
    road = random.choice(["main", "side"], len(north))
    typical = (800 + 4000 * np.exp(-(north**2 + east**2) / 12)) * np.where(road == "main", 3, 1)
    sites = pd.DataFrame({"latitude": 48 + north / 111, "longitude": 7 + east / 74, "road": road})
    counts = sites.assign(vehicles=(typical * random.lognormal(0, 0.15, len(sites))).astype(int))
    return {"counts": counts[:300].round(4), "streets": sites[300:].round(4)}


def calibration_tables() -> dict[str, pd.DataFrame]:
    """Two weeks of a dust sensor that reads too high in damp air, beside a reference."""
    random = np.random.default_rng(1)
    hours = np.arange(14 * 24)
    true = random.gamma(4, 4, len(hours))
    humidity = 65 + 20 * np.cos(hours * np.pi / 12) + random.uniform(-8, 8, len(hours))
    swelling = 1 + np.maximum(humidity - 60, 0) ** 2 / 800
    readings = pd.DataFrame(
        {
            "time": pd.date_range("2025-03-03", periods=len(hours), freq="h"),
            "dust": (1.3 * true * swelling + 2 + random.normal(0, 1, len(hours))).round(1),
            "humidity": humidity.round(),
            "reference": (true + random.normal(0, 0.5, len(hours))).round(1),
        }
    )
    # Half a year on, the sensor has lost a fifth of its gain. A meter is borrowed once a day.
    later = readings.assign(
        time=readings.time + pd.Timedelta(weeks=26),
        dust=(0.8 * readings.dust).round(1).clip(readings.dust.min()),
        reference=readings.reference.where(hours % 24 == 12),
    )
    return {"readings": readings, "later": later}


def forecast_tables() -> dict[str, pd.DataFrame]:
    """Bicycles at three counters, with rush hours on weekdays and weather that they all share."""
    random = np.random.default_rng(2)
    time = pd.date_range("2025-03-03", "2025-04-02 07:00", freq="h")
    hour = time.hour.to_numpy()
    rush = np.exp(-((hour - 8) ** 2) / 3) + np.exp(-((hour - 17) ** 2) / 4)
    usual = 3 + 30 * np.exp(-((hour - 14) ** 2) / 30) + 90 * rush * (time.day_of_week < 5)
    weather = np.convolve(random.normal(0, 0.07, len(time) + 23), np.ones(24), "valid")
    counts = pd.DataFrame({"time": time})
    for name, size in {"bridge": 2.0, "park": 0.6, "station": 1.2}.items():
        counts[name] = random.poisson(size * usual * np.exp(weather))
    return {"counts": counts[: 28 * 24], "recent": counts[28 * 24 :]}


def tag_tables() -> dict[str, pd.DataFrame]:
    """A swimmer's day: 60 fixes, and a path that is too fast and off in its heading."""
    gps, path, _ = simulate_trip(fixes=60)
    return {"gps": pd.DataFrame(gps), "path": pd.DataFrame(path)}


GUIDES = {
    "map": map_tables,
    "calibration": calibration_tables,
    "convert": calibration_tables,
    "forecast": forecast_tables,
    "tag": tag_tables,
}


def write_tables(guide: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in GUIDES[guide]().items():
        table.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    root = Path(sys.argv[1] if len(sys.argv) > 1 else "guide-tables")
    for guide in GUIDES:
        write_tables(guide, root / guide)
        print(root / guide)

"""The smallest tables that every family trains on. No column can be found by its name."""

import numpy as np
import pandas as pd


def write_tiny_tables(folder):
    random = np.random.default_rng(0)

    def write(name, **columns):
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False, float_format="%.9g")

    def degrees(north, east):
        return {"a": 48 + north / 111_000, "b": 7 + east / 74_000}

    north, east = random.uniform(0, 1000, (2, 60))
    flow = 50 + 9 * np.sin(north / 300) + east / 100 + random.normal(0, 0.5, 60)
    write("map", **degrees(north, east), flow=flow)

    names, hours = list("pqrst"), np.repeat(np.arange(0, 6 * 24, 2), 5)
    write("sensors", where=names, **degrees(north[:5], east[:5]))
    when = pd.Timestamp("2024-03-04") + pd.to_timedelta(hours, "h")
    flow = random.poisson(60 + 30 * np.sin(hours * np.pi / 12))
    write("readings", when=when, where=np.resize(names, len(hours)), flow=flow)

    steps = random.normal((3, 1), 0.5, (8, 30, 2)).cumsum(axis=1)
    north, east = (steps + random.uniform(0, 40, (8, 1, 2))).reshape(-1, 2).T
    when, who = np.tile(np.arange(30), 8), np.repeat(list("ABCDEFGH"), 30)
    write("tracks", when=when, who=who, **degrees(north, east))

    north, east = random.normal(0, 20, (2, 24)).cumsum(axis=1).cumsum(axis=1)
    write("fixes", when=60 * np.arange(24), **degrees(north, east))

    turn = np.linspace(0, 4 * np.pi, 200)
    level = {"ax": 0 * turn, "ay": 0 * turn, "az": 1 + 0 * turn}
    field = {"mx": 0.5 * np.cos(turn), "my": 0.5 * np.sin(turn), "mz": 0 * turn - 0.866}
    write("samples", time=np.arange(200) / 10, **level, **field)
    axes = ["ax", "ay", "az", "mx", "my", "mz"]
    write("calibration", channel=axes, min=-1, max=1, sign=1)

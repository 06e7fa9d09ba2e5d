"""Tracks, tags, potentials and flows, scored against a known truth.

    python benchmarks/movement.py [coverage] [duty] [heading] [findings]

`heading` reads the seal's raw samples (Battaile, in the R package TrackReconstruction) from
$KRIGLET_DATA. The rest is simulated.
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import FOLDER
from markdown_table import print_table
from scipy.signal import lfilter

from kriglet import (
    FlowPatterns,
    PotentialField,
    TrackModel,
    connect,
    export,
    read_table,
    reckon,
    verify,
)
from kriglet.trainer.simulated.flows import simulate, simulate_pavement
from kriglet.trainer.simulated.tracks import simulate_argos, simulate_rests, simulate_watch
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.tag.duty_cycle import duty_cycles

SEEDS, SCENES = range(100, 108), range(100, 120)
DEGREES = ["latitude", "longitude"]


def coverage() -> None:
    """How often a track's 95 % intervals hold the true position."""

    def resting(seed: int) -> tuple[dict, np.ndarray]:
        gps, _, truth = simulate_rests(seed)
        return gps, truth[::10]

    def row(name: str, trips: list) -> list[str]:
        raw, errors, inside = [], [], []
        for gps, truth in trips:
            found = pd.DataFrame(TrackModel().fit(gps).predict(gps["time"], latent=True)).to_numpy()
            raw.append(displacement(pd.DataFrame(gps)[DEGREES].to_numpy(), truth))
            errors.append(displacement(found[:, :2], truth))
            inside.append(100 * np.mean(np.abs(errors[-1]) < 1.96 * found[:, 2:]))
        sizes = (f"{np.sqrt(2 * np.mean(np.square(each))):,.1f}" for each in (raw, errors))
        return [name, *sizes, f"{np.mean(inside):.1f}", f"{min(inside):.0f} to {max(inside):.0f}"]

    kinds = {
        "Argos, with classes": simulate_argos,
        "Argos, without": lambda seed: simulate_argos(seed, classes=False),
        "GPS every 2 s, with a slow error of 4 m": simulate_watch,
        "The same, of 10 m": lambda seed: simulate_watch(seed, std=10),
        "GPS every 10 min, with long rests": resting,
    }
    header = ["Simulation", "Fixes' error, m", "Track's error, m", "Coverage, %", "By seed"]
    print_table(header, (row(name, list(map(kind, SEEDS))) for name, kind in kinds.items()))


def duty() -> None:
    """The fixes that a tag takes at each limit on its deviation, beside a timer as accurate."""
    rows = []
    for name, tables in (("Dead reckoning", slice(2)), ("Fixes alone", slice(1))):
        tag = TrackModel().fit(*simulate_rests(100, 500, wait=5)[tables]).track().tag()[1]
        later = TrackModel("linear", max_speed=np.inf).fit(
            *simulate_rests(101, 2000, wait=5)[tables]
        )
        for r in list(duty_cycles(tag, later.track().trip))[1:4]:
            counts = (
                f"{r[key]:,.0f}" for key in ("limit_m", "rmse_m", "fixes_used", "timer_fixes")
            )
            rows.append([name, *counts, f"{100 - 100 * r['fixes_used'] / r['timer_fixes']:.0f}"])
    print_table(["The tag has", "Limit, m", "RMS error, m", "Fixes", "A timer's", "Saved, %"], rows)


def heading() -> None:
    """The reckoning engine's heading beside the float one, and its instructions."""
    samples = read_table(FOLDER / "seal_tag" / "rawdata.csv.gz")
    site = {"inclination": 65.918, "declination": 10.228, "flip": ["acc_sway"]}
    with tempfile.TemporaryDirectory() as scratch:
        path = reckon(samples, speed=1.5, every=0, **site, model=Path(scratch, "compass.kriglet"))
        exported = export(Path(scratch, "compass.kriglet"), Path(scratch, "tag"))
        with connect(exported, "host") as device:
            found = exported.program.predict_table(samples, device.run)["heading_deg"]
        cost = verify(exported, "qemu", queries=500).summary["max_instructions_per_query"]
    apart = np.abs((found - path["heading_deg"] + 180) % 360 - 180)
    shares = f"{100 * np.mean(apart < 0.5):.2f}", f"{np.quantile(apart, 0.99):.3f}"
    header = ["Samples", "Within 0.5°, %", "99th percentile, °", "Instructions a sample"]
    print_table(header, [[f"{len(apart):,}", *shares, f"{cost:,.0f}"]])


def findings() -> None:
    """How often a drift or several flow patterns are found, where the truth is known."""

    def form(seed: int, steps: int, persistence: float, pull: float, error: float) -> str:
        pushes, errors = np.random.default_rng(seed).normal(size=(2, steps, 2))
        pushes = lfilter([1], [1, -persistence], pushes, 0)
        x, y = (lfilter([1], [1, pull - 1], pushes, 0) + error * errors).T
        return PotentialField().fit({"time": np.arange(steps), "x": x, "y": y}).summary()["form"]

    def row(name: str, found: list) -> list[str]:
        return [name, ", ".join(f"{k}: {n}" for k, n in Counter(found).most_common())]

    walks = {
        "A random walk of 600 steps": (600, 0, 0, 0),
        "The same, with steps that persist (0.9)": (600, 0.9, 0, 0),
        "A random walk whose fixes err by twice a step": (600, 0, 0, 2),
        "A home range, crossed 18 times in 1,500 steps": (1500, 0, 0.012, 0),
    }
    print_table(
        ["Track", "Forms chosen"], (row(k, [form(s, *v) for s in SCENES]) for k, v in walks.items())
    )
    scenes = {
        "Walkers on a two-way pavement": simulate_pavement,
        "One field, 60 frames of 20 points": lambda seed: simulate(seed, 1, 60, 20).table,
        "The paper's eight fields": lambda seed: simulate(seed).table,
    }
    found = {k: [FlowPatterns().fit(v(s)).n_patterns_ for s in SCENES] for k, v in scenes.items()}
    print_table(["Scene", "Patterns: scenes"], (row(k, v) for k, v in found.items()))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (coverage, duty, heading, findings)}
    for name in sys.argv[1:] or parts:
        parts[name]()

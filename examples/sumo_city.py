"""Simulate a morning's traffic in a generated city with SUMO, for kriglet to learn from.

    python examples/sumo_city.py city
    kriglet train tree city/edges.xml --sumo-network city/city.net.xml \\
        --inputs x,y --target density -o city.kriglet

It needs the programs `netgenerate` and `sumo` (Debian: apt install sumo). See
docs/reference/flows.md#sumo.
"""

import argparse
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from kriglet import read_table

OFFLINE = ("--xml-validation", "never")  # or SUMO may fetch its schemas


def build_network(folder: Path, blocks: int, seed: int) -> None:
    """A grid of two-way streets 200 m apart, with the junctions shifted at random."""
    run(
        folder,
        *("netgenerate", "--grid", "--grid.number", blocks + 1, "--grid.length", 200),
        *("--perturb-x", 40, "--perturb-y", 40, "--seed", seed, "--output-file", "city.net.xml"),
    )


def plan_day(folder: Path, trips: int, seconds: int, seed: int) -> None:
    """Trips from homes all over the city to two districts of work, and what to measure."""
    rng = np.random.default_rng(seed)
    streets = read_table(folder / "city.net.xml")
    names, places = streets.text("edge"), streets.complete(["x", "y"])[0]
    places = (places - places.min(axis=0)) / np.ptp(places, axis=0)
    jobs = sum(
        size * np.exp(-((places - centre) ** 2).sum(axis=1) / (2 * radius**2))
        for size, centre, radius in ((2, (0.35, 0.6), 0.15), (1, (0.8, 0.2), 0.1))
    )
    routes = ElementTree.Element("routes")
    for number, start in enumerate(np.sort(rng.uniform(0, seconds, trips))):
        ends = {"from": rng.choice(names), "to": rng.choice(names, p=jobs / np.sum(jobs))}
        ElementTree.SubElement(routes, "trip", ends, id=f"car{number}", depart=f"{start:.0f}")
    ElementTree.ElementTree(routes).write(folder / "trips.xml")

    wanted = ElementTree.Element("additional")
    period = str(seconds // 4)
    ElementTree.SubElement(wanted, "edgeData", id="all", period=period, file="edges.xml")
    for street in rng.choice(names, min(30, len(names)), replace=False):
        loop = {"id": f"loop_{street}", "lane": f"{street}_0", "pos": "20", "file": "loops.xml"}
        ElementTree.SubElement(wanted, "inductionLoop", loop, period=str(seconds // 12))
    ElementTree.ElementTree(wanted).write(folder / "detectors.add.xml")


def simulate(folder: Path, seconds: int, seed: int) -> None:
    run(
        folder,
        *("sumo", "--net-file", "city.net.xml", "--route-files", "trips.xml"),
        *("--additional-files", "detectors.add.xml", "--end", seconds, "--seed", seed),
        *("--fcd-output", "cars.xml", "--device.fcd.period", 10),
        *("--xml-validation.net", "never", "--xml-validation.routes", "never"),
        *("--device.rerouting.adaptation-interval", 60, "--no-step-log", "--no-warnings"),
    )


def run(folder: Path, *command: object) -> None:
    subprocess.run(
        [*map(str, command), *OFFLINE], cwd=folder, check=True, stdout=subprocess.DEVNULL
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate a morning in a generated city.")
    parser.add_argument("folder", type=Path, help="where to write SUMO's input and output")
    parser.add_argument("--blocks", type=int, default=14, help="blocks along each side")
    parser.add_argument("--trips", type=int, default=2000)
    parser.add_argument("--seconds", type=int, default=3600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (shutil.which("sumo") and shutil.which("netgenerate")):
        parser.error("SUMO is not installed. On Debian, run: sudo apt install sumo")
    options.folder.mkdir(parents=True, exist_ok=True)
    build_network(options.folder, options.blocks, options.seed)
    plan_day(options.folder, options.trips, options.seconds, options.seed)
    simulate(options.folder, options.seconds, options.seed)
    print(f"Wrote city.net.xml, edges.xml, loops.xml and cars.xml in {options.folder}")


if __name__ == "__main__":
    main()

"""Learn the flow patterns of a signalised junction simulated with SUMO, and set them beside the
signal phases, which the model never sees.

    python examples/flows_junction.py [FOLDER]

It needs the programs of Debian's `sumo` package.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from kriglet import FlowPatterns
from kriglet.trainer.core.arrays import FloatArray, IntArray

ARMS = {"north": (0, 80), "east": (80, 0), "south": (0, -80), "west": (-80, 0)}
# Each phase: its name, seconds of green, and signals. An arm has right, straight and left.
PHASES = [
    ("north-south", 27, "GGr rrr GGr rrr"),
    ("north-south left", 12, "rrG rrr rrG rrr"),
    ("east-west", 27, "rrr GGr rrr GGr"),
    ("east-west left", 12, "rrr rrG rrr rrG"),
]
AMBER = 3
PER_HOUR = {-1: 80, 2: 320, 1: 130}  # by how many arms clockwise a vehicle leaves


def simulate_junction(folder: Path, seconds: int, seed: int = 0) -> Path:
    """Run SUMO, and return its floating-car data."""
    names = list(ARMS)
    nodes = ['<node id="centre" x="0" y="0" type="traffic_light"/>']
    edges, links, signals, flows = [], [], [], []
    for index, (arm, (x, y)) in enumerate(ARMS.items()):
        nodes.append(f'<node id="{arm}" x="{x}" y="{y}"/>')
        edges.append(f'<edge id="from_{arm}" from="{arm}" to="centre" numLanes="2" speed="13.9"/>')
        edges.append(f'<edge id="to_{arm}" from="centre" to="{arm}" numLanes="2" speed="13.9"/>')
        for turn, rate in PER_HOUR.items():
            route = f'from="from_{arm}" to="to_{names[(index + turn) % 4]}"'
            link = f'<connection {route} fromLane="{int(turn == 1)}" toLane="{int(turn == 1)}"'
            links.append(f"{link}/>")
            signals.append(f'{link} tl="centre" linkIndex="{len(signals)}"/>')
            flows.append(
                f'<flow id="{arm}{turn}" {route} end="{seconds}" probability="{rate / 3600}" '
                'departLane="best" departSpeed="max"/>'
            )
    phases = [
        f'<phase duration="{duration}" state="{state.replace(" ", "").replace("G", colour)}"/>'
        for _, green, state in PHASES
        for duration, colour in ((green, "G"), (AMBER, "y"))
    ]
    logic = ['<tlLogic id="centre" type="static" programID="0">', *phases, "</tlLogic>", *signals]
    parts = {"nodes": nodes, "edges": edges, "connections": links, "tlLogics": logic}
    folder.mkdir(parents=True, exist_ok=True)
    for tag, lines in {**parts, "routes": flows}.items():
        (folder / f"{tag}.xml").write_text("\n".join([f"<{tag}>", *lines, f"</{tag}>"]))
    for command in (
        "netconvert -n nodes.xml -e edges.xml -x connections.xml -i tlLogics.xml -o net.xml "
        "--no-turnarounds --offset.disable-normalization",
        f"sumo -n net.xml -r routes.xml --end {seconds} --seed {seed} --fcd-output fcd.xml "
        "--no-step-log --xml-validation.net never --xml-validation.routes never",
    ):
        subprocess.run(
            [*command.split(), "--xml-validation", "never"],
            cwd=folder,
            env={"SUMO_HOME": "/usr/share/sumo", **os.environ},
            check=True,
            stdout=subprocess.DEVNULL,
        )
    return folder / "fcd.xml"


def phase_at(seconds: FloatArray) -> IntArray:
    """The index in PHASES at these times. Amber counts with the green before it."""
    ends = np.cumsum([green + AMBER for _, green, _ in PHASES])
    return np.searchsorted(ends, seconds % ends[-1], side="right")


def main(folder: Path) -> None:
    model = FlowPatterns().fit(simulate_junction(folder / "training", 1200))
    model.save(folder / "junction.kriglet")
    found = model.recognise(simulate_junction(folder / "test", 900, seed=1))
    phases = [PHASES[index][0] for index in phase_at(found.time)]
    print("Frames of another run, by the pattern recognised and the true phase:\n")
    print(pd.crosstab(found.pattern, np.array(phases), rownames=["pattern"], colnames=["phase"]))
    print(f"\nFor a node: kriglet export {folder / 'junction.kriglet'} -o {folder / 'node'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "junction"))

"""A faulty serial line, ports that do not answer, and a fleet of eight nodes.

Name some of `line`, `ports` and `fleet` to run only those.
"""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

from markdown_table import print_table

from kriglet.codegen.folder import Export
from kriglet.hil.device import open_device
from kriglet.hil.emulators import emulated_node
from kriglet.hil.ports import open_port
from kriglet.hil.update import push
from kriglet.trainer.core.errors import DeviceError

sys.path.append(str(Path(__file__).parents[1] / "rigs"))
from faulty_line import Faults, faulty_line

TESTS = Path(__file__).parents[1] / "tests"
FROZEN = sorted(TESTS.glob("frozen/export-*"))
QUERIES = 100_000
FAULTS = Faults(drop=1e-4, flip=1e-4, repeat=1e-4, reset=2e-3, unplug=1e-3)


def line() -> None:
    """Each frozen model is pushed through the faulty line, then queried through it."""
    logging.getLogger("kriglet").setLevel(logging.ERROR)
    rows, kinds = [], ("drop", "flip", "repeat", "reset", "unplug", "overflow")
    with emulated_node("host", FROZEN[0], blank=True) as node:
        for number, path in enumerate(FROZEN):
            export, asked, wrong = Export.open(path), 0, 0
            with (
                faulty_line(node, replace(FAULTS, seed=number)) as faulty,
                open_device(faulty.port) as device,
            ):
                push(export, device)
                for check in (c for seed in count() for c in export.program.checks(1000, seed)):
                    answers, right = device.run(check.calls), export.program.reference(check.calls)
                    wrong += sum(got != due for got, due in zip(answers, right, strict=True))
                    if (asked := asked + len(answers)) >= QUERIES / len(FROZEN):
                        break
            rows.append([path.name, asked, *(faulty.counts[kind] for kind in kinds), wrong])
    rows.append(["all", *map(sum, list(zip(*rows, strict=True))[1:])])
    header = "Model,Queries,Dropped,Flipped,Repeated,Resets,Unplugged,FIFO overruns,Wrong answers"
    print_table(header.split(","), rows)
    if rows[-1][-1]:
        sys.exit("Some answers were wrong.")


def ports() -> None:
    def attempt(case: str, port: str) -> list[object]:
        start = time.monotonic()
        try:
            with open_device(port):
                sys.exit(f"{port} answered.")
        except DeviceError as error:
            cause = str(error).replace(port, "PORT").replace(":", ".").split(".")[0]
        return [case, f"{time.monotonic() - start:.1f}", cause]

    far, near = os.openpty()
    rows = [attempt("Silent", os.ttyname(near)), attempt("TX wired to RX", "loop://")]
    with closing(open_port(os.ttyname(near))):
        rows.append(attempt("Busy", os.ttyname(near)))
    os.close(far)
    os.close(near)
    print_table(["Port", "Seconds", "Message"], rows)


def fleet() -> None:
    """UK traffic on eight emulated lx106 nodes."""
    from datasets import traffic_2014_major

    from kriglet.codegen.export import export
    from kriglet.hil.verification import verify
    from kriglet.trainer.tree import GaussianModelTree

    traffic = traffic_2014_major()
    with tempfile.TemporaryDirectory() as folder:
        exported = export(GaussianModelTree().fit(traffic.X, traffic.y), folder, nodes=8)
        result = verify(exported, "qemu").summary
    whole = exported.summary
    rows = [
        [
            node["node"],
            node["leaves"],
            node["blob_bytes"],
            f"{node['blob_bytes'] / whole['blob_bytes']:.1%}",
            verified["queries"],
            verified["mismatches"],
        ]
        for node, verified in zip(whole["nodes"], result["nodes"], strict=True)
    ]
    total = [whole["leaves"], whole["blob_bytes"], "100%", result["queries"], result["mismatches"]]
    header = ["Node", "Leaves", "Bytes", "Of the whole", "Queries", "Mismatches"]
    print_table(header, [*rows, ["whole model", *total]])
    if not result["passed"]:
        sys.exit("The fleet failed.")


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {f.__name__: f for f in (line, ports, fleet)}
    for name in sys.argv[1:] or parts:
        parts[name]()

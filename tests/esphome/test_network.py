"""Three host nodes, from the exported YAML, that pass on their counts over a bad line."""

import io
import random
import shutil
import socket
import subprocess
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import kriglet
from kriglet import firmware
from kriglet.codegen.esphome import esphome_files
from kriglet.codegen.folder import Export
from kriglet.hil.toolchain import HOST
from kriglet.trainer.core.files import write_file

HERE = Path(__file__).parent
SENSORS, COLUMNS = ("s0", "s1", "s2"), ["mean", "low", "high"]


class Hub:
    """Passes each datagram to every node: or not, or twice, or again after many others.

    cut: pairs of a sender's name and a port, between which nothing passes.
    """

    def __init__(self):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(0.1)
        self.port, self.ports, self.cut = self.socket.getsockname()[1], [], set()
        self.is_open, self.thread = True, threading.Thread(target=self._serve)
        self.thread.start()

    def close(self):
        self.is_open = False
        self.thread.join()
        self.socket.close()

    def _serve(self):
        chance, seen = random.Random(0), []
        while self.is_open:
            with suppress(TimeoutError):
                seen.append(self.socket.recv(1024))
                for port in self.ports:
                    for packet in [seen[-1]] * chance.choice([0, 0, 1, 2]) + chance.sample(seen, 1):
                        if (packet[3 : 3 + packet[2]].decode(), port) not in self.cut:
                            self.socket.sendto(packet, ("127.0.0.1", port))


def on_loopback(folder, name, git_source=None, model=None):
    """Make a host program's YAML of the node for that sensor, in an esphome folder."""
    path, common = folder / "network" / f"bikes-{name}.yaml", (HERE / "common.yaml").read_text()
    text = path.read_text().replace("platform: udp", "platform: udp\n    update_interval: 40ms")
    if git_source:
        shutil.rmtree(folder / "components")
        common = common.replace("  - source: ../components\n", yaml.safe_dump(git_source))
        text = text.replace("\nkriglet:\n", f"\nkriglet:\n  model: {model}\n")
    path.write_text(f"{text}substitutions: {{counter: in_{name}}}\n")
    (path.parent / "shared" / "common.yaml").write_text(common)
    return path


@pytest.fixture(scope="module")
def network(tmp_path_factory, frozen, build_host, git_source):
    """Each sensor's own export and program. The last takes the component from git."""
    folder, built = tmp_path_factory.mktemp("network"), {}
    for name in SENSORS:
        model = frozen / "export-counts-watched" / "model.kriglet"
        export = kriglet.export(model, folder / name, name="bikes", serve=[name])
        shutil.copytree(export.path / "esphome", copy := folder / f"{name}-copy")
        source = git_source if name == SENSORS[-1] else None
        built[name] = export, build_host(on_loopback(copy, name, source, f"../../{name}"))
    return built


def forecast_of(cli, name, readings, model, *flags):
    readings.to_csv("readings.csv", index=False)
    rows = pd.read_csv(io.StringIO(cli("forecast", model, "readings.csv", *flags).out))
    return rows[rows.sensor == name][COLUMNS].to_numpy(np.float32)


def settles_on(node, name, right):
    deadline = time.monotonic() + 20
    while True:
        states = node.do()
        found = [states[f"{name} {part}"] for part in ("forecast", "low", "high")]
        if found == right.tolist() or time.monotonic() > deadline:
            return found == right.tolist()


def test_three_nodes_match_forecast_whatever_befalls_the_packets(network, start_host, cli):
    program, rng = network["s0"][0].program, np.random.default_rng(0)
    steps = program.last + 1 + np.arange(36)
    times = program.reader.clock.times(steps)
    starts = times.local.astype(int).tolist()
    # A swell that all share, so that a neighbour's count moves a forecast.
    counts = rng.poisson(program.simulate(steps, rng)[0] * np.exp(np.sin(steps / 3) / 3)[:, None])
    table = pd.DataFrame(counts.astype(float), columns=program.labels).assign(time=times.format())
    down, cut = range(24, 27), range(8, 13)  # s1 is off; s0 does not hear s2.
    table.loc[down, "s1"] = np.nan

    def forecast(name, readings):
        return forecast_of(cli, name, readings, network[name][0].path, "--device", "host")

    expected = {name: forecast(name, table) for name in SENSORS}
    deaf = forecast("s0", table.assign(s2=table.s2.mask(table.index >= cut[0])))
    assert (deaf[cut[1] : cut[-1] + 2, 0] != expected["s0"][cut[1] : cut[-1] + 2, 0]).all()
    for name in SENSORS:
        trained = forecast_of(cli, name, table, network[name][0].path / "model.kriglet")
        assert expected[name][:, 0] == pytest.approx(trained[:, 0], rel=0.01)

    with closing(Hub()) as hub:
        nodes = {name: start_host(network[name][1], starts[0], hub.port) for name in SENSORS}
        hub.ports, totals = [node.port for node in nodes.values()], dict.fromkeys(SENSORS, 0)
        for row, start in enumerate(starts):
            awake = [name for name in SENSORS if name != "s1" or row - 1 not in down[:-1]]
            hub.cut = {("bikes-s2", nodes["s0"].port)} if row - 1 in cut else set()
            if row - 1 == down[-1]:
                nodes["s1"].start(start)
            for name in rng.permutation(awake):  # Their clocks differ a little.
                totals[name] += np.nan_to_num(table[name].get(row - 1, 0))
                nodes[name].do("feed", now=start, total=totals[name])
            if row in (5, 17, 18):  # A power cut, which also clears the counter.
                name = SENSORS[row % 3]
                nodes[name].stop()
                totals[name] = 0
                nodes[name].start(start).do("feed", now=start, total=0)
            if row == 20:  # An orderly restart in mid-step.
                nodes["s1"].do("feed", now=start + 1200, total=totals["s1"] + 1)
                nodes["s1"].stop(gently=True)
                nodes["s1"].start(start + 1200).do("feed", now=start + 1200, total=totals["s1"] + 1)
            if hub.cut:  # It stops waiting.
                nodes["s0"].do("feed", now=start + 300, total=totals["s0"])
            for name in awake * (
                row - 1 != down[0]
            ):  # At first, they wait for the one that is off.
                right = deaf if hub.cut and name == "s0" else expected[name]
                assert settles_on(nodes[name], name, right[row]), (row, name)
            if row == down[0]:
                nodes["s1"].stop()
    assert not any("is not that sensor" in (n.home / "log").read_text() for n in nodes.values())


def test_a_frozen_state_holds_the_neighbours_steps(frozen, build_host, start_host, cli, tmp_path):
    """It was saved after these nine steps. Now no neighbour is there to send them again."""
    export = Export.open(frozen / "export-counts-watched")
    for path, content in esphome_files(export.program, "bikes", "d1_mini", None).items():
        write_file(tmp_path / path, content)
    times = export.program.reader.clock.times(export.program.last + 1 + np.arange(10))
    counts = np.arange(30).reshape(10, 3) % 7 * 4 + 20
    table = pd.DataFrame(counts, columns=SENSORS).assign(time=times.format())
    right = forecast_of(cli, "s0", table, export.path, "--device", "host")[9]
    with closing(Hub()) as hub:
        node = start_host(build_host(on_loopback(tmp_path / "esphome", "s0")), 0, hub.port)
        node.stop()
        state = (frozen / "esphome-state-exchange.bin").read_bytes()
        write_file(node.home / ".esphome" / "prefs" / "bikes-s0.kriglet", state)
        assert settles_on(node.start(int(times.local[9])), "s0", right)


def test_a_ledger_holds_what_was_sent_whatever_becomes_of_the_words(need):
    need("g++")
    own = firmware.FOLDER / "esphome"
    sources = [HERE / "doubles" / "ledger.cpp", own / "kriglet_ledger.cpp", *HOST.runtime_objects()]
    flags = ["-std=gnu++20", "-O1", "-fsanitize=undefined", "-fno-sanitize-recover"]
    flags += ["-D_GLIBCXX_ASSERTIONS", f"-I{own}", f"-I{firmware.NODE.parent}"]
    subprocess.run(["g++", *flags, *sources, "-o", "ledger"], check=True)
    subprocess.run(["./ledger"], check=True)

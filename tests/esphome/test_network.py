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
from kriglet.hil.toolchain import HOST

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


@pytest.fixture(scope="module")
def network(tmp_path_factory, frozen, build_host, git_source):
    """Each sensor's own export and program. The last takes the component from git."""
    folder, built = tmp_path_factory.mktemp("network"), {}
    for name in SENSORS:
        model = frozen / "export-counts-watched" / "model.kriglet"
        export = kriglet.export(model, folder / name, name="bikes", serve=[name])
        shutil.copytree(export.path / "esphome", copy := folder / f"{name}-copy")
        path, common = copy / "network" / f"bikes-{name}.yaml", (HERE / "common.yaml").read_text()
        text = path.read_text().replace("platform: udp", "platform: udp\n    update_interval: 40ms")
        if name == SENSORS[-1]:
            shutil.rmtree(copy / "components")
            common = common.replace("  - source: ../components\n", yaml.safe_dump(git_source))
            text = text.replace("\nkriglet:\n", f"\nkriglet:\n  model: ../../{name}\n")
        path.write_text(f"{text}substitutions: {{counter: in_{name}}}\n")
        (path.parent / "shared" / "common.yaml").write_text(common)
        built[name] = export, build_host(path)
    return built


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

    def forecast(name, readings, *source):
        readings.to_csv("readings.csv", index=False)
        source = source or (network[name][0].path, "--device", "host")
        rows = pd.read_csv(io.StringIO(cli("forecast", source[0], "readings.csv", *source[1:]).out))
        return rows[rows.sensor == name][COLUMNS].to_numpy(np.float32)

    expected = {name: forecast(name, table) for name in SENSORS}
    deaf = forecast("s0", table.assign(s2=table.s2.mask(table.index >= cut[0])))
    assert (deaf[cut[1] : cut[-1] + 2, 0] != expected["s0"][cut[1] : cut[-1] + 2, 0]).all()
    for name in SENSORS:
        trained = forecast(name, table, network[name][0].path / "model.kriglet")
        assert expected[name][:, 0] == pytest.approx(trained[:, 0], rel=0.01)

    def settles_on(name, right):
        deadline = time.monotonic() + 20
        while True:
            states = nodes[name].do()
            found = [states[f"{name} {part}"] for part in ("forecast", "low", "high")]
            if found == right.tolist() or time.monotonic() > deadline:
                return found == right.tolist()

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
                assert settles_on(name, right[row]), (row, name)
            if row == down[0]:
                nodes["s1"].stop()
    assert not any("is not that sensor" in (n.home / "log").read_text() for n in nodes.values())


def test_a_ledger_holds_what_was_sent_whatever_becomes_of_the_words(need):
    need("g++")
    own = firmware.FOLDER / "esphome"
    sources = [HERE / "doubles" / "ledger.cpp", own / "kriglet_ledger.cpp", *HOST.runtime_objects()]
    flags = ["-std=gnu++20", "-O1", "-fsanitize=undefined", "-fno-sanitize-recover"]
    flags += ["-D_GLIBCXX_ASSERTIONS", f"-I{own}", f"-I{firmware.NODE.parent}"]
    subprocess.run(["g++", *flags, *sources, "-o", "ledger"], check=True)
    subprocess.run(["./ledger"], check=True)

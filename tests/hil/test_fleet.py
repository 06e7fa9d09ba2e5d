import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

from kriglet.codegen.export import export
from kriglet.codegen.fleet import Nodes, read_fleet_file, write_fleet_file
from kriglet.codegen.folder import Export
from kriglet.codegen.program import ELSEWHERE, Call
from kriglet.hil import flashing
from kriglet.hil.device import connect
from kriglet.hil.esptool import Chip
from kriglet.hil.verification import verify
from kriglet.trainer.core.errors import InputError

SITES = {"name": ["north", "=south"], "lat": [60.08, 60.02], "lon": [10.05, 10.05]}


@pytest.fixture(scope="module")
def eight(frozen, tmp_path_factory):
    return export(frozen / "tree.kriglet", tmp_path_factory.mktemp("eight"), flash="4K", nodes=8)


@pytest.fixture(scope="module")
def two(frozen, tmp_path_factory):
    return export(frozen / "tree.kriglet", tmp_path_factory.mktemp("two"), flash="4K", nodes=SITES)


def fleet_file(folder, *devices):
    rows = "".join(f"{number},{device}\n" for number, device in enumerate(devices))
    (folder / "ports.csv").write_text("node,device\n" + rows)
    return folder / "ports.csv"


def test_eight_nodes_answer_as_the_whole_does_with_an_eighth_each(eight, need):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    summary = verify(eight, "qemu", queries=800).summary
    assert (summary["passed"], summary["device"], summary["mismatches"]) == (True, "qemu", 0)
    assert all(node["passed"] and node["queries"] > 100 for node in summary["nodes"])
    parts = [eight.node(number).summary for number in range(8)]
    assert sum(part["leaves"] for part in parts) == eight.summary["leaves"]
    assert max(part["blob_bytes"] for part in parts) <= 4096
    words = np.array([2 * part["terms"] + 9 * part["leaves"] for part in parts])
    assert words / words.sum() == pytest.approx(1 / 8, rel=0.12)


def test_a_node_asked_about_another_region_names_its_owner(two):
    ticks = two.program.field.grid.ticks(np.column_stack([SITES["lat"], SITES["lon"]]))
    north, south = (Call(1, tuple(row)) for row in ticks.tolist())
    with connect(two, "host") as fleet:
        answers = [fleet.node(number).run([north, south]) for number in (0, 1)]
        assert fleet.run([south, north, Call(1)]) == two.program.reference([south, north, Call(1)])
    assert [answers[0][0], answers[1][1]] == two.program.reference([north, south])
    assert [answers[0][1], answers[1][0]] == [(ELSEWHERE, (1,)), (ELSEWHERE, (0,))]
    assert [node["name"] for node in two.summary["nodes"]] == SITES["name"]


def test_predict_asks_each_row_of_its_owner(two, cli, tmp_path):
    (tmp_path / "rows.csv").write_text("latitude,longitude\n60.02,10.05\n60.08,10.05\n")
    lines = cli("predict", two.path, tmp_path / "rows.csv", "--device", "host").out.splitlines()
    ticks = two.program.field.grid.ticks(np.array([[60.02, 10.05], [60.08, 10.05]]))
    expected = two.program.field.predict(ticks)[0][:, 0]
    means = [float(line.split(",")[2]) for line in lines[1:]]
    assert means == pytest.approx(expected, abs=two.program.bound)


def test_one_node_learns_and_a_whole_fleet_is_told_so(two, cli, tmp_path):
    (rows := tmp_path / "rows.csv").write_text("latitude,longitude,seen\n60.08,10.05,3\n")
    flags = rows, "--learn", "seen", "--device", "host"
    outcome = cli("predict", two.path, *flags)
    assert (outcome.status, "name one node's folder" in outcome.err) == (2, True)
    assert cli("predict", two.node_path(0), *flags).status == 0


def test_push_and_verify_reach_every_port_and_outlive_a_dead_one(
    two, field, start_node, plugged_in, cli, tmp_path
):
    ports = [start_node(field), start_node(field)]
    partly = fleet_file(tmp_path, tmp_path / "unplugged", ports[1])
    outcome = cli("push", two.path, "--fleet", partly, "--json")
    assert outcome.status == 1
    assert [node["passed"] for node in json.loads(outcome.out)["nodes"]] == [False, True]
    assert "node 0: there is no port" in outcome.err

    junit, whole = tmp_path / "junit.xml", fleet_file(tmp_path, *ports)
    outcome = cli("verify", two.path, "--fleet", whole, "--queries", 200, "--junit", junit)
    assert (outcome.status, "node 0: " in outcome.err, "node 1" in outcome.err) == (1, True, False)
    failed = ElementTree.parse(junit).findall(".//testcase[failure]")
    assert [case.get("name") for case in failed] == ["node 0"]

    pushed = cli("push", two.path, "--fleet", whole, "--json").json
    assert [node["changed"] for node in pushed["nodes"]] == [True, False]
    assert cli("verify", two.path, "--fleet", whole, "--queries", 200).status == 0


def test_flash_gives_each_board_its_own_image(two, start_node, cli, tmp_path, monkeypatch):
    written, ports = {}, [start_node(two.node(number)) for number in (0, 1)]
    monkeypatch.setattr(flashing, "inspect_chip", lambda _: Chip(26, 4 << 20))
    monkeypatch.setattr(flashing, "build", lambda part, **_: {"image": part.path / "image"})
    monkeypatch.setattr(
        flashing, "write_image", lambda port, image, *_: written.update({port: image})
    )
    assert cli("flash", two.path, "--fleet", fleet_file(tmp_path, *ports)).status == 0
    assert written == {port: two.node_path(n) / "image" for n, port in enumerate(ports)}


def test_a_fleet_that_differs_from_its_whole_model_fails(two, monkeypatch):
    reference = two.program.reference

    def wrong(calls):
        return [a._replace(values=(a.values[0] + 1, *a.values[1:])) for a in reference(calls)]

    monkeypatch.setattr(two.program, "reference", wrong)
    summary = verify(two, "host", queries=100).summary
    assert not any(node["passed"] for node in summary["nodes"])
    assert summary["mismatches"] >= 100


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("node,device\n0,a\n", "no row for node 1"),
        ("node,device\n1,a\n2,b\n", "no row for node 0"),
        ("node,device\n0,a\n1,b\n1,c\n", "each once"),
        ("node,device\n0,a\n1,a\n", "both on a"),
        ("node,device\n0,a\n1,\n", "node 1 no port"),
        ("x,y\n0,1\n", "not a fleet file"),
    ],
)
def test_a_wrong_fleet_file_gets_one_line(two, cli, tmp_path, text, cause):
    (tmp_path / "ports.csv").write_text(text)
    outcome = cli("verify", two.path, "--fleet", tmp_path / "ports.csv")
    assert (outcome.status, outcome.err.count("\n"), cause in outcome.err) == (2, 1, True)


def test_a_frozen_fleet_is_still_read(frozen):
    fleet = Export.open(frozen / "fleet")
    assert read_fleet_file(fleet.path / "fleet.csv", 2) == ["/dev/ttyUSB0", "COM7"]
    calls = fleet.program.checks(50, seed=0)[0].calls
    pairs = zip(fleet.node(1).program.reference(calls), fleet.program.reference(calls), strict=True)
    assert {part == whole or part for part, whole in pairs} == {True, (ELSEWHERE, (0,))}


def test_exporting_again_keeps_the_ports_and_drops_spare_nodes(eight, frozen, tmp_path, caplog):
    folder = shutil.copytree(eight.path, tmp_path / "fleet")
    mine = fleet_file(tmp_path, *"abcdefgh").read_text()
    (folder / "fleet.csv").write_text(mine)
    export(frozen / "tree.kriglet", folder, flash="3K", nodes=1)
    assert (folder / "fleet.csv").read_text() == mine
    assert "needs correcting" in caplog.text
    assert [path.name for path in folder.glob("node-*")] == ["node-0"]


def test_a_node_of_another_fleet_is_refused(two, eight, tmp_path):
    folder = shutil.copytree(two.path, tmp_path / "fleet")
    shutil.copytree(eight.node_path(1), folder / "node-1", dirs_exist_ok=True)
    with pytest.raises(InputError, match="not part of this fleet"):
        Export.open(folder).node(1)


@pytest.mark.parametrize("nodes", ["0", "-1", "257"])
def test_an_impossible_count_is_refused(frozen, cli, tmp_path, nodes):
    outcome = cli("export", frozen / "tree.kriglet", "-o", tmp_path / "out", "--nodes", nodes)
    assert (outcome.status, "from 1 to 256" in outcome.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_positions_in_the_wrong_order_are_refused(frozen, tmp_path):
    swapped = {"lat": SITES["lon"], "lon": SITES["lat"]}
    with pytest.raises(InputError, match="outside the model's domain"):
        export(frozen / "tree.kriglet", tmp_path, flash="3K", nodes=swapped)


def test_a_fleet_file_with_anything_of_the_users_in_it_is_never_replaced(tmp_path):
    path, nodes = tmp_path / "fleet.csv", Nodes.parse({**SITES, "port": ["a", "b"]})
    for text in ("node,device,lat\n0,,60\n1,,61\n", "node,device\n0,x\n1,\n", "my notes\n"):
        path.write_text(text)
        write_fleet_file(path, nodes)
        assert path.read_text() == text
    path.write_text("node,device\n0,\n")
    write_fleet_file(path, nodes)
    assert read_fleet_file(path, 2) == ["a", "b"]

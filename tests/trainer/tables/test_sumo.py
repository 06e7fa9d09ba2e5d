"""On the output of SUMO itself, for the example's city."""

import runpy
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_sensors, read_series, read_table

EXAMPLE = runpy.run_path(Path(__file__).parents[3] / "examples" / "sumo_city.py")


@pytest.fixture(scope="module")
def city(tmp_path_factory, need):
    need("sumo", "netgenerate", "netconvert")
    folder = tmp_path_factory.mktemp("city")
    EXAMPLE["build_network"](folder, blocks=3, seed=0)
    EXAMPLE["plan_day"](folder, trips=60, seconds=360, seed=0)
    EXAMPLE["simulate"](folder, seconds=360, seed=0)
    return folder


def located(city):
    return ReadOptions(
        sumo_network=city / "city.net.xml", sumo_detectors=city / "detectors.add.xml"
    )


def attribute(path, tag, name, default="nan"):
    return [float(item.get(name, default)) for item in ElementTree.parse(path).iter(tag)]


def test_edge_data_lie_half_way_between_their_junctions(city):
    table = read_table(city / "edges.xml", located(city))
    assert_array_equal(table.numbers("speed"), attribute(city / "edges.xml", "edge", "speed"))
    assert np.isnan(table.numbers("speed")).any()
    assert_array_equal(
        table.numbers("density"), attribute(city / "edges.xml", "edge", "density", 0)
    )
    net = ElementTree.parse(city / "city.net.xml")
    at = {j.get("id"): np.array([j.get("x"), j.get("y")], float) for j in net.iter("junction")}
    middles = [(at[edge[:2]] + at[edge[2:]]) / 2 for edge in table.text("edge")]
    assert_allclose(table.complete(["x", "y"])[0], middles, atol=6)


def test_edge_data_are_a_series_and_the_network_its_sensors(city):
    series = read_series(read_table(city / "edges.xml"))
    assert (series.values.shape, series.step) == ((4, 48), 90)
    assert series.values.sum() == sum(attribute(city / "edges.xml", "edge", "entered"))
    assert np.isfinite(read_sensors(city / "city.net.xml").locate(series.sensors)).all()


def test_loops_count_vehicles_and_have_no_speed_without_one(city):
    table = read_table(city / "loops.xml", located(city))
    counts = attribute(city / "loops.xml", "interval", "nVehContrib")
    assert_array_equal(read_series(table).values.ravel(), counts)
    assert_array_equal(np.isnan(table.numbers("speed")), np.equal(counts, 0))
    lanes = {lane.get("id"): lane for lane in ElementTree.parse(city / "city.net.xml").iter("lane")}
    sensors = read_sensors(city / "detectors.add.xml", located(city))
    starts = [lanes[f"{name[5:]}_0"].get("shape").split()[0].split(",") for name in sensors.ids]
    assert_allclose(np.hypot(*(sensors.positions - np.array(starts, float)).T), 20, atol=0.05)
    assert_array_equal(table.complete(["x", "y"])[0], sensors.locate(list(table.text("detector"))))


def test_floating_cars_are_tracks(city):
    table = read_table(city / "cars.xml")
    assert [table.find(role) for role in ("time", "track", "x")] == ["time", "id", "x"]
    assert_array_equal(table.numbers("y"), attribute(city / "cars.xml", "vehicle", "y"))
    assert set(table.numbers("time") % 10) == {0}


def test_a_network_on_the_globe_gives_the_degrees_that_sumo_does(city, tmp_path):
    nodes = '<node id="a" x="6.10" y="49.60"/><node id="b" x="6.11" y="49.61"/>'
    (tmp_path / "n.xml").write_text(f"<nodes>{nodes}</nodes>")
    (tmp_path / "e.xml").write_text('<edges><edge id="ab" from="a" to="b" numLanes="2"/></edges>')
    trip = '<vehicle id="v" depart="0"><route edges="ab"/></vehicle>'
    (tmp_path / "r.xml").write_text(f"<routes>{trip}</routes>")
    run = EXAMPLE["run"]
    run(tmp_path, "netconvert", "-n", "n.xml", "-e", "e.xml", "--proj.utm", "-o", "net.xml")
    sumo = "sumo", "-n", "net.xml", "-r", "r.xml", "--xml-validation.routes", "never"
    run(tmp_path, *sumo, "--fcd-output", "metres.xml.gz", "--lanedata-output", "lanes.xml")
    run(tmp_path, *sumo, "--fcd-output", "degrees.xml", "--fcd-output.geo")
    options = ReadOptions(sumo_network=tmp_path / "net.xml")
    ours = read_table(tmp_path / "metres.xml.gz", options).positions()
    assert_allclose(ours, read_table(tmp_path / "degrees.xml").positions(), rtol=0, atol=2e-6)
    lanes = read_table(tmp_path / "lanes.xml", options)
    assert list(lanes.text("lane")) == ["ab_0"]
    assert_allclose(lanes.positions(), [[49.605, 6.105]], rtol=0, atol=1e-4)
    with pytest.raises(InputError, match="Pass the network that was simulated"):
        read_table(city / "edges.xml", options)


def test_output_that_is_cut_off_is_refused(city, read):
    with pytest.raises(InputError, match="cut off"):
        read((city / "edges.xml").read_bytes()[:-200])


def test_a_tree_trains_on_edge_data(city, cli):
    arguments = "--inputs", "x,y", "--target", "density", "-o", city / "m.kriglet", "--json"
    network = "--sumo-network", city / "city.net.xml"
    result = cli("train", "tree", city / "edges.xml", *network, *arguments).json
    assert (result["rows"], result["locations"]) == (4 * 48, 48)

"""From a table to a verified node, as a user does it."""

import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from kriglet import GaussianModelTree, export, load
from kriglet.codegen.emit import emit_c
from kriglet.codegen.field import layout
from kriglet.codegen.folder import Export
from kriglet.trainer.simulated.city import simulate_city


def proved(cli, folder, device, queries=None):
    """The result of `verify`, which by default sends 10,000 queries."""
    flags = ["--queries", queries] if queries else []
    result = cli("verify", folder, "--device", device, *flags, "--json").json
    assert result["queries"] >= (queries or 10_000)
    assert result["mismatches"] == 0 and result["loss"] < 0.1
    assert result["max_error"] <= result["bound"] <= 0.01 * result["target_std"]
    assert result["max_error"] <= 0.0025 * result["target_std"]
    return result


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    table = pd.DataFrame(simulate_city(200))
    table.to_csv(folder / "city.csv", index=False)
    model = GaussianModelTree(latitude="latitude", longitude="longitude")
    model.fit(table[["latitude", "longitude"]], table["vehicles"]).save(folder / "city.kriglet")
    export(folder / "city.kriglet", folder / "node", flash="24K")
    return folder


@pytest.mark.parametrize(
    ("arguments", "budget"),
    [
        ("uk_traffic/aadf_2017.csv.gz --inputs easting,northing --target all_motor_vehicles", []),
        ("uk_flats/flats_2012.csv.gz --target price_gbp --log", ["--flash", "64K"]),
    ],
    ids=["traffic", "flats"],
)
def test_real_data_is_proved_on_both_devices(data, cli, tmp_path, need, arguments, budget):
    need("qemu-system-xtensa")
    file, *flags = arguments.split()
    assert cli("train", "tree", data / file, *flags, "-o", tmp_path / "uk.kriglet").status == 0
    assert cli("export", tmp_path / "uk.kriglet", "-o", tmp_path / "node", *budget).status == 0
    proved(cli, tmp_path / "node", "host", 500)
    result = proved(cli, tmp_path / "node", "qemu", 2000 if budget else None)
    # With no --flash, it stops where further bytes gain next to nothing.
    assert budget or (result["blob_bytes"] < 100_000 and result["loss"] < 0.005)


def test_held_out_traffic_is_predicted_well_and_cheaply_by_the_device(data, cli, tmp_path, need):
    need("qemu-system-xtensa")
    table = pd.read_csv(data / "uk_traffic/aadf_2014.csv.gz").query("road_type == 'Major'")
    held_out = np.random.default_rng(0).permutation(len(table)) % 5 == 0
    X, y = table[["easting", "northing"]], table["all_motor_vehicles"]
    model = GaussianModelTree().fit(X[~held_out], y[~held_out])
    summary = export(model, tmp_path / "node", flash="128K").summary
    X[held_out].to_csv(tmp_path / "held.csv", index=False)
    cli("predict", tmp_path / "node", tmp_path / "held.csv", "-o", tmp_path / "out.csv")
    device, truth = pd.read_csv(tmp_path / "out.csv"), y[held_out].to_numpy()

    def scores(mean, std):
        return np.mean((mean - truth) ** 2) / truth.var(), np.mean(abs(mean - truth) < 1.96 * std)

    smse, coverage = scores(*model.predict(X[held_out], return_std=True))
    assert scores(device["mean"], device["std"]) == (
        pytest.approx(smse, abs=0.004),
        pytest.approx(coverage, abs=0.01),
    )
    assert summary["blob_bytes"] <= 128 * 1024 and summary["worst_query"]["bytes_read"] <= 512
    result = proved(cli, tmp_path / "node", "qemu", 2000)
    assert result["instructions_per_query"] <= 1000 and result["instructions_with_std"] <= 2000


@pytest.mark.parametrize("inputs", [1, 3, 8])
def test_any_number_of_inputs_is_proved_on_both_devices(cli, tmp_path, need, inputs):
    need("qemu-system-xtensa")
    random = np.random.default_rng(inputs)
    X = random.random((150, inputs)) * 10.0 ** random.integers(-3, 6, inputs)
    y = np.sin(2 * (X / X.max(axis=0)).sum(axis=1)) + random.normal(0, 0.1, 150)
    export(GaussianModelTree().fit(X, y), tmp_path, flash="12K")
    proved(cli, tmp_path, "host", 300)
    proved(cli, tmp_path, "qemu", 1500)


@pytest.mark.parametrize(
    "rows", ["1,2,7", "1,2,5\n1,2,9\n1,2,7", "1,2,7\n3,1,7\n5,9,7", "1,2,0\n3,2,0"]
)
def test_one_row_one_place_and_a_constant_target_deploy(cli, tmp_path, rows):
    table, node = tmp_path / "tiny.csv", tmp_path / "node"
    table.write_text(f"a,b,count\n{rows}\n")
    flags = ["--inputs", "a,b", "--target", "count", "--device", "host", "--queries", 200]
    assert cli("deploy", "tree", table, *flags, "-o", node, "--json").json["passed"]
    cli("predict", node, table, "--device", "host", "-o", tmp_path / "out.csv")
    out = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(out["mean"], out["count"].mean(), atol=0.01)


@pytest.mark.parametrize(
    "family", ["gp", "ivm --size 60", "poe --size 80", "tree --method paper --leaf-size 60"]
)
def test_each_baseline_deploys(city, cli, tmp_path, family):
    name, *flags = family.split()
    flags += ["--target", "vehicles", "--device", "host", "--queries", 100, "--flash", "8K"]
    result = cli("deploy", name, city / "city.csv", *flags, "-o", tmp_path / "m.kriglet", "--json")
    assert result.json["passed"] and load(tmp_path / "m.kriglet").kind == name
    assert result.json["export"]["reduction"]["mean_rms"] < 0.15 * result.json["target_std"]


def test_one_wrong_weight_fails_and_names_the_query(city, cli, tmp_path, emulated):
    node = shutil.copytree(city / "node", tmp_path / "node")
    program = Export.open(node).program
    body = list(program.blob.body)
    leaf = next(i for i in range(body[1], len(body), 2) if body[i] & 31 == layout.TAG_LEAF)
    body[leaf + layout.leaf_words(1) + 1] ^= 1 << 16  # the last bit of one α
    program.blob = replace(program.blob, body=tuple(body))  # the same id, and a right checksum
    for path, text in emit_c(program, "city", "tree").items():
        (node / path).write_text(text)

    flags = ("--device", emulated, "--trust-code", "--junit", tmp_path / "junit.xml")
    outcome = cli("verify", node, *flags, "--queries", 1000)
    assert outcome.status == 1 and "FAIL" in outcome.out
    assert re.search(r"query \d+ \(latitude=4\d\.\d+, longitude=\d\.\d+\): the device", outcome.err)
    assert ElementTree.parse(tmp_path / "junit.xml").findall(".//failure")


def test_a_device_with_another_model_is_refused(city, frozen, cli):
    from pseudo_terminal import emulated_port

    with emulated_port("host", frozen / "export-tree") as port:
        outcome = cli("verify", city / "node", "--device", port)
    assert outcome.status == 1 and "holds another model" in outcome.err


def test_the_device_predicts_what_the_model_does_and_keeps_every_row(city, cli, tmp_path):
    table = tmp_path / "ask.csv"
    table.write_text("=1+1,lat,lon\n=2+2,48.0,7.0\nblank,,7.01\nnear,48.01,7.02\nfar,10,10\n")
    cli("predict", city / "city.kriglet", table, "-o", tmp_path / "model.csv")
    outcome = cli("predict", city / "node", table, "--device", "host", "-o", tmp_path / "node.csv")
    model, node = (pd.read_csv(tmp_path / name) for name in ("model.csv", "node.csv"))
    assert "1 row lies outside" in outcome.err
    assert list(node.columns) == ["'=1+1", "lat", "lon", "mean", "std", "low", "high", "outside"]
    assert node["outside"].tolist() == model["outside"].tolist() == [False, False, False, True]
    np.testing.assert_allclose(node[["mean", "std"]][:3], model[["mean", "std"]][:3], rtol=0.03)


def test_a_grid_covers_the_training_area_in_square_cells(city, cli, tmp_path):
    cli("predict", city / "city.kriglet", "--grid", 40, "-o", tmp_path / "map.parquet")
    grid, sites = pd.read_parquet(tmp_path / "map.parquet"), pd.read_csv(city / "city.csv")
    north, east = (np.unique(grid[name]) for name in ("latitude", "longitude"))
    assert max(len(north), len(east)) == 40 and len(grid) == len(north) * len(east)
    assert (north[0], east[-1]) == (sites["latitude"].min(), sites["longitude"].max())
    assert np.diff(north)[0] / np.diff(east)[0] == pytest.approx(np.cos(np.radians(48)), rel=0.05)
    assert grid[["mean", "std"]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train tree city.csv --target vehicle -o m", '"vehicles"'),
        ("train tree empty.csv --target vehicles -o m", "empty"),
        ("train tree city.csv --target vehicles -o city.csv", "overwrite an input"),
        ("train forest city.csv", "not a family"),
        ("export cut.kriglet -o n", "truncated or damaged"),
        ("export city.csv -o n", "not a kriglet model"),
        ("export absent.kriglet -o n", "No such file"),
        ("export city.kriglet -o n --flash 1K", "--flash 3K"),
        ("export city.kriglet -o n --flash 9M", "holds"),
        ("export city.kriglet -o city.csv", "is a file"),
        ("verify .", "not an exported folder"),
        ("verify node --queries 0", "number of queries"),
        ("predict city.kriglet", "--grid"),
        ("predict city.kriglet --grid 9000x9000", "limit"),
        ("predict city.kriglet --grid city.csv", "not a grid size"),
        ("predict city.kriglet city.csv --device host", "exported folder"),
        ("predict node city.csv --latent", "includes the noise"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(city, cli, monkeypatch, command, cause):
    monkeypatch.chdir(city)
    (city / "empty.csv").write_text("")
    (city / "cut.kriglet").write_bytes((city / "city.kriglet").read_bytes()[:-30])
    outcome = cli(*command.split())
    last = outcome.err.splitlines()[-1]
    assert (outcome.status, outcome.out) == (2, "")
    assert last.startswith("error: ") and cause in last

"""Dead reckoning on the tag: against the true attitude, `reckon`'s own path, and the devices."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from kriglet import InputError, export, figures, load, read_table, reckon, verify
from kriglet.codegen.program import Call, Target, lower
from kriglet.codegen.reckoning.reference import SAMPLE
from kriglet.hil.toolchain import HOST, WARNINGS

SITE = {"inclination": 60, "declination": 10}


def tumbling(count=3000):
    """Whole counts from sensors with offsets, unequal gains and one reversed axis; the truth."""
    rng, t = np.random.default_rng(0), np.arange(count) / 10
    heading, pitch, roll = 7 * t % 360, 65 * np.sin(t / 5), 11 * t
    attitude = Rotation.from_euler("ZYX", np.column_stack([90 - heading, -pitch, roll]), True)
    field = Rotation.from_euler("ZX", [-10, -60], True).apply([0, 1, 0])
    unit = np.hstack([attitude.inv().apply(earth) for earth in ([0, 0, 1], field)])
    gains, offsets = [4000, 4100, 3900, 500, -520, 480], [100, -50, 0, 200, -90, 40]
    counts = np.rint(unit * gains + offsets + rng.normal(size=unit.shape))
    table = pd.DataFrame(counts, columns=["ax", "ay", "az", "mx", "my", "mz"])
    return table.assign(time=t + 60 * (t > 200)), heading


def turned(a, b):
    return np.abs((np.asarray(a) - b + 180) % 360 - 180)


@pytest.fixture(scope="module")
def compass(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reckoning")
    rule = {"speed": 2, "flip": ["my"], "smoothing": 0.5, "every": 0, **SITE}
    path = reckon(tumbling()[0], **rule, model=folder / "compass.kriglet")
    return export(folder / "compass.kriglet", folder / "tag"), path


def test_a_device_has_the_references_bits_and_no_loss(compass, emulated):
    summary = verify(compass[0], emulated, queries=600).summary
    assert summary["passed"] and summary["loss"] < 0.01 and summary["max_error"] < 0.2
    assert compass[0].summary["decimals"] == [0, 0]


def test_the_tag_heads_the_true_way_and_walks_the_path_of_reckon(compass):
    (table, heading), program, path = tumbling(), compass[0].program, compass[1]
    found = program.predict_table(read_table(table), program.reference)
    assert np.quantile(turned(found["heading_deg"], heading), 0.99) < 1
    assert np.quantile(turned(found["heading_deg"], path["heading_deg"]), 0.99) < 0.1
    answers = program.reference(program.checks(6000, 0)[0].calls)[1:]
    walked = np.cumsum([answer.values[:2] for answer in answers], axis=0) / 1e6
    assert np.abs(walked - np.column_stack([path["east_m"], path["north_m"]])).max() < 2


def test_verify_would_notice_a_wrong_calibration(compass):
    program = compass[0].program
    check = program.checks(200, 0)[0]
    shifted = [
        Call(SAMPLE, (*c.values[:5], c.values[5] + 30, *c.values[6:])) for c in check.calls[1:]
    ]
    answers = program.reference([check.calls[0], *shifted])
    assert np.nanmax(check.errors(answers)) > check.limit


def test_a_running_mean_too_long_for_a_tag_is_refused(tmp_path):
    reckon(tumbling()[0], speed=1, smoothing=100, **SITE, model=tmp_path / "m.kriglet")
    with pytest.raises(InputError, match="shorter --smoothing"):
        export(tmp_path / "m.kriglet", tmp_path / "tag")


def test_the_example_runs_and_the_figure_is_drawn(compass, tmp_path):
    folder = compass[0].path
    runtime, model = folder / "lib" / "kriglet" / "src", folder / "lib" / "model"
    sources = [folder / "example.c", model / "compass_model.c", *HOST.runtime_objects(runtime)]
    program = HOST.with_flags(*WARNINGS).link(sources, [runtime, model], tmp_path / "example")
    lines = subprocess.run([program], capture_output=True, text=True, check=True).stdout
    assert lines.count("heading") == 8 and "0.000 m east, 0.200 m north" in lines
    assert figures(load(folder / "model.kriglet"))["attitude"].axes[0].has_data()


def test_the_seals_headings_are_within_half_a_degree(data, tmp_path):
    table = read_table(data / "seal_tag" / "rawdata.csv.gz").take(slice(60_000, 75_000))
    site = {"inclination": 65.918, "declination": 10.228, "flip": ["acc_sway"]}
    path = reckon(table, speed=1.5, every=0, **site, model=tmp_path / "m.kriglet")
    program = lower(load(tmp_path / "m.kriglet"), Target(1024))
    found = program.predict_table(table, program.reference)
    assert np.mean(turned(found["heading_deg"], path["heading_deg"]) < 0.5) >= 0.99

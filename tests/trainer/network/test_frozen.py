"""Model files that a release stored still open, and give the answers that they gave then."""

import zipfile

import pytest

from kriglet import InputError, load

QUERIES = {"time": ["2024-03-05 12:00", "2024-03-29 09:00"], "sensor": ["s0", "s1"]}
READINGS = {"time": ["2024-04-01 06:00"], "s0": [30], "s2": [41]}
# Two means, their deviations, the next step's forecast and high, and a place's fourth step.
ANSWERS = {
    "counts": [102.2096, 203.7576, 34.1731, 61.1807, 58.1443, 94.0],
    "spacetime": [18.2649, 16.9911, 1.7976, 0.9229, 23.8603, 26.9247, 13.9662],
    "spacetime-paper": [13.6153, 14.2717, 3.0134, 4.2869, 23.8603, 26.9247, 15.3748],
    "export-counts-watched/model": [32.1389, 97.5566, 12.198, 32.4392, 55.1548, 88.0],
    "export-spacetime-watched/model": [17.7805, 14.6376, 1.3975, 1.3855, 12.444, 30.0942, 8.7939],
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_frozen_model_gives_its_answers(name, frozen):
    model = load(frozen / f"{name}.kriglet")
    predicted, forecasts, following = (
        model.predict(QUERIES),
        model.forecast(READINGS),
        len(model.sensors_),
    )
    found = [
        *predicted["mean"],
        *predicted["std"],
        forecasts["mean"][following],
        forecasts["high"][following],
    ]
    if model.kind != "counts":
        found.append(model.series((5e3, 5e3))["mean"][3])
    assert found == pytest.approx(ANSWERS[name], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("spacetime-learning", [49.1094, 70.0]),
        ("counts-learning", [30.3609, 50.0]),
        ("counts-untrained", [45.2864, 114.0]),
        ("spacetime-learning-alone", [40.6656, 43.6562]),
    ],
)
def test_a_frozen_learner_gives_its_answers(name, expected, frozen):
    model = load(frozen / f"export-{name}" / "model.kriglet")
    times = ["2024-04-01 06:00", "2024-04-01 08:00" if model.inputs else "2024-04-01 07:00"]
    inputs = {"celsius": [20, 21]} if model.inputs else {}
    found = model.forecast({"time": times, "s0": [30, 41], **inputs})
    assert [found["mean"][-1], found["high"][-1]] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_file_with_any_array_in_anothers_place_is_refused(name, frozen, tmp_path):
    with zipfile.ZipFile(frozen / f"{name}.kriglet") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    for victim in members.keys() - {"kriglet.json"}:
        other = members["types.npy" if victim != "types.npy" else "profile.npy"]
        with zipfile.ZipFile(tmp_path / "m", "w") as archive:
            for member, content in (members | {victim: other}).items():
                archive.writestr(member, content)
        with pytest.raises(InputError, match="damaged"):
            load(tmp_path / "m")

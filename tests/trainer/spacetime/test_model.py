import numpy as np
import pandas as pd
import pytest

from kriglet import InputError, SpaceTimeModel, load
from kriglet.trainer.core.scores import coverage, rmse
from kriglet.trainer.simulated.spacetime import Field
from kriglet.trainer.spacetime import model as model_module

SMALL = Field.draw(measured=8, hidden=0, days=3)


@pytest.mark.parametrize("in_time", ["exponential", "squared_exponential"])
def test_unmeasured_places_are_within_a_tenth_of_the_true_models_error(in_time):
    field = Field.draw(in_time=in_time)
    model = SpaceTimeModel("separable").fit(field.readings, field.sensors)
    series, truth = [model.series(point) for point in field.points[40:]], field.values[:, 40:]
    mean, std = (np.column_stack([one[name] for one in series]) for name in ("mean", "std"))
    assert rmse(truth, mean) < 1.1 * rmse(truth, field.best_estimate())
    assert 0.92 < coverage(truth, mean, std) < 0.98


def test_the_default_is_the_method_that_validates_better(monkeypatch):
    model = SpaceTimeModel().fit(SMALL.readings, SMALL.sensors)
    separable, paper = model.summary()["validation"]
    assert separable["rmse_gaps"] < paper["rmse_gaps"]
    assert model.method_ == "separable"
    swapped = dict(zip(("paper", "separable"), model._validation.values(), strict=True))
    monkeypatch.setattr(model_module, "compare", lambda *_: swapped)
    assert SpaceTimeModel().fit(SMALL.readings, SMALL.sensors).method_ == "paper"


@pytest.mark.parametrize("method", ["separable", "paper"])
def test_a_query_names_a_sensor_or_a_position_and_survives_saving(method, tmp_path, caplog):
    sensors = {key: column[:7] for key, column in SMALL.sensors.items()}
    model = SpaceTimeModel(method).fit(SMALL.readings, sensors)
    assert 'no position for 1 sensor: "s7"' in caplog.text
    queries = pd.DataFrame(
        {
            "time": ["2024-03-05 12:00"] * 3 + ["2024-03-05 12:20", None],
            "sensor": ["s1", "s7", "new", None, "s1"],
            "x": [None, None, 9e5, 5e3, None],
            "y": [None, None, 9e5, 5e3, None],
        }
    )
    found = model.predict(queries)
    np.testing.assert_allclose(found["mean"][:2], SMALL.values[36, [1, 7]], atol=1.5)
    assert found["std"][2] > found["std"][0]
    assert np.isnan(found["mean"]).tolist() == [False] * 4 + [True]
    assert (model.predict(queries, latent=True)["std"] < found["std"])[:4].all()
    model.save(tmp_path / "m.kriglet")
    np.testing.assert_array_equal(
        load(tmp_path / "m.kriglet").predict(queries)["mean"], found["mean"]
    )
    grid = model.map("2024-03-05 12:20", 6)
    assert list(grid) == ["x", "y", "mean", "std"]
    assert np.isfinite(grid["mean"]).all()


def test_the_unit_and_the_origin_of_the_readings_do_not_matter():
    def series(factor, shift):
        values = {k: (v - 15) * factor + shift for k, v in SMALL.readings.items() if k != "time"}
        model = SpaceTimeModel("separable").fit(SMALL.readings | values, SMALL.sensors)
        return (model.series([5e3, 5e3])["mean"] - shift) / factor

    np.testing.assert_allclose([series(1e-6, 0), series(1, 1e9)], [series(1, 0)] * 2, atol=0.2)


@pytest.mark.parametrize(
    ("readings", "sensors"),
    [
        (
            {
                key: value if key == "time" else 0 * value + 4
                for key, value in SMALL.readings.items()
            },
            SMALL.sensors,
        ),
        (SMALL.readings, SMALL.sensors | {"x": np.ones(8), "y": np.ones(8)}),
        ({key: value[:6] for key, value in SMALL.readings.items()}, SMALL.sensors),
        ({key: SMALL.readings[key] for key in ("time", "s0")}, None),
    ],
    ids=["constant", "one place", "six steps", "one sensor"],
)
def test_meagre_tables_give_finite_estimates(readings, sensors):
    model = SpaceTimeModel().fit(readings, sensors)
    series, forecasts = model.series("s0"), model.forecast(readings)
    assert np.isfinite([series["std"], series["mean"]]).all()
    assert np.isfinite(forecasts["high"]).all()
    assert rmse(readings["s0"], series["mean"]) <= 0.7 * np.std(readings["s0"]) + 1e-6


def test_mistakes_are_named():
    with pytest.raises(InputError, match="not fitted"):
        SpaceTimeModel().forecast(SMALL.readings)
    with pytest.raises(InputError, match="Pass --sensors, --links or --distances"):
        SpaceTimeModel().fit(SMALL.readings)
    ids = SMALL.sensors["sensor"]
    links = {"source": ids[:-1], "target": ids[1:]}
    model = SpaceTimeModel("separable").fit(SMALL.readings, links=links)
    with pytest.raises(InputError, match="no map positions"):
        model.series([0, 0])
    with pytest.raises(InputError, match='no sensor "s8"'):
        model.series("s8")
    with pytest.raises(InputError, match="does not say where"):
        model.predict({"time": ["2024-03-05"]})

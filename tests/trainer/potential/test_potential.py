"""Potential fields, recovered from tracks that are simulated here."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from kriglet.cli.figures import model_panels
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import load
from kriglet.trainer.potential import PotentialField
from kriglet.trainer.potential.basis import FORMS, Basis
from kriglet.trainer.units.ellipsoid import degree_lengths

PLACES = np.array([[-1.0, 0.5], [0.5, 1.0], [1.5, -1.0]])


def walk(slope, tracks=60, steps=50, wander=0.5, seed=0):
    rng = np.random.default_rng(seed)
    place, time, rows = rng.uniform(-3, 3, (tracks, 2)), 0.0, []
    for _ in range(steps):
        rows.append(np.column_stack([np.arange(tracks), np.full(tracks, time), place]))
        wait = rng.uniform(0.05, 0.15)
        place = place - wait * slope(place) + wander * wait**0.5 * rng.normal(size=place.shape)
        time += wait
    return pd.DataFrame(np.vstack(rows), columns=["id", "time", "x", "y"])


def bowl(place):
    return (place - (1, -0.5)) @ [[1.0, 0.3], [0.3, 0.6]]


def drift(model, places, prefix="mean", **settings):
    columns = model.predict(places, **settings)
    return np.column_stack([values for name, values in columns.items() if name.startswith(prefix)])


@pytest.mark.parametrize("form", FORMS)
def test_gradients_are_the_slopes_of_the_values(form):
    places = np.random.default_rng(0).normal(size=(20, 3, 2)) * (30, 5)
    basis = Basis.around(places, form, 6)
    for axis in range(2):
        nudge = np.zeros((3, 2))
        nudge[0, axis] = 1e-5
        slope = (basis.values(places + nudge) - basis.values(places - nudge)) / 2e-5
        np.testing.assert_allclose(basis.gradients(places)[:, axis], slope, atol=1e-6)


def test_a_quadratic_is_recovered_within_its_stated_error():
    models = [PotentialField("quadratic").fit(walk(bowl, seed=seed)) for seed in range(12)]
    errors = np.array([drift(model, PLACES) + bowl(PLACES) for model in models])
    std = np.array([drift(model, PLACES, "std", latent=True) for model in models])
    assert std.max() < 0.12 and np.sqrt(np.mean((errors / std) ** 2)) == pytest.approx(1, abs=0.25)
    assert models[0].summary()["components"][0]["wander"] == pytest.approx(0.5, 0.03)


def test_a_spline_recovers_a_wavy_potential_and_wins_the_evaluation():
    tracks = walk(lambda place: 2 * np.sin(1.2 * place), tracks=150, steps=20)
    model = PotentialField().fit(tracks)
    apart = model.potential(PLACES) + 2 / 1.2 * np.cos(1.2 * PLACES).sum(axis=1)
    assert np.ptp(apart) < 0.3
    rows = model.evaluate(tracks, folds=3)["methods"]
    assert max(rows, key=lambda row: row["log_density"])["method"] == "spline"
    assert rows[0]["coverage"] == pytest.approx(0.95, abs=0.015)


def test_the_pulls_of_a_basket_and_a_player_are_recovered():
    rng, players = np.random.default_rng(1), []

    def slope(place):
        players.append(rng.uniform(-4, 4, place.shape))
        return 2 * 0.3 * (place - (2, 0)) - 2 * 0.1 * (place - players[-1])

    tracks = walk(slope)
    tracks[["px", "py"]] = np.vstack(players)
    pulls = PotentialField(towards=["2,0", ("px", "py")]).fit(tracks).summary()["attractors"]
    got = {row["towards"]: row["coefficient"] for row in pulls}
    assert got == pytest.approx({"2,0": 0.3, "px,py": -0.1}, abs=0.025)


def test_em_separates_two_potentials_and_the_model_survives_saving(tmp_path):
    rng = np.random.default_rng(2)

    def slope(place):
        return np.where(rng.random((len(place), 1)) < 0.7, place - (2, 0), 2 * (place + 2))

    model = PotentialField("quadratic", components=2).fit(walk(slope, wander=0.3))
    assert [row["share"] for row in model.summary()["components"]] == pytest.approx([0.7, 0.3], 0.1)
    for number, wanted in enumerate([((PLACES - (2, 0)) ** 2) / 2, (PLACES + 2) ** 2]):
        assert np.ptp(model.potential(PLACES, number) - wanted.sum(axis=1)) < 0.3
    model.save(tmp_path / "m.kriglet")
    again = load(tmp_path / "m.kriglet")
    assert again.summary() == model.summary()
    np.testing.assert_array_equal(drift(again, PLACES, "std"), drift(model, PLACES, "std"))


def test_simulated_tracks_give_the_same_field_back():
    model = PotentialField("quadratic").fit(walk(bowl))
    again = PotentialField("quadratic").fit(model.simulate(np.tile(2 * PLACES, (40, 1)), 30))
    np.testing.assert_allclose(drift(again, PLACES), drift(model, PLACES), atol=0.2)


def test_degrees_across_the_meridian_give_the_drift_in_metres():
    def in_degrees(metres):
        east, north = (metres / degree_lengths(60.0)).T
        return {"lat": 60 + north, "lon": (east + 360) % 360 - 180}

    tracks = walk(bowl)
    globe = tracks[["id", "time"]].assign(**in_degrees(100 * tracks[["x", "y"]].to_numpy()))
    flat, round_ = (PotentialField(splines=5).fit(table) for table in (tracks, globe))
    assert next(iter(round_.predict(in_degrees(PLACES)))) == "mean_drift_east"
    np.testing.assert_allclose(
        drift(round_, in_degrees(100 * PLACES)), 100 * drift(flat, PLACES), 0, 0.1
    )


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, lambda t: t.drop(columns="id"), "two places at one time"),
        ({}, lambda t: t[:65], "has 5 steps"),
        ({}, lambda t: t.assign(x=1.0, y=2.0), "nothing moves"),
        ({"form": "distance"}, None, "needs attractors"),
        ({"form": "spline", "towards": ["1,2"]}, None, "already holds"),
        ({"towards": ["x,y"]}, None, "named twice"),
        ({"components": 0}, None, "--components"),
    ],
)
def test_bad_input_is_refused_with_its_cause(settings, change, message):
    tracks = walk(bowl, steps=4)
    with pytest.raises(InputError, match=message):
        PotentialField(**settings).fit(change(tracks) if change else tracks)


def one_track(seed, steps=600, persistence=0.0, pull=0.0, error=0.0):
    pushes, errors = np.random.default_rng(seed).normal(size=(2, steps, 2))
    pushes = lfilter([1], [1, -persistence], pushes, 0)
    x, y = (lfilter([1], [1, pull - 1], pushes, 0) + error * errors).T
    return {"time": np.arange(steps), "x": x, "y": y}


def test_no_drift_is_found_in_random_walks():
    walks = (one_track(k, 300, persistence=0.9 * (k % 2)) for k in range(20))
    models = map(PotentialField(splines=5).fit, walks)
    assert sum(model.summary()["form"] == "no drift" for model in models) >= 19


@pytest.mark.parametrize("seed", range(4))
def test_the_fixes_errors_are_not_taken_for_a_pull(seed):
    assert PotentialField(splines=5).fit(one_track(seed, error=3)).summary()["form"] == "no drift"


def test_a_walk_with_no_drift_says_so_everywhere(caplog, tmp_path):
    PotentialField().fit(one_track(0)).save(tmp_path / "m.kriglet")
    model = load(tmp_path / "m.kriglet")
    assert model.summary()["held_out"] == "no better than no drift" in caplog.text
    assert not drift(model, PLACES).any() and drift(model, PLACES, "std", latent=True).all()
    assert model_panels(model)[0].title == "No drift"
    forced = PotentialField("spline").fit(one_track(0))
    assert (
        drift(forced, PLACES).any() and "no better than no drift" in model_panels(forced)[0].title
    )
    rows = model.evaluate(one_track(0))["methods"]
    assert max(rows, key=lambda row: row["log_density"])["method"] == "no drift"


@pytest.mark.parametrize("seed", range(3))
def test_the_centre_of_a_home_range_is_found(seed, caplog):
    track = one_track(seed, 1500, pull=0.015)
    summary = PotentialField().fit(track).summary()
    assert summary["held_out"] == "better than no drift" and not caplog.text
    assert np.hypot(*summary["components"][0]["lowest_visited"]) < 0.7 * track["x"].std()


@pytest.mark.parametrize("kind", [{"pull": 1.0}, {"pull": 0.05, "error": 2}], ids=str)
def test_a_home_range_is_found_from_rare_or_poor_fixes(kind):
    assert PotentialField(splines=5).fit(one_track(0, **kind)).summary()["form"] == "bowl"


def test_a_home_range_shows_before_its_bowl_can_be_fitted():
    models = (PotentialField("bowl").fit(one_track(k, 400, pull=0.04)) for k in range(20))
    assert sum(model.summary()["held_out"] == "better than no drift" for model in models) >= 16


def test_the_table_that_flows_take_is_taken():
    names = {"id": "Vehicle_ID", "time": "Global_Time", "x": "Local_X", "y": "Local_Y"}
    plain, ngsim = (PotentialField("bowl").fit(walk(bowl).rename(columns=c)) for c in ({}, names))
    assert ngsim.summary()["inputs"] == ["Local_X", "Local_Y"]
    np.testing.assert_array_equal(drift(ngsim, PLACES), drift(plain, PLACES))


@pytest.mark.parametrize("rows", [[700], [700, 720, 740, 760, 780], [0, 20, 40]])
def test_wild_fixes_count_for_little_in_a_fit_and_fully_in_a_score(rows, tmp_path):
    tracks = walk(bowl, tracks=20)
    clean = PotentialField("quadratic").fit(tracks)
    tracks.loc[rows, "x"] += 3000
    PotentialField("quadratic").fit(tracks).save(tmp_path / "m.kriglet")
    model = load(tmp_path / "m.kriglet")
    assert "doubted" not in clean.summary() and model.summary()["steps"] == 980
    assert model.summary()["doubted"] == len(rows) + (rows[0] > 0)
    np.testing.assert_allclose(drift(model, PLACES), drift(clean, PLACES), atol=0.05)
    np.testing.assert_allclose(drift(model, PLACES, "std"), drift(clean, PLACES, "std"), rtol=0.02)
    believing = PotentialField("quadratic", keep_outliers=True).fit(tracks)
    assert drift(believing, PLACES, "std").min() > 100
    if len(rows) == 1:
        own = PotentialField("quadratic").evaluate(tracks, folds=2)["methods"][0]
        assert own["rmse"] > 100 > 2 > own["rmse_undoubted"]


def test_a_stored_model_with_a_doubted_step_answers_as_it_did(frozen):
    model = load(frozen / "potential-doubted.kriglet")
    assert model.summary()["doubted"] == 2
    np.testing.assert_allclose(drift(model, PLACES[:1])[0], [1.422673, 0.15723], atol=1e-6)

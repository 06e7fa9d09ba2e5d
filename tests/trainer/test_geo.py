import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.units import geo


def test_degrees_have_their_published_lengths_at_60_north():
    assert geo.metres_per_degree(60) == pytest.approx((111_412, 55_800), abs=1)
    assert geo.distance(60, 10, 60, 10.01) == pytest.approx(558.0, abs=0.01)


@pytest.mark.parametrize("centre", [(60, 10), (-17, 180), (89.9, 0), (0, 0)])
def test_distances_are_true_anywhere(centre):
    offsets = np.random.default_rng(0).uniform(-1e5, 1e5, (50, 2))
    latitude, longitude = geo.Projection(*centre).to_degrees(offsets)
    truth = geo.distance(latitude[1:], longitude[1:], latitude[:-1], longitude[:-1])
    flat = geo.Projection.around(latitude, longitude).to_metres(latitude, longitude)
    for metres in (flat, geo.geocentric(latitude, longitude)):
        np.testing.assert_allclose(np.linalg.norm(np.diff(metres, axis=0), axis=1), truth, 2e-4)


def test_a_track_across_the_antimeridian_is_one_degree_long():
    projection = geo.Projection.around([0, 0, np.nan], [179.5, -179.5, np.nan])
    west, east = projection.to_metres([0, 0], [179.5, -179.5])
    np.testing.assert_allclose(east - west, [111_319.5, 0], atol=0.1)
    assert geo.Projection.from_record(projection.to_record()) == projection


@settings(max_examples=30)
@given(st.floats(-85, 85), st.floats(-180, 180), st.floats(-1e6, 1e6), st.floats(-1e6, 1e6))
def test_metres_survive_the_round_trip(latitude, longitude, east, north):
    projection = geo.Projection(latitude, longitude)
    back = projection.to_metres(*projection.to_degrees([east, north]))
    np.testing.assert_allclose(back, [east, north], atol=1e-4)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([179.5, -179.5], [179.5, 180.5]),
        ([359, 1], [-1, 1]),
        ([-100, 0, 100], [-100, 0, 100]),
        ([-3.5, 2], [-3.5, 2]),
    ],
)
def test_longitudes_unwrap_to_the_shortest_interval(given, expected):
    np.testing.assert_allclose(geo.unwrap_longitudes(np.array(given, float)), expected)


def test_projected_coordinates_are_not_taken_for_degrees():
    with pytest.raises(InputError, match="not a latitude"):
        geo.Projection.around([180_000.0], [530_000.0])

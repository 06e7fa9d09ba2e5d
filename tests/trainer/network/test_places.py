import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from kriglet import InputError
from kriglet.trainer.network.data.distances import embed
from kriglet.trainer.network.data.places import Geography, read_places

IDS = ["a", "b", "c", "d"]
MAP = {"id": IDS, "x": [0, 100, 100, 0], "y": [0, 0, 50, 50]}
SPLIT = {"source": ["a", "c"], "target": ["b", "d"], "length": [100, 100]}


def places(ids=IDS, **tables):
    return read_places(ids, Geography(**tables), None, None)


def test_distances_of_a_flat_space_are_embedded_exactly():
    points = np.random.default_rng(0).normal(size=(20, 3))
    embedded, distortion = embed(cdist(points, points))
    assert embedded.shape == (20, 3)
    assert distortion == 0
    np.testing.assert_allclose(pdist(embedded), pdist(points))


def test_links_give_shortest_paths_through_junctions():
    links = {
        "from": ["a", "a", "junction", "c", "c"],
        "to": ["b", "b", "b", "junction", "d"],
        "length": [100, 900, 20, 30, 100],
    }
    found = places(sensors=MAP, links=links)
    np.testing.assert_allclose(cdist(found.points, found.points)[0], [0, 100, 150, 250], atol=1e-3)
    np.testing.assert_allclose(found.locate(np.array([[0.0, 50]]))[0], found.points[3], atol=1e-3)
    assert found.locate(np.array([[0.0, 5000]]))[0, -1] > 4900


def test_a_square_table_is_averaged_and_its_blanks_are_filled(tmp_path):
    (tmp_path / "d.csv").write_text("id,1,2,3\n1,0,10,\n2,30,0,5\n3,,5,0\n")
    found = places(["3", "1", "2"], distances=tmp_path / "d.csv")
    np.testing.assert_allclose(pdist(found.points), [25, 5, 20], atol=1e-3)


def test_a_disconnected_network_with_no_map_is_refused():
    with pytest.raises(InputError, match=r'2 parts, with no path from "a" to "c".*Add links'):
        places(links=SPLIT)


def test_a_disconnected_network_on_a_map_is_joined_with_a_warning(caplog):
    found = places(sensors=MAP, links=SPLIT)
    assert "2 parts" in caplog.text
    assert sorted(pdist(found.points)) == pytest.approx([50, 100, 100, 150, 150, 250], abs=1e-3)


def test_a_sensor_with_no_position_is_named_and_kept(caplog):
    found = places([*IDS, "e"], sensors=MAP)
    assert 'no position for 1 sensor: "e"' in caplog.text
    assert found.placed.tolist() == [True] * 4 + [False]
    with pytest.raises(InputError, match='position for none of "x"'):
        places(["x"], sensors=MAP)


def test_a_route_lies_at_both_of_its_ends():
    found = places(["a>b", "a -> c"], sensors=MAP)
    assert found.points.tolist() == [[0, 0, 100, 0], [0, 0, 100, 50]]


def test_a_negative_length_is_refused_with_its_row():
    with pytest.raises(InputError, match="row 2: the length is missing or negative"):
        places(links=SPLIT | {"length": [1, -1]})

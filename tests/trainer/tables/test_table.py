import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_table

COUNTS = """Sensor ID,Time,Road,Flow,a=b
007,2024-01-01 08:00,A1,0,x
7,2024-01-01 09:00,a1,0.0,y
8,2024-01-02 08:00,M25,,x
9,2024-01-03 08:00,B7,40,y
"""


def test_names_match_in_any_case_and_a_typo_gets_the_nearest(read):
    table = read(COUNTS)
    assert table.resolve("sensor_id") == "Sensor ID"
    with pytest.raises(InputError, match=r'no column "flwo". Did you mean "Flow"'):
        table.resolve("flwo")
    twins = read("ab,AB\n1,2\n")
    assert twins.numbers("AB")[0] == 2
    with pytest.raises(InputError, match='could be "ab", "AB"'):
        twins.resolve("Ab")


def test_roles_are_found_by_name_and_the_choice_is_said(read, caplog):
    table = read(COUNTS)
    assert table.find("sensor") == "Sensor ID"
    assert 'sensor is column "Sensor ID"' in caplog.text
    assert table.find("street", candidates=["street", "road"]) == "Road"
    assert table.find("latitude", required=False) is None
    with pytest.raises(InputError, match="Name it with --lat"):
        table.find("latitude")
    with pytest.raises(InputError, match=r"could be .* --value"):
        read("flow (in),flow (out)\n1,2\n").find("value")


def test_ids_stay_as_typed(read):
    assert list(read(COUNTS).text("sensor id")) == ["007", "7", "8", "9"]
    assert list(read_table({"id": [12345678901.0, np.nan]}).text("id")) == ["12345678901", ""]


def test_rows_with_a_blank_cell_are_counted(read, caplog):
    values, kept = read(COUNTS).complete(["time", "flow"])
    assert list(kept) == [True, True, False, True]
    assert_array_equal(values[-1], [1704268800, 40])
    assert 'left out 1 of 4 rows: 1 with no "Flow"' in caplog.text
    with pytest.raises(InputError, match="no complete row"):
        read("a,b\n1,\n,2\n").complete(["a", "b"])


def test_taken_rows_keep_their_place_in_messages(read):
    assert read(COUNTS).take([3, 1]).where_is(0).endswith("t.csv, row 5")


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("road=m25", ["8"]),
        ("road=A1", ["007"]),
        ("sensor id=7", ["7"]),
        ("flow=0", ["007", "7"]),
        ("flow!=0", ["8", "9"]),
        ("flow=", ["8"]),
        ("flow>1", ["9"]),
        ("a=b=x", ["007", "8"]),
        ("time=2024-01-01", ["007", "7"]),
        ("time<=2024-01-02", ["007", "7", "8"]),
        ("time>2024-01-01 08:30", ["7", "8", "9"]),
        (["road=M25", "road=B7"], ["8", "9"]),
        ({"a=b": "y", "flow": 40}, ["9"]),
    ],
)
def test_where_selects_rows(read, where, ids):
    assert list(read(COUNTS, where=where).text("sensor id")) == ids


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("raod=A1", 'Did you mean "Road"'),
        ("road=M52", "no row has .*M25"),
        ("road", "COLUMN=VALUE"),
        ("flow>99", "no row meets"),
        ("time>5", "a date such as"),
    ],
)
def test_a_wrong_condition_is_explained(read, where, message):
    with pytest.raises(InputError, match=message):
        read(COUNTS, where=where)


def test_a_side_table_passes_over_conditions_on_columns_it_lacks():
    options = ReadOptions(where=["year=2017", "id=a"], header_row=9).for_side_table()
    assert list(read_table({"id": ["a", "b"]}, options).text("id")) == ["a"]
    assert options.header_row is None


def positions(lat, lon, names=("lat", "lon"), **options):
    return read_table(dict(zip(names, (lat, lon), strict=True)), ReadOptions(**options)).positions()


def test_projected_coordinates_become_degrees():
    # In UTM, 500 km east is the zone's central meridian, and the 45th parallel is 4,982,950.4 m up.
    read = positions([4982950.4, None], [500000, 1], ("northing", "easting"), crs="EPSG:32631")
    assert_allclose(read, [[45, 3], [np.nan, np.nan]], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([145.1], [-37.8]), {}, 'swapped, pass --lat "lon" --lon "lat"'),
        (([180000], [530000]), {}, "not a latitude.*--crs"),
        (([50] * 20 + [-999], [5] * 21), {}, "row 21.*--missing -999"),
        (([1], [2], ("y", "x")), {}, "--crs"),
        (([1], [2], ("y", "x")), {"crs": "EPSG:0"}, "not a known coordinate system"),
    ],
)
def test_impossible_positions_are_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        positions(*arguments, **options)


@pytest.mark.parametrize(
    ("arguments", "options", "warning"),
    [
        (([51.5, 0], [-0.1, 0]), {}, "(0, 0)"),
        (([-0.1], [51.5]), {}, "swapped"),
        (([-74.0], [40.7]), {}, "swapped"),
        (([500000], [4982950], ("y", "x")), {"crs": "32631"}, "far from the area"),
    ],
)
def test_doubtful_positions_get_a_warning(caplog, arguments, options, warning):
    positions(*arguments, **options)
    assert warning in caplog.text


def test_ordinary_positions_get_none(caplog):
    for place in ((51.5, -0.1), (-1.3, 36.8), (2.0, 45.3), (69.6, 18.9), (53.9, -168.0)):
        positions([place[0]], [place[1]])
    assert positions([10], [350])[0, 1] == -10
    assert not caplog.text

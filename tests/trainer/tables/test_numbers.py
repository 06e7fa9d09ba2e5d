import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import read_table


def column(*cells, delimiter=";", beside="7"):
    return f"v{delimiter}w\n" + "".join(f'"{cell}"{delimiter}"{beside}"\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "2", "-0,25"], [1.5, 2, -0.25]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1 234,5", "12\u00a0000", "3\u202f000"], [1234.5, 12000, 3000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["TRUE", "false", ""], [1, 0, np.nan]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["−2", "+3", "1,5E3", ",5"], [-2, 3, 1500, 0.5]),
        (["1", "", "NA", "n/a", "#DIV/0!", "-", "NULL", "NaN"], [1] + [np.nan] * 7),
        (["1700000000001", "1700000000002"], [1700000000001, 1700000000002]),
    ],
)
def test_notations(read, cells, values):
    assert_array_equal(read(column(*cells)).numbers("v"), values)


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_may_be_either_needs_a_flag_or_evidence(read, mark):
    cells, other = (f"1{mark}234", "987"), ".,".replace(mark, "")
    with pytest.raises(InputError, match=r'column "v": .* decimals or thousands.*--decimal'):
        read(column(*cells)).numbers("v")
    for decimal, value in ((mark, 1.234), (other, 1234)):
        assert read(column(*cells), decimal=decimal).numbers("v")[0] == value
        assert read(column(*cells, beside=f"0{decimal}5")).numbers("v")[0] == value


def test_a_point_between_commas_is_decimal_unless_the_column_looks_like_counts(read, caplog):
    assert read(column("1.234", "2.500", delimiter=",")).numbers("v")[1] == 2.5
    assert not caplog.text
    assert read(column("1.234", "987", delimiter=",")).numbers("v")[0] == 1.234
    assert "--decimal comma" in caplog.text
    with pytest.raises(InputError, match="--decimal"):
        read(column("1.230", "987", delimiter=",", beside="49.61")).numbers("v")


def test_rows_that_where_leaves_out_still_count_as_evidence(read):
    assert read("k;v\na;1,234\nb;0,5\n", where="k=a").numbers("v")[0] == 1.234


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "3,5"], 'row 4, column "v": "3,5" does not fit the decimal point'),
        (["1", "2", "12 34"], '"12 34" is not a number'),
        (["1", "2", "inf"], "not finite"),
        (["1", "2", "1e999"], "not finite"),
        (["1", "2", "0x10"], "not a number"),
    ],
)
def test_a_cell_that_is_no_number_is_named(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(column(*cells)).numbers("v")


def test_missing_matches_text_and_value(read):
    table = read(column("-200,0", "n/a*", "-200", "1,5"), missing=["-200", "N/A*"])
    assert_array_equal(table.numbers("v"), [np.nan, np.nan, np.nan, 1.5])


def test_a_customary_code_for_no_value_is_pointed_out(read, caplog):
    read(column(-200, -150, -90, 3, 80, 200)).numbers("v")
    assert "--missing" not in caplog.text
    read(column(-999, 1, 2, 3, 4, -999)).numbers("v")
    assert "--missing -999" in caplog.text


@pytest.mark.parametrize("code", [-127, -32767, -32768, 65535, 2**32 - 1, -3.4028234663852886e38])
def test_the_end_of_a_type_is_pointed_out_with_a_flag_that_removes_it(read, caplog, code):
    cells = column(code, 1, 20, 33, 4, code)
    read(cells).numbers("v")
    advised = caplog.text.split("--missing ")[1].split()[0].removesuffix(".")
    assert_array_equal(read(cells, missing=[advised]).numbers("v"), [np.nan, 1, 20, 33, 4, np.nan])


@settings(max_examples=50)
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", " .", "'."]),
)
def test_formatted_numbers_are_read_back(values, marks):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    assert_array_equal(read_table({"v": cells}).numbers("v"), [round(v, 2) for v in values])

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions
from kriglet.trainer.tables.sheets.delimited import read_delimited

ROWS = "A1,1.5,10\nB2,2.5,20\nC3,3.5,30\n"
CLEAN = "site,x,flow\n" + ROWS


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.rstrip(),
        CLEAN.replace("A1,1.5,10", 'A1, "1.5", "10"'),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Counts, by site, in 2024\n" + CLEAN,
        "Counts,,\nLatitude,43.5,\n,,\n" + CLEAN,
        "# made by a logger, version 2, today\n" + CLEAN + "# end\n",
        "# " + CLEAN,
        "site,x,flow\n,km,veh/h\n" + ROWS,
        "site,x,flow\n----,--,---\n" + ROWS,
        ",Morning,\n" + CLEAN,
        CLEAN.replace("\nB2", "\n\n,,\nsite,x,flow\nB2"),
        CLEAN + "Total,7.5,60\n\nSource: the city\n",
        CLEAN + "\0\0\0",
    ],
)
def test_the_table_is_found_whatever_surrounds_it(read, text):
    table = read(text)
    assert table.columns == ["site", "x", "flow"]
    assert list(table.text("site")) == ["A1", "B2", "C3"]
    assert_array_equal(table.complete(["x", "flow"])[0], [[1.5, 10], [2.5, 20], [3.5, 30]])


def test_what_was_detected_and_left_out_is_said(read, caplog):
    read("Title\n\n" + CLEAN.replace(",", ";") + ";;\nsite;x;flow\nD4;1;2\nTotal;1;2\n")
    assert "separated by semicolons" in caplog.text
    assert "the header is row 3" in caplog.text
    assert "left out 3 rows: 1 empty, 1 repeating the header, 1 of totals" in caplog.text


def test_a_table_with_no_header_keeps_its_first_row(read):
    table = read("Counts\n" + ROWS)
    assert_array_equal(table.numbers("column_3"), [10, 20, 30])
    with pytest.raises(InputError, match="--column-names"):
        table.resolve("flow")
    assert_array_equal(read(ROWS, column_names=["a", "b", "c"]).numbers("c"), [10, 20, 30])
    with pytest.raises(InputError, match="3 columns, but --column-names gives 2"):
        read(ROWS, column_names=["a", "b"])


@pytest.mark.parametrize("corner", ["hour", ""])
def test_a_header_may_be_made_of_numbers(read, corner):
    table = read(f"{corner},5289,5290\n0,1,2\n1,3,4\n")
    assert_array_equal(table.numbers("5290"), [2, 4])


def test_header_row_overrules_detection(read):
    assert read("1,2\n3,4\n5,6\n", header_row=1).columns == ["1", "2"]
    assert len(read(CLEAN, header_row=0)) == 4


def test_a_bad_first_row_is_not_taken_for_the_header(read):
    with pytest.raises(InputError, match='row 2, column "flow": "off"'):
        read("site,x,flow\nZ9,1,off\n" + ROWS).numbers("flow")


def test_a_last_row_with_only_an_id_is_kept(read):
    assert list(read(CLEAN + "D4,,\n").text("site"))[-1] == "D4"
    assert len(read("id,x\n1,1\n2,2\n3,3\nB9,\n")) == 4


def test_ids_may_begin_with_a_hash(read):
    assert list(read("site,flow\n#1,5\n#2,\nB,7\n#3,6\n").text("site")) == ["#1", "#2", "B", "#3"]


def test_row_names_from_r_do_not_shift_the_columns(read):
    assert_array_equal(read('"x" "y"\n"1" 5 6\n"2" 7 8\n').numbers("x"), [5, 7])


def test_one_column_keeps_its_gaps_and_its_spaces(read):
    assert_array_equal(read("x\n1\n\n3\n\n").numbers("x"), [1, np.nan, 3])
    assert read("start time\n2024-01-01 10:00\n2024-01-01 11:00\n").columns == ["start time"]


def test_rows_are_numbered_as_a_spreadsheet_shows_them(read):
    table = read('Title\n\nnote,x\n"two\nlines",1\n\nshort\nc,2\nd,oops\ne,3\nf,4\n')
    with pytest.raises(InputError, match=r'row 8, column "x": "oops" .* --missing "oops"'):
        table.numbers("x")


def test_a_short_row_is_padded_with_a_warning(read, caplog):
    assert_array_equal(read(CLEAN + "D4,4.5\n").numbers("flow"), [10, 20, 30, np.nan])
    assert "row 5 is shorter" in caplog.text


def test_repeated_names_lose_no_column(read, caplog):
    assert read("a,a,a_2,\n1,2,3,4\n").columns == ["a", "a_3", "a_2", "column_4"]
    assert 'repeats the name "a"' in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "D4,4,5,40\n", "row 5 has 4 cells"),
        ("x,flow\n1,5,10\n2,5,20\n", "row 2 has 3 cells"),
        (CLEAN.replace("B2", '"B2'), "row 3: a quote"),
        (CLEAN.replace("20", '"20'), "row 3: a quote"),
        ("", "is empty"),
        ("site,x,flow\n", "no rows of data"),
        ("site,x,flow\n,,\n", "no rows of data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01\x08\x02", "is a picture"),
        ("<!DOCTYPE html><html>Not found</html>", "a web page"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *((name, "Brébeuf") for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp1251", "Невский проспект"),
        ("cp932", "東京都のセンサー"),
    ],
)
def test_encodings_are_detected(read, caplog, encoding, word):
    assert read(CLEAN.replace("A1", word).encode(encoding)).text("site")[0] == word
    assert ("pass --encoding" in caplog.text) == encoding.startswith("cp")


def test_encoding_settles_a_code_page(read):
    content = CLEAN.replace("A1", "Łódź").encode("cp1250")
    assert read(content, encoding="cp1250").text("site")[0] == "Łódź"
    with pytest.raises(InputError, match="line 2: the text is not utf-8"):
        read(content, encoding="utf-8")


def test_one_stray_byte_does_not_garble_the_rest(read):
    content = "site,x\nGößnitz,1\nZürich,2\n".encode() + b"Caf\xe9,3\n"
    assert list(read(content).text("site")) == ["Gößnitz", "Zürich", "Café"]


@settings(max_examples=60)
@given(
    st.lists(st.text('ab ,;"\t\né', min_size=1).map(lambda s: f"x{s}x"), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
)
def test_what_the_csv_module_writes_is_read_back(notes, delimiter):
    file = io.StringIO()
    rows = [["n", "note", "v"], *([n, note, n / 4] for n, note in enumerate(notes))]
    csv.writer(file, delimiter=delimiter).writerows(rows)
    table = read_delimited(file.getvalue().encode(), "t", ReadOptions())
    assert table.cells("note").to_pylist() == notes
    assert_array_equal(table.numbers("v"), np.arange(len(notes)) / 4)


@settings(max_examples=200)
@given(st.text('a1 ,;"\t\n#.-:', max_size=30))
def test_any_text_gives_a_table_or_a_one_line_error(text):
    try:
        table = read_delimited(text.encode(), "t", ReadOptions())
        lengths = {len(table.numbers(column)) for column in table.columns}
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert lengths <= {len(table)}

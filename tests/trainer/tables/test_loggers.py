"""GPX and NMEA, against gpxpy and pynmea2."""

from datetime import UTC, datetime, timedelta

import gpxpy
import numpy as np
import pynmea2
import pytest
from gpxpy.gpx import GPX, GPXTrack, GPXTrackPoint, GPXTrackSegment, GPXWaypoint
from numpy.testing import assert_allclose, assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits, read_table, write_table

START = datetime(2024, 12, 31, 23, 59, 57, tzinfo=UTC)


def outing():
    """Two tracks of one name, each of two segments of three points, and a waypoint."""
    rng, document = np.random.default_rng(0), GPX()
    document.waypoints.append(GPXWaypoint(1.5, 2.5, name="007"))
    for _ in range(2):
        document.tracks.append(track := GPXTrack("Run & walk"))
        for _ in range(2):
            track.segments.append(segment := GPXTrackSegment())
            for _ in range(3):
                moment = START + timedelta(seconds=1.5 * document.get_track_points_no())
                point = GPXTrackPoint(*rng.uniform(-80, 80, 3).round(3).tolist(), time=moment)
                point.horizontal_dilution, point.satellites, point.type_of_gpx_fix = 1.25, 7, "3d"
                segment.points.append(point)
    return document


def assert_same_points(table, document):
    points = list(document.walk(only_points=True))
    assert_array_equal(
        table.complete(["latitude", "longitude", "elevation"])[0],
        [(p.latitude, p.longitude, p.elevation) for p in points],
    )
    assert_array_equal(
        table.times("time").seconds, [p.time.timestamp() if p.time else np.nan for p in points]
    )


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_gpx_tracks_segments_and_quality(read, version):
    table = read(outing().to_xml(version))
    assert_same_points(table, outing())
    assert list(table.text("track")) == ["Run & walk"] * 6 + ["Run & walk (2)"] * 6
    assert list(table.text("segment")) == list("111222111222")
    assert [table.text(c)[0] for c in ("hdop", "satellites", "fix")] == ["1.25", "7", "3d"]
    assert list(read(outing().to_xml(version), sheet="waypoints").text("name")) == ["007"]


@pytest.mark.parametrize("name", ["around-visnjan-with-car.gpx", "korita-zbevnica.gpx"])
def test_real_gpx(data, name):
    path = data / "loggers" / name
    assert_same_points(read_table(path), gpxpy.parse(path.read_text()))


def test_gpx_extensions_are_columns_and_a_point_with_no_fix_is_left_out(read, caplog):
    table = read(
        '<gpx><trk><trkseg><trkpt lat="0" lon="0"><fix>none</fix></trkpt><trkpt lat="1" lon="2">'
        "<extensions><g:Point><g:atemp>21.5</g:atemp></g:Point></extensions></trkpt>"
        "</trkseg></trk></gpx>"
    )
    assert_array_equal(table.complete(["latitude", "atemp"])[0], [[1, 21.5]])
    assert "left out 1 point with no fix" in caplog.text


def test_gpx_from_a_logger_that_lost_power_is_read_up_to_the_cut(read, caplog):
    text = outing().to_xml()
    assert len(read(text[: text.rindex("<time>") + 9])) == 11
    assert "is cut off" in caplog.text
    with pytest.raises(InputError, match="damaged"):
        read(text.replace("</ele>", "</time>", 1))


def test_the_gpx_that_is_written_reads_back(read, tmp_path):
    first = read(outing().to_xml())
    write_table(tmp_path / "out.gpx", {}, beside=first)
    back = read_table(tmp_path / "out.gpx")
    assert_allclose(back.positions(), first.positions(), rtol=0, atol=1e-7)
    assert_array_equal(back.numbers("time"), first.numbers("time"))


def sentences(kinds=("GGA", "RMC"), count=6):
    """A fix each second across New Year, in the south-west."""
    lines = []
    for k in range(count):
        moment = START + timedelta(seconds=k)
        clock, place = f"{moment:%H%M%S}.50", (f"3351.{k}234", "S", f"07002.{k}5", "W")
        fields = {
            "GGA": (clock, *place, "2", "08", "1.1", f"60{k}.0", "M", "47.0", "M", "", ""),
            "RMC": (clock, "A", *place, "2.5", "80.0", f"{moment:%d%m%y}", "", "", "A"),
            "GLL": (*place, clock, "A", "A"),
            "ZDA": (clock, *f"{moment:%d %m %Y}".split(), "00", "00"),
        }
        lines += [str(getattr(pynmea2, kind)("GN", kind, fields[kind])) for kind in kinds]
    return lines


def assert_fixes(table, seconds):
    true = [pynmea2.parse(sentences(["RMC"])[second]) for second in seconds]
    assert_allclose(table.positions(), [(fix.latitude, fix.longitude) for fix in true], rtol=1e-13)
    assert_array_equal(table.times("time").seconds, [fix.datetime.timestamp() for fix in true])


@pytest.mark.parametrize("kinds", [("GGA", "RMC"), ("RMC", "GGA"), ("RMC",), ("GLL", "ZDA")])
def test_nmea_sentences_of_one_time_make_one_fix(read, kinds):
    table = read("\r\n".join(sentences(kinds)))
    assert_fixes(table, range(6))
    if "GGA" in kinds:
        assert_array_equal(table.numbers("elevation"), 600 + np.arange(6))
        assert [table.text(c)[0] for c in ("hdop", "satellites", "fix")] == ["1.1", "8", "dgps"]
        assert table.numbers("speed")[0] == pytest.approx(1.286, abs=1e-3)


def test_damaged_nmea_sentences_are_left_out_and_counted(read, caplog):
    lines = sentences()
    lines[2:4] = [line.replace("3351", "3951") for line in lines[2:4]]
    lines[7] = lines[7][:30]  # the first fix of the new year loses its date
    lines[8] = lines[8][:22] + lines.pop(9)  # the next sentence follows with no line end
    void = str(pynmea2.RMC("GP", "RMC", ("235950", "V", *[""] * 6, "060180", "", "", "N")))
    table = read(b"\x00\xb5b\x01\xff" * 9 + "\n".join([void, *lines]).encode())
    assert_fixes(table, [0, 2, 3, 4, 5])
    assert "4 sentences, the first on line 4: 2 with a wrong checksum, 2 cut short" in caplog.text
    assert "left out 1 time with no fix" in caplog.text
    with pytest.raises(InputError, match="NMEA log with no fix"):
        read(void)


def test_nmea_with_no_checksums_or_with_a_prefix(read):
    assert_fixes(read("\n".join(line[:-3] for line in sentences())), range(6))
    assert_fixes(read("\n".join(f"12:00:01 -> {line}" for line in sentences())), range(6))


def test_nmea_with_no_dates_counts_on_past_midnight(read, caplog):
    times = read("\n".join(sentences(["GGA"]))).times("time")
    assert_array_equal(times.seconds, 86397.5 + np.arange(6))
    assert "has no dates" in caplog.text


def test_logs_keep_to_their_limits(read, monkeypatch):
    for kind, content in (("GPX", outing().to_xml()), ("NMEA", "\n".join(sentences()))):
        monkeypatch.setitem(limits.MAX_ITEMS, kind, ("items", 10))
        with pytest.raises(InputError, match=f"the limit for {kind} is 10"):
            read(content)

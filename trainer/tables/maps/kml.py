"""KML: a row for each placemark of any folder, or for each fix of its timed tracks."""

import html
import logging
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.arrow import matching
from kriglet.trainer.tables.cells.names import counted, distinct
from kriglet.trainer.tables.columns.positions import system_named
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.maps.features import feature_table
from kriglet.trainer.tables.maps.gdal import private_copy, read_layer
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, new_table
from kriglet.trainer.tables.sources.markup import Attributes, Records, local_name, walk

log = logging.getLogger(__name__)

# All that GDAL is shown. None of these can name another source.
_GEOMETRY = {
    *("Point", "LineString", "Polygon", "MultiGeometry", "LinearRing"),
    *("outerBoundaryIs", "innerBoundaryIs", "coordinates"),
}
_AXES = ("longitude", "latitude", "elevation")
_CELL = r"\s*<t[dh][^<>]*>([^<>]*)</t[dh]>"


def read_kml(content: bytes, name: str, options: ReadOptions) -> Table:
    count = content.count(b"Placemark>") // 2 + content.count(b"coord>") // 2
    limits.check_format(name, "KML", count)
    root = _tree(content, name)
    if links := sum(1 for _ in root.iter("NetworkLink")):
        left_out = counted(links, "network link")
        log.warning("%s: left out %s, since none is followed.", name, left_out)
    marks = list(root.iter("Placemark"))
    if not marks:
        advice = "Download what it links to." if links else "Check how it was made."
        raise InputError(f"{name} is KML, but has no placemarks. {advice}")
    if tracks := [mark for mark in marks if mark.find(".//Track") is not None]:
        if len(tracks) < len(marks):
            others = counted(len(marks) - len(tracks), "other placemark")
            log.info("%s: reading its tracks, and not %s.", name, others)
        return _fixes(tracks, name, options)
    folders = {mark: f.findtext("name", "") for f in root.iter("Folder") for mark in f}
    records = Records(name)
    for mark in marks:
        records.add(_attributes(mark) | {"folder": folders.get(mark, "")})
    found = {k: cells for k, cells in records.columns().items() if not matching(cells, "").all()}
    columns: Columns = dict(zip(distinct(found), found.values(), strict=True))
    with private_copy({"layer.kml": _shapes_only(marks)}) as folder:
        layer = read_layer(folder / "layer.kml", name, "KML", columns=[], force_2d=False)
    if layer.shapes is None or len(layer.shapes) != len(marks):
        raise InputError(f"{name} has placemarks whose shapes cannot be read. Export it again.")
    return feature_table(name, columns, layer.shapes, system_named("EPSG:4326"), options)


def _tree(content: bytes, name: str) -> Element:
    builder = ElementTree.TreeBuilder()

    def leave(tag: str, text: str) -> None:
        builder.end(local_name(tag)).text = text

    def enter(tag: str, attributes: Attributes) -> None:
        builder.start(local_name(tag), attributes)

    walk(content, name, enter, leave, writer="a map program")
    return builder.close()


def _attributes(mark: Element) -> Attributes:
    """Name, time and data. ArcGIS puts the data in the description, as rows of two cells."""
    description = mark.findtext("description", "")
    found = {
        "name": mark.findtext("name", ""),
        "time": mark.findtext("TimeStamp/when") or mark.findtext("TimeSpan/begin", ""),
    }
    pairs = re.findall(rf"(?i)<tr[^<>]*>{_CELL}{_CELL}\s*</tr>", description)
    found |= {html.unescape(k).strip(): html.unescape(v).strip() for k, v in pairs}
    found |= {data.get("name", ""): data.findtext("value", "") for data in mark.iter("Data")}
    found |= {data.get("name", ""): data.text or "" for data in mark.iter("SimpleData")}
    found = {key: "" if text == "<Null>" else text for key, text in found.items()}
    return {"description": "" if pairs else description} | found


def _shapes_only(marks: list[Element]) -> bytes:
    """A KML document of the placemarks' geometry alone, which is safe to hand to GDAL."""

    def copy(source: Element, target: Element, depth: int) -> None:
        for child in source:
            if child.tag in _GEOMETRY and depth < 20:
                own = ElementTree.SubElement(target, child.tag)
                own.text = re.sub(r"[^-+\d.,eE]+", " ", re.sub(r", +", ",", child.text or ""))
                copy(child, own, depth + 1)

    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = ElementTree.SubElement(root, "Document")
    for mark in marks:
        copy(mark, ElementTree.SubElement(document, "Placemark"), 0)
    return bytes(ElementTree.tostring(root))


def _fixes(marks: list[Element], name: str, options: ReadOptions) -> Table:
    """A row for each fix of the timed tracks. GDAL would give each as a line, with no times."""
    records = Records(name)
    titles = distinct(mark.findtext("name") or str(n) for n, mark in enumerate(marks, 1))
    for title, mark in zip(titles, marks, strict=True):
        for segment, track in enumerate(mark.iter("Track"), 1):
            times, places = track.findall("when"), track.findall("coord")
            if len(times) != len(places):
                raise InputError(f"{name} has a track with more or fewer times than positions.")
            for time, place in zip(times, places, strict=True):
                axes = dict(zip(_AXES, (place.text or "").split(), strict=False))
                records.add(
                    {"time": time.text or "", **axes, "track": title, "segment": str(segment)}
                )
    columns = records.columns(numeric=lambda label: label in _AXES)
    return new_table(name, columns, options, unit="point")

"""SUMO's edge and lane data, detector output and floating-car data, as tables with positions.

A network file reads as a table of its edges, and an additional file as a table of its detectors.
"""

import logging
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.arrow import map_distinct, matching
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.logs.sumo_network import Network, load_xml, read_network, walk
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, new_table
from kriglet.trainer.tables.sources.markup import Attributes, Records, root_tag
from kriglet.trainer.tables.sources.unsupported import unknown_markup

log = logging.getLogger(__name__)

_DETECTORS = ("inductionLoop", "e1Detector", "laneAreaDetector", "e2Detector")
_NO_VEHICLE = ("speed", "harmonicMeanSpeed", "meanSpeed", "length")  # detectors write -1 for these
_ZERO_IF_UNUSED = ("density", "laneDensity", "occupancy", "waitingTime", "timeLoss", "flow")
_NO_TRAFFIC = "Check that the simulation had traffic."


def read_sumo(content: bytes, name: str, options: ReadOptions) -> Table:
    kind = root_tag(content)
    if kind not in _READERS:
        raise unknown_markup(kind, name)
    network = None
    if kind == "net":
        network = read_network(content, name)
    elif options.sumo_network is not None:
        network = read_network(load_xml(options.sumo_network), str(options.sumo_network))
    columns, points = _READERS[kind](content, name, network, options)
    if points is not None:
        for label, values in zip("xy", points.T, strict=True):
            columns.setdefault(label, pa.array(values.round(3)))
        if network and (degrees := network.degrees(points)) is not None:
            columns["latitude"], columns["longitude"] = map(pa.array, degrees.T)
    elif "x" not in columns and "latitude" not in columns:
        also = " and --sumo-detectors" if kind == "detector" else ""
        log.info("%s has no positions. To add them, pass --sumo-network%s.", name, also)
    return new_table(name, columns, options, unit="record", decimal_mark=".")


Located = tuple[Columns, FloatArray | None]  # with each row's (x, y), if that is known


def _mean_data(content: bytes, name: str, network: Network | None, _: ReadOptions) -> Located:
    rows, by_lane = Records(name, _NO_TRAFFIC), b"<lane " in content
    context: Attributes = {}

    def visit(tag: str, attributes: Attributes) -> None:
        if tag == "interval":
            context.update(time=attributes["begin"], end=attributes["end"])
        elif tag == "edge" and by_lane:
            context["edge"] = attributes["id"]
        elif tag in ("edge", "lane"):
            rows.add({**context, tag: attributes.pop("id"), **attributes})

    walk(content, name, visit)
    columns = rows.columns()
    if "sampledSeconds" in columns:  # SUMO omits all measures of a street that no vehicle used
        unused = matching(columns["sampledSeconds"], r"0(\.0*)?")
        for key in columns.keys() & _ZERO_IF_UNUSED:
            columns[key] = pc.if_else(unused & matching(columns[key], ""), "0", columns[key])
        if unused.any():
            count = counted(unused.sum(), "record")
            log.info("%s: %s had no vehicle: density 0, no speed.", name, count)
    if network is None:
        return columns, None
    if by_lane:
        return columns, map_distinct(columns["lane"], network.on_lane)
    return columns, map_distinct(columns["edge"], network.on_edge)


def _detector_output(
    content: bytes, name: str, network: Network | None, options: ReadOptions
) -> Located:
    rows = Records(name, _NO_TRAFFIC)

    def visit(tag: str, attributes: Attributes) -> None:
        if tag == "interval":
            first = {"time": attributes.pop("begin"), "end": attributes.pop("end")}
            rows.add({**first, "detector": attributes.pop("id"), **attributes})

    walk(content, name, visit)
    columns = rows.columns()
    for key in columns.keys() & _NO_VEHICLE:
        columns[key] = pc.replace_substring_regex(columns[key], r"^-1(\.0*)?$", "")
    if network is None or options.sumo_detectors is None:
        return columns, None
    path = str(options.sumo_detectors)
    placed, points = _detectors(load_xml(path), path, network, options)
    assert points is not None
    known = dict(zip(placed["detector"].to_pylist(), points, strict=True))

    def locate(detector: str) -> FloatArray:
        if detector not in known:
            raise InputError(f"{path} has no detector {quoted(detector)}. Check --sumo-detectors.")
        return np.asarray(known[detector])

    return columns, map_distinct(columns["detector"], locate)


def _detectors(content: bytes, name: str, network: Network | None, _: ReadOptions) -> Located:
    rows = Records(name, _NO_TRAFFIC)
    points = []

    def visit(tag: str, attributes: Attributes) -> None:
        if tag in _DETECTORS:
            lane = attributes.get("lane") or attributes["lanes"].split(" ")[0]
            distance = attributes["pos"]
            rows.add({"detector": attributes["id"], "lane": lane, "pos": distance})
            if network:
                points.append(network.on_lane(lane, float(distance)))

    walk(content, name, visit)
    return rows.columns(), np.array(points) if network else None


def _floating_cars(content: bytes, name: str, network: Network | None, _: ReadOptions) -> Located:
    rows = Records(name, _NO_TRAFFIC)
    context: Attributes = {}

    def visit(tag: str, attributes: Attributes) -> None:
        if tag == "timestep":
            context["time"] = attributes["time"]
        elif tag in ("vehicle", "person", "container"):
            rows.add({**context, "kind": tag, **attributes})

    walk(content, name, visit)
    columns = rows.columns()
    if not columns.keys() >= {"x", "y"}:
        return columns, None
    if re.search(rb'<fcd-output\.geo value="(true|1)"', content[:100_000]):
        degrees = {"x": "longitude", "y": "latitude"}
        return {degrees.get(key, key): cells for key, cells in columns.items()}, None
    if network is None:
        return columns, None
    table = new_table(name, columns, ReadOptions(decimal="."))
    return columns, np.column_stack([table.numbers("x"), table.numbers("y")])


def _edges(_: bytes, name: str, network: Network | None, __: ReadOptions) -> Located:
    assert network is not None
    rows = Records(name, _NO_TRAFFIC)
    for road in network.roads:
        lanes = [network.lanes[lane] for lane in network.edges[road["id"]]] or [{}]
        row = {"edge": road["id"], "from": road.get("from", ""), "to": road.get("to", "")}
        row |= {"lanes": str(len(lanes)), "length": lanes[0].get("length", "")}
        rows.add(row | {"speed_limit": lanes[0].get("speed", "")})
    columns = rows.columns()
    return columns, map_distinct(columns["edge"], network.on_edge)


_READERS = {  # by the root element
    "meandata": _mean_data,
    "detector": _detector_output,
    "fcd-export": _floating_cars,
    "additional": _detectors,
    "additionals": _detectors,
    "net": _edges,
}

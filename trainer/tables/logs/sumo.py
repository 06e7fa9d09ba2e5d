"""Read the SUMO traffic simulator's XML: edge (road) and lane data, detectors and vehicles.

Positions come from the lanes of the road network. A network file itself reads as a table of its
edges, and an additional file as a table of its detectors.
"""

import logging
import os
import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.tables.cells.arrow import map_distinct, matching
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tables.columns import positions
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources import markup
from kriglet.trainer.tables.sources.decoding import to_utf8
from kriglet.trainer.tables.sources.frames import Columns, new_table
from kriglet.trainer.tables.sources.markup import Attributes, Records, root_tag
from kriglet.trainer.tables.sources.unpacking import read_bytes, unpack
from kriglet.trainer.tables.sources.unsupported import unknown_markup

log = logging.getLogger(__name__)

_DETECTORS = ("inductionLoop", "e1Detector", "laneAreaDetector", "e2Detector")
_NO_VEHICLE = ("speed", "harmonicMeanSpeed", "meanSpeed", "length")  # detectors write -1 for these
_ZERO_IF_UNUSED = ("density", "laneDensity", "occupancy", "waitingTime", "timeLoss", "flow")
_NO_TRAFFIC = "Check that the simulation had traffic."

walk = partial(markup.walk, writer="SUMO")


def _load_xml(path: PathLike) -> bytes:
    name = os.fspath(path)
    return to_utf8(unpack(read_bytes(name), name, None)[0], name, ReadOptions())


@dataclass
class Network:
    """A SUMO road network: its lanes' shapes, in its own x and y in metres."""

    name: str
    lanes: dict[str, Attributes] = field(default_factory=dict)
    edges: dict[str, list[str]] = field(default_factory=dict)  # their lanes
    roads: list[Attributes] = field(default_factory=list)  # edges that are not inside a junction
    location: Attributes = field(default_factory=dict)

    def on_lane(self, lane: str, distance: float | None = None) -> FloatArray:
        """(x, y) at a distance along a lane, from its end if negative; by default, half way."""
        try:
            about = self.lanes[lane]
            shape = np.array([point.split(",")[:2] for point in about["shape"].split()], float)
            share = 0.5 if distance is None else distance / float(about["length"]) + (distance < 0)
            along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(shape, axis=0).T))])
        except (KeyError, ValueError, TypeError, ZeroDivisionError):
            raise self._lacks("lane", lane) from None
        return np.array([np.interp(share * along[-1], along, axis) for axis in shape.T])

    def on_edge(self, edge: str) -> FloatArray:
        """(x, y) half way along an edge, in the middle of its lanes."""
        if not self.edges.get(edge):
            raise self._lacks("edge", edge)
        return np.asarray(np.mean([self.on_lane(lane) for lane in self.edges[edge]], axis=0))

    def degrees(self, points: FloatArray) -> FloatArray | None:
        """(latitude, longitude) of each (x, y), or None if the network is not on the globe."""
        projection = self.location.get("projParameter", "!")
        if "+proj" not in projection and not projection.upper().startswith("EPSG:"):
            return None
        try:
            east, north = map(float, self.location.get("netOffset", "0,0").split(",")[:2])
        except ValueError:
            raise InputError(f"{self.name} has a damaged netOffset. Build it again.") from None
        unshifted = (points - (east, north))[:, ::-1]
        degrees = positions.to_degrees(unshifted, positions.system_named(projection))
        return np.where(np.isfinite(degrees), degrees, np.nan)

    def _lacks(self, noun: str, key: str) -> InputError:
        return InputError(
            f'{self.name} has no shape for the {noun} "{key}". Pass the network that was simulated.'
        )


def _read_network(content: bytes, name: str) -> Network:
    network = Network(name)
    lanes: list[str] = []

    def visit(tag: str, attributes: Attributes) -> None:
        nonlocal lanes
        if tag == "edge":
            lanes = network.edges[attributes["id"]] = []
            if attributes.get("function", "normal") == "normal":
                network.roads.append(attributes)
        elif tag == "lane":
            network.lanes[attributes["id"]] = attributes
            lanes.append(attributes["id"])
        elif tag == "location":
            network.location = attributes

    walk(content, name, visit)
    if not any("shape" in lane for lane in network.lanes.values()):
        raise InputError(f"{name} is not a SUMO network. Pass the .net.xml file.")
    return network


def read_sumo(content: bytes, name: str, options: ReadOptions) -> Table:
    kind = root_tag(content)
    if kind not in _READERS:
        raise unknown_markup(kind, name)
    network = None
    if kind == "net":
        network = _read_network(content, name)
    elif options.sumo_network is not None:
        network = _read_network(_load_xml(options.sumo_network), str(options.sumo_network))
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


Located = tuple[Columns, FloatArray | None]  # a reader's columns, and each row's (x, y) if known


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
    placed, points = _detectors(_load_xml(path), path, network, options)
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
    "meandata": _mean_data,  # a row for each interval and edge or lane
    "detector": _detector_output,  # a row for each interval and detector
    "fcd-export": _floating_cars,  # a row for each time step and vehicle
    "additional": _detectors,  # a row for each detector
    "additionals": _detectors,
    "net": _edges,
}

"""Read the lanes of a SUMO road network, to give edges and detectors their positions."""

import os
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.tables.columns import positions
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources import markup
from kriglet.trainer.tables.sources.decoding import to_utf8
from kriglet.trainer.tables.sources.markup import Attributes
from kriglet.trainer.tables.sources.unpacking import read_bytes, unpack

walk = partial(markup.walk, writer="SUMO")


def load_xml(path: PathLike) -> bytes:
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


def read_network(content: bytes, name: str) -> Network:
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

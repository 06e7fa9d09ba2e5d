"""Map features as a table: their attributes, and one position for each point, line or area."""

import logging
import re
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import casefolded, counted
from kriglet.trainer.tables.columns import positions
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, new_table
from kriglet.trainer.units.geo import metres_per_degree

if TYPE_CHECKING:
    from pyproj import CRS

log = logging.getLogger(__name__)

_NO_VALUE = 1e38  # a shapefile marks a missing coordinate with a larger number

Shapes = NDArray[Any]  # of Shapely's geometries, with None for a feature that has none


def declared_system(name: str, declared: str) -> "CRS":
    """The coordinate system that a file states, unless it refers to other files."""
    if re.search(r"(?i)(grids|init|file)\s*=\s*\S*[/\\]|(FILE|GRIDS)\[[^\]]*[/\\]", declared):
        raise InputError(
            f"{name} has a projection that refers to another file, which is not opened. "
            "Save it in a standard one, such as EPSG:4326."
        )
    try:
        return positions.system_named(declared)
    except InputError:
        raise InputError(
            f"{name} has a projection that is not known for maps. Save it in EPSG:4326."
        ) from None


def feature_table(
    name: str, attributes: Columns, shapes: Shapes, system: "CRS | None", options: ReadOptions
) -> Table:
    """A row for each feature. An attribute that clashes with a position gains "_property"."""
    columns = dict(attributes)
    for label, cells in position_cells(name, shapes, system, options).items():
        for twin in [column for column in columns if casefolded(column) == label]:
            if not (old := columns.pop(twin)).equals(cells):
                columns[f"{twin}_property"] = old
        columns[label] = cells
    return new_table(name, columns, options, unit="feature")


def position_cells(
    name: str, shapes: Shapes, system: "CRS | None", options: ReadOptions
) -> Columns:
    """Columns `latitude` and `longitude` for the shapes. With no coordinate `system` they are `x`
    and `y`, with degrees too if the range allows it."""
    import shapely

    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    if (unplaced := owners[~(np.abs(corners) < _NO_VALUE).all(axis=1)]).size:
        shapes = shapes.copy()
        shapes[unplaced] = None
        corners = shapely.get_coordinates(shapes)
    dimensions = shapely.get_dimensions(shapes[shapely.get_num_coordinates(shapes) > 1])
    for dimension, count in sorted(Counter(dimensions.tolist()).items()):
        kind = counted(count, ("multipoint", "line", "polygon")[dimension])
        middle = "midpoint" if dimension == 1 else "centroid"
        log.info("%s has %s. Each is placed at its %s.", name, kind, middle)
    if system is None:
        like_degrees = not options.crs and (np.abs(corners) <= (180, 90)).all()
        points = _middles(shapes, in_degrees=False)
        added = {"x": points[:, 0], "y": points[:, 1]}
        if like_degrees:
            points = _middles(shapes, in_degrees=True)
            added |= {"latitude": points[:, 1], "longitude": points[:, 0]}
            log.warning(
                f"{name} states no projection, and its x and y are taken for degrees. If they are "
                "not, pass --crs, or --inputs x,y."
            )
        elif not options.crs:
            log.info("%s states no projection, so its positions are x and y (--crs).", name)
    else:
        if not system.equals("EPSG:4326", ignore_axis_order=True):
            log.info("%s: positions are converted from %s to degrees.", name, system.name)
            degrees = positions.to_degrees(corners[:, ::-1], system)[:, ::-1]
            if not np.isfinite(degrees).all():
                raise InputError(f"{name} has positions outside its projection, {system.name}.")
            shapes = shapely.set_coordinates(shapes.copy(), degrees)
        points = _middles(shapes, in_degrees=True)
        added = {"latitude": points[:, 1], "longitude": points[:, 0]}
    return {label: pa.array(values, from_pandas=True) for label, values in added.items()}


def _middles(shapes: Shapes, in_degrees: bool) -> FloatArray:
    """(n, 2) x and y: a point itself, half way along a line, or the centroid of anything else."""
    import shapely

    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    points = np.full((len(shapes), 2), np.nan)
    points[owners[::-1]] = corners[::-1]
    wide = np.flatnonzero(shapely.get_num_coordinates(shapes) > 1)  # all but single points
    if not len(wide):
        return points
    # Each is measured on a plane of its own, in metres, with no seam at 180°.
    corners, owners = shapely.get_coordinates(shapes[wide], return_index=True)
    offsets, scales = corners - points[wide][owners], np.ones((len(wide), 2))
    if in_degrees:
        offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
        latitudes = np.bincount(owners, corners[:, 1]) / np.bincount(owners)
        scales = np.array([metres_per_degree(latitude)[::-1] for latitude in latitudes])
    flat = shapely.set_coordinates(shapes[wide], offsets * scales[owners])
    dimensions, middles = shapely.get_dimensions(flat), shapely.centroid(flat)
    lines = (dimensions == 1) & (shapely.length(flat) > 0)
    middles[lines] = shapely.line_interpolate_point(
        shapely.line_merge(flat[lines]), 0.5, normalized=True
    )
    points[wide] += np.column_stack([shapely.get_x(middles), shapely.get_y(middles)]) / scales
    points[wide, 0] -= 360 * in_degrees * np.sign(points[wide, 0]) * (np.abs(points[wide, 0]) > 180)
    return points

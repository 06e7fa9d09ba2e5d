"""GeoJSON features as a table, and plain JSON lists of records."""

import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.maps.features import Shapes, declared_system, feature_table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import frame_columns, new_table
from kriglet.trainer.tables.sources.unsupported import AS_MAP, not_read

if TYPE_CHECKING:
    from pyproj import CRS

_MALFORMED = (AttributeError, TypeError, ValueError, LookupError, OverflowError)


def read_geojson(content: bytes, name: str, options: ReadOptions) -> Table:
    """A row for each feature: its properties, then `latitude` and `longitude`."""
    document = _parsed(content, name)
    if isinstance(document, dict) and document.get("type") == "Topology":
        raise not_read(name, "TopoJSON", AS_MAP)
    items = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f"{name} is JSON, but not GeoJSON. Save it as GeoJSON or CSV.")
    first = items[0] if items and items is not document else {}
    if "attributes" in first and "properties" not in first:
        raise not_read(name, "Esri JSON", AS_MAP)
    are_features = any("geometry" in item for item in items)
    if items and items[0] is document and not are_features:
        raise InputError(f"{name} is JSON, but has no features. Save it as GeoJSON or CSV.")
    records = list(map(_properties, items)) if are_features else items
    keys = list(dict.fromkeys(key for record in records for key in record))
    limits.check_shape(name, len(records), len(keys))
    columns = frame_columns({key: [record.get(key) for record in records] for key in keys}, name)
    if not are_features:
        return new_table(name, columns, options, unit="record")
    shapes = _shapes(items, name)
    return feature_table(name, columns, shapes, _system(document, shapes, name), options)


def _parsed(content: bytes, name: str) -> Any:
    try:
        content = content.replace(b"\x1e", b"")  # RFC 8142 puts this before each feature
        if re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", content):  # one feature a line
            content = b"[%s]" % b",\n".join(line for line in content.splitlines() if line.strip())
        return json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: the JSON is damaged or cut off ({error.msg}). "
            "Export it again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} is not a table. Save it as GeoJSON or CSV.") from None


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    own_id = {"id": feature["id"]} if "id" in feature else {}
    return own_id | (properties if isinstance(properties, dict) else {})


def _shapes(features: list[dict[str, Any]], name: str) -> Shapes:
    import shapely
    from shapely.geometry import shape

    shapes, points = np.full(len(features), None), np.full((len(features), 2), np.nan)
    for row, feature in enumerate(features):
        if not (geometry := feature.get("geometry")):
            continue
        try:
            if str(geometry["type"]).lower() != "point":
                shapes[row] = shape(geometry)
            elif (at := geometry.get("coordinates")) and None not in at[:2]:
                points[row] = float(at[0]), float(at[1])
        except (shapely.errors.ShapelyError, *_MALFORMED):
            raise InputError(
                f"{name}, feature {row + 1}: its coordinates make no point, line or polygon. "
                "Correct them."
            ) from None
    known = np.isfinite(points).all(axis=1)
    shapes[known] = shapely.points(points[known])
    return shapes


def _system(document: Any, shapes: Shapes, name: str) -> "CRS | None":
    """The declared coordinate system; else degrees; or None if the numbers are too large."""
    import shapely

    try:
        declared = str(document["crs"]["properties"]["name"])
    except (TypeError, KeyError):
        declared = "4326"
    if not declared.endswith(("CRS84", "4326")):
        return declared_system(name, declared)
    corners = shapely.get_coordinates(shapes)
    projected = (np.abs(corners) > 360).sum() > corners.size / 4  # too many to be typos
    return None if projected else declared_system(name, "EPSG:4326")

"""GeoJSON points as a table, and plain JSON lists of records."""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa

from kriglet.trainer.errors import InputError
from kriglet.trainer.tables import limits, positions
from kriglet.trainer.tables.frames import frame_columns
from kriglet.trainer.tables.names import folded, quoted
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.raw import Origin
from kriglet.trainer.tables.table import Table


def read_geojson(content: bytes, name: str, options: ReadOptions) -> Table:
    """A row for each feature: its properties, then `latitude` and `longitude`."""
    document = _parsed(content, name)
    items = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f"{name} is JSON, but not GeoJSON. Save it as GeoJSON points or CSV.")
    are_features = any("geometry" in item for item in items)
    if items and items[0] is document and not are_features:
        raise InputError(f"{name} is JSON, but has no features. Save it as GeoJSON points or CSV.")
    records = list(map(_properties, items)) if are_features else items
    keys = list(dict.fromkeys(key for record in records for key in record))
    limits.check_shape(name, len(records), len(keys))
    columns = frame_columns({key: [record.get(key) for record in records] for key in keys}, name)
    if are_features:
        points = np.array([_point(item, name, n) for n, item in enumerate(items, 1)], dtype=float)
        for label, values in _coordinates(points, document).items():
            cells = pa.array(values, from_pandas=True)
            for twin in [column for column in columns if folded(column) == label]:
                if not (old := columns.pop(twin)).equals(cells):
                    columns[f"{twin}_property"] = old
            columns[label] = cells
    origin = Origin(columns, unit="feature" if are_features else "record")
    return Table(name, columns, np.arange(len(items)) + 1, options, origin)


def _parsed(content: bytes, name: str) -> Any:
    try:
        if re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", content):  # one feature a line
            content = b"[%s]" % b",\n".join(line for line in content.splitlines() if line.strip())
        return json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: the JSON is damaged or cut off ({error.msg}). "
            "Export it again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} is not a table. Save it as GeoJSON points or CSV.") from None


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    own_id = {"id": feature["id"]} if "id" in feature else {}
    return own_id | (properties if isinstance(properties, dict) else {})


def _point(feature: dict[str, Any], name: str, number: int) -> tuple[float, float]:
    """(north, east); NaN for a feature with no geometry."""
    geometry = feature.get("geometry")
    if not geometry:
        return np.nan, np.nan
    try:
        kind, at = geometry["type"], geometry.get("coordinates")
        if kind == "MultiPoint" and len(at) == 1:
            kind, at = "Point", at[0]
        if str(kind).lower() == "point":
            return (float(at[1]), float(at[0])) if at and None not in at[:2] else (np.nan, np.nan)
        problem = f"a {quoted(kind)} is not a point. Export the features' centroids."
    except (TypeError, ValueError, LookupError, OverflowError):
        problem = "its coordinates are not two numbers. Correct them."
    raise InputError(f"{name}, feature {number}: {problem}")


def _coordinates(points: np.ndarray, document: Any) -> dict[str, np.ndarray]:
    """Degrees; or x and y, if they are plainly projected and the file does not say how."""
    try:
        declared = str(document["crs"]["properties"]["name"])
    except (TypeError, KeyError):
        declared = None
    if declared and not declared.endswith(("CRS84", "4326")):
        points = positions.to_degrees(points, positions.system_named(declared))
        points[~np.isfinite(points)] = np.nan
    elif (np.abs(points) > 360).sum() > np.isfinite(points).sum() / 4:
        return {"x": points[:, 1], "y": points[:, 0]}
    return {"latitude": points[:, 0], "longitude": points[:, 1]}

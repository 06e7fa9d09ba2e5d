"""GeoTIFF: a grid of results as bands, and such a file as a row for each cell."""

import io
import logging
import re
from collections.abc import Iterator
from html import escape, unescape
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.text import printable
from kriglet.trainer.tables import limits, positions
from kriglet.trainer.tables.cells import floats, is_text
from kriglet.trainer.tables.features import declared_system
from kriglet.trainer.tables.frames import Columns
from kriglet.trainer.tables.names import distinct
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.raw import Origin
from kriglet.trainer.tables.table import Table

log = logging.getLogger(__name__)

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SCALE, _TIE_POINT, _KEYS, _METADATA, _NO_DATA = 33550, 33922, 34735, 42112, 42113  # tags
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED = 1024, 1025, 2048, 3072  # keys
_USER_DEFINED = 32767


class Raster(NamedTuple):
    """Where a table's rows lie on a grid.

    east, north: the centres of its cells, evenly spaced and rising.
    east_first: whether the rows run north first, with east as the slower axis.
    system: the coordinate system, if it is known.
    """

    east: FloatArray
    north: FloatArray
    east_first: bool
    system: str | None


def geotiff(columns: Columns, raster: Raster) -> Iterator[bytes]:
    """A band of 32-bit floats for each column, north up, with NaN for no value."""
    import tifffile

    east, north = raster.east, raster.north
    bands = {label: floats(cells) for label, cells in columns.items() if not is_text(cells)}
    values = np.array(list(bands.values()), np.float32)
    if raster.east_first:
        values = values.reshape(-1, len(east), len(north)).transpose(0, 2, 1)
    image = values.reshape(-1, len(north), len(east))[:, ::-1]
    width, height = (np.ptp(axis) / (len(axis) - 1) for axis in (east, north))
    item = '<Item name="DESCRIPTION" sample="{}" role="description">{}</Item>'
    items = "".join(item.format(k, escape(printable(label))) for k, label in enumerate(bands))
    keys = [number for key, value in _keys(raster.system).items() for number in (key, 0, 1, value)]
    tags = [
        (_SCALE, "d", 3, (width, height, 0)),
        (_TIE_POINT, "d", 6, (0, 0, 0, east[0] - width / 2, north[-1] + height / 2, 0)),
        (_METADATA, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>".encode()),
        (_NO_DATA, "s", 0, "nan"),
        *([(_KEYS, "H", 4 + len(keys), (1, 1, 0, len(keys) // 4, *keys))] if keys else []),
    ]
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        image if len(image) > 1 else image[0],
        photometric="minisblack",
        planarconfig="separate" if len(image) > 1 else None,
        compression="zlib",
        metadata=None,
        software="kriglet",
        extratags=[(*tag, True) for tag in tags],
    )
    yield file.getvalue()


def _keys(name: str | None) -> dict[int, int]:
    if name is None:
        log.warning("The GeoTIFF has no coordinate system. To give it that of x and y, pass --crs.")
        return {}
    system = positions.system_named(name)
    if (code := system.to_epsg()) is None or code >= _USER_DEFINED:
        raise InputError("a GeoTIFF needs --crs as an EPSG code, such as EPSG:27700.")
    if system.is_projected:
        return {_MODEL: 1, _RASTER: 1, _PROJECTED: code}
    return {_MODEL: 2, _RASTER: 1, _GEOGRAPHIC: code}


def read_geotiff(content: bytes, name: str, options: ReadOptions) -> Table:
    """Each cell that has a value: the position of its centre, then a column for each band."""
    try:
        return _cells(*_image(content, name), name, options)
    except InputError:
        raise
    except Exception:  # the reader, its codecs and odd tags fail in many ways
        raise InputError(f"{name} is damaged or cut off (GeoTIFF). Export it again.") from None


def _cells(image: Any, tags: dict[int, Any], name: str, options: ReadOptions) -> Table:
    listing = tags.get(_KEYS, ())
    keys = dict(zip(listing[4::4], listing[7::4], strict=False))
    (width, height, _), (column, row, _, west, top, _) = tags[_SCALE], tags[_TIE_POINT]
    rows, places = np.indices(image.shape[1:]).reshape(2, -1) + 0.5 * (keys.get(_RASTER) != 2)
    values = image.reshape(len(image), -1).astype(float)
    if _NO_DATA in tags:
        rounding = 1e-7 * (image.dtype.kind == "f")
        values[np.isclose(values, float(tags[_NO_DATA]), rtol=rounding, atol=0)] = np.nan
    kept = ~np.isnan(values).all(axis=0)
    points = np.column_stack([top - (rows - row) * height, west + (places - column) * width])[kept]
    code = keys.get(_GEOGRAPHIC if keys.get(_MODEL) == 2 else _PROJECTED, _USER_DEFINED)
    found = {} if code == 4326 else {"x": points[:, 1], "y": points[:, 0]}
    if code != _USER_DEFINED:
        degrees = positions.to_degrees(points, declared_system(name, f"EPSG:{code}"))
        found |= {"latitude": degrees[:, 0], "longitude": degrees[:, 1]}
    items = re.findall(r'sample="(\d+)" role="(\w+)">([^<]*)<', tags.get(_METADATA, ""))
    about = {(int(band), role): unescape(text) for band, role, text in items}
    titles = [about.get((k, "description"), f"band_{k + 1}") for k in range(len(values))]
    for k, title in enumerate(distinct([*found, *titles])[len(found) :]):
        scale, offset = float(about.get((k, "scale"), 1)), float(about.get((k, "offset"), 0))
        found[title] = values[k, kept] * scale + offset
    columns = {label: pa.array(cells, from_pandas=True) for label, cells in found.items()}
    return Table(name, columns, np.flatnonzero(kept) + 1, options, Origin(columns, "cell"))


def _image(content: bytes, name: str) -> tuple[Any, dict[int, Any]]:
    """(bands, rows, columns), and the tags."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        page = file.pages.first
        tags = {tag.code: tag.value for tag in page.tags}
        if len(tags.get(_SCALE, ())) != 3 or len(tags.get(_TIE_POINT, ())) != 6:
            raise InputError(f"{name} is a TIFF image, but not a north-up map. Save it as CSV.")
        cells = page.imagelength * page.imagewidth * page.imagedepth
        limits.check_format(name, "GeoTIFF", cells)
        limits.check_shape(name, cells, page.samplesperpixel)
        if page.compression not in (1, 8, 32946) or page.predictor == 3:
            raise InputError(
                f"{name} is compressed in a way that kriglet does not read. Save it with "
                "DEFLATE and no predictor, or uncompressed."
            )
        image = page.asarray(squeeze=False)[:, 0]
    return np.moveaxis(image, -1, 1).reshape(-1, *image.shape[1:3]), tags

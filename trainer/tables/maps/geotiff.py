"""Read a GeoTIFF as a row for each cell, and write a grid of results as bands. GDAL does both."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.text import printable
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.arrow import floats, is_text
from kriglet.trainer.tables.cells.names import distinct
from kriglet.trainer.tables.columns import positions
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.maps.features import declared_system
from kriglet.trainer.tables.maps.gdal import damaged, private_copy
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, new_table

log = logging.getLogger(__name__)

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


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


def write_geotiff(columns: Columns, raster: Raster) -> Iterator[bytes]:
    """A band of 32-bit floats for each column, north up, with NaN for no value."""
    import rasterio

    east, north = raster.east, raster.north
    bands = {label: floats(cells) for label, cells in columns.items() if not is_text(cells)}
    values = np.array(list(bands.values()), np.float32)
    if raster.east_first:
        values = values.reshape(-1, len(east), len(north)).transpose(0, 2, 1)
    image = values.reshape(-1, len(north), len(east))[:, ::-1]
    width, height = (np.ptp(axis) / (len(axis) - 1) for axis in (east, north))
    corner = rasterio.Affine(width, 0, east[0] - width / 2, 0, -height, north[-1] + height / 2)
    system = raster.system and positions.system_named(raster.system).to_wkt()
    if not system:
        log.warning("The GeoTIFF has no coordinate system. To give it that of x and y, pass --crs.")
    layout = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with _gdal(), rasterio.MemoryFile() as file:
        with file.open("GTiff", len(east), len(north), len(image), system, corner, **layout) as out:
            out.write(image)
            out.descriptions = tuple(map(printable, bands))
        content = file.read()
    yield content


@contextmanager
def _gdal() -> Iterator[None]:
    """GDAL's settings: ignore `.aux.xml` files, which could name other sources."""
    import rasterio

    with rasterio.Env(GDAL_PAM_ENABLED=False), warnings.catch_warnings(action="ignore"):
        yield


def read_geotiff(content: bytes, name: str, path: str, options: ReadOptions) -> Table:
    """Each cell that has a value: the position of its centre, then a column for each band."""
    import rasterio

    files = {"map.tif": content, **_beside(path, name)}
    try:
        with (
            private_copy(files) as folder,
            _gdal(),
            rasterio.open(folder / "map.tif", driver="GTiff") as image,
        ):
            return _cells(image, name, options)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError):
        raise damaged(name, "GeoTIFF") from None


def _beside(path: str, name: str) -> dict[str, bytes]:
    """A mask and a world file that lie beside the image, under the names that GDAL looks for."""

    def content(file: str) -> bytes:
        if not Path(file).is_file():
            return b""
        limits.check_bytes(file, Path(file).stat().st_size)
        with suppress(OSError):
            return Path(file).read_bytes()
        raise InputError(f"{file} belongs to {name}, and cannot be read. Check its permissions.")

    if b"<NoDataValue" in content(f"{path}.aux.xml"):
        log.warning("%s.aux.xml is not read. Pass its NoDataValue to --missing.", name)
    mask, world = content(f"{path}.msk"), content(f"{path.rpartition('.')[0]}.tfw")
    found = {"map.tif.msk": mask if mask.startswith(TIFF_MAGIC) else b"", "map.tfw": world}
    return {file: data for file, data in found.items() if data}


def _cells(image: Any, name: str, options: ReadOptions) -> Table:
    if image.transform.is_identity or "complex" in image.dtypes[0]:
        raise InputError(f"{name} is a TIFF image, but not a map of values. Save it as CSV.")
    limits.check_format(name, "GeoTIFF", image.width * image.height)
    limits.check_shape(name, image.width * image.height, image.count)
    values = image.read(masked=True).astype(float).filled(np.nan).reshape(image.count, -1)
    # GDAL heeds only one of a mask, a no-data value and an alpha band. A file may have them all.
    if image.nodata is not None:
        values[values == image.nodata] = np.nan
    is_alpha = np.array([colour.name == "alpha" for colour in image.colorinterp])
    kept = ~np.isnan(values[~is_alpha]).all(axis=0) & (values[is_alpha] > 0).all(axis=0)
    rows, places = np.divmod(np.flatnonzero(kept), image.width)
    x, y = image.transform * (places + 0.5, rows + 0.5)
    found, crs = {"x": x, "y": y}, image.crs
    if crs and (crs.is_projected or crs.is_geographic):
        degrees = positions.to_degrees(np.column_stack([y, x]), declared_system(name, crs.to_wkt()))
        found = {} if crs.to_epsg() == 4326 else found
        found |= {"latitude": degrees[:, 0], "longitude": degrees[:, 1]}
    titles = [title or f"band_{k}" for k, title in enumerate(image.descriptions, 1)]
    for k, title in enumerate(distinct([*found, *titles])[len(found) :]):
        found[title] = values[k, kept] * image.scales[k] + image.offsets[k]
    columns = {label: pa.array(cells, from_pandas=True) for label, cells in found.items()}
    return new_table(name, columns, options, np.flatnonzero(kept) + 1, unit="cell")

"""Recognise formats that kriglet does not read, to name them and say what to save instead."""

import re

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import quoted

# Each entry is a pattern, the format's name, and any advice to replace the default of `not_read`.
AS_MAP = "Save it as GeoPackage or GeoJSON, with QGIS or ogr2ogr."
_AS_TRACK = "Save it as GPX, with GPSBabel."
_UNPACK = "Unpack it first."
_BEGINNINGS = (  # by a file's first bytes
    (rb"%PDF-", "a PDF document"),
    (rb"\{\\rtf", "an RTF document"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture"),
    (rb"CDF[\x01\x02\x05]", "NetCDF"),
    (rb"\x89HDF|\x0e\x03\x13\x01", "HDF or NetCDF"),
    (rb"GRIB...[\x01\x02]", "GRIB"),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file"),
    (rb"\x93NUMPY", "a NumPy array"),
    (rb"\x80[\x02-\x05][\x95c}\]]", "a Python pickle"),
    (rb"ARROW1\0|FEA1\0", "Arrow or Feather"),
    (rb"RD[XAB][23]\n|X\n\0\0\0", "an R data file"),
    (rb"\$FL[23]@", "an SPSS file"),
    (rb"<stata_dta>", "a Stata file"),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file"),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database"),
    (rb"(%[^\n]*\n|\s)*@(?i:relation)\s", "ARFF"),
    (rb"(?i:\s*ncols\s+\d+\s+nrows\s)", "an Esri ASCII grid", "Save it as GeoTIFF."),
    (rb"DSAA\s+\d+ +\d+\s|DSBB.\0|DSRB\x04", "a Surfer grid", "Save it as GeoTIFF."),
    (rb"fgb[\x02\x03]fgb", "FlatGeobuf", AS_MAP),
    (rb"(?i:!table\s+!version|version +\d+\s+charset )", "a MapInfo file", AS_MAP),
    (rb"\s*0\s+SECTION\s+2\s|AC10\d\d\0", "a CAD drawing", AS_MAP),
    (rb"\0\0\0.\n\tOSMHeader", "OpenStreetMap data", AS_MAP),
    (rb"LASF\0", "a LAS point cloud"),
    (rb"[\x0c\x0e].{7}\.FIT", "a FIT activity", _AS_TRACK),
    (rb"A[A-Z]{3}[^\n]*\nH[FO]", "an IGC flight log", _AS_TRACK),
    (rb"\xb5\x62[\x01-\x28]", "a u-blox binary log", "Set the receiver to log NMEA."),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
)
_ROOTS = {  # by XML's root element
    "html": ["a web page", "Download the table itself, or save it as CSV."],
    "table": ["an HTML table"],
    "workbook": ["an Excel 2003 XML workbook"],
    "trainingcenterdatabase": ["a TCX activity", _AS_TRACK],
    "featurecollection": ["GML", AS_MAP],
    "osm": ["OpenStreetMap data", AS_MAP],
    "ogrvrtdatasource": ["a GDAL virtual source", "Name the file that it refers to."],
    "vrtdataset": ["a GDAL virtual source", "Name the file that it refers to."],
}
_MEMBERS = (  # by the files in a zip archive
    (r"kriglet\.json", "a kriglet model", "Name a table in its place."),
    (r"word/document\.xml", "a Word document"),
    (r"xl/workbook\.bin", "an xlsb workbook"),
    (r"META-INF/manifest\.xml", "an OpenDocument file"),
    (r"Index/Document\.iwa", "a Numbers file"),
    (r".*\.gdbtable", "an Esri file geodatabase", AS_MAP),
)


def not_read(name: str, kind: str, advice: str = "Save it as CSV, xlsx or Parquet.") -> InputError:
    return InputError(f"{name} is {kind}, which kriglet does not read. {advice}")


def refuse_by_beginning(content: bytes, name: str) -> None:
    for beginning, *about in _BEGINNINGS:
        if re.match(beginning, content[:4096], re.DOTALL):
            raise not_read(name, *about)


def refuse_by_members(members: list[str], name: str) -> None:
    for pattern, *about in _MEMBERS:
        if any(re.fullmatch(pattern, member) for member in members):
            raise not_read(name, *about)


def unknown_markup(root: str, name: str) -> InputError:
    unknown = [f"XML of an unknown kind ({quoted(f'<{root}>')})"]
    return not_read(name, *_ROOTS.get(root.lower(), unknown))

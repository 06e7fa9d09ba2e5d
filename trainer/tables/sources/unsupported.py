"""Recognise formats that kriglet does not read, to name them and say what to save instead."""

import re

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import quoted

_AS_TABLE = "Save it as CSV, xlsx or Parquet."
_AS_MAP = "Save it as GeoPackage or GeoJSON, with QGIS or ogr2ogr."
_AS_TRACK = "Save it as GPX, with GPSBabel."
_UNPACK = "Unpack it first."
_BEGINNINGS = (
    (rb"%PDF-", "a PDF document", _AS_TABLE),
    (rb"\{\\rtf", "an RTF document", _AS_TABLE),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", _AS_TABLE),
    (rb"CDF[\x01\x02\x05]", "NetCDF", _AS_TABLE),
    (rb"\x89HDF|\x0e\x03\x13\x01", "HDF or NetCDF", _AS_TABLE),
    (rb"GRIB...[\x01\x02]", "GRIB", _AS_TABLE),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _AS_TABLE),
    (rb"\x93NUMPY", "a NumPy array", _AS_TABLE),
    (rb"\x80[\x02-\x05][\x95c}\]]", "a Python pickle", _AS_TABLE),
    (rb"ARROW1\0|FEA1\0", "Arrow or Feather", _AS_TABLE),
    (rb"RD[XAB][23]\n|X\n\0\0\0", "an R data file", _AS_TABLE),
    (rb"\$FL[23]@", "an SPSS file", _AS_TABLE),
    (rb"<stata_dta>", "a Stata file", _AS_TABLE),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _AS_TABLE),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", _AS_TABLE),
    (rb"(%[^\n]*\n|\s)*@(?i:relation)\s", "ARFF", _AS_TABLE),
    (rb"(?i:\s*ncols\s+\d+\s+nrows\s)", "an Esri ASCII grid", "Save it as GeoTIFF."),
    (rb"DSAA\s+\d+ +\d+\s|DSBB.\0|DSRB\x04", "a Surfer grid", "Save it as GeoTIFF."),
    (rb"fgb[\x02\x03]fgb", "FlatGeobuf", _AS_MAP),
    (rb"(?i:!table\s+!version|version +\d+\s+charset )", "a MapInfo file", _AS_MAP),
    (rb"\s*0\s+SECTION\s+2\s|AC10\d\d\0", "a CAD drawing", _AS_MAP),
    (rb"\0\0\0.\n\tOSMHeader", "OpenStreetMap data", _AS_MAP),
    (rb"LASF\0", "a LAS point cloud", _AS_TABLE),
    (rb"[\x0c\x0e].{7}\.FIT", "a FIT activity", _AS_TRACK),
    (rb"A[A-Z]{3}[^\n]*\nH[FO]", "an IGC flight log", _AS_TRACK),
    (rb"\xb5\x62[\x01-\x28]", "a u-blox binary log", "Set the receiver to log NMEA."),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
)
_ROOTS = {
    "html": ("a web page", "Download the table itself, or save it as CSV."),
    "table": ("an HTML table", _AS_TABLE),
    "workbook": ("an Excel 2003 XML workbook", _AS_TABLE),
    "trainingcenterdatabase": ("a TCX activity", _AS_TRACK),
    "featurecollection": ("GML", _AS_MAP),
    "osm": ("OpenStreetMap data", _AS_MAP),
    "ogrvrtdatasource": ("a GDAL virtual source", "Name the file that it refers to."),
    "vrtdataset": ("a GDAL virtual source", "Name the file that it refers to."),
}
_MEMBERS = (
    (r"kriglet\.json", "a kriglet model", "Name a table in its place."),
    (r"word/document\.xml", "a Word document", _AS_TABLE),
    (r"xl/workbook\.bin", "an xlsb workbook", _AS_TABLE),
    (r"META-INF/manifest\.xml", "an OpenDocument file", _AS_TABLE),
    (r"Index/Document\.iwa", "a Numbers file", _AS_TABLE),
    (r".*\.gdbtable", "an Esri file geodatabase", _AS_MAP),
)


def not_read(name: str, kind: str, advice: str = _AS_MAP) -> InputError:
    return InputError(f"{name} is {kind}, which kriglet does not read. {advice}")


def refuse_by_beginning(content: bytes, name: str) -> None:
    for beginning, kind, advice in _BEGINNINGS:
        if re.match(beginning, content[:4096], re.DOTALL):
            raise not_read(name, kind, advice)


def refuse_by_members(members: list[str], name: str) -> None:
    for pattern, kind, advice in _MEMBERS:
        if any(re.fullmatch(pattern, member) for member in members):
            raise not_read(name, kind, advice)


def unknown_markup(root: str, name: str) -> InputError:
    unknown = f"XML of an unknown kind ({quoted(f'<{root}>')})", _AS_TABLE
    return not_read(name, *_ROOTS.get(root.lower(), unknown))

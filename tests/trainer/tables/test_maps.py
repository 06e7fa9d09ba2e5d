"""Shapefiles, GeoPackage, KML, GeoJSON lines and GeoTIFF, against pyshp, pyproj and rasterio."""

import io
import json
import socket
import sqlite3
import sys
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import rasterio
import shapefile
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Geod

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, limits, read_table, write_table

# In UTM zone 31N. Half way along each is (500000, 0) or (500000, 110530.16): 3° E, 0° or 1° N.
ROADS = [
    [(499000, 0), (500500, 0), (500500, 500)],
    [(500000, 110430.16), (500000, 110440.16), (500000, 110630.16)],
]
MIDDLES = [[0, 3], [1, 3]]


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def roads_shapefile(encoding="utf-8"):
    files = {suffix: io.BytesIO() for suffix in ("shp", "shx", "dbf")}
    with shapefile.Writer(**files, encoding=encoding) as writer:
        writer.field("road", "C")
        writer.field("flow", "N", decimal=3)
        for road, record in zip(ROADS, [("Café", 1.234), ("007", None)], strict=True):
            writer.line([road])
            writer.record(*record)
    parts = {f"roads.{suffix}": file.getvalue() for suffix, file in files.items()}
    return parts | {"roads.PRJ": CRS("EPSG:32631").to_wkt("WKT1_ESRI").encode()}


def roads_geopackage(path, layers=("roads",), **settings):
    shapes = shapely.to_wkb([shapely.LineString(road) for road in ROADS])
    fields = [np.array(["Café", "007"], object), np.array([1.234, np.nan])], ["road", "flow"]
    for layer in layers:
        pyogrio.raw.write(
            path,
            shapes,
            *fields,
            layer=layer,
            geometry_type="LineString",
            crs="EPSG:32631",
            **settings,
        )
    return path


def assert_roads(table):
    assert_allclose(table.positions(), MIDDLES, atol=1e-6)
    assert list(table.text("road")) == ["Café", "007"]
    assert_array_equal(table.numbers("flow"), [1.234, np.nan])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_shapefile_zipped_or_not(read, tmp_path, caplog, encoding):
    files = roads_shapefile(encoding)
    assert_roads(read(zipped({f"data/{name}": content for name, content in files.items()})))
    assert "2 lines. Each is placed at its midpoint" in caplog.text
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert_roads(read_table(tmp_path / "roads.shp"))
    assert_roads(read_table(tmp_path / "roads.dbf"))


def test_a_shapefile_that_lacks_a_part(read):
    files = roads_shapefile()
    del files["roads.PRJ"]
    assert_allclose(read(zipped(files)).numbers("x"), 500000)
    assert_roads(read(zipped(files), crs="EPSG:32631"))
    for part in files:
        with pytest.raises(InputError, match="cut off"):
            read(zipped(files | {part: files[part][:-20]}))
    with pytest.raises(InputError, match=r"\.shx and \.dbf must be beside it"):
        read(files["roads.shp"], "roads.shp")


def test_a_geopackage_and_its_layers(tmp_path, read):
    content = roads_geopackage(tmp_path / "one.gpkg").read_bytes()
    assert_roads(read(content))
    with pytest.raises(InputError, match="cut off"):
        read(content[:5000])
    path = roads_geopackage(tmp_path / "two.gpkg", ("2023", 'the "new" ones'))
    with pytest.raises(InputError, match="Choose one with --sheet"):
        read_table(path)
    assert_roads(read_table(f'{path}#the "new" ones'))


def test_without_gdal_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"pip install 'kriglet\[gis\]'"):
        read(zipped(roads_shapefile()))


def test_a_lines_midpoint_is_half_way_along_the_ground(read):
    bend, seam = [(10, 60), (10.02, 60), (10.02, 60.03)], [(179.99, -17), (-179.97, -17)]
    geometries = [
        {"type": "LineString", "coordinates": bend},
        {"type": "MultiLineString", "coordinates": [bend[1:], bend[:2]]},
        {"type": "LineString", "coordinates": seam},
        {"type": "Polygon", "coordinates": [[(0, 0), (2, 0), (2, 1), (0, 1), (0, 0)]]},
        {"type": "LineString", "coordinates": []},
    ]
    table = read("\n".join(json.dumps({"geometry": g, "properties": {}}) for g in geometries))
    geod = Geod(ellps="WGS84")
    middle = geod.fwd(*bend[2], 180, geod.line_length(*np.transpose(bend)) / 2)[1::-1]
    true = [middle, middle, (-17, -179.99), (0.5, 1), (np.nan, np.nan)]
    assert_allclose(table.positions(), true, rtol=0, atol=1e-5)


def kml(body):
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


POINT = "<Point><coordinates>3,1,0</coordinates></Point>"
PLACEMARKS = f"""<Folder><name>North</name><Placemark><name>a</name>{POINT}
<ExtendedData><Data name="flow"><value>12</value></Data></ExtendedData></Placemark></Folder>
<Folder><name>South</name><Placemark><name>b</name><description><![CDATA[<table><tr><td>flow</td>
<td>34</td></tr></table>]]></description><MultiGeometry><Point><coordinates>9,9</coordinates></Point>
<LineString><coordinates> 2,0\n 2.5, 0 4,0 </coordinates></LineString></MultiGeometry></Placemark>
</Folder><Placemark><name>nowhere</name></Placemark>"""


@pytest.mark.parametrize("pack", [str, lambda text: zipped({"doc.kml": text, "icon.png": ""})])
def test_kml_placemarks_of_every_folder(read, pack):
    table = read(pack(kml(PLACEMARKS)))
    assert_allclose(table.positions(), [[1, 3], [0, 3], [np.nan, np.nan]])
    assert_array_equal(table.numbers("flow"), [12, 34, np.nan])
    assert list(table.text("folder")) == ["North", "South", ""]


def test_kml_as_gdal_writes_it(tmp_path):
    assert_roads(read_table(roads_geopackage(tmp_path / "roads.kml", driver="KML")))


def test_a_kml_track_keeps_its_times(read):
    times = "<when>2024-05-01T00:00:00Z</when><when>2024-05-01T00:00:05Z</when>"
    places = "<gx:coord>3 1 600</gx:coord><gx:coord>4 2 601</gx:coord>"
    table = read(kml(f"<Placemark><gx:Track>{times}{places}</gx:Track></Placemark>"))
    assert_array_equal(table.positions(), [[1, 3], [2, 4]])
    assert_array_equal(table.times("time").seconds, [1714521600, 1714521605])


@pytest.fixture
def address():
    """The address of a socket on loopback, to which nothing may connect."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        pyogrio.set_gdal_config_options({"GDAL_HTTP_TIMEOUT": 1})
        yield f"http://127.0.0.1:{server.getsockname()[1]}/roads"
        pyogrio.set_gdal_config_options({"GDAL_HTTP_TIMEOUT": None})
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_no_source_that_a_file_names_is_opened(read, tmp_path, address, caplog):
    other = roads_geopackage(tmp_path / "other.gpkg")
    for source in (f"/vsicurl/{address}", other):
        virtual = (
            f'<OGRVRTDataSource><OGRVRTLayer name="roads"><SrcDataSource>{source}'
            "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
        )
        for name in ("v.vrt", "v.kml", "v.gpkg"):
            with pytest.raises(InputError, match="virtual source"):
                read(virtual, name)
        with pytest.raises(InputError, match="parts do not match"):
            read(zipped(roads_shapefile() | {"roads.shp": virtual}))
        link = f"<NetworkLink><Link><href>{source}</href></Link></NetworkLink>"
        mark = f"<Placemark><styleUrl>{address}#s</styleUrl>{virtual}{POINT}</Placemark>"
        assert len(read(kml(f"<!--{virtual}-->{link}{mark}"))) == 1
        assert "1 network link, since none is followed" in caplog.text
    with pytest.raises(InputError, match="refers to another file"):
        read(zipped(roads_shapefile() | {"roads.PRJ": f"+proj=utm +zone=31 +nadgrids={address}"}))


@pytest.mark.parametrize(
    ("kind", "statement"),
    [
        ("table", "CREATE VIRTUAL TABLE roads USING VirtualOGR('{}')"),
        ("view", "CREATE VIEW roads AS SELECT ogr_datasource_load_layers('{}')"),
    ],
)
def test_a_geopackage_layer_that_draws_on_another_source(tmp_path, address, kind, statement):
    path = roads_geopackage(tmp_path / "roads.gpkg")
    with closing(sqlite3.connect(path)) as database:
        database.executescript("DROP TABLE roads; PRAGMA writable_schema = ON")
        entry = kind, statement.format(address)
        database.execute("INSERT INTO sqlite_master VALUES (?, 'roads', 'roads', 0, ?)", entry)
        database.commit()
    with pytest.raises(InputError, match="draws on another source, which is not opened"):
        read_table(path)


@pytest.mark.parametrize(
    ("columns", "origin", "flags"),
    [(("lon", "lat"), (5, 50), []), (("x", "y"), (5e5, 1e5), ["--crs", "EPSG:32631"])],
)
def test_a_grid_as_geotiff_is_the_grid_as_csv(cli, tmp_path, columns, origin, flags):
    points = np.random.default_rng(0).uniform(0, 1, (40, 2))
    frame = pd.DataFrame(origin + points * (2, 0.5), columns=columns).assign(v=points @ (1, 5))
    frame.to_csv(tmp_path / "t.csv", index=False)
    model, tiff, text = (tmp_path / name for name in ("m.kriglet", "g.tif", "g.csv"))
    assert cli("train", "gp", tmp_path / "t.csv", "--target", "v", "-o", model).status == 0
    for output in (tiff, text):
        assert cli("predict", model, "--grid", 9, *flags, "-o", output).status == 0
    true = pd.read_csv(text)
    with rasterio.open(tiff) as image:
        assert image.crs == (flags[1] if flags else "EPSG:4326")
        assert image.descriptions == tuple(true.columns[2:])
        cells = list(image.sample(true[list(columns)].to_numpy()))
    assert_allclose(cells, true.iloc[:, 2:].astype(float), rtol=1e-6)
    back, written = read_table(tiff), read_table(text, ReadOptions(crs=flags[1] if flags else None))
    order, own = (np.argsort(table.numbers("mean")) for table in (written, back))
    assert_allclose(back.positions()[own], written.positions()[order], rtol=0, atol=1e-9)
    assert "holds a grid" in cli("predict", model, text, "-o", tiff).err


def geotiff(path):
    settings = {"width": 2, "height": 2, "count": 1, "dtype": "int16", "nodata": -1}
    corner = rasterio.Affine(10, 0, 499995, 0, -10, 15)
    with rasterio.open(path, "w", crs="EPSG:32631", transform=corner, **settings) as image:
        image.write(np.array([[[-1, 2], [3, 4]]]))
    return path


def test_a_geotiff_from_gdal(tmp_path):
    table = read_table(geotiff(tmp_path / "g.tif"))
    assert_array_equal(table.numbers("band_1"), [2, 3, 4])
    assert_allclose(table.positions()[1], [0, 3], atol=1e-9)


def raster(path, values, mask=None, **settings):
    settings = {
        "crs": "EPSG:32631",
        "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 40),
    } | settings
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=values.dtype, **settings
    ) as image:
        image.write(values)
        if mask is not None:
            image.write_mask(mask)
    return path


CELLS = np.arange(1, 13, dtype="f4").reshape(1, 3, 4)


@pytest.mark.parametrize("codec", ["lzw", "zstd", "packbits", "deflate", "lerc"])
def test_a_compressed_geotiff(tmp_path, codec):
    more = {"predictor": 3} if codec in ("lzw", "deflate") else {}
    table = read_table(raster(tmp_path / "g.tif", CELLS, compress=codec, **more))
    assert_array_equal(table.numbers("band_1"), CELLS.ravel())


@pytest.mark.parametrize("how", ["mask", "mask file", "mask and no-data", "rounded", "alpha"])
def test_cells_with_no_value_are_no_rows(tmp_path, how):
    path, known = tmp_path / "g.tif", CELLS[0] > 4
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=how != "mask file"):
        if how == "rounded":
            raster(path, np.where(known, CELLS, np.finfo("f4").min), nodata=-3.40282e38)
        elif how == "alpha":
            raster(path, np.array([CELLS[0], 255 * known], "f4"), alpha="yes")
        elif how == "mask and no-data":
            raster(path, CELLS, CELLS[0] > 3, nodata=4)
        else:
            raster(path, CELLS, known)
    assert_array_equal(read_table(path).numbers("band_1"), range(5, 13))


def test_a_turned_geotiff(tmp_path):
    turned = rasterio.Affine(0, 10, 5e5, 10, 0, 0)
    table = read_table(raster(tmp_path / "g.tif", CELLS, transform=turned))
    assert (table.numbers("x")[1], table.numbers("y")[1]) == (500_005, 15)


PLACES = [(48.0965, 7.05118), (-33.86785, 151.20732)]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("the_geom", lambda lat, lon: f"POINT ({lon} {lat})"),
        ("WKT", lambda lat, lon: f"SRID=4326;Point Z({lon} {lat} 3)"),
        ("WKT", lambda lat, lon: f"LINESTRING ({lon - 1} {lat}, {lon + 1} {lat})"),
        ("WKT", lambda lat, lon: f"POINT\u00a0({lon}\u00a0{lat})"),
        ("geom", lambda lat, lon: shapely.Point(lon, lat).wkb_hex),
        ("geo_shape", lambda lat, lon: shapely.to_geojson(shapely.Point(lon, lat))),
        ("geo_point_2d", lambda lat, lon: f"{lat}, {lon}"),
        ("Location", lambda lat, lon: f"({lat}, {lon})"),
        ("Koordinaten", lambda lat, lon: f"{lat} {lon}".replace(".", ",")),
        ("lon_lat", lambda lat, lon: f"[{lon},{lat}]"),
    ],
)
def test_a_position_in_one_column(read, name, cell):
    cells = ['"{}"'.format(cell(*place).replace('"', '""')) for place in PLACES]
    table = read(f"{name};v\n{cells[0]};1\n;2\n{cells[1]};3\n")
    assert_allclose(table.positions(), [PLACES[0], (np.nan, np.nan), PLACES[1]], atol=1e-9)
    assert table.row_numbers.tolist() == [2, 3, 4]


def test_an_area_across_180_degrees_lies_there_also_in_wkt_with_no_srid():
    area = "POLYGON ((178 -17, -179 -17, -179 -16, 178 -16, 178 -17))"
    for cell in (area, f"SRID=4326;{area}"):
        assert_allclose(read_table({"g": [cell]}).positions(), [(-16.5, 179.5)])


def test_projected_wkt_takes_its_srid_or_crs_and_two_columns_are_told_apart():
    stated = read_table({"g": ["SRID=32631;POINT (500000 0)"]})
    given = read_table({"g": ["POINT (500000 0)"]}, ReadOptions(crs="EPSG:32631"))
    assert_allclose([*stated.positions(), *given.positions()], [(0, 3)] * 2, atol=1e-9)
    both = read_table({"start": ["POINT (7 48)"], "end": ["POINT (8 49)"]})
    assert_allclose(both.positions("end_latitude", "end_longitude"), [(49, 8)])


@pytest.mark.parametrize("cell", [shapely.Point(5e5, 0).wkb, {"x": 5e5, "y": 0.0}])
def test_geoparquet_is_converted_from_its_own_system(tmp_path, cell):
    about = {"columns": {"geometry": {"crs": CRS(32631).to_json_dict()}}}
    table = pa.table({"v": [1], "geometry": [cell]}, metadata={"geo": json.dumps(about)})
    pq.write_table(table, tmp_path / "p.parquet")
    assert_allclose(read_table(tmp_path / "p.parquet").positions(), [(0, 3)], atol=1e-9)


def test_a_grid_at_one_depth(cli, tmp_path):
    x, y, z = np.random.default_rng(0).uniform(-20, 0, (3, 80))
    write_table(tmp_path / "t.csv", {"x": x, "y": y, "z": z, "v": x + 3 * z})
    model, output = tmp_path / "m.kriglet", tmp_path / "g.csv"
    cli("train", "tree", tmp_path / "t.csv", "--inputs", "x,y,z", "--target", "v", "-o", model)
    cli("predict", model, "--grid", "8x6", "--where", "Z=-10", "-o", output)
    found = read_table(output)
    assert len(found) == 48
    assert_allclose(found.numbers("mean"), found.numbers("x") - 30, atol=0.5)
    cli("predict", model, "--grid", "8x6", "--where", "z=-10", "-o", tmp_path / "g.tif")
    assert_allclose(
        np.sort(read_table(tmp_path / "g.tif").numbers("mean")),
        np.sort(found.numbers("mean")),
        1e-6,
    )
    assert "holds an input at one value" in cli("predict", model, "--grid", "--where", "z<-1").err


def test_maps_keep_to_their_limits(read, tmp_path, monkeypatch):
    for kind, content in {
        "a shapefile": zipped(roads_shapefile()),
        "a GeoPackage": roads_geopackage(tmp_path / "r.gpkg").read_bytes(),
        "KML": kml(PLACEMARKS),
        "GeoTIFF": geotiff(tmp_path / "g.tif").read_bytes(),
    }.items():
        monkeypatch.setitem(limits.MAX_ITEMS, kind, ("items", 1))
        with pytest.raises(InputError, match=f"the limit for {kind} is 1"):
            read(content)

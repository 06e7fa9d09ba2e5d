"""Readers of geodata: GeoJSON, shapefiles, GeoPackage, KML, GeoTIFF and WKT."""

"""Parsing of cells and names, with no knowledge of a table or a file."""

"""Readers of rows and columns: CSV, Excel and GSLIB, and where their data lie."""

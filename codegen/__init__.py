"""Turn a trained model into integer-only C and a "blob", the binary model that a device stores.

Start at export.py. It approximates and quantizes ("lowers") a model to a `Program`, which each
family's subpackage implements; measures the added error; and writes a folder that can be built.
"""

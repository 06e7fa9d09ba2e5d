"""Reduce a model, quantize it, bound its error, and emit the blob and the C.

export is the entry. It lowers a model to a `Program` (program), which each family's subpackage
implements; measures the loss; and writes the folder (emit, sketch, esphome, project).
"""

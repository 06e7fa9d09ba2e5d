"""Exact Gaussian-process (GP) regression: kernels, batched solvers and likelihood fitting."""

import lazy_loader

# `gp.compiled` needs numba, which is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["compiled"])

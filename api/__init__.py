"""Gaussian-process models as integer-only C for ESP8266 sensor nodes.

The public names are those of __init__.pyi, and docs/reference/python.md describes them. Each is
imported when first used, so that importing kriglet is instant.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

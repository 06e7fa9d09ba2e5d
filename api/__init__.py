"""Gaussian-process models as integer-only C for ESP8266 sensor nodes.

docs/reference/python.md describes the public names. Each is imported when first used.

Examples
--------
>>> table = {"raw": [10, 20, 30, 40, 50], "true": [8.1, 15.9, 24.2, 31.8, 40.1]}
>>> model = kriglet.GaussianModelTree(target="true", inputs="raw").fit(table)
>>> model.predict({"raw": [25]}).round()
array([20.])
>>> node = kriglet.export(model, "node")
>>> kriglet.verify(node, "host", queries=100).passed
True
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Where ESPHome looks for the component when this repository is its source.

ESPHome takes one flat folder, and git gives Windows no links. So this gathers the files that an
export would hold in ESPHome's data folder, and puts that package in its own place.
"""

import hashlib
import importlib.util
import runpy
import sys
from pathlib import Path

from esphome.core import CORE
from esphome.helpers import write_file_if_changed

_gatherer = Path(__file__).parents[2] / "firmware" / "component.py"
_files = runpy.run_path(str(_gatherer))["component_files"]()
# Named for its content, since nodes that share a data folder may follow different revisions.
_folder = CORE.data_dir / "kriglet" / hashlib.sha256(repr(_files).encode()).hexdigest()[:16]
for _name, _text in _files.items():
    write_file_if_changed(_folder / _name, _text)

_spec = importlib.util.spec_from_file_location(__name__, _folder / "__init__.py")
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])

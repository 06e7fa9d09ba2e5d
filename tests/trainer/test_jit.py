"""Compiled loops need no writable cache."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
# numba asks each of its locators for a folder, and raises RuntimeError if none can be written.
SCRIPT = """
import importlib, sys
from numba.core import caching

def refuse(self):
    raise PermissionError("read-only file system")

caching._CacheLocator.ensure_cache_path = refuse
for name in sys.argv[1:]:
    importlib.import_module(name)

from kriglet.trainer.statespace import recursions
assert isinstance(recursions.forward.dispatcher._cache, caching.NullCache)
"""


def test_every_module_with_compiled_loops_imports_when_no_cache_is_writable():
    modules = [
        ".".join(("kriglet", *path.relative_to(ROOT).with_suffix("").parts))
        for folder in ("trainer", "codegen")
        for path in sorted((ROOT / folder).rglob("*.py"))
        if "numba" in (text := path.read_text()) or "trainer.jit" in text
    ]
    result = subprocess.run([sys.executable, "-c", SCRIPT, *modules], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()

"""The ESPHome component's files, gathered from esphome/ and the runtime.

ESPHome's own Python also runs this, for a git source, so it imports nothing of kriglet.
"""

import re
from pathlib import Path

_FOR_SKETCHES = {"KrigletNode.h", "kg_node.c", "kg_node.h", "kg_engines.c"}


def component_files() -> dict[str, str]:
    """By name. ESPHome copies only a flat folder, and includes every header there in its C++."""
    firmware = Path(__file__).parent
    paths = [*(firmware / "esphome").iterdir(), *(firmware / "library" / "src").rglob("*")]
    files = {}
    for path in sorted(paths):
        if path.suffix in (".py", ".c", ".cpp", ".h") and path.name not in _FOR_SKETCHES:
            text = path.read_text(encoding="utf-8").replace('#include "node/', '#include "')
            is_private = path.suffix == ".h" and not re.search(r'extern "C"|namespace ', text)
            if is_private or path.name == "KrigletFlash.h":
                text = f"#if !defined(__cplusplus) || defined(KRIGLET_PRIVATE)\n{text}#endif\n"
            files[path.name] = text
    return files

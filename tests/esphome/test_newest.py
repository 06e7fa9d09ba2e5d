"""The component's C++ against the newest ESPHome, which this Python may be too old to run.

`make test` unpacks the release that the Makefile names.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from kriglet.firmware.component import component_files
from kriglet.trainer.core.files import write_file

NEWEST = Path(sys.prefix, "esphome-newest", "esphome")
# What ESPHome would generate for a host node that uses all of the component.
FEATURES = """API API_PLAINTEXT API_CUSTOM_SERVICES API_USER_DEFINED_ACTIONS NETWORK
    API_USER_DEFINED_ACTION_RESPONSES SOCKET_IMPL_BSD_SOCKETS CONTROLLER_REGISTRY SENSOR
    BINARY_SENSOR TEXT_SENSOR SELECT TIME TIME_TIMEZONE KRIGLET_CLOCK KRIGLET_LEARNING"""
SIZES = """ESPHOME_COMPONENT_COUNT ESPHOME_ENTITY_SENSOR_COUNT ESPHOME_ENTITY_BINARY_SENSOR_COUNT
    ESPHOME_ENTITY_TEXT_SENSOR_COUNT ESPHOME_ENTITY_SELECT_COUNT API_MAX_SEND_QUEUE
    MAX_API_CONNECTIONS CONTROLLER_REGISTRY_MAX ESPHOME_LOOPING_COMPONENT_COUNT"""


def test_the_component_uses_nothing_that_the_newest_release_deprecates(need):
    need("g++")
    if not NEWEST.is_dir():
        stop = pytest.fail if os.environ.get("KRIGLET_REQUIRE_TOOLS") else pytest.skip
        stop("run `make newest-esphome` first")
    lines = ["#pragma once", '#include "esphome/core/macros.h"', "#define ESPHOME_THREAD_SINGLE"]
    lines += [f"#define USE_{name}" for name in FEATURES.split()]
    lines += [f"#define {name} 4" for name in SIZES.split()]
    write_file(Path("esphome/core/defines.h"), "\n".join(lines) + "\n")
    # ESPHome's headers find their siblings by their own folder, so they are linked beside that.
    for path in [*(NEWEST / "core").iterdir(), NEWEST / "components"]:
        if not (link := Path("esphome", path.relative_to(NEWEST))).exists():
            link.symlink_to(path)
    sources = {name: text for name, text in component_files().items() if not name.endswith(".py")}
    for name, text in sources.items():
        write_file(Path("kriglet", name), text)
    cpp = [name for name in sources if name.endswith(".cpp")]
    # As one file, to read ESPHome's headers once.
    unit = "".join(
        f'#define TAG TAG_{n}\n#include "{name}"\n#undef TAG\n' for n, name in enumerate(cpp)
    )
    unit = '#include "esphome/core/helpers.h"\n' + unit
    write_file(Path("kriglet/all.cpp"), unit)
    flags = ["-std=gnu++20", "-fsyntax-only", "-Wall", "-Werror", "-DUSE_HOST", "-isystem."]
    subprocess.run(["g++", *flags, "-DESPHOME_LOG_LEVEL=5", "kriglet/all.cpp"], check=True)

    # A re-export draws no warning: helpers.h passes these on only until ESPHome 2026.11.
    declared = (NEWEST / "core" / "alloc_helpers.h").read_text()
    moved = set(re.findall(r"^std::string ([a-z]\w+)\(", declared, re.M))
    assert "base64_encode" in moved
    for name, text in sources.items():
        if moved & set(re.findall(r"(\w+)\(", text)):
            assert '#include "esphome/core/alloc_helpers.h"' in text, name

"""`build`: compile an exported folder into a board's firmware image, with PlatformIO."""

import json
import logging
import os
import re
import sys
import threading
from pathlib import Path
from typing import Any

from kriglet.codegen.boards import find_board
from kriglet.codegen.folder import Export
from kriglet.codegen.project import ARDUINO, BARE_METAL, PROJECT_FILE, environment_of
from kriglet.hil.diagnosis import run_tool, why_build_failed
from kriglet.hil.image import check_image
from kriglet.hil.toolchain import LX106, cache_folder, scratch_folder
from kriglet.trainer.core.errors import DeviceError, InputError
from kriglet.trainer.core.files import PathLike, write_file

logger = logging.getLogger(__name__)

PLATFORMIO = (sys.executable, "-P", "-m", "platformio")
CRYSTALS = (26, 40)  # MHz
_OFFLINE = re.compile(r"^(InternetConnectionError|HTTPClientError|UnknownPackageError):", re.M)
_one_at_a_time = threading.Lock()  # a fleet's nodes share PlatformIO's packages


class _DownloadError(DeviceError):
    """PlatformIO could not fetch the Arduino core."""


def build(
    export: Export | PathLike,
    *,
    framework: str | None = None,
    board: str | None = None,
    crystal: int = 26,
) -> dict[str, Any]:
    """Build a board's firmware image, for flash offset 0.

    Parameters
    ----------
    export : path, or the result of `kriglet.export`
    framework : {"arduino", "bare-metal"}, optional
        PlatformIO downloads the Arduino core once; bare metal needs only the lx106 compiler.
        By default the first or, if it cannot be downloaded, the second.
    board : str, optional
        By default, the one that the model was exported for.
    crystal : {26, 40}
        The module's crystal, in MHz.

    Returns
    -------
    dict
        What `kriglet build --json` prints. "image" is the file's path.

    Examples
    --------
    This needs the lx106 compiler, and compiles the whole runtime.

    >>> kriglet.build("node", framework="bare-metal")["image"]  # doctest: +SKIP
    """
    export = Export.open(export)
    if framework not in (None, ARDUINO, BARE_METAL):
        raise InputError(f'"{framework}" is not a framework. Name {ARDUINO} or {BARE_METAL}.')
    if crystal not in CRYSTALS:
        raise InputError(f"the firmware runs on a crystal of 26 or 40 MHz, not {crystal}.")
    if export.is_fleet:
        rows: list[dict[str, Any]] = []
        for number in range(len(export.summary["nodes"])):
            built = build(export.node(number), framework=framework, board=board, crystal=crystal)
            framework = built["framework"]
            rows.append({"node": number, **built})
        return {"model_id": export.program.blob.label, "nodes": rows}
    board = board or str(export.summary["board"])
    refuse_oversize(export, board)
    try:
        return _build(export, board, framework or ARDUINO, crystal)
    except _DownloadError:
        if framework or not LX106.installed:
            raise
    logger.warning("The Arduino core cannot be downloaded, so this is the bare-metal port.")
    return _build(export, board, BARE_METAL, crystal)


def refuse_oversize(export: Export, board: str) -> None:
    """Stop, before anything is compiled, if the board cannot hold the model."""
    size, most = len(export.program.blob.data), find_board(board).model_bytes
    if size > most:
        raise InputError(
            f"the model takes {size:,} bytes, and the {board} board holds {most:,}. Export it "
            f"again with --board {board}."
        )


def _build(export: Export, board: str, framework: str, crystal: int) -> dict[str, Any]:
    folder, name = export.path, environment_of(board, framework)
    if not (folder / PROJECT_FILE).is_file():
        raise InputError(f"{folder / PROJECT_FILE} is missing. Export the model again.")
    # SCons, and the shell that it starts, would act on these.
    if special := re.search(r'[$`"]', str(folder.resolve())):
        raise InputError(
            f"PlatformIO cannot build in {folder}: its path holds {special[0]}. Move the folder."
        )
    if framework == BARE_METAL:
        LX106.require()
    elif not arduino_core_is_installed():
        logger.info("PlatformIO will download the Arduino core and its compiler, once.")
    logger.info("Building %s for %s (%s).", folder, board, framework)
    output = _platformio_run(folder, name, framework, crystal)
    image = folder / ".pio" / "build" / name / "firmware.bin"
    check_image(image)
    ram = re.search(r"^RAM:.*used (\d+)", output, re.M)
    return {
        "image": str(image),
        "board": board,
        "framework": framework,
        "model_id": export.program.blob.label,
        "image_bytes": image.stat().st_size,
        "ram_bytes": int(ram[1]) if ram else None,
    }


def _platformio_run(folder: Path, name: str, framework: str, crystal: int) -> str:
    workspace = folder.absolute() / ".pio"
    settings = {
        "SETTING_ENABLE_TELEMETRY": "no",
        "DISABLE_UPGRADE_CHECK": "true",
        "NO_ANSI": "true",
        "WORKSPACE_DIR": str(workspace),
        "BUILD_DIR": str(workspace / "build"),
    }
    if crystal != CRYSTALS[0]:
        flags = os.environ.get("PLATFORMIO_BUILD_FLAGS", "")
        settings["BUILD_FLAGS"] = f"{flags} -DF_CRYSTAL={crystal}000000"
    with _one_at_a_time, scratch_folder() as scratch:
        if framework == BARE_METAL:
            # A fresh core folder has nothing to upgrade, and links no other project's platform.
            settings |= {"CORE_DIR": str(scratch), "PACKAGES_DIR": str(_offline_packages())}
        env = os.environ | {f"PLATFORMIO_{key}": value for key, value in settings.items()}
        built, output = run_tool([*PLATFORMIO, "run", "--environment", name], cwd=folder, env=env)
    write_file(log := folder / ".pio" / "build.log", output)
    if built:
        return output
    if _OFFLINE.search(output):
        raise _DownloadError(
            "PlatformIO cannot download the Arduino core. Connect to the internet once, or pass "
            "--framework bare-metal."
        )
    raise DeviceError(f"the build failed: {why_build_failed(output)} See {log}.")


def _offline_packages() -> Path:
    """A package folder with the one tool that PlatformIO needs, made from the installed SCons.

    It bears the version that this PlatformIO asks for, which would otherwise download its own.
    """
    from platformio.dependencies import get_core_dependencies

    package = {"name": "tool-scons", "version": get_core_dependencies()["tool-scons"].lstrip("~^")}
    spec = {"owner": "platformio", "name": "tool-scons", "id": None, "requirements": None}
    folder = cache_folder() / f"platformio-scons-{package['version']}"
    files = {
        "scons.py": "import SCons.Script\n\nSCons.Script.main()\n",
        "package.json": json.dumps(package),
        ".piopm": json.dumps({"type": "tool", **package, "spec": {**spec, "uri": None}}),
    }
    for name, text in files.items():
        write_file(folder / "tool-scons" / name, text)
    return folder


def arduino_core_is_installed() -> bool:
    """Whether PlatformIO has already downloaded it."""
    core = Path(os.environ.get("PLATFORMIO_CORE_DIR") or Path.home() / ".platformio")
    packages = Path(os.environ.get("PLATFORMIO_PACKAGES_DIR") or core / "packages")
    return any(packages.glob("framework-arduinoespressif8266*"))

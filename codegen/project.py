"""Gather the files that make an exported folder a PlatformIO project: the runtime and ports."""

from kriglet import firmware
from kriglet.codegen.boards import BOARDS
from kriglet.codegen.emit import RUNTIME_FOLDER, render

PROJECT_FILE = "platformio.ini"
ARDUINO, BARE_METAL = "arduino", "bare-metal"

# firmware/ -> the exported folder
_COPIES = {
    "library": RUNTIME_FOLDER,
    "ports/arduino": "src/arduino",
    "ports/bare_metal": "src/bare_metal",
    "platform": "platform",
}


def environment_of(board: str, framework: str) -> str:
    """The section of platformio.ini that builds for a board."""
    return board if framework == ARDUINO else f"{board}_bare"


def project_files(board: str) -> dict[str, bytes]:
    """The runtime, the node application, its board ports and the settings, by their path."""
    values = {"default": board, "boards": BOARDS, "bare": lambda b: environment_of(b, BARE_METAL)}
    return {PROJECT_FILE: render(f"project/{PROJECT_FILE}.j2", values).encode()} | copied_files()


def copied_files() -> dict[str, bytes]:
    """The files that are the same in every export."""
    return {
        f"{destination}/{path.relative_to(firmware.FOLDER / source).as_posix()}": path.read_bytes()
        for source, destination in _COPIES.items()
        for path in sorted((firmware.FOLDER / source).rglob("*"))
        if path.is_file() and path.suffix != ".pyc"
    }

"""Build and start a device's firmware (a "node") without a board: as a program for this computer
("host"), or on QEMU's lx106, the ESP8266's core. A "blob" is the exported model's binary form."""

import logging
import shutil
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from kriglet.codegen import emit
from kriglet.codegen.boards import BOARDS, DEFAULT_BOARD, Board
from kriglet.codegen.emit import BUILTIN_FILE, MODEL_FOLDER, RUNTIME_FOLDER
from kriglet.codegen.folder import BLOB, MANIFEST, Export, read_blob, read_manifest
from kriglet.codegen.provenance import Provenance
from kriglet.hil.pipes import ProcessLine
from kriglet.hil.toolchain import HOST, LX106, Toolchain, scratch_folder
from kriglet.trainer.core.archive import reporting_damage
from kriglet.trainer.core.errors import DeviceError
from kriglet.trainer.core.files import write_file

logger = logging.getLogger(__name__)

QEMU = "qemu-system-xtensa"
EMULATORS = {"host": HOST, "qemu": LX106}
_PROGRAM = "node.exe" if sys.platform == "win32" else "node"
AREAS = struct.Struct("<4I")  # heads a flash file: the mapped and unmapped ranges free for models

# Each instruction takes 2^shift ns of virtual time, and the core's counter ticks every 25 ns.
_ICOUNT_SHIFT = 8
INSTRUCTIONS_PER_TICK = 25 / 2**_ICOUNT_SHIFT


def default_device() -> str:
    """`qemu` if it and the cross compiler are installed, else `host`."""
    if LX106.installed and shutil.which(QEMU):
        return "qemu"
    logger.info("Using the host device: the lx106 compiler or QEMU is not installed.")
    return "host"


def qemu_command(elf: Path) -> list[str]:
    """The command that runs a program on the lx106, with standard streams as its serial line."""
    if not shutil.which(QEMU):
        raise DeviceError(
            f"{QEMU} is not installed. On Debian: apt install qemu-system-misc. "
            "Or pass --device host."
        )
    loader = f"loader,file={str(elf).replace(',', ',,')},cpu-num=0"
    return [
        *(QEMU, "-M", "sim", "-cpu", "lx106", "-display", "none", "-monitor", "none"),
        *("-serial", "none", "-semihosting", "-icount", f"shift={_ICOUNT_SHIFT}"),
        *("-device", loader),
    ]


@dataclass(frozen=True)
class NorFlash:
    """The file that stands for a node's NOR flash (firmware/ports/emulated/kg_nor.h)."""

    path: Path

    @classmethod
    def create(cls, folder: Path, board: Board, builtin_bytes: int) -> Self:
        """A new file, laid out as on an Arduino. It starts as zeros, so a missed erase shows."""
        mapped, unmapped = board.areas(builtin_bytes)
        with (path := folder / "kriglet-flash.bin").open("wb") as file:
            file.write(AREAS.pack(*mapped, *unmapped))
            file.truncate(board.flash_bytes)
        return cls(path)


@dataclass(frozen=True)
class EmulatedNode:
    """A built node's command, and its flash file, which is kept from one run to the next."""

    command: list[str]
    flash: NorFlash

    def line(self) -> ProcessLine:
        """Run the node until its line is closed."""
        return ProcessLine(self.command, self.flash.path.parent)


@contextmanager
def emulated_node(
    device: str,
    folder: Path,
    toolchain: Toolchain | None = None,
    blank: bool = False,
    trust_code: bool = False,
) -> Iterator[EmulatedNode]:
    """Build the node from the installed runtime and a folder's blob, with the flash of its board.

    A `blank` node has no model built in. Only with `trust_code` is the folder's own C compiled.
    """
    with scratch_folder() as scratch:
        sources = folder if trust_code and _has_code(folder) else scratch
        if sources is scratch and not blank:
            write_file(scratch / BUILTIN_FILE, emit.emit_blob(read_blob(folder)))
        program = (toolchain or EMULATORS[device]).build_node(sources, scratch / _PROGRAM, blank)
        yield _with_flash(device, program, folder)


@contextmanager
def typed_node(
    device: str, export: Export, found: Provenance, trust_code: bool
) -> Iterator[EmulatedNode]:
    """A node whose every call goes through the exported C's functions, such as NAME_predict.

    They are kriglet's own rendering of the folder's; or with `trust_code`, the folder's files.
    """
    link = ("-DKG_TYPED_NODE", *EMULATORS[device].link_flags)
    toolchain = replace(EMULATORS[device], node_flags=("-Dkg_call=kg_typed_call",), link_flags=link)
    with scratch_folder() as scratch:
        sources = export.path if trust_code and _has_code(export.path) else scratch
        for path, text in found.sources.items():
            write_file(scratch / path, text)
        with reporting_damage(export.path):
            header = (sources / emit.header_path(found.name)).read_text(encoding="latin-1")
            text = emit.emit_adapter(export.program, found.name, header, found.origin)
        write_file(adapter := scratch / "adapter.c", text)
        program = toolchain.build_node(sources, scratch / _PROGRAM, extra=[adapter])
        yield _with_flash(device, program, export.path)


def _has_code(folder: Path) -> bool:
    return any((folder / part).exists() for part in (RUNTIME_FOLDER, MODEL_FOLDER, BUILTIN_FILE))


def _with_flash(device: str, program: Path, folder: Path) -> EmulatedNode:
    summary = read_manifest(folder)["summary"] if (folder / MANIFEST).exists() else {}
    board = BOARDS.get(str(summary.get("board")), BOARDS[DEFAULT_BOARD])
    size = (folder / BLOB).stat().st_size if summary else 0
    command = qemu_command(program) if device == "qemu" else [str(program)]
    return EmulatedNode(command, NorFlash.create(program.parent, board, size))

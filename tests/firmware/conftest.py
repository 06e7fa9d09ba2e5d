"""Models of any size, and boards made of test doubles."""

import struct
from dataclasses import replace
from pathlib import Path

import pytest

from kriglet.codegen.blob import Blob
from kriglet.codegen.export import write_export
from kriglet.codegen.field import layout
from kriglet.codegen.folder import Export
from kriglet.codegen.loss import Comparison
from kriglet.codegen.program import Trial
from kriglet.hil.building import build
from kriglet.hil.emulators import emulated_node, qemu_command
from kriglet.hil.toolchain import LX106, QEMU_PORT, WARNINGS

DOUBLES = Path(__file__).parent / "doubles"
OFFLINE = """
import os, sys
NETWORK = ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto")
sys.addaudithook(lambda event, _: event in NETWORK and os._exit(70))
"""


@pytest.fixture(scope="session")
def small_field(frozen):
    return Export.open(frozen / "export-tree")


@pytest.fixture(scope="session")
def other_field(frozen):
    return Export.open(frozen / "export-four-inputs")


@pytest.fixture(scope="module")
def built(small_field):
    """A host node with the small field built in."""
    with emulated_node("host", small_field.path) as node:
        yield node


@pytest.fixture(scope="session")
def grown(small_field):
    """`grown(bytes)` is the small field's program, padded to that size after its kernel table."""

    def grow(size):
        program = small_field.program
        shape, tree, *rest = program.blob.body
        extra = (size - len(program.blob.data)) // 4
        padding = [i * 2_654_435_761 for i in range(extra)]
        body = [shape, tree + extra, *rest[: tree - 2], *padding, *rest[tree - 2 :]]
        return replace(program, blob=Blob.pack(layout.ENGINE, body))

    return grow


@pytest.fixture(scope="session")
def project_of(tmp_path_factory):
    """`project_of(program)` is a whole exported folder, with no trained model behind it."""

    class Untrained:
        kind = "tree"

        def save(self, path):
            path.write_bytes(b"")

    nothing = Trial([], lambda _: Comparison(None, 0))

    def write(program, board="nodemcuv2"):
        folder = tmp_path_factory.mktemp("my project")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(program), "trial", lambda *_, **__: nothing)
            size = len(program.blob.data)
            export = write_export(Untrained(), program, folder, "city", board, size)
        (folder / "model.kriglet").unlink()
        return export

    return write


@pytest.fixture(scope="session")
def bare_metal(need, grown, project_of, tmp_path_factory):
    """A 100 KB model, and what a real `pio run` builds of it. Any use of the network ends it."""
    need("xtensa-lx106-elf-gcc")
    export = project_of(grown(100 << 10))
    guard = tmp_path_factory.mktemp("offline")
    (guard / "sitecustomize.py").write_text(OFFLINE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(guard))
        return export, build(export, framework="bare-metal")


@pytest.fixture(scope="session")
def rom(need, tmp_path_factory):
    """The QEMU command that boots chip.bin of the working folder through the ROM's double."""
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    source, elf = DOUBLES / "rom", tmp_path_factory.mktemp("rom") / "rom.elf"
    compiler = replace(LX106.with_flags(*WARNINGS), link_flags=("-nostdlib", f"-T{source}/link.ld"))
    return qemu_command(compiler.link([source / "start.S", source / "rom.c"], [QEMU_PORT], elf))


@pytest.fixture
def write_chip(tmp_path):
    """Put an image in tmp_path/chip.bin, as doubles/rom/rom.c reads it. The rest is kept."""

    def write(image, megabytes=4, crystal=26, cache_misreads=False, maker=0xEF):
        with (tmp_path / "chip.bin").open(
            "r+b" if (tmp_path / "chip.bin").exists() else "wb"
        ) as file:
            file.write(image)
            file.seek(int(megabytes * 2**20))
            file.write(struct.pack("<4I", crystal, len(image), cache_misreads, maker))

    return write

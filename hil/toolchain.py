"""Compile the C runtime and a node's program, for this computer or the ESP8266's lx106 core."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Self

from kriglet import firmware
from kriglet.codegen.emit import BUILTIN_FILE, MODEL_FOLDER, RUNTIME_FOLDER
from kriglet.hil.diagnosis import why_build_failed
from kriglet.trainer.core.errors import DeviceError

WARNINGS = ("-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Werror")
SANITIZERS = ("-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
QEMU_PORT = firmware.FOLDER / "ports" / "qemu"
_C_FILES = "[!.]*.c"  # Not the ._NAME.c that macOS leaves beside NAME.c.
_EMULATED = firmware.FOLDER / "ports" / "emulated"

# Windows would look for a compiler in the working folder first, which may be anyone's.
if sys.platform == "win32":
    os.environ.setdefault("NODEFAULTCURRENTDIRECTORYINEXEPATH", "1")


@dataclass(frozen=True)
class Toolchain:
    """A C compiler, its flags, its Debian packages, and the folder of its platform's C (`port`)."""

    compiler: str
    flags: tuple[str, ...]
    link_flags: tuple[str, ...]
    packages: str
    port: Path
    node_flags: tuple[str, ...] = ()  # for the node application alone

    @property
    def installed(self) -> bool:
        return shutil.which(self.compiler) is not None

    @property
    def remedy(self) -> str:
        """How to install it."""
        elsewhere = {"darwin": "Run xcode-select --install.", "win32": "Install MinGW-w64's gcc."}
        if self.compiler == _HOST_COMPILER and sys.platform in elsewhere:
            return elsewhere[sys.platform]
        return f"On Debian: apt install {self.packages}."

    def with_flags(self, *flags: str) -> Self:
        """The same, with more flags for compiling and linking."""
        return replace(self, flags=(*self.flags, *flags))

    def require(self) -> None:
        """Say how to install the compiler, if it is missing."""
        if not self.installed:
            raise DeviceError(self.obstacle())

    def obstacle(self) -> str | None:
        """Why nothing can be compiled, if so. A compiler may lack its headers, or be a stub."""
        if not self.installed:
            return f"{self.compiler} is not installed. {self.remedy}"
        return _compile_error(self, shutil.which(self.compiler))

    def run(self, *arguments: str | Path, folder: Path | None = None) -> None:
        """Run the compiler. A failure raises an error that quotes its cause."""
        self.require()
        command = [self.compiler, *self.flags, *map(str, arguments)]
        try:
            result = subprocess.run(
                command, cwd=folder, capture_output=True, text=True, errors="replace"
            )
        except OSError as error:  # such as a program for another processor
            cause = why_build_failed(error.strerror or str(error))
            raise DeviceError(f"{self.compiler} cannot be run: {cause}") from error
        if result.returncode:
            raise DeviceError(f"{self.compiler} failed: {why_build_failed(result.stderr)}")

    def objects(self, sources: Sequence[Path], includes: Sequence[Path]) -> list[Path]:
        """Compile to object files, each beside its stack usage (.su), cached by their content."""
        compiler = shutil.which(self.compiler)
        digest = hashlib.sha256(repr((self.flags, compiler)).encode())
        digest.update(str(compiler and Path(compiler).stat().st_mtime).encode())
        for path in [*sources, *(h for folder in includes for h in sorted(folder.glob("*.h")))]:
            digest.update(path.name.encode() + path.read_bytes())
        cached = cache_folder() / "objects" / digest.hexdigest()[:24]
        objects = [cached / f"{source.stem}.o" for source in sources]
        if not all(path.is_file() for path in objects):
            cached.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cached) as scratch:
                self.run("-c", *_arguments(sources, includes), folder=Path(scratch))
                for made in sorted(Path(scratch).iterdir(), reverse=True):
                    made.replace(cached / made.name)
        return objects

    def runtime_objects(self, runtime: Path = firmware.FOLDER / "library" / "src") -> list[Path]:
        return self.objects(sorted(runtime.glob(_C_FILES)), [runtime])

    def link(self, inputs: Sequence[Path], includes: Sequence[Path], output: Path) -> Path:
        self.run(*_arguments(inputs, includes), *self.link_flags, "-o", output.absolute())
        return output

    def build_node(
        self, folder: Path, output: Path, blank: bool = False, extra: Sequence[Path] = ()
    ) -> Path:
        """Build the firmware's program from a folder's runtime and, unless `blank`, its model.

        It compiles whatever C is there, so the folder must be trusted. `extra` sources join it.
        """
        runtime, node = runtime_of(folder), firmware.NODE
        includes = [runtime, node, _EMULATED, self.port]
        application = [*sorted(node.glob("*.c")), *sorted(self.port.glob("*.[cS]"))]
        application.append(_EMULATED / "kg_nor.c")
        model = [*sorted((folder / MODEL_FOLDER).glob(_C_FILES)), folder / BUILTIN_FILE]
        if blank:
            model = self.objects([_EMULATED / "no_model.c"], includes)
        node_compiler = self.with_flags(*self.node_flags)
        objects = [*self.runtime_objects(runtime), *node_compiler.objects(application, includes)]
        return self.link([*objects, *model, *extra], [*includes, folder / MODEL_FOLDER], output)


@cache
def _compile_error(toolchain: Toolchain, _found_at: str | None) -> str | None:
    with scratch_folder() as scratch:
        (scratch / "trial.c").write_text("#include <stdint.h>\nuint32_t word;\n")
        try:
            toolchain.run("-c", "trial.c", folder=scratch)
        except DeviceError as error:
            return f"{str(error).rstrip('.')}. {toolchain.remedy}"
    return None


# Windows' compilers have no `cc`.
_HOST_COMPILER = next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
HOST = Toolchain(
    _HOST_COMPILER, ("-std=c99", "-O2"), (), "gcc libc6-dev", firmware.FOLDER / "ports" / "host"
)
# With -nostdlib, any use of libc or libgcc fails to link.
LX106 = Toolchain(
    "xtensa-lx106-elf-gcc",
    (
        *("-std=c99", "-O2", "-ffreestanding", "-DESP8266", "-mlongcalls"),
        *("-mtext-section-literals", "-ffunction-sections", "-fdata-sections"),
    ),
    ("-nostdlib", "-Wl,--gc-sections", "-T", str(QEMU_PORT / "link.ld")),
    "gcc-xtensa-lx106 picolibc-xtensa-lx106-elf",
    QEMU_PORT,
)


def runtime_of(folder: Path) -> Path:
    """The runtime that a folder was exported with or, if that was removed, the installed one."""
    exported = folder / RUNTIME_FOLDER / "src"
    return exported if exported.is_dir() else firmware.FOLDER / "library" / "src"


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="kriglet-") as name:
        yield Path(name)


def cache_folder() -> Path:
    """Where compiled objects are kept. Deleting it is always safe."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kriglet"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="kriglet-"))
    return folder


def _arguments(files: Sequence[Path], includes: Sequence[Path]) -> list[str]:
    return [*(f"-I{each.absolute()}" for each in includes), *(str(f.absolute()) for f in files)]

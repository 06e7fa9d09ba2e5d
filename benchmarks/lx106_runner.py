"""Compile a C predictor for the lx106, run it under QEMU, and count its instructions and bytes."""

import re
import subprocess
import tarfile
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray

from kriglet import firmware
from kriglet.hil.emulators import INSTRUCTIONS_PER_TICK, qemu_command
from kriglet.hil.toolchain import LX106, QEMU_PORT, cache_folder

HERE = Path(__file__).parent / "lx106"
_RECORD = 64  # bytes of one query, and of one answer
_RESULT = np.dtype(
    [("answer", f"V{_RECORD}"), ("ticks", "<u4"), ("stack", "<u4"), ("read", "<u4", 2)]
)
# The soft-float routines that the chip has in ROM, and Debian's libgcc therefore lacks.
_ROM_ROUTINES = (
    *("addsubsf3", "mulsf3", "divsf3", "cmpsf2", "fixsfsi", "floatsisf", "addsubdf3", "muldf3"),
    *("divdf3", "cmpdf2", "truncdfsf2", "extendsfdf2", "floatsidf", "fixdfsi"),
)


@dataclass(frozen=True)
class Measured:
    """Raw answers (n, 16 bytes), and the cost of each query and of the program."""

    answers: NDArray[np.uint8]
    instructions: NDArray[np.float64]
    bytes_read: int | None
    flash: int
    ram: int
    stack: int


def render(template: str, **values: Any) -> str:
    return jinja2.Template((HERE / template).read_text()).render(values)


def measure(source: str, queries: NDArray[Any], *flags: str) -> Measured:
    """Run the `predict` of `source` on each row of `queries`, which has at most 64 bytes.

    The cost of an empty predictor in the same harness is subtracted.
    """
    rows = np.ascontiguousarray(queries).view(np.uint8)
    records = np.pad(rows, ((0, 0), (0, _RECORD - rows.shape[1]))).tobytes()
    results, flash, ram = _run(source, records, *flags)
    idle, idle_flash, idle_ram = _idle()
    counts = "COUNT_READS" in source
    return Measured(
        np.frombuffer(results["answer"].tobytes(), np.uint8).reshape(-1, _RECORD)[:, :16].copy(),
        np.round((results["ticks"] - idle["ticks"].mean()) * INSTRUCTIONS_PER_TICK),
        int(_run(source, records, "-DCOUNT_READS")[0]["read"][:, 0].max()) if counts else None,
        flash - idle_flash,
        ram - idle_ram,
        int(results["stack"].max()),
    )


@cache
def _idle() -> tuple[NDArray[Any], int, int]:
    source = "void prepare(void) {}\nvoid predict(const void *query, void *answer) {}\n"
    return _run(source, bytes(_RECORD * 100))


def _run(source: str, records: bytes, *flags: str) -> tuple[NDArray[Any], int, int]:
    """The results, and the bytes of flash and RAM; ROM routines count as neither."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "contender.c").write_text(source)
        (scratch / "queries").write_bytes(records)
        # On a board a forest's code would run from flash. Here it gets a larger IRAM.
        script = re.sub(r"(iram .*LENGTH = )\w+", r"\g<1>960K", (QEMU_PORT / "link.ld").read_text())
        rom = "    .rom : { *kriglet-rom*(.literal .text) } > iram\n    .text :"
        (scratch / "link.ld").write_text(script.replace("    .text :", rom, 1))
        libraries = ("-Wl,--start-group", str(_rom_library()), "-lm", "-lc", "-lgcc")
        link = ("-nostdlib", "-Wl,--gc-sections", "-T", f"{name}/link.ld", *libraries)
        toolchain = replace(LX106.with_flags(*flags), link_flags=(*link, "-Wl,--end-group"))
        sources = [HERE / "harness.c", QEMU_PORT / "start.S", scratch / "contender.c"]
        includes = [HERE, QEMU_PORT, firmware.FOLDER / "library" / "src"]
        elf = toolchain.link([*sources, *LX106.runtime_objects()], includes, scratch / "elf")
        with (scratch / "queries").open("rb") as queries:
            output = subprocess.check_output(qemu_command(elf), stdin=queries)
        listing = subprocess.check_output(["xtensa-lx106-elf-size", "-A", elf], text=True)
    rows = [line.split() for line in listing.splitlines() if line.startswith(".")]
    size = {row[0]: int(row[1]) for row in rows}
    flash = sum(size.get(section, 0) for section in (".irom0.text", ".text", ".data"))
    return np.frombuffer(output, _RESULT), flash, size.get(".data", 0) + size[".bss"]


@cache
def _rom_library() -> Path:
    """libgcc's soft float, assembled from Debian's gcc-12-source."""
    library = cache_folder() / "libkriglet-rom.a"
    if library.exists():
        return library
    archive = next(Path("/usr/src").glob("gcc-*/gcc-*.tar.xz"), None)
    if archive is None:
        raise SystemExit("The float contenders need GCC's source: apt install gcc-12-source.")
    plugin = subprocess.check_output([LX106.compiler, "-print-file-name=plugin"], text=True).strip()
    with tempfile.TemporaryDirectory() as name, tarfile.open(archive, "r|xz") as source:
        scratch = Path(name)
        for member in source:
            if "/libgcc/config/xtensa/" in member.name and (file := source.extractfile(member)):
                (scratch / Path(member.name).name).write_bytes(file.read())
        for routine in _ROM_ROUTINES:
            flags = (f"-DL_{routine}", f"-I{plugin}/include", "-std=gnu99", "-o", f"{routine}.o")
            LX106.run("-c", *flags, "lib1funcs.S", folder=scratch)
        subprocess.run(["xtensa-lx106-elf-ar", "rc", library, *scratch.glob("*.o")], check=True)
    return library

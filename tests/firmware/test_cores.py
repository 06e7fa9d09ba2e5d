"""The runtime on other chips' cores: every frozen export gives the reference's bits."""

import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from kriglet import firmware
from kriglet.codegen.emit import BUILTIN_FILE, emit_blob
from kriglet.codegen.folder import Export
from kriglet.codegen.stress import stress_checks
from kriglet.hil.device import Device
from kriglet.hil.link import Link
from kriglet.hil.pipes import ProcessLine
from kriglet.hil.toolchain import HOST, WARNINGS, Toolchain
from kriglet.trainer.core.files import write_file

PORT = Path(__file__).parent / "doubles" / "cores"
CORES = {  # compiler, its flags, where code and RAM lie, and the machine
    "RV32IMC": (
        "riscv64-unknown-elf-gcc",
        "-march=rv32imc -mabi=ilp32",
        (0x80000000, 0x80200000),
        "qemu-system-riscv32 -M virt -bios none",
    ),
    "Cortex-M0": (
        "arm-none-eabi-gcc",
        "-mcpu=cortex-m0 -mthumb",
        (0, 0x20000000),
        "qemu-system-arm -M microbit -global nrf51-soc.sram-size=65536",
    ),
}


@pytest.fixture(scope="module")
def wanted(frozen):
    """For each export: its name, its blob, the calls that `verify` sends, and their answers."""
    found = []
    for path in sorted(frozen.glob("export-*")):
        program = Export.open(path).program
        checks = program.checks(200, seed=0)
        checks += stress_checks(program, checks, seed=0) + program.optional_checks(200, seed=0)
        calls = [call for check in checks for call in check.calls]
        found.append((path.name, program.blob, calls, program.reference(calls)))
    return found


@pytest.mark.parametrize("core", CORES)
def test_every_engine_verifies(core, need, wanted, tmp_path):
    compiler, flags, (code, ram), machine = CORES[core]
    need(compiler, machine.split()[0])
    layout = f"-Wl,--defsym=CODE={code},--defsym=RAM={ram},-T,{PORT / 'link.ld'}"
    flags = ("-std=c99", "-O2", "-ffreestanding", *flags.split(), *WARNINGS)
    toolchain = Toolchain(compiler, flags, ("-nostdlib", layout), "", PORT)
    includes = [firmware.NODE.parent, firmware.NODE]
    node = toolchain.objects([*sorted(firmware.NODE.glob("*.c")), PORT / "main.c"], includes)
    quiet = "-display none -monitor none -serial none -semihosting -kernel node.elf"
    for name, blob, calls, answers in wanted:
        write_file(tmp_path / BUILTIN_FILE, emit_blob(blob))
        parts = [tmp_path / BUILTIN_FILE, *node, *toolchain.runtime_objects()]
        toolchain.link(parts, includes, tmp_path / "node.elf")
        with closing(Link(core, ProcessLine(f"{machine} {quiet}".split(), tmp_path))) as line:
            assert Device(line, core, patience=30).run(calls) == answers, name
        assert len(calls) > 50


def test_a_16_bit_int_is_a_compile_error(need):
    need(HOST.compiler)
    command = [HOST.compiler, "-fsyntax-only", "-w", "-U__INT_MAX__", "-D__INT_MAX__=32767", "-xc"]
    result = subprocess.run([*command, firmware.NODE.parent / "kriglet.h"], capture_output=True)
    assert result.returncode and b"kriglet needs an int of 32 bits" in result.stderr

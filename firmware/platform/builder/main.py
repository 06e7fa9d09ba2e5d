"""How PlatformIO builds the bare-metal port: firmware.elf, then firmware.bin for flash offset 0."""

import subprocess
import sys
import zlib
from pathlib import Path
from typing import Any

from SCons.Script import AlwaysBuild, Default, DefaultEnvironment

env = DefaultEnvironment()
FLASH_BYTES = int(env.BoardConfig().get("upload.maximum_size"))
# esptool's default, QIO, does not boot on some modules.
HEADER = ["--flash-mode", "dout", "--flash-freq", "40m", "--flash-size", f"{FLASH_BYTES >> 20}MB"]
LINKER_SCRIPT = "src/bare_metal/link.ld"
OVERLAYS = "-Wl,--wrap=kg_open,--wrap=kg_call"  # so that main.c can first load a model's code
XTENSA = ["-mlongcalls", "-mtext-section-literals"]

env.Replace(
    AR="xtensa-lx106-elf-ar",
    AS="xtensa-lx106-elf-as",
    CC="xtensa-lx106-elf-gcc",
    CXX="xtensa-lx106-elf-g++",
    RANLIB="xtensa-lx106-elf-ranlib",
    SIZETOOL="xtensa-lx106-elf-size",
    SIZECHECKCMD="$SIZETOOL -A -d $SOURCES",
    SIZEPROGREGEXP=r"^(?:\.irom0\.text|\.text|\.regressors|\.forecasters|\.tags|\.data)\s+(\d+)",
    SIZEDATAREGEXP=r"^(?:\.data|\.bss|\.stack)\s+(\d+)",
    PROGNAME="firmware",
    PROGSUFFIX=".elf",
)
env.Append(
    ASPPFLAGS=XTENSA,
    CFLAGS=["-std=c99"],
    CCFLAGS=[*XTENSA, "-O2", "-Wall", "-ffreestanding", "-ffunction-sections", "-fdata-sections"],
    CPPDEFINES=["ESP8266", ("KG_FLASH_BYTES", FLASH_BYTES)],
    LINKFLAGS=["-nostdlib", "-Wl,--gc-sections", f"-Wl,-T,{LINKER_SCRIPT}", OVERLAYS],
)


def esptool(*arguments: object) -> int:
    command = [sys.executable, "-m", "esptool", "--chip", "esp8266", *map(str, arguments)]
    return subprocess.call(command)


def make_image(target: list[Any], source: list[Any], env: Any) -> int:
    """Join esptool's two files: the code at 0, and the model at 0x10000. The model's last word
    becomes its CRC-32, by which the firmware tests that the flash cache reads rightly."""
    image = Path(target[0].get_abspath())
    if failed := esptool("elf2image", *HEADER, "-o", image.with_name("part-"), source[0]):
        return failed
    code, model = (image.with_name(f"part-0x{at}.bin").read_bytes() for at in ("00000", "10000"))
    checksum = zlib.crc32(model[:-4]).to_bytes(4, "little")
    image.write_bytes(code.ljust(0x10000, b"\xff") + model[:-4] + checksum)
    return 0


def upload(target: list[Any], source: list[Any], env: Any) -> int:
    port = env.subst("$UPLOAD_PORT")
    return esptool(*(["--port", port] if port else []), "write-flash", "0x0", source[0])


program = env.BuildProgram()
env.Depends(program, f"$PROJECT_DIR/{LINKER_SCRIPT}")
image = env.Command("$BUILD_DIR/firmware.bin", program, env.VerboseAction(make_image, "Imaging"))
AlwaysBuild(env.Alias("upload", image, env.VerboseAction(upload, "Uploading")))
Default(image)

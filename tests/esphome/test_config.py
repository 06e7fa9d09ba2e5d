"""What ESPHome makes of an export's examples and of mistakes, and the component's C++ for chips."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from kriglet import firmware
from kriglet.codegen.esphome import COMPONENT, describe, esphome_files
from kriglet.codegen.folder import Export
from kriglet.hil.toolchain import HOST
from kriglet.trainer.core.files import write_file

DOUBLES = Path(__file__).parent / "doubles"
ARDUINO = DOUBLES.parents[1] / "firmware" / "doubles" / "arduino"
# Debian has no C++ library for the lx106. The headers for ARM are of the same GCC and word size.
LIBRARY_HEADERS = Path("/usr/include/newlib/c++")
STOOD_IN_FOR = """Esp.h HardwareSerial.h WString.h c_types.h core_esp8266_features.h coredecls.h
    pgmspace.h lwip/inet.h lwip/ip.h lwip/netif.h lwip/opt.h lwip/tcp.h"""


@pytest.fixture
def exported(frozen, tmp_path):
    """`exported("tree")` is the esphome folder of that frozen export's program."""

    def write(name, **changes):
        program = replace(Export.open(frozen / f"export-{name}").program, **changes)
        for path, content in esphome_files(program, "Model_1", "d1_mini", None).items():
            write_file(tmp_path / name / path, content)
        return tmp_path / name / "esphome"

    return write


def generated(esphome, path):
    esphome("compile", "--only-generate", path)
    return path.parent / ".esphome" / "build" / "model-1"


@pytest.mark.parametrize("name", ["categories", "counts-watched"])
def test_the_esp8266_example_generates_and_compiles_for_the_lx106(esphome, exported, need, name):
    need("xtensa-lx106-elf-g++", "arm-none-eabi-gcc")
    source = generated(esphome, exported(name) / "esp8266.yaml") / "src"
    for header in STOOD_IN_FOR.split():
        write_file(source / header, "")
    component, (library,) = source / "esphome/components/kriglet", LIBRARY_HEADERS.iterdir()
    flags = [
        "-c",
        "-Os",
        "-mlongcalls",
        "-Wall",
        "-Werror",
        "-DESP8266",
        "-DUSE_ESP8266",
        "-DUSE_ARDUINO",
    ]
    flags += ["-DUSE_STORE_LOG_STR_IN_FLASH", "-DESPHOME_LOG_LEVEL=5", f"-I{ARDUINO}"]
    flags += [f"-isystem{source}", "-std=gnu++20", "-fno-exceptions", "-Wno-format"]
    flags += [f"-isystem{library}", f"-isystem{library}/arm-none-eabi"]
    flags += ["-include", DOUBLES / "esp8266.h"]
    parts = ["regressor", "levels", "component"] if name == "categories" else ["forecaster", "area"]
    sources = [component / f"kriglet_{part}.cpp" for part in parts]
    subprocess.run(["xtensa-lx106-elf-g++", *flags, *sources], check=True)
    assert "KG_FLASH = {" in (source / "main.cpp").read_text()


def test_the_esp32_example_generates_with_a_partition(esphome, exported, need):
    need("g++")
    folder = exported("spacetime-watched")
    table = (generated(esphome, folder / "esp32.yaml") / "partitions.csv").read_text()
    assert "kriglet, data, undefined, , 0x8000" in table
    write_file(Path("esphome/core/defines.h"), "")
    command = ["g++", "-fsyntax-only", "-Wall", "-Werror", "-DESP_PLATFORM", "-I.", f"-I{DOUBLES}"]
    subprocess.run([*command, folder.parent / COMPONENT / "kriglet_area.cpp"], check=True)


def test_names_from_a_table_stay_text(esphome, exported):
    names = ('a: "b"\n#${c} \\', "<% x %> é\u2028")
    outputs = ("*/ ${x}", "'")
    folder = exported("potential", inputs=names, outputs=outputs)
    config = yaml.load((folder / "host.yaml").read_text(), yaml.BaseLoader)["kriglet"]
    assert (tuple(config["inputs"]), tuple(config["outputs"])) == (names, outputs)
    main = (generated(esphome, folder / "host.yaml") / "src" / "main.cpp").read_text()
    assert main.count("->add_sensor(") == main.count("->add_output(") == 2


def test_mistakes_are_named_at_esphome_config(esphome, exported, frozen):
    folder = exported("tree")
    counts = str(frozen / "esphome-model.json")
    place, sensor = {"latitude": {"constant": 60}}, {"sensor": "in_latitude"}
    whole = {"inputs": place | {"longitude": sensor}}
    levels = {"model": str(exported("categories").parent / COMPONENT / "model.json")}
    mistakes = {
        'no level of "day" called "Sundy"': levels | {"inputs": {"day": {"category": "Sundy"}}},
        'Give "day" exactly one of: `category:`': levels | {"inputs": {"day": sensor}},
        'no input "longitud". Did you mean "longitude"?': {"inputs": place | {"longitud": sensor}},
        'Nothing gives the model its input "longitude"': {"inputs": place},
        'Give "longitude" exactly one of: `sensor:`': {"inputs": place | {"longitude": 5}},
        "'noon'": {"inputs": place | {"longitude": {"clock": "noon"}}},
        "needs both `surprise:` and `observed:`": whole | {"surprise": {"name": "s"}},
        "Give a size": whole | {"push": {"room": "lots"}},
        "an ESP8266 has at most": whole | {"push": {"room": "400K"}},
        'no input "s9"': {"model": counts, "inputs": {"s9": sensor}},
        'there under one of: "s0", "s1"': {
            "model": counts,
            "inputs": {"s0": sensor},
            "mean": {"name": "m"},
        },
        "is not a whole model.json": whole | {"model": "host.yaml"},
    }
    config = yaml.safe_load((folder / "esp8266.yaml").read_text())

    def output(blocks, status=2, **others):
        (folder / "mine.yaml").write_text(yaml.safe_dump(config | {"kriglet": blocks, **others}))
        return esphome("config", folder / "mine.yaml", status=status)

    for message, block in mistakes.items():
        assert message in output(block)
    assert "anyone on the network could replace" in output(whole | {"push": True})
    assert "anyone on the network" in output(whole | {"push": True}, api={"encryption": {}})
    assert "Two of the models have one name" in output([whole, dict(whole)])


def test_only_models_that_it_can_serve_get_a_component(frozen):
    programs = {p.name: Export.open(p).program for p in frozen.glob("export-*")}
    unserved = {name.split("-")[1] for name, p in programs.items() if not describe(p, "m")}
    assert unserved == {"flows", "track", "reckoning"}


def test_the_frozen_description_is_still_what_export_writes(frozen):
    program = Export.open(frozen / "export-counts-watched").program
    assert describe(program, "counts") == json.loads((frozen / "esphome-model.json").read_text())


def test_the_journal_outlives_power_cuts_and_wears_evenly(need):
    need("g++")
    for header in ("defines", "application"):
        write_file(Path(f"esphome/core/{header}.h"), "")
    own, runtime = firmware.FOLDER / "esphome", firmware.NODE.parent
    sources = [DOUBLES / "journal.cpp", own / "kriglet_area.cpp", *HOST.runtime_objects()]
    # The ESP32's variant, whose own flash is never reached here.
    flags = ["-O1", "-DESP_PLATFORM", "-ffunction-sections", "-Wl,--gc-sections"]
    includes = [f"-I{folder}" for folder in (".", own, runtime, DOUBLES)]
    subprocess.run(["g++", *flags, *includes, *sources, "-o", "journal"], check=True)
    for size in (600, 5000):
        subprocess.run(["./journal", str(size), "1"], check=True, capture_output=True)
    erases = subprocess.check_output(["./journal", "600", "0"]).split()
    assert list(map(int, erases)) == [600 // 40] * 8

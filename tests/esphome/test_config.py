"""What ESPHome makes of an export's examples and of mistakes, and the component's C++ for chips."""

import base64
import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from kriglet import firmware
from kriglet.codegen.blob import BLOB_VERSION, Blob
from kriglet.codegen.esphome import COMPONENT, NETWORK, _sensor_ids, describe, esphome_files
from kriglet.codegen.folder import Export
from kriglet.hil.toolchain import HOST
from kriglet.trainer.core.files import write_file

DOUBLES = Path(__file__).parent / "doubles"
ARDUINO = DOUBLES.parents[1] / "firmware" / "doubles" / "arduino"
# Debian has no C++ library for the lx106. The headers for ARM are of the same GCC and word size.
LIBRARY_HEADERS = Path("/usr/include/newlib/c++")
STOOD_IN_FOR = """Esp.h HardwareSerial.h WString.h c_types.h core_esp8266_features.h coredecls.h
    pgmspace.h lwip/inet.h lwip/ip.h lwip/netif.h lwip/opt.h lwip/tcp.h"""


def generated(esphome, path):
    esphome("compile", "--only-generate", path)
    (folder,) = path.parent.glob(".esphome/build/*")
    return folder


@pytest.mark.parametrize(
    ("name", "example"),
    [("categories", "esp8266.yaml"), ("counts-watched", "network/model-1-s0.yaml")],
)
def test_the_esp8266_example_generates_and_compiles_for_the_lx106(
    esphome, exported, need, name, example
):
    need("xtensa-lx106-elf-g++", "arm-none-eabi-gcc")
    path = exported(name) / example
    if name == "categories":  # It learns, with no clock and no `observed`.
        boot = "esphome:\n  on_boot: [kriglet.learn: 12.5, kriglet.reset: ]\n"
        path.write_text(
            path.read_text().replace("# learn:", "learn:").replace("esphome:\n", boot, 1)
        )
    source = generated(esphome, path) / "src"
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
    parts = (
        ["regressor", "levels", "component", "correction"]
        if name == "categories"
        else ["forecaster", "area", "exchange", "ledger"]
    )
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
    description, later = json.loads(Path(counts).read_text()), Path("later.json").absolute()
    blob = base64.b64encode(Blob.pack(2, [0], version=BLOB_VERSION + 1).data).decode()
    later.write_text(json.dumps(description | {"blob": blob}))
    (broken := Path("broken.json").absolute()).write_text("{")
    mistakes = {
        'no level of "day" called "Sundy"': levels | {"inputs": {"day": {"category": "Sundy"}}},
        'Give "day" exactly one of: `category:`': levels | {"inputs": {"day": sensor}},
        'no input "longitud". Did you mean "longitude"?': {"inputs": place | {"longitud": sensor}},
        'Nothing gives the model its input "longitude"': {"inputs": place},
        'Give "longitude" exactly one of: `sensor:`': {"inputs": place | {"longitude": 5}},
        "'noon'": {"inputs": place | {"longitude": {"clock": "noon"}}},
        "needs both `surprise:` and `observed:`": whole | {"surprise": {"name": "s"}},
        "`age:` needs `learn: true`": whole | {"age": {"name": "a"}},
        "Give a size": whole | {"push": {"room": "lots"}},
        "Nothing sends this": {"model": counts, "inputs": {"s0": sensor | {"send": "steps"}}},
        "`platform: packet_transport`": {
            "model": counts,
            "inputs": {"s0": {"receive": "in_latitude"}},
        },
        "Give the folder that `kriglet export` wrote": whole | {"model": "components"},
        "needs a newer component": whole | {"model": str(later)},
        'no input "s9"': {"model": counts, "inputs": {"s9": sensor}},
        'there under one of: "s0", "s1"': {
            "model": counts,
            "inputs": {"s0": sensor},
            "mean": {"name": "m"},
        },
        "Name the exported folder": whole | {"model": "host.yaml"},
        "is not a whole model.json": whole | {"model": str(broken)},
    }
    config = yaml.safe_load((folder / "esp8266.yaml").read_text()) | {
        "time": [{"platform": "sntp"}]
    }

    def output(blocks, status=2, **others):
        (folder / "mine.yaml").write_text(yaml.safe_dump(config | {"kriglet": blocks, **others}))
        return esphome("config", folder / "mine.yaml", status=status)

    for message, block in mistakes.items():
        assert message in output(block)
    assert "anyone on the network could replace" in output(whole | {"push": True})
    assert "anyone on the network" in output(whole | {"push": True}, api={"encryption": {}})
    assert "Two of the models have one name" in output([whole, dict(whole)])
    boot = {"name": "n", "on_boot": [{"kriglet.learn": 12.5}, {"kriglet.reset": None}]}
    assert "need `learn: true` on their model" in output(whole, esphome=boot)
    scales = [*config["sensor"], {"platform": "template", "id": "kg"}]
    assert "has the name kg. Give that `id:` another" in output(whole, sensor=scales)


def test_summing_what_a_transport_repeats_gets_a_warning(esphome, exported):
    path = exported("counts-watched") / "network" / "model-1-s0.yaml"
    path.write_text(path.read_text().replace("receive: in_s2", "sensor: in_s2"))
    assert 'counts each for "s2" again' in esphome("config", path)


def test_a_git_source_builds_what_an_exported_copy_does(esphome, exported, git_source):
    folder = exported("tree")
    config = yaml.safe_load((folder / "host.yaml").read_text()) | {
        "external_components": git_source
    }
    write_file(path := Path("own", "node.yaml"), yaml.safe_dump(config))
    assert "Add `model: PATH`" in esphome("config", path, status=2)
    config["kriglet"]["model"] = "../tree"
    write_file(path, yaml.safe_dump(config))
    built = generated(esphome, path) / "src" / "esphome" / "components" / "kriglet"
    copy = [p for p in (folder.parent / COMPONENT).iterdir() if p.suffix in (".c", ".cpp", ".h")]
    assert {p.name: p.read_text() for p in built.iterdir()} == {p.name: p.read_text() for p in copy}


def test_no_name_from_a_table_clashes_in_the_nodes_program(esphome, exported, need):
    """Inputs are named for all that the program's headers have with the prefix of their ids."""
    need("g++")
    source = generated(esphome, exported("potential") / "host.yaml") / "src"
    compiler = ["g++", "-std=gnu++20", "-DUSE_HOST", f"-I{source}"]
    seen = subprocess.check_output([*compiler, "-E", "-dD", source / "main.cpp"], text=True)
    names = sorted(
        {*re.findall(r"\bin_(\w+)", seen), "class", "id", "LOW", "kg", "sensor", "addr_"}
    )
    assert {"addr", "port_t", "isr_context"} <= set(names)
    sensors = "".join(f"  - {{platform: template, id: {n}}}\n" for n in _sensor_ids(names).values())
    path = exported("potential", inputs=("addr", "port_t"), outputs=("NAN", "lambda")) / "host.yaml"
    sensors = re.sub(r".*id: in_(addr|port_t)_}\n", "", sensors)
    path.write_text(path.read_text() + sensors)
    generated(esphome, path)
    uses = "struct in_addr a; in_addr b; in_port_t c; in_pktinfo d;"  # as a lambda may
    (source / "main.cpp").write_text((source / "main.cpp").read_text() + uses)
    subprocess.run([*compiler, "-fsyntax-only", source / "main.cpp"], check=True)


def test_the_nodes_of_a_network_get_distinct_valid_names(frozen):
    program = Export.open(frozen / "export-counts-watched").program
    for labels in (["North gate", "north-gate", "北門"], ["x" * 40 + "1", "x" * 40 + "2", "_"]):
        named = replace(program, labels=labels, reader=replace(program.reader, sensors=labels))
        files = esphome_files(named, "M" * 32, "d1_mini", None)
        paths = [path for path in files if Path(path).parent == Path(NETWORK)]
        configs = [yaml.load(files[path], yaml.BaseLoader) for path in paths]
        nodes = [
            {c["esphome"]["name"], *(p["name"] for p in c["packet_transport"][0]["providers"])}
            for c in configs
        ]
        assert len(nodes) == 2 and nodes[0] == nodes[1] and len(nodes[0]) == 3
        assert all(re.fullmatch(r"[a-z0-9][a-z0-9-]{0,29}[a-z0-9]", name) for name in nodes[0])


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


def test_entities_keep_the_users_text_and_hosts_are_transliterated(esphome, exported, frozen):
    folder = exported("potential", outputs=("Débit µg/m³", '東"' * 60))
    assert "Débit µg\N{FRACTION SLASH}m³ 1 deviation" in (folder / "host.yaml").read_text()
    assert "WARNING" not in esphome("config", folder / "host.yaml")
    program = Export.open(frozen / "export-counts-watched").program
    labels = ["Côte-Sainte", "Søndre Straße", "c"]
    named = replace(program, labels=labels, reader=replace(program.reader, sensors=labels))
    files = esphome_files(named, "v", "d1_mini", None)
    assert {f"{NETWORK}/v-cote-sainte.yaml", f"{NETWORK}/v-sondre-strasse.yaml"} <= set(files)


def test_another_of_kriglets_files_as_the_model_asks_for_the_folder(esphome, exported):
    path = exported("tree") / "host.yaml"
    text = path.read_text()
    for given in ("../model.blob", "pm.kriglet"):
        path.write_text(text.replace("\nkriglet:\n", f"\nkriglet:\n  model: {given}\n"))
        assert "Name the exported folder" in esphome("config", path, status=2)

"""`esphome config` refuses what the board cannot hold, and nothing that it can."""

import base64
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from kriglet.codegen.blob import Blob
from kriglet.codegen.esphome import COMPONENT

OTA = {"ota": [{"platform": "esphome"}]}
TABLE = """\ufeff# Name, Type, SubType, Offset, Size, Flags\r
nvs,      data, nvs,     0x9000,  0x5000,\r
app0,     app,  ota_0,   0x10000, {app},\r
# kriglet, data, undefined, , 1M\r
{last}\r
"""


@pytest.fixture
def configure(esphome, exported):
    """The output for an example with a model for each size in KB, of words that do not pack."""
    folder = exported("tree")
    description = json.loads((folder.parent / COMPONENT / "model.json").read_text())

    def run(platform, sizes, room=None, *, status=2, command=("config",), **changes):
        config = yaml.safe_load((folder / f"{platform}.yaml").read_text())
        inputs, config["kriglet"] = json.dumps(config["kriglet"]["inputs"]), []
        for number, size in enumerate(sizes):
            words = np.random.default_rng(number).integers(2**32, size=size << 8)
            blob = base64.b64encode(Blob.pack(1, words).data).decode()
            path = folder / f"m{number}.json"
            path.write_text(json.dumps(description | {"name": path.stem, "blob": blob}))
            push = bool(room) and {"room": room, "unencrypted": True}
            config["kriglet"] += [{"model": path.name, "push": push, "inputs": json.loads(inputs)}]
        for key, value in changes.items():
            config[key] = config[key] | value if key in config else value
        (folder / "mine.yaml").write_text(yaml.safe_dump(config))
        return esphome(*command, folder / "mine.yaml", status=status)

    return run


def test_an_esp8266_must_hold_all_its_models_and_their_room(configure):
    assert "lower the room" in configure("esp8266", [16], "400K")
    assert "too much to fit in the d1_mini board" in configure("esp8266", [350, 350])
    assert "the esp01 board's 492 KB" in configure("esp8266", [200], esp8266={"board": "esp01"})
    assert "WARNING kriglet leaves at most" in configure("esp8266", [590], status=0, **OTA)


def test_a_small_board_keeps_room_for_an_update_if_it_takes_them(configure):
    small = {"esp8266": {"board": "esp01_1m"}}
    assert "room for an OTA update" in configure("esp8266", [160], "64K", **small, **OTA)
    assert "kriglet leaves" not in configure("esp8266", [160], "64K", status=0, **small)
    assert "kriglet leaves" not in configure("esp8266", [16], "24K", status=0, **small, **OTA)
    larger = {"platformio_options": {"board_build.ldscript": "eagle.flash.4m1m.ld"}}
    configure("esp8266", [160], "64K", status=0, esphome=larger, **small, **OTA)


def test_an_esp32_with_its_own_table_needs_the_partition(configure):
    def output(last, room="32K", app="0x1C0000", **named):
        Path("tree/esphome/own.csv").write_text(TABLE.format(app=app, last=last), newline="")
        return configure("esp32", [64], room, esp32={"partitions": "own.csv"}, **named)

    assert "`kriglet, data, undefined, , 0x12000`" in output("")
    assert "of 72 KB or more" in output("kriglet, data, undefined, , 68K")
    assert "app partition of 512 KB" in output("kriglet, 0x01, 0x06, , 72K", app="512K")
    assert "kriglet leaves" not in output("", room=None, status=0)
    option = {"platformio_options": {"board_build.partitions": "../../../own.csv"}}
    assert "own.csv has no writable" in configure("esp32", [64], "32K", esphome=option)


def test_esphomes_own_table_must_leave_the_app_room(configure):
    assert "app partition of 192 KB" in configure("esp32", [4], "512K", esp32={"flash_size": "2MB"})
    listed = [{"name": "kriglet", "type": "data", "subtype": "undefined", "size": 0x20000}]
    generate = {"command": ("compile", "--only-generate"), "status": 0}
    configure("esp32", [4], "32K", esp32={"partitions": listed}, **generate)
    (table,) = Path("tree/esphome").glob(".esphome/build/*/partitions.csv")
    assert table.read_text().count("kriglet, data, undefined, , 0x20000") == 1


def test_a_room_smaller_than_the_model_is_warned_of_and_never_suggested(configure):
    assert "123 KB, which is more than its `room:`" in configure("esp8266", [122], "16K", status=0)
    assert "`push: {room: 123K}`" in configure("esp8266", [122], "400K")
    assert "or remove `push:`" in configure("esp8266", [300], "301K")


def test_an_esp32s_own_table_ends_within_the_flash(configure):
    table = TABLE.format(app="3M", last="kriglet, data, undefined, , 1M")
    Path("tree/esphome/own.csv").write_text(table, newline="")
    own = {"partitions": "own.csv"}
    assert "end at 0x410000, past the 4 MB" in configure("esp32", [16], esp32=own)
    configure("esp32", [16], esp32=own | {"flash_size": "8MB"}, status=0)

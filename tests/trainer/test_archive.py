"""The container of model files, and atomic writes."""

import io
import json
import zipfile

import numpy as np
import pytest

from kriglet import InputError, load
from kriglet.trainer.core import archive
from kriglet.trainer.core.archive import Record, read_archive, write_archive
from kriglet.trainer.core.files import replacing

DOCUMENT = {"format": "kriglet", "version": 1, "kind": "tree", "values": {}}


def zipped(path, document=DOCUMENT, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("kriglet.json", json.dumps(document))
        for name, content in members.items():
            file.writestr(f"{name}.npy", content)
    return path


def test_nested_records_come_back_whole(tmp_path):
    record = Record({"name": "Zürich"}, {"empty": np.empty((0, 2)), "one": np.float32(3)})
    record.put("part", Record({"n": 2}, {"turned": np.arange(6).reshape(2, 3).T}))
    write_archive(tmp_path / "m", "thing", record)
    kind, back = read_archive(tmp_path / "m")
    assert (kind, back.values, back.arrays["empty"].shape) == ("thing", record.values, (0, 2))
    assert back.part("part").arrays["turned"].tolist() == [[0, 3], [1, 4], [2, 5]]


def test_a_file_cut_or_changed_anywhere_is_refused_or_unharmed(frozen, tmp_path):
    data, path = (frozen / "tree.kriglet").read_bytes(), tmp_path / "m.kriglet"
    summary = load(frozen / "tree.kriglet").summary()
    for at in range(0, len(data), len(data) // 150):
        path.write_bytes(data[:at])
        with pytest.raises(InputError):
            load(path)
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x40]) + data[at + 1 :])
        try:
            assert load(path).summary() == summary
        except InputError as error:
            assert str(path) in str(error)


def test_pickle_and_an_array_that_lies_about_its_size_are_refused(tmp_path):
    pickled, lying = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(lying, header)
    for content in (pickled, lying):
        with pytest.raises(InputError, match="damaged"):
            read_archive(zipped(tmp_path / "m", values=content.getvalue()))


def test_a_newer_version_an_unknown_kind_and_missing_parts_each_get_their_cause(tmp_path):
    for change, cause in [({"version": 99}, "Upgrade"), ({"kind": "x"}, "'x'"), ({}, "damaged")]:
        with pytest.raises(InputError, match=cause):
            load(zipped(tmp_path / "m", DOCUMENT | change))


def test_a_file_that_unpacks_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="past the limits"):
        read_archive(zipped(tmp_path / "m", values=bytes(20_000)))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "m") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("m", "old")]

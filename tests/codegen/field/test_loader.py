"""What the C loader refuses."""

import struct
import zlib

import pytest

from kriglet.codegen.blob import Blob
from kriglet.codegen.field import layout
from kriglet.codegen.program import ERROR_ARGUMENT, Call

MAGIC, VERSION, SIZE, CHECKSUM, ENGINE, LAYOUT = range(-1, -7, -1)


@pytest.fixture
def blob(frozen):
    return Blob.parse((frozen / "export-tree" / "model.blob").read_bytes())


def with_word(data, index, word):
    changed = bytearray(data[:-4])
    struct.pack_into("<I", changed, 4 * index, word & 0xFFFFFFFF)
    return bytes(changed) + struct.pack("<I", zlib.crc32(changed))


def test_a_whole_blob_opens_even_from_a_longer_source(runtime, blob):
    opened = runtime(blob.data + b"\xff" * 64)
    assert (opened.status, opened.library.kg_model_bytes(opened.model)) == (0, len(blob.data))


def test_each_fault_of_the_container_has_its_own_error(runtime, blob):
    assert runtime(with_word(blob.data, 0, 0)).status == MAGIC
    assert runtime(with_word(blob.data, 1, 4 | 1 << 16)).status == VERSION
    assert runtime(with_word(blob.data, 1, 1 | 99 << 16)).status == ENGINE
    assert runtime(blob.data[:-4]).status == runtime(blob.data[:8]).status == SIZE
    assert runtime(blob.data[:99] + b"\x55" + blob.data[100:]).status == CHECKSUM


def test_a_tree_that_loops_or_leaves_the_blob_is_refused(runtime, blob):
    root = 5 + blob.body[1]
    leaf = next(i for i in range(root, 10**6, 2) if blob.body[i - 5] & 31 == layout.TAG_LEAF)
    head = blob.body[leaf - 5]
    faults = {
        "no inputs": (5, 0x100),
        "tree past the end": (6, 10**6),
        "split on a third input": (root, 2),
        "right child is itself": (root + 1, 0),
        "right child is before it": (root + 1, -2),
        "right child is within a leaf": (root + 1, blob.body[root - 4] + 1),
        "too many terms": (leaf, head | 127 << 5),
        "row past the table": (leaf, head | 63 << 16),
    }
    for name, (index, word) in faults.items():
        assert runtime(with_word(blob.data, index, word), callback=True).status == LAYOUT, name


def test_a_model_that_did_not_open_refuses_calls(runtime, blob):
    assert runtime(blob.data[:-4]).run([Call(layout.MEAN, (0, 0))]) == [(ENGINE, ())]


def test_a_wrong_operation_or_count_is_refused(runtime, blob):
    calls = [Call(0, (0, 0)), Call(3, (0, 0)), Call(layout.MEAN, (0,))]
    assert runtime(blob.data).run(calls) == [(ERROR_ARGUMENT, ())] * 3


def test_a_sketch_can_ask_a_pushed_model_for_its_shape(runtime, blob):
    opened = runtime(blob.data)
    library, model = opened.library, opened.model
    assert (library.kg_field_inputs(model), library.kg_field_outputs(model)) == (2, 1)
    assert [library.kg_field_input_decimals(model, i) for i in range(3)] == [10, 9, 0]
    assert [library.kg_field_output_decimals(model, i) for i in range(2)] == [5, 0]

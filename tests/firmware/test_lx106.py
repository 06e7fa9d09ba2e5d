"""What QEMU would forgive and a board would not, checked on the compiled code."""

import re
import subprocess
from dataclasses import replace

import pytest
from pseudo_terminal import emulated_port

from kriglet import firmware
from kriglet.codegen.field import layout
from kriglet.codegen.folder import Export
from kriglet.codegen.layered import layout as layered
from kriglet.hil.device import Device
from kriglet.hil.link import Link
from kriglet.hil.toolchain import LX106, WARNINGS
from kriglet.hil.verification import verify

SOURCES = firmware.FOLDER / "library" / "src"
# One build gives the objects, their assembly and their call graphs.
STRICT = LX106.with_flags(*WARNINGS, "-fstack-usage", "-fcallgraph-info=su", "-save-temps=obj")
# The Arduino core compiles with -Os, and not as freestanding code.
ARDUINO = replace(STRICT, flags=(*(f for f in STRICT.flags if f != "-ffreestanding"), "-Os"))


@pytest.fixture(autouse=True)
def _compiler(need):
    need(LX106.compiler, "qemu-system-xtensa")


def tool(name, *arguments):
    return subprocess.check_output([f"xtensa-lx106-elf-{name}", *arguments], text=True)


def symbols(*arguments):
    return {line.split()[-1] for line in tool("nm", *arguments).splitlines() if " " in line}


def narrow_loads(*objects):
    """From the compiler's own instructions: objdump would also decode literals and padding."""
    return re.findall(r"\t(?:l8ui|l16ui|l16si)\t.*", "".join(p.read_text() for p in objects))


@pytest.mark.parametrize("toolchain", [STRICT, ARDUINO], ids=["O2", "Os"])
def test_the_runtime_calls_no_library_and_keeps_no_mutable_global(toolchain):
    objects = toolchain.runtime_objects()
    assert symbols("--undefined-only", *objects) <= symbols("--defined-only", *objects)
    _, data, bss, *_ = tool("size", "--totals", *objects).splitlines()[-1].split()
    assert (data, bss) == ("0", "0")


@pytest.mark.parametrize("toolchain", [STRICT, ARDUINO], ids=["O2", "Os"])
def test_the_runtime_has_no_narrow_load_at_all(toolchain):
    objects = toolchain.runtime_objects()
    assert narrow_loads(*(path.with_suffix(".s") for path in objects)) == []


def test_the_search_for_narrow_loads_finds_one(tmp_path):
    (tmp_path / "narrow.c").write_text("int f(const unsigned *p) { return *p >> 24; }")
    LX106.run("-S", "narrow.c", folder=tmp_path)
    assert narrow_loads(tmp_path / "narrow.s")


def test_the_linked_node_holds_no_libgcc_routine_and_its_runtime_no_narrow_load(frozen, tmp_path):
    elf = STRICT.build_node(frozen / "export-tree", tmp_path / "node.elf")
    linked = symbols(elf)
    assert not [name for name in linked if re.match(r"__|mem(cpy|set|move|cmp)", name)]
    field = [path for path in STRICT.runtime_objects() if path.stem.startswith("kg_field")]
    functions = symbols("--defined-only", *field) & linked
    bodies = dict(re.findall(r"<([\w.]+)>:\n(.*?)(?:\n\n|\Z)", tool("objdump", "-d", elf), re.S))
    assert "nsau" in bodies["evaluate_direct"]
    for name in functions & set(bodies) | {"kg_word", "kg_open"}:
        assert not re.search(r"\t(l8ui|l16ui|l16si)\t", bodies[name]), name


@pytest.mark.parametrize(("name", "sizes_of"), [("field", layout), ("layered", layered)])
def test_a_regressors_engine_fits_its_stated_code_and_ram(tmp_path, name, sizes_of):
    main = tmp_path / "main.c"
    main.write_text('#include "kg_field.h"\nkg_model model;\n')
    kept = f"-Wl,-e,kg_open,-u,kg_field_predict,-u,kg_{name}_engine,-u,model"
    elf = STRICT.with_flags(kept).link([main, *STRICT.runtime_objects()], [SOURCES], tmp_path / "e")
    sizes = dict(re.findall(r"^(\.\w+) +(\d+)", tool("size", "-A", elf), re.M))
    assert 2000 < int(sizes[".text"]) + int(sizes[".data"]) <= sizes_of.CODE_BYTES
    assert int(sizes[".bss"]) == layout.RAM_BYTES


def test_the_field_engine_fits_its_stated_stack():
    graph = "".join(path.with_suffix(".ci").read_text() for path in STRICT.runtime_objects())
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes \(static\)', graph))
    edges = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def deepest(function):
        callees = {b for a, b in edges if a == function and b != "__indirect_call"}
        return int(frames[function]) + max(map(deepest, callees), default=0)

    (check,) = [name for name in frames if name.endswith("kg_field.c:check")]
    assert 200 < deepest("kg_field_predict") <= layout.STACK_BYTES
    (wide,) = [name for name in frames if name.endswith("kg_layered.c:predict")]
    assert 400 < int(frames["kg_field_predict"]) + deepest(wide) <= layered.STACK_BYTES
    assert deepest("kg_open") + deepest(check) <= layout.STACK_BYTES


def test_portable_c_gives_the_bits_that_the_assembly_does(frozen):
    folder = frozen / "export-tree"
    with emulated_port("qemu", folder, LX106.with_flags("-DKG_PORTABLE")) as port:
        assert verify(Export.open(folder), Device(Link(port), "qemu"), queries=300).passed


def test_each_further_term_of_two_inputs_takes_at_most_25_instructions():
    (path,) = STRICT.runtime_objects()[0].parent.glob("*_evaluate.s")
    lines = [line.split() for line in path.read_text().splitlines()]
    code = [line for line in lines if line and not re.match(r"#|\.[a-z]", line[0])]
    lengths = []
    for end, branch in enumerate(code):
        if branch[0] == "bne" and [f"{branch[-1]}:"] in code[:end]:
            loop = [line[0] for line in code[code.index([f"{branch[-1]}:"]) + 1 : end + 1]]
            if (loop.count("mul16s"), loop.count("mull"), loop.count("nsau")) == (2, 1, 1):
                lengths.append(len(loop))
    assert len(lengths) == 1 and lengths[0] <= 25

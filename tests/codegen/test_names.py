"""No name of a model, input or level clashes with the platform's, and released source compiles."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from kriglet import firmware
from kriglet.codegen.emit import emit_c
from kriglet.codegen.folder import Export
from kriglet.codegen.sketch import sketch_files
from kriglet.hil.toolchain import HOST, LX106, WARNINGS

FAMILIES = ["tree", "counts", "spacetime", "flows", "track", "reckoning"]
INCLUDES = [firmware.FOLDER / "library/src", Path(__file__).parents[1] / "firmware/doubles/arduino"]
COMPILERS = {"c": ["gcc", "-std=c99", "-xc"], "c++": ["g++", "-std=gnu++11", "-xc++"]}


@pytest.fixture
def write(frozen, tmp_path):
    """`write(family, name)` puts a model's C and its class in tmp_path, and returns the C file."""

    def write_model(family, name, **changes):
        program = replace(Export.open(frozen / f"export-{family}").program, **changes)
        files = {path: text.encode() for path, text in emit_c(program, name, "").items()}
        for path, content in (files | sketch_files(program, name, "")).items():
            (tmp_path / Path(path).name).write_bytes(content)
        return tmp_path / f"{name}_model.c"

    return write_model


@pytest.fixture
def compiled(need, tmp_path):
    """`compiled(language, source)` is an object file."""
    need("gcc", "g++")

    def compile_source(language, source, name="main"):
        flags = [*WARNINGS, "-DESP8266", *(f"-I{folder}" for folder in (tmp_path, *INCLUDES))]
        command = [*COMPILERS[language], *flags, "-c", "-", "-o", tmp_path / f"{name}.o"]
        subprocess.run(command, input=source, text=True, check=True)
        return command[-1]

    return compile_source


def run(objects, tmp_path):
    subprocess.run(["g++", *objects, *HOST.runtime_objects(), "-o", tmp_path / "a"], check=True)
    return subprocess.run([tmp_path / "a"]).returncode


def global_symbols(objects):
    listing = subprocess.check_output(["xtensa-lx106-elf-nm", "-g", "--defined-only", *objects])
    return set(re.findall(r"^\w+ \w (\S+)$", listing.decode(), re.M))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_symbol_of_a_model_has_kriglets_prefix(write, need, family):
    need(LX106.compiler)
    symbols = global_symbols(
        LX106.objects([source := write(family, "pm")], [source.parent, *INCLUDES])
    )
    assert {"kg_user_pm_open", "kg_user_pm_blob"} < symbols
    assert all(symbol.startswith("kg_user_pm_") for symbol in symbols)


def test_the_runtime_keeps_to_its_own_prefix(need):
    need(LX106.compiler)
    node = LX106.objects(sorted(firmware.NODE.glob("*.c")), INCLUDES[:1])
    symbols = global_symbols([*LX106.runtime_objects(), *node])
    assert "kg_open" in symbols and all(re.match("kg_(?!user_)", symbol) for symbol in symbols)


def test_a_model_may_be_named_after_any_symbol_of_the_sdk(data, write, compiled, tmp_path):
    taken = set((data / "esp8266_sdk_symbols.txt").read_text().split())
    assert not [name for name in taken if name.lower().startswith("kg_")]
    tried = set()
    for family in FAMILIES:
        header = write(family, "zq").with_suffix(".h").read_text()
        ends = "|".join(set(re.findall(r"\bzq(_\w+)", header)))
        for symbol in sorted(taken - tried):
            if found := re.fullmatch(rf"([A-Za-z]\w*?)({ends})", symbol):
                tried.add(symbol)
                model = write(family, found[1]).read_text()
                compiled("c", f"void {symbol}(void);\n{model}")
    assert {"pm_open", "ping_start", "software_reset"} < tried


@pytest.mark.parametrize(
    ("language", "order"),
    [("c", "model"), ("c", "sdk model"), ("c++", "sdk model"), ("c++", "model sdk")],
)
def test_released_source_links_beside_the_sdks_pm_open(write, compiled, tmp_path, language, order):
    declaration = "int pm_open(void);" if language == "c" else 'extern "C" int pm_open(void);'
    heads = {"model": '#include "pm_model.h"', "sdk": declaration}
    source = "\n".join(heads[part] for part in order.split())
    source += """
        static const kg_source source = {pm_blob, 0, 0, sizeof pm_blob / 4};
        int main(void) {
            int (*const predict)(const kg_model *, const pm_query *, pm_result *) = pm_predict;
            kg_model model;
            pm_query query = {0, 0};
            pm_result result;
            if (pm_open(&model) != KG_OK || predict(&model, &query, &result) < 0) return 1;
            return source.count == PM_BLOB_WORDS && kg_model_id(&model) == PM_MODEL_ID ? SDK : 2;
        }""".replace("SDK", "pm_open()" if language == "c++" else "42")
    sdk = compiled("c", "int pm_open(void) { return 42; }", "sdk")
    model = compiled("c", write("tree", "pm").read_text(), "model")
    assert run([compiled(language, source), model, sdk], tmp_path) == 42


@pytest.mark.parametrize("language", COMPILERS)
def test_a_member_that_is_spelt_as_a_function_keeps_its_name(write, compiled, language):
    write("tree", "update")
    compiled(
        language,
        """struct poller { int update_interval; };
        #include "update_model.h"
        int read_it(struct poller *own) { return own->update_interval; }
        """,
    )


@pytest.mark.parametrize(
    ("family", "name", "platform", "use"),
    [
        ("counts", "tcp", "enum tcp_state { CLOSED };", "tcp_state state;"),
        ("counts", "lc", "#define LC_TIME 5", "kg_value at = LC_TIME(3);"),
        ("spacetime", "max", "#define MAX_INPUT 255", "kg_value one = MAX_INPUT(1);"),
        ("track", "wdt", "#define wdt_reset() feed()", "void f(wdt_state *s) { wdt_reset(s); }"),
        ("tree", "kriglet", "", "kriglet_query query;"),
        *[("tree", name, "#include <time.h>", "") for name in ("time", "system", "INPUT", "int")],
    ],
)
def test_a_model_may_share_a_name_with_a_type_or_macro(
    write, compiled, family, name, platform, use
):
    write(family, name)
    compiled("c++", f'{platform}\n#include "{name}_node.h"\n{name}_node node;\n{use}\n')


def test_inputs_and_levels_may_be_named_as_macros_and_keywords(write, compiled):
    macros = """
        #pragma GCC diagnostic ignored "-Wshadow"
        #include <errno.h>
        #include <math.h>
        #include <stdio.h>
        #include <sys/stat.h>
        #define min(a, b) ((a) < (b) ? (a) : (b))
        #define F(text) (text)
        #define B0 0
        #define PI 3.14
        #define server_h
        """
    names = "min INPUT HIGH A0 B0 PI errno F bit word sq class stdin st_mtime kg NULL time server_h"
    names = [*names.split(), "inputs", "output"]
    for at in range(0, len(names), 4):
        levels = {1: tuple(names), 3: ("LOW", "unknown")}
        write("categories", "pm", inputs=tuple(names[at : at + 4]), levels=levels)
        use = "pm_node node;\nint level = PM_BLOB_WORDS;\n#ifndef server_h\n#error lost\n#endif\n"
        compiled("c++", f'{macros}\n#include "pm_node.h"\n{use}')


def test_levels_have_both_names_and_the_example_prints_the_users_text(
    frozen, write, compiled, tmp_path
):
    ((axis, labels), *others) = Export.open(frozen / "export-categories").program.levels.items()
    levels = {axis: ("A+", "A-", *labels[2:]), **dict(others)}
    model = write("categories", "m", levels=levels, outputs=('Débit µg/m³ "%s\\',))
    header = (tmp_path / "m_model.h").read_text()
    assert "M_OUTPUT_DEBIT_G_M3_S(" in header
    for end in (r"_A 1", r"_A_2 2", r"_is_A_plus_\w{8} 1", r"_is_A_minus_\w{8} 2"):
        assert re.search(rf"#define M_LEVEL_\w+{end} ", header)
    example = compiled("c", (tmp_path / "example.c").read_text())
    assert run([example, compiled("c", model.read_text(), "model")], tmp_path) == 0
    assert subprocess.check_output([tmp_path / "a"]).decode().startswith('Débit µg/m³ "%s\\: ')

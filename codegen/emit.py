"""A program as C, from the Jinja2 templates. The same program always gives the same text."""

import struct
from functools import cache
from pathlib import Path

import jinja2

from kriglet.codegen.names import comment_text
from kriglet.codegen.program import Program

# Where things are in an exported folder.
RUNTIME_FOLDER, MODEL_FOLDER, BUILTIN_FILE = "lib/kriglet", "lib/model", "src/kg_builtin.c"


@cache
def templates() -> jinja2.Environment:
    """The templates. A user's text goes through the `comment` filter, or not in at all."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = comment_text
    return environment


def emit_c(program: Program, name: str, kind: str) -> dict[str, str]:
    """The model's header, its source, an example, and the node's link to it, by path."""
    source = f"{MODEL_FOLDER}/{name}_model.c"
    runtime = f"{RUNTIME_FOLDER}/src"
    values = {
        **program.template_values(),
        "name": name,
        "NAME": name.upper(),
        "kind": kind,
        "bound": program.bound,
        "blob_version": program.blob.version,
        "model_id": program.blob.label,
        "words": [f"0x{word:08x}" for (word,) in struct.iter_unpack("<I", program.blob.data)],
        # A "/*" would open a comment within the one that this is printed in.
        "example_command": f"cc -I {runtime} -I {MODEL_FOLDER} example.c {source} "
        f"{runtime}/kg_*.c -o example && ./example",
    }
    paths = {
        f"{MODEL_FOLDER}/{name}_model.h": f"{program.template}/model.h.j2",
        source: f"{program.template}/model.c.j2",
        "example.c": f"{program.template}/example.c.j2",
        BUILTIN_FILE: "builtin.c.j2",
    }
    return {path: templates().get_template(t).render(values) for path, t in paths.items()}

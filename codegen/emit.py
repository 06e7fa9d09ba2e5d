"""Write the C source of an exported model (a `Program`) from Jinja2 templates, reproducibly."""

import re
import struct
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.names import comment_text, string_text, without_comments
from kriglet.codegen.program import Program
from kriglet.codegen.symbols import own_names
from kriglet.trainer.core.errors import CheckError

# Where things are in an exported folder.
RUNTIME_FOLDER, MODEL_FOLDER, BUILTIN_FILE = "lib/kriglet", "lib/model", "src/kg_builtin.c"

TEMPLATES = Path(__file__).parent / "templates"
_LAYOUT: Any = dict.fromkeys(("trim_blocks", "lstrip_blocks", "keep_trailing_newline"), True)


class _InertEnvironment(jinja2.Environment):
    """Sanitises every value that a template reads, so that no text can act as C."""

    def getattr(self, obj: Any, attribute: str) -> Any:
        return _inert(super().getattr(obj, attribute))

    def getitem(self, obj: Any, argument: Any) -> Any:
        return _inert(super().getitem(obj, argument))


def _inert(value: Any) -> Any:
    """The value with each character that could be C syntax replaced by an underscore."""
    if isinstance(value, str):
        return re.sub(r"[^A-Za-z0-9_.+-]", "_", value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "SU":
        return _inert(value.astype(str).tolist())
    if isinstance(value, dict):
        return {_inert(key): _inert(item) for key, item in value.items()}
    return list(map(_inert, value)) if type(value) in (list, tuple) else value


@cache
def templates(folder: Path = TEMPLATES, inert: bool = False) -> jinja2.Environment:
    """The Jinja2 environment. Templates must filter a user's text, as by `comment`, or omit it."""
    kind = _InertEnvironment if inert else jinja2.Environment
    loader = jinja2.FileSystemLoader([folder, TEMPLATES])
    environment = kind(loader=loader, undefined=jinja2.StrictUndefined, **_LAYOUT)
    environment.filters |= {"comment": comment_text, "string": string_text, "own_names": own_names}
    return environment


def emit_c(program: Program, name: str, kind: str) -> dict[str, str]:
    """The model's header and source, an example, and the file that builds it in, by path."""
    runtime, source = f"{RUNTIME_FOLDER}/src", f"{MODEL_FOLDER}/{name}_model.c"
    values = values_of(program, name, kind) | {
        "words": _words(program.blob),
        # A "/*" would open a comment within the one that this is printed in.
        "example_command": f"cc -I {runtime} -I {MODEL_FOLDER} example.c {source} "
        f"{runtime}/kg_*.c -o example && ./example",
    }
    paths = _model_templates(program, name) | {"example.c": f"{program.template}/example.c.j2"}
    return {path: render(template, values) for path, template in paths.items()}


def emit_again(program: Program, name: str, kind: str, origin: Path = TEMPLATES) -> dict[str, str]:
    """`emit_c` without the example, for a program from a folder that anyone may have written.

    Its text is sanitised first, which changes only comments. `origin` holds the templates.
    """
    values = _inert(values_of(program, name, kind)) | {"words": _words(program.blob)}
    load = templates(origin, inert=True).get_template
    return {path: load(t).render(values) for path, t in _model_templates(program, name).items()}


def render(template: str, values: dict[str, Any], origin: Path | None = None) -> str:
    """One template. With `origin`, it is that folder's, and the values are sanitised."""
    if origin is None:
        return templates().get_template(template).render(values)
    return templates(origin, inert=True).get_template(template).render(_inert(values))


def emit_adapter(program: Program, name: str, header: str, origin: Path = TEMPLATES) -> str:
    """C by which `verify` calls the functions that `header` declares, such as NAME_predict."""
    declarations = without_comments(header)

    def call(function: str, /, **arguments: str) -> str:
        """A C call of NAME_function, with the arguments in the order of its declaration."""
        symbol = f"{name}_{function}"
        declared = re.search(rf"\b{symbol}\s*\(([^()]*)\)", declarations)
        order = re.findall(r"(\w+)\s*(?:\[\w*\]\s*)?(?:,|$)", declared[1]) if declared else []
        if sorted(order) != sorted(arguments):
            raise CheckError(f"{name}_model.h does not declare {symbol}({', '.join(arguments)}).")
        return f"{symbol}({', '.join(arguments[parameter] for parameter in order)})"

    values = values_of(program, name, "") | {"call": call}
    return render(f"{program.template}/adapter.c.j2", values, origin)


def emit_blob(blob: Blob) -> str:
    """A BUILTIN_FILE that holds the blob itself."""
    return render("blob.c.j2", {"words": _words(blob)})


def header_path(name: str) -> str:
    return f"{MODEL_FOLDER}/{name}_model.h"


def _model_templates(program: Program, name: str) -> dict[str, str]:
    return {
        header_path(name): f"{program.template}/model.h.j2",
        f"{MODEL_FOLDER}/{name}_model.c": f"{program.template}/model.c.j2",
        BUILTIN_FILE: "builtin.c.j2",
    }


def values_of(program: Program, name: str, kind: str) -> dict[str, Any]:
    """What every template of a model may use."""
    return {
        **program.template_values(),
        "name": name,
        "NAME": name.upper(),
        "kind": kind,
        "bound": program.bound,
        "blob_version": program.blob.version,
        "model_id": program.blob.label,
    }


def _words(blob: Blob) -> list[str]:
    return [f"0x{word:08x}" for (word,) in struct.iter_unpack("<I", blob.data)]

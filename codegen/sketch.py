"""The class that an Arduino sketch declares for a model."""

from pathlib import Path
from typing import Any

from kriglet.codegen.emit import render_inert, templates
from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.program import Program
from kriglet.codegen.signature import interface_of
from kriglet.codegen.spacetime.program import SpaceTimeProgram

CLASS_FOLDER = "lib/node"
_TEMPLATE = "sketch/node.h.j2"


def sketch_files(program: Program, name: str, kind: str) -> dict[str, bytes]:
    """Its header, by its path in an exported folder."""
    text = templates().get_template(_TEMPLATE).render(_values(program, name, kind))
    return {f"{CLASS_FOLDER}/{name}_node.h": text.encode()}


def sketch_again(program: Program, name: str, kind: str, origin: Path) -> dict[str, bytes]:
    """The same for a program out of a folder that anyone may have written; see `emit_again`."""
    text = render_inert(_TEMPLATE, _values(program, name, kind), origin)
    return {f"{CLASS_FOLDER}/{name}_node.h": text.encode()}


def _values(program: Program, name: str, kind: str) -> dict[str, Any]:
    values = {
        **program.template_values(),
        "name": name,
        "NAME": name.upper(),
        "kind": kind,
        "template": program.template,
        "signatures": interface_of(program).signatures,
    }
    if isinstance(program, NetworkProgram):
        values["constants"] = forecaster_constants(program)
    return values


def forecaster_constants(program: NetworkProgram) -> list[float]:
    """What kg::Counts or kg::SpaceTime takes after the model. C has no literal for infinity."""
    if isinstance(program, SpaceTimeProgram):
        return [min(max(end, -1e300), 1e300) for end in program.range]
    return [float(program.reader.exposure.typical or 1)]

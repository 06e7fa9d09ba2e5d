"""Write the C++ header of the class through which an Arduino sketch uses an exported model."""

from pathlib import Path

from kriglet.codegen.emit import render, values_of
from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.program import Program
from kriglet.codegen.signature import interface_of
from kriglet.codegen.spacetime.program import SpaceTimeProgram

CLASS_FOLDER = "lib/node"


def sketch_files(
    program: Program, name: str, kind: str, origin: Path | None = None
) -> dict[str, bytes]:
    """The header, by its path in an exported folder. `origin` is as in `emit.render`."""
    values = values_of(program, name, kind)
    values |= {"template": program.template, "signatures": interface_of(program).signatures}
    if isinstance(program, NetworkProgram):
        values["constants"] = forecaster_constants(program)
    return {f"{CLASS_FOLDER}/{name}_node.h": render("sketch/node.h.j2", values, origin).encode()}


def forecaster_constants(program: NetworkProgram) -> list[float]:
    """The constructor's constants: kg::SpaceTime's range, or kg::Counts' typical exposure."""
    if isinstance(program, SpaceTimeProgram):
        return [min(max(end, -1e300), 1e300) for end in program.range]  # C has no infinite literal.
    return [float(program.reader.exposure.typical or 1)]

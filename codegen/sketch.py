"""The class that an Arduino sketch declares for a model."""

from kriglet.codegen.emit import templates
from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.program import Program
from kriglet.codegen.signature import interface_of
from kriglet.codegen.spacetime.program import SpaceTimeProgram


def sketch_files(program: Program, name: str, kind: str) -> dict[str, bytes]:
    """Its header, by its path in an exported folder."""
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
    text = templates().get_template("sketch/node.h.j2").render(values)
    return {f"lib/node/{name}_node.h": text.encode()}


def forecaster_constants(program: NetworkProgram) -> list[float]:
    """What kg::Counts or kg::SpaceTime takes after the model. C has no literal for infinity."""
    if isinstance(program, SpaceTimeProgram):
        return [min(max(end, -1e300), 1e300) for end in program.range]
    return [float(program.reader.exposure.typical or 1)]

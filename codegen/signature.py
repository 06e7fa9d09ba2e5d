"""A CRC of a model's names and units, by which a device refuses a model that does not suit it.

A model's binary form (its blob) holds no names. So the firmware keeps this number, and the computer
states a new model's when it sends ("pushes") one. docs/internals/protocol.md says what goes into
it; changing that makes nodes in the field refuse every push.
"""

import json
import zlib
from typing import Any, NamedTuple

from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.program import Program
from kriglet.trainer.tables.cells.names import listed


class Interface(NamedTuple):
    """signatures: those of the firmware that the model suits. A network has one for firmware that
        uses only its first sensor, one for the first two, and so on. Other models have one.
    text: the inputs and outputs in words, for a message.
    """

    signatures: list[int]
    text: str


def interface_of(program: Program) -> Interface:
    """A program's signatures. They leave out what a node reads from the blob, such as decimals."""
    if program.template == "field":
        return _of_regressor(program.template_values())
    if isinstance(program, NetworkProgram):
        return _of_network(program)
    # For other models, hash the names and sizes that the C header compiles into a user's sketch.
    values = program.template_values()
    columns = [*values.get("axes", ()), *values.get("sensors", ())]
    scales = [[column.get(key) for key in ("name", "columns", "decimals")] for column in columns]
    sizes = [values.get(key) for key in ("patterns", "decimals", "frame", "samples")]
    return Interface([_signature(program.template, scales, sizes)], "the units in its header")


def levels_of(column: dict[str, Any]) -> list[str]:
    """The labels of an input's levels 1, 2, and so on; none if it is a number."""
    return [level["label"] for level in column.get("levels", ())]


def _of_regressor(values: dict[str, Any]) -> Interface:
    inputs = [(column["name"], levels_of(column)) for column in values["inputs"]]
    outputs = [column["name"] for column in values["outputs"]]
    shown = [listed([name]) + f" ({listed(levels)})" * bool(levels) for name, levels in inputs]
    text = f"{', '.join(shown)} for {listed(outputs)}"
    return Interface([_signature("field", inputs, outputs)], text)


def _of_network(program: NetworkProgram) -> Interface:
    clock, served = program.reader.clock, len(program.served)
    grid = [f"{length:.9g}" for length in (clock.step, clock.origin % clock.step)]
    zone = clock.zone or ("as written" if clock.offset is None else "offsets")
    shared = (program.template, grid, clock.is_date, zone, bool(program.reader.exposure.typical))
    inputs = [program.inputs] if program.inputs else []
    signatures = [
        _signature(*shared, program.labels[:used], min(used, served), *inputs)
        for used in range(1, len(program.labels) + 1)
    ]
    where = f" in {clock.zone}" if clock.zone else ""
    where += f", given {listed(program.inputs)}" if program.inputs else ""
    return Interface(signatures, f"{listed(program.labels)} every {clock.step_text()}{where}")


def _signature(*parts: object) -> int:
    """The CRC-32 of their JSON; never 0, which stands for firmware that takes any model."""
    return zlib.crc32(json.dumps(parts, default=int).encode()) or 1

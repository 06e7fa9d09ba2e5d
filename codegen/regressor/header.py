"""Describe a regressor's inputs and outputs to the templates of its C header, sketch and YAML."""

from typing import TYPE_CHECKING, Any

from kriglet.codegen.field.grid import ticks_as_text
from kriglet.codegen.names import level_constant, level_macros, member_names

if TYPE_CHECKING:
    from kriglet.codegen.regressor.program import FieldProgram


def template_columns(program: "FieldProgram") -> dict[str, list[dict[str, Any]]]:
    """Each column's C name and decimals; and each input's range, example and levels, as text."""
    grid, site, names = program.field.grid, program.sites[0], [*program.inputs, *program.outputs]
    decimals = [*grid.decimals.tolist(), *program.scale.decimals.tolist()]
    columns: list[dict[str, Any]] = [
        {"name": name, "member": member, "decimals": places}
        for name, member, places in zip(names, member_names(names), decimals, strict=True)
    ]
    inputs, reaches = columns[: len(program.inputs)], program.reaches
    macros = level_macros({inputs[i]["member"]: labels for i, labels in program.levels.items()})
    points = {"low": grid.origin, "high": grid.origin + grid.span, "example": site}
    for axis, column in enumerate(inputs):
        column |= {key: ticks_as_text(at[axis], grid.decimals[axis]) for key, at in points.items()}
        column |= {"levels": [], "periodic": bool(grid.period[axis]), "reach": reaches.get(axis)}
        if column["member"] in macros:
            labels, (unknown, *known) = program.levels[axis], macros[column["member"]]
            constants = [level_constant(column["member"], label) for label in labels]
            column["levels"] = [
                {"label": label, "macro": macro, "constant": constant}
                for label, macro, constant in zip(labels, known, constants, strict=True)
            ]
            column |= {"unknown": unknown, "example": [unknown, *constants][site[axis]]}
    return {"inputs": inputs, "outputs": columns[len(inputs) :]}

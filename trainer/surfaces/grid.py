"""Regular grids over the area that a model was trained on, for maps."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Model
from kriglet.trainer.surfaces.surface import Surface, position_among
from kriglet.trainer.tables import ReadOptions, Table, read_table
from kriglet.trainer.tables.cells.names import casefolded, listed, with_role
from kriglet.trainer.tables.maps.geotiff import Raster

MAX_GRID_POINTS = 16_000_000  # 4,000 × 4,000, or 128 MB for each column


def grid_axes(surface: Surface, size: int | str) -> list[FloatArray]:
    """The grid's values along each input.

    `size` is a count for each input, as in "300x200", or one count for the longest side. A map's
    cells are then square on the ground, as are those of two inputs whose ranges are within a factor
    of 10. Other inputs are taken to have unlike units, and all get that count.
    """
    text = str(size).strip().lower()
    low, high = surface.points.min(axis=0), surface.points.max(axis=0)
    given = text.split("x") if re.fullmatch(r"[1-9]\d{0,8}(x[1-9]\d{0,8})*", text) else []
    if len(given) not in (1, len(low)):
        raise InputError(
            f'"{size}" is not a grid size for {len(low)} inputs. Give one count such as 200, or '
            f"one for each input, such as {'x'.join(['50'] * len(low))}. "
            "A table goes before --grid."
        )
    counts = np.broadcast_to(np.array(given, int), len(low)).astype(float)
    if len(given) == 1 and len(low) == 2 and (high > low).all():
        sides = (high - low) * (surface.metric if surface.position else 1)
        if surface.position or sides.min() > sides.max() / 10:
            counts = np.maximum(np.round(counts * sides / sides.max()), min(counts[0], 2))
    shape = [int(count) for count in np.where(high > low, counts, 1)]
    if math.prod(shape) > MAX_GRID_POINTS:
        raise InputError(
            f"a grid of {' × '.join(map(str, shape))} is past the limit of {MAX_GRID_POINTS:,} "
            "points. Pass a smaller --grid."
        )
    return [np.linspace(*axis) for axis in zip(low, high, shape, strict=True)]


def _free_and_held(model: Model, where: Iterable[str]) -> tuple[Surface, dict[str, str]]:
    """The surface over the inputs that the grid spans; and each other input's value, as text."""
    if not hasattr(model, "surface"):
        raise InputError(
            f"--grid is not for a {model.kind} model. Name a table of queries instead."
        )
    surface: Surface = model.surface()
    held = dict.fromkeys((surface.inputs[axis] for axis in surface.levels), "")
    for condition in where:
        name, sign, value = map(str.strip, condition.partition("="))
        named = [known for known in surface.inputs if known == name]
        named += [known for known in surface.inputs if casefolded(known) == casefolded(name)]
        if not (sign and named) or held.get(named[0]):
            raise InputError(
                f"with --grid, --where holds an input at one value, as in z=-10 or class=A, and "
                f'"{condition}" does not. The model\'s inputs: {listed(surface.inputs)}.'
            )
        held[named[0]] = value.removeprefix("=")
    if not (free := [axis for axis, name in enumerate(surface.inputs) if name not in held]):
        raise InputError("--grid needs a numeric input to vary. Name a table of queries instead.")
    inputs, position = tuple(surface.inputs[axis] for axis in free), surface.position
    position = position_among(position, free) if set(position or ()) <= set(free) else None
    points, metric = surface.points[:, free], surface.metric[free]
    return replace(surface, inputs=inputs, points=points, metric=metric, position=position), held


def grid_table(model: Model, size: int | str, options: ReadOptions) -> Table:
    """The grid's points as a table with the model's input columns. A condition such as "z=-10" or
    "class=A" holds an input at that value. A category is otherwise blank."""
    surface, held = _free_and_held(model, options.where)
    axes = grid_axes(surface, size)
    if surface.position:
        east = surface.position[1]
        axes[east] = np.where(axes[east] > 180, axes[east] - 360, axes[east])
    meshes = [mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")]
    columns = dict(zip(surface.inputs, meshes, strict=True))
    columns |= {name: np.full(len(meshes[0]), value) for name, value in held.items()}
    typed = ReadOptions(
        crs=options.crs,
        decimal=".",
        date_order=options.date_order,
        time_zone=options.time_zone,
        not_missing=list(filter(None, held.values())),
    )
    return read_table(columns, typed)


def runs_east(inputs: Sequence[str], axis: int) -> bool:
    """Whether that input is named as an x coordinate or a longitude."""
    return inputs[axis] in with_role(inputs, "x") + with_role(inputs, "longitude")


def grid_raster(
    model: Model, size: int | str, crs: str | None, where: Iterable[str] = ()
) -> Raster:
    """Where the rows of `grid_table` lie on a map. `crs` is that of inputs such as x and y."""
    surface, _ = _free_and_held(model, where)
    axes = grid_axes(surface, size)
    if len(axes) != 2 or min(map(len, axes)) < 2:
        shape = " × ".join(str(len(axis)) for axis in axes)
        raise InputError(
            f"a GeoTIFF needs a grid over two inputs, and this one is {shape} over "
            f"{listed(surface.inputs)}. Hold the others with --where, or write .csv or .parquet."
        )

    east = surface.position[1] if surface.position else int(runs_east(surface.inputs, 1))
    in_degrees = (
        surface.inputs[east] in with_role(surface.inputs, "longitude")
        and surface.inputs[1 - east] in with_role(surface.inputs, "latitude")
        and np.abs(surface.points).max() <= 360
    )
    crs = "EPSG:4326" if surface.position or in_degrees else crs
    return Raster(axes[east], axes[1 - east], east == 0, crs)

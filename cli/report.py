"""A model's report: its figures, and one HTML file of them that works offline."""

import base64
import logging
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from kriglet.cli.console import format_value, lines_and_tables
from kriglet.cli.figures import Panel, model_panels
from kriglet.cli.figures.pictures import Painter, Pending
from kriglet.codegen.export import export
from kriglet.codegen.folder import TRAINED, Export
from kriglet.codegen.loss import WARNING_LOSS
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.hil.verification import Verification, verify
from kriglet.trainer.core.errors import DeviceError, InputError
from kriglet.trainer.core.files import PathLike, write_file
from kriglet.trainer.core.model import Model, check_own, load_read_only
from kriglet.trainer.core.text import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

Source = Model | Export | PathLike
_QUERIES = 3000  # under a third of `verify`'s default, for speed


class Findings(NamedTuple):
    """What a report shows: the model, and any export and verification."""

    model: Model
    exported: Export | None = None
    result: Verification | None = None
    obstacle: str | None = None  # why the model was not tried on a device


def figures(source: Source, *, device: str | None = None) -> dict[str, "Figure"]:
    """Draw a model's figures.

    Parameters
    ----------
    source : model, path, or the result of `kriglet.export`
        An exported folder adds the figure "device" and, for a map, "budget".
    device : str, optional
        What such a folder is verified on, as for `connect`.

    Returns
    -------
    dict of matplotlib.figure.Figure
        By name.

    Examples
    --------
    >>> model = kriglet.GaussianProcess(noise_std=0.1).fit([[0], [1], [2], [3]], [1, 2.1, 2.9, 4])
    >>> kriglet.figures(model)["mean"].savefig("mean.png")
    """
    from kriglet.cli.figures.style import styled

    model, exported = _opened(source)
    result = verify(exported, device, queries=_QUERIES) if exported else None
    with styled():
        panels = [*model_panels(model), *_node_panels(_budget(model, exported), result)]
    return {panel.name: panel.figure for panel in panels}


def report(
    source: Source,
    path: PathLike,
    *,
    device: str | None = None,
    node: bool = True,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Write one HTML page of a model's figures and summary, and its verification on a device.

    Parameters
    ----------
    source : model, path, or the result of `kriglet.export`
        A model is exported with the defaults.
    path : path
        The file to write.
    device, trust_code
        As for `verify`.
    node : bool
        False leaves out the export and the device.

    Returns
    -------
    dict
        What `kriglet report --json` prints.

    Examples
    --------
    >>> model = kriglet.GaussianProcess(noise_std=0.1).fit([[0], [1], [2], [3]], [1, 2.1, 2.9, 4])
    >>> "mean" in kriglet.report(model, "report.html", node=False)["figures"]
    True
    """
    with Painter() as painter, tempfile.TemporaryDirectory(prefix="kriglet-") as scratch:
        model, exported = _opened(source)
        pictures, found = painter.of_model(model), Findings(model)
        if node:
            found = _on_node(model, exported, Path(scratch), device, trust_code)
        origin = source.path if isinstance(source, Export) else source
        title = "" if isinstance(origin, Model) else Path(origin).name
        return write_report(found, painter, pictures, path, title)


def _opened(source: Source) -> tuple[Model, Export | None]:
    if isinstance(source, Model):
        return source, None
    if not isinstance(source, Export):
        check_own(source)
    if isinstance(source, Export) or Path(source).is_dir():
        exported = Export.open(source)
        return load_read_only(exported.path / TRAINED), exported
    return load_read_only(source), None


def _on_node(
    model: Model, exported: Export | None, scratch: Path, device: str | None, trust_code: bool
) -> Findings:
    """Export and verify. Unless a device was named, a failure to do so is only a warning."""
    try:
        exported = exported or export(model, scratch)
        result = verify(exported, device, queries=_QUERIES, trust_code=trust_code)
        return Findings(model, exported, result)
    except (DeviceError, InputError) as error:
        if device:
            raise
        logger.warning("The report has no device results: %s", error)
        return Findings(model, exported, None, str(error))


def _budget(model: Model, exported: Export | None) -> tuple[Any, ...]:
    """A regressor's export summary and its curve of (KB, error), for `budget_panel`; else ()."""
    if exported and isinstance(exported.program, FieldProgram) and hasattr(model, "surface"):
        return exported.summary, exported.program.budget_curve(model.surface())
    return ()


def _node_panels(budget: tuple[Any, ...], result: Verification | None) -> Iterator[Panel]:
    from kriglet.cli.figures.node import budget_panel, device_panel

    if budget:
        yield budget_panel(*budget)
    if result:
        yield device_panel(result)


def write_report(
    found: Findings, painter: Painter, of_model: Pending, path: PathLike, title: str
) -> dict[str, Any]:
    """Write the page, and return what it holds. `of_model` waits for the model's pictures."""
    model, exported, result, _ = found
    of_node = painter.draw(_node_panels, _budget(model, exported), result)
    facts = {"Model": model.summary()}
    if exported:
        facts["On the node"] = exported.summary
    if result:
        facts["Verification"] = {k: v for k, v in result.summary.items() if k != "version"}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        trim_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["value"] = format_value
    panels = [*of_model(), *of_node()]
    page = environment.get_template("report.html.j2").render(
        title=title or model.kind,
        kind=model.kind,
        version=version("kriglet"),
        verdict=_verdict(found),
        panels=panels,
        facts={heading: lines_and_tables(values) for heading, values in facts.items()},
    )
    write_file(path, page)
    return {
        "report": str(path),
        "figures": [panel.name for panel in panels],
        "device": result and result.summary["device"],
        "passed": result and result.passed,
        "failures": result.summary["failures"] if result else [],
    }


def _verdict(found: Findings) -> dict[str, str] | None:  # the page's banner: its CSS class and text
    if found.result is None:
        text = f"Not tried on a device: {found.obstacle}"
        return {"tone": "", "text": text} if found.obstacle else None
    summary = found.result.summary
    where = f"the {summary['device']} device"
    if summary["port"] in ("host", "qemu"):
        where += " (not a board)"
    if found.result.passed:
        loss = summary["loss"]
        against = "It was not compared with the trained model."
        if loss is not None:
            against = f"Its loss against the trained model is {percent(loss)}."
        text = (
            f"Verified on {where}: all {summary['queries']:,} answers have the bits of the integer "
            f"reference. {against}"
        )
        return {"tone": "pass" if loss is not None and loss <= WARNING_LOSS else "", "text": text}
    return {"tone": "fail", "text": f"Verification failed on {where}: {summary['failures'][0]}"}

"""A model's report: its figures, and one HTML file of them that works offline."""

import base64
import io
import logging
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from kriglet.cli.console import format_value, laid_out
from kriglet.cli.figures import Panel, model_panels
from kriglet.cli.figures.node import budget_panel, device_panel
from kriglet.cli.figures.style import styled
from kriglet.codegen.export import export
from kriglet.codegen.folder import TRAINED, Export
from kriglet.codegen.loss import WARNING_LOSS
from kriglet.hil.verification import Verification, verify
from kriglet.trainer.core.errors import DeviceError, InputError
from kriglet.trainer.core.files import PathLike, write_file
from kriglet.trainer.core.model import Model, load_bare
from kriglet.trainer.core.text import percent

logger = logging.getLogger(__name__)

Source = Model | Export | PathLike
_QUERIES = 3000


class _Findings(NamedTuple):
    model: Model
    exported: Export | None = None
    result: Verification | None = None
    obstacle: str | None = None  # why the model was not tried on a device


def figures(source: Source, *, device: str | None = None) -> dict[str, Figure]:
    """A model's figures by name, as matplotlib objects.

    An exported folder adds "device", verified on `device`, and for a map "budget".
    """
    model, exported = _opened(source)
    result = verify(exported, device, queries=_QUERIES) if exported else None
    found = _Findings(model, exported, result)
    return {panel.name: panel.figure for panel in _panels(found)}


def report(
    source: Source,
    path: PathLike,
    *,
    device: str | None = None,
    node: bool = True,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Write the report of a model or an exported folder, and return what it holds.

    A model is exported with the defaults and verified on `device`, unless `node` is False.
    `trust_code` is as for `verify`.
    """
    model, exported = _opened(source)
    with tempfile.TemporaryDirectory(prefix="kriglet-") as scratch:
        found = _Findings(model)
        if node:
            found = _on_node(model, exported, Path(scratch), device, trust_code)
    if isinstance(source, Model):
        return _write(found, path, model.kind)
    return _write(found, path, Path(source.path if isinstance(source, Export) else source).name)


def report_folder(exported: Export, result: Verification | str, path: PathLike, title: str) -> None:
    """The report of a folder, with its verification or the reason why there is none."""
    model = load_bare(exported.path / TRAINED)
    if isinstance(result, str):
        _write(_Findings(model, exported, obstacle=result), path, title)
    else:
        _write(_Findings(model, exported, result), path, title)


def _opened(source: Source) -> tuple[Model, Export | None]:
    if isinstance(source, Model):
        return source, None
    if isinstance(source, Export) or Path(source).is_dir():
        exported = Export.open(source)
        return load_bare(exported.path / TRAINED), exported
    return load_bare(source), None


def _on_node(
    model: Model, exported: Export | None, scratch: Path, device: str | None, trust_code: bool
) -> _Findings:
    """Unless a device was asked for, the report does without what cannot be had."""
    try:
        exported = exported or export(model, scratch)
        result = verify(exported, device, queries=_QUERIES, trust_code=trust_code)
        return _Findings(model, exported, result)
    except (DeviceError, InputError) as error:
        if device:
            raise
        logger.warning("The report has no device results: %s", error)
        return _Findings(model, exported, None, str(error))


def _panels(found: _Findings) -> list[Panel]:
    model, exported, result, _ = found
    panels = model_panels(model)
    with styled():
        if exported and "reduction" in exported.summary and hasattr(model, "surface"):
            panels.append(budget_panel(model.surface(), exported))
        if result:
            panels.append(device_panel(result))
    return panels


def _write(found: _Findings, path: PathLike, title: str) -> dict[str, Any]:
    model, exported, result, _ = found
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
    environment.filters.update(png=_png, value=format_value)
    panels = _panels(found)
    page = environment.get_template("report.html.j2").render(
        title=title or model.kind,
        kind=model.kind,
        version=version("kriglet"),
        verdict=_verdict(found),
        panels=panels,
        facts={heading: laid_out(values) for heading, values in facts.items()},
    )
    write_file(path, page)
    return {
        "report": str(path),
        "figures": [panel.name for panel in panels],
        "device": result and result.summary["device"],
        "passed": result and result.passed,
        "failures": result.summary["failures"] if result else [],
    }


def _verdict(found: _Findings) -> dict[str, str] | None:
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


def _png(figure: Figure) -> str:
    image = io.BytesIO()
    with styled(), warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()

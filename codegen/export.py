"""`export`: turn a trained model into a folder of C that can be built, flashed and verified."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kriglet.codegen.boards import DEFAULT_BOARD, find_board
from kriglet.codegen.emit import emit_c
from kriglet.codegen.esphome import esphome_files
from kriglet.codegen.fleet import FLEET_FILE, Nodes, lower_fleet, write_fleet_file
from kriglet.codegen.folder import Export, model_files, node_folder, with_manifest, write_folder
from kriglet.codegen.names import model_name
from kriglet.codegen.program import Program, Target, lower
from kriglet.codegen.project import project_files
from kriglet.codegen.sketch import sketch_files
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.core.model import Model, check_own, load_read_only
from kriglet.trainer.tables import Source

logger = logging.getLogger(__name__)

_VECTORS = 64  # test vectors from each check, in vectors.csv
_TRIAL_QUERIES = 1000  # the fewest that `verify` measures the loss on


def export(
    model: Model | PathLike,
    folder: PathLike,
    *,
    flash: int | str | None = None,
    name: str | None = None,
    board: str = DEFAULT_BOARD,
    serve: Sequence[str] = (),
    nodes: int | Source | None = None,
) -> Export:
    """Reduce and quantize a model, and write its blob, C and PlatformIO project to a folder.

    Parameters
    ----------
    model : fitted model or path
        A kriglet model, or its file. For another library's model, call `convert` first.
    folder : path
        Where to write. An earlier export is replaced; a file that you edited is kept as a .bak.
    flash : int or str, optional
        The most bytes that the blob may take, such as 32768 or "32K". By default, what it takes to
        lose next to nothing, up to what `board` holds.
    name : str, optional
        The prefix of the C symbols. By default, the model file's name, or "model".
    board : {"nodemcuv2", "d1_mini", "esp01_1m"}
        The board, by its PlatformIO name.
    serve : list of str, optional
        For a model of named sensors, those that this node forecasts.
    nodes : int, table or path, optional
        Share a map among a fleet: how many nodes, or their positions. `flash` is then each node's.

    Returns
    -------
    Export
        Its `path` is the folder, and its `summary` what `kriglet export --json` prints. There,
        "loss" is the share by which the node's error passes the model's. Above 0.1, export warns.

    Raises
    ------
    InputError
        If the model cannot fit in `flash`. The message names the least that would do.

    Examples
    --------
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> node = kriglet.export(kriglet.GaussianProcess().fit(X, y), "node", flash="4K")
    >>> node.summary["blob_bytes"] <= 4096 and node.summary["loss"] < 0.1
    True
    """
    check_own(model)
    target = Target(budget_for(board, flash), tuple(serve), thrifty=flash is None and nodes is None)
    name = model_name(name, "model" if isinstance(model, Model) else Path(model).stem)
    fleet = None if nodes is None else Nodes.parse(nodes)
    model = model if isinstance(model, Model) else load_read_only(model)
    if fleet:
        return _export_fleet(model, fleet, target, Path(folder), name, board)
    return write_export(model, lower(model, target), Path(folder), name, board, target.budget)


def budget_for(board: str, flash: int | str | None) -> int:
    """The budget in bytes, which the board must be able to hold."""
    most = find_board(board).model_bytes
    budget = most if flash is None else parse_size(flash)
    if budget > most:
        raise InputError(
            f"a budget of {budget:,} bytes is more than the {most:,} that the {board} board holds "
            f"for a model. Pass --flash {most >> 10}K or less."
        )
    return budget


def parse_size(size: int | str) -> int:
    """Bytes from 131072, "128K", "128 KB" or "0.5MiB". K is 1,024."""
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) *(?:([KM])I?)?B?", str(size).strip().upper())
    if not match:
        raise InputError(f'"{size}" is not a size. Write it as 32768, 32K or 0.25M.')
    return int(float(match[1]) * {None: 1, "K": 1 << 10, "M": 1 << 20}[match[2]])


def write_export(
    model: Model, program: Program, folder: Path, name: str, board: str, budget: int
) -> Export:
    """Write the folder for `program`, which is the quantized form of `model`."""
    summary = _summary(program, name, model.kind, board, budget, _measured(model, program))
    write_folder(folder, _node_files(program, summary) | model_files(program, model), summary)
    return Export(folder, summary, program)


def _export_fleet(
    model: Model, nodes: Nodes, target: Target, folder: Path, name: str, board: str
) -> Export:
    """Write a model that several nodes share: the whole, and inside it an export of each part."""
    whole, parts = lower_fleet(model, target, nodes)
    rows, files = [], model_files(whole, model)
    for number, (part, label) in enumerate(zip(parts, nodes.names, strict=True)):
        facts = _summary(part, name, model.kind, board, target.budget, {}) | {"node": number}
        inside = with_manifest(_node_files(part, facts) | model_files(part), facts)
        files |= {f"{node_folder(number)}/{path}": content for path, content in inside.items()}
        row = {"node": number, **({"name": label} if any(nodes.names) else {})}
        rows.append(row | {key: facts[key] for key in ("model_id", "blob_bytes", "leaves")})
    summary = _summary(whole, name, model.kind, board, target.budget, _measured(model, whole))
    summary["nodes"] = rows
    write_folder(folder, files, summary)
    write_fleet_file(folder / FLEET_FILE, nodes)
    return Export(folder, summary, whole)


def _measured(model: Model, program: Program) -> dict[str, Any]:
    """The loss (the node's extra error), by the Python copy of its C. Warns if it is large."""
    trial = program.trial(model, _TRIAL_QUERIES, seed=0)
    comparison = trial.compare(program.reference(trial.calls))
    if excess := comparison.beyond(trial.limits):
        logger.warning("%s. %s", excess, program.remedy())
    if trial.caveat:
        logger.warning("%s", trial.caveat)
    return {"loss": comparison.loss, "comparison": comparison.figures()}


def _summary(
    program: Program, name: str, kind: str, board: str, budget: int, loss: dict[str, Any]
) -> dict[str, Any]:
    return {
        "name": name,
        "kind": kind,
        "model_id": program.blob.label,
        "board": board,
        "budget_bytes": budget,
        "blob_bytes": len(program.blob.data),
        **loss,
        "bound": program.bound,
        "target_std": program.target_std,
        **program.summary(),
    }


def _node_files(program: Program, summary: dict[str, Any]) -> dict[str, bytes]:
    sources = emit_c(program, summary["name"], summary["kind"]) | {"vectors.csv": _vectors(program)}
    files = {path: text.encode() for path, text in sources.items()}
    files |= sketch_files(program, summary["name"], summary["kind"])
    files |= esphome_files(program, summary["name"], summary["board"], summary.get("node"))
    return files | project_files(summary["board"])


def _vectors(program: Program) -> str:
    """Calls and their right answers, for testing a port with no Python at hand."""
    lines = ["operation,inputs,status,outputs"]
    for check in program.checks(_VECTORS, seed=0):
        calls = check.calls[:_VECTORS]
        for call, answer in zip(calls, program.reference(calls), strict=True):
            given, got = (" ".join(map(str, part.values)) for part in (call, answer))
            lines.append(f"{call.operation},{given},{answer.status},{got}")
    return "\n".join(lines) + "\n"

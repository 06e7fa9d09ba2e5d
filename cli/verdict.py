"""Print the result of `verify`, `push` or `flash`, and turn it into an exit status. The loss is how
much larger a device's error is than the trained model's. Its answers must also equal the integer
reference (the same sums, on this computer) and be near the reduced float model."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.console import format_value, show, show_rows
from kriglet.trainer.core.text import percent, printable

if TYPE_CHECKING:
    from kriglet.hil.verification import Verification

_DEVICES = {
    "host": "host (the node compiled for this computer, not a board)",
    "qemu": "qemu (an emulated lx106 core, not a board)",
}


def print_verification(
    result: "Verification", junit: Path | None, as_json: bool, **also: Any
) -> int:
    """Print the result (in JSON, with `also`), write any JUnit file, and return the exit status."""
    from kriglet.hil.junit import write_junit

    if as_json:
        show({**result.summary, **also}, True)
    else:
        _print_summary(result.summary)
    if junit:
        write_junit(junit, [result])
    return exit_status(result.summary)


def print_installation(result: dict[str, Any], as_json: bool) -> int:
    """Print what `push` or `flash` did, and return the exit status."""
    if as_json:
        show(result, True)
    else:
        lines = {key: value for key, value in result.items() if key not in ("passed", "failures")}
        lines["device"] = _DEVICES.get(result["device"], result["device"])
        show(lines | {"nodes": _node_rows(result)}, False)
    return exit_status(result)


def exit_status(result: dict[str, Any]) -> int:
    """Print a result's failures, and return 1 if it failed. `passed` is None if nothing was run."""
    for failure in result.get("failures", ()):
        click.echo(f"failed: {printable(failure)}", err=True)
    return 0 if result["passed"] in (True, None) else 1


def _node_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    """A fleet's table of nodes. Their errors are too long for it, and are printed after it."""
    left_out = ("error", "image", "port", "previous_model_id")
    return [{k: v for k, v in row.items() if k not in left_out} for row in result.get("nodes", ())]


def _print_summary(summary: dict[str, Any]) -> None:
    def error_text(value: float | None) -> str:
        if value is None:
            return "nothing was compared"
        spread = summary["target_std"]
        of_spread = f" ({100 * value / spread:.2g} % of the target's deviation)" if spread else ""
        return format_value(value) + of_spread

    bound = summary["bound"]
    lines = {
        **_loss_lines(summary),
        "device": _DEVICES.get(summary["device"], f"{summary['device']} ({summary['port']})"),
        "model": summary["model_id"],
        "typed functions": _typed_text(summary),
        "rounding, at worst": error_text(summary["max_error"]),
        "rounding, bound": "none: it is measured, not proved"
        if bound is None
        else error_text(bound),
    }
    for key, value in summary.items():
        if f"max_{key}" in summary and key != "loss":
            lines[key] = f"{value:,.0f} on average, {summary[f'max_{key}']:,.0f} at most"
    if "stack_bytes" in summary:
        lines["stack"] = f"{summary['stack_bytes']:,} bytes at most, of 4,096"
    show(lines, False)
    for rows in (summary["checks"], _node_rows(summary), summary.get("baseline")):
        if rows:
            click.echo()
            show_rows(rows)
    counts = {
        "nodes not verified": sum("error" in node for node in summary.get("nodes", ())),
        "changed files, not run": len(summary["edited_files"]) * (summary["code"] != "folder"),
        "wrong from typed functions": (summary["typed_functions"] or {}).get("mismatches"),
        "regressions": len(summary.get("regressions", ())),
    }
    also = "".join(f"; {label}: {count}" for label, count in counts.items() if count)
    verdict = "PASS" if summary["passed"] else "FAIL"
    loss = "not compared with the trained model"
    if summary["loss"] is not None:
        loss = f"loss {percent(summary['loss'])} against the trained model"
    click.echo(
        f"\n{verdict}: {loss}; {summary['queries']:,} queries, {summary['mismatches']:,} unlike "
        f"the integer reference, {summary['over_limit']:,} too far from the reduced model{also}."
    )


def _typed_text(summary: dict[str, Any]) -> str:  # how the model's named C functions were run
    if not (typed := summary["typed_functions"]):
        return "not run"
    whose = "the folder's own C" if summary["code"] == "folder" else "kriglet's C"
    where = typed["device"] + ("" if typed["device"] == summary["port"] else ", not on the board")
    return f"{typed['calls']:,} calls through {whose}, on {where}"


def _loss_lines(summary: dict[str, Any]) -> dict[str, str]:
    """Labelled lines on the loss: how much worse the device is than the trained model."""
    if summary["loss"] is None:
        return {"loss": "not measured"}
    typical, rows = summary["comparison"], summary.get("data", {})
    meaning = "more error than the trained model"
    if "distance" not in typical:
        meaning = "of answers unlike the trained model's"
    lines = {
        "loss": f"{percent(summary['loss'])} {meaning}, over {typical['compared']:,} typical "
        f"answers (limit {100 * summary['max_loss']:g} %)"
    }
    if "coverage_change" in typical:
        points = round(100 * typical["coverage_change"], 1) + 0
        lines["95 % intervals"] = f"cover {points:+.1f} points beside the trained model's"
    if rows.get("loss") is not None:
        lines["loss on your rows"] = f"{percent(rows['loss'])}, over {rows['compared']:,} answers"
    pooled = f", pooled over {', '.join(rows['pooled'])}," if "pooled" in rows else ""
    for name in ("trained", "device"):
        if f"{name}_rmse" in rows:
            lines[f"real error, {name}"] = (
                f"RMSE {format_value(rows[f'{name}_rmse'])}{pooled} on {rows['rows']:,} of your "
                f"rows; intervals cover {100 * rows[f'{name}_coverage']:.1f} %"
            )
    return lines

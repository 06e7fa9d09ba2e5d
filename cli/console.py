"""What the terminal shows: results on standard output, remarks and progress on standard error."""

import json
import logging
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from kriglet.trainer.core.aliases import FormerKey
from kriglet.trainer.core.progress import Advance, showing
from kriglet.trainer.core.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress


def show(result: Mapping[str, Any], as_json: bool, headline: Sequence[str] = ()) -> None:
    """Print a result: as JSON, or as sentences, aligned lines and a table for each list of rows."""
    if as_json:
        click.echo(json.dumps(_plain(result), indent=2))
        return
    if headline:
        click.echo("".join(f"{printable(line)}\n" for line in headline))
    lines, tables = lines_and_tables(result)
    width = max((len(label) for label, _ in lines), default=0)
    for label, text in lines:
        click.echo(f"{label:<{width}}  {text}")
    for rows in tables:
        click.echo()
        show_rows(rows)


def lines_and_tables(result: Mapping[str, Any]) -> tuple[list[tuple[str, str]], list[Any]]:
    """A result's labelled lines, and its lists of rows."""
    result = _plain(result, former_keys=False)
    lists = {key: value for key, value in result.items() if isinstance(value, list) and value}
    tables = {key: rows for key, rows in lists.items() if all(isinstance(r, dict) for r in rows)}
    lines = _lines({key: value for key, value in result.items() if key not in tables})
    return list(lines), list(tables.values())


def show_rows(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print rows as a table, text to the left and numbers to the right."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    columns = []
    for key in keys:
        cells = [key.replace("_", " "), *(format_value(row.get(key)) for row in rows)]
        width = max(map(len, cells))
        is_text = any(isinstance(row.get(key), str) for row in rows)
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    for line in zip(*columns, strict=True):
        click.echo("  ".join(line).rstrip())


def format_value(value: Any) -> str:
    """A JSON value as a person would write it."""
    value = _plain(value)
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    if isinstance(value, list):
        has_numbers = any(isinstance(item, int | float) for item in value)
        return ("; " if has_numbers else ", ").join(map(format_value, value))
    if isinstance(value, dict):
        return " ".join(f"{key}={format_value(item)}" for key, item in value.items())
    return printable(str(value))


@contextmanager
def showing_messages() -> Iterator[None]:
    """Show the library's remarks, and progress bars if standard error is a terminal."""
    logger, handler = logging.getLogger("kriglet"), _LogHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with showing(_ProgressBars() if sys.stderr.isatty() else None):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr)


class _ProgressBars:
    """Nested jobs share one live display, which goes when the outermost ends."""

    def __init__(self) -> None:
        self._bars: Progress | None = None

    @contextmanager
    def __call__(self, label: str, total: int) -> Iterator[Advance]:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        if self._bars is None:
            self._bars = Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bars.start()
        bars = self._bars
        task = bars.add_task(escape(label), total=total)
        try:
            yield lambda steps: bars.advance(task, steps)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()
                self._bars = None


def _lines(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        label = prefix + printable(key).replace("_", " ")
        if isinstance(value, dict):
            yield from _lines(value, f"{label} ")
        elif key == "loss" and isinstance(value, float):
            yield label, f"{100 * value:,.1f} %"
        elif value is not None and value != []:
            yield label, format_value(value)


def _plain(value: Any, former_keys: bool = True) -> Any:
    """A value for JSON: no NumPy, and NaN as null. `former_keys` keeps keys' deprecated names."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        keys = (key for key in value if former_keys or not isinstance(key, FormerKey))
        return {key: _plain(value[key], former_keys) for key in keys}
    if isinstance(value, list | tuple):
        return [_plain(item, former_keys) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""Checks of the files and folders that a command is given, before it does any work."""

from contextlib import suppress
from pathlib import Path

from kriglet.trainer.core.errors import InputError


def refuse_overwriting(output: Path | None, *inputs: object) -> None:
    """Stop if `output` is a file that one of `inputs` names. They need not all be paths."""
    same = False
    for value in inputs if output and output.is_file() else ():
        with suppress(OSError, ValueError):
            same |= isinstance(value, str | Path) and Path(value).samefile(str(output))
    if same:
        raise InputError(f"-o {output} would overwrite an input. Choose another name.")


def check_output(output: Path | None, as_json: bool) -> bool:
    """Whether a table goes to a file. If it is printed, JSON cannot be."""
    to_file = output is not None and str(output) != "-"
    if as_json and not to_file:
        raise InputError("--json and the table cannot share standard output. Pass -o FILE.")
    return to_file


def check_device(source: Path, device: str | None) -> None:
    if device and not source.is_dir():
        raise InputError(
            f"--device needs an exported folder: run `kriglet export {source} -o DIR`."
        )

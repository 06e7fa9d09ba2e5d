"""The `kriglet` command: finds a subcommand, and turns errors into a line and an exit status."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from pkgutil import resolve_name

import click

from kriglet.cli.console import showing_messages
from kriglet.trainer.core.errors import KrigletError
from kriglet.trainer.core.text import printable

# As `--help` lists them. Each is NAME_command in cli/commands/NAME.py, unless `_MODULES` has it.
_SECTIONS = {
    "Start here": ("demo", "deploy", "doctor"),
    "Models": ("train", "evaluate", "predict", "forecast", "report", "info", "place", "reckon"),
    "Boards, step by step": ("export", "build", "flash", "push", "verify"),
}
_MODULES = dict.fromkeys(("export", "doctor", "build", "flash", "push", "verify"), "boards")
_MODULES |= {"evaluate": "train", "demo": "deploy", "forecast": "predict", "report": "info"}
_COMMANDS = [name for names in _SECTIONS.values() for name in names]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        place = f"kriglet.cli.commands.{_MODULES.get(cmd_name, cmd_name)}:{cmd_name}_command"
        return resolve_name(place) if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.items():
            with formatter.section(title):
                commands = filter(None, (self.get_command(ctx, name) for name in names))
                formatter.write_dl([(f"{c.name:8}", c.get_short_help_str(99)) for c in commands])


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="kriglet")
def kriglet() -> None:
    """Train Gaussian-process models, turn them into integer-only C for ESP8266 nodes, and check
    over serial how close the nodes come to the trained model.

    Exit status: 0 success, 1 a check failed, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if arguments is None:
        gc.set_threshold(100_000)  # Collecting during imports takes a tenth of the start-up.
    if arguments is None and sys.argv[1:2] in (["predict"], ["forecast"], ["info"]):
        atexit.register(gc.freeze)  # Skips the last collection, at exit.
        _start_arrow_without_pandas()
    try:
        with showing_messages():
            return kriglet.main(arguments, "kriglet", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        return _fail(error.format_message(), 2)
    except KrigletError as error:
        return _fail(str(error), error.exit_status)
    except MemoryError:
        return _fail("this computer ran out of memory. Try fewer rows.", 2)
    except click.Abort:
        return _fail("interrupted.", 130)


def _start_arrow_without_pandas() -> None:
    """Keep pyarrow from importing pandas, which makes a small `predict` a quarter slower.

    pyarrow looks for pandas once, on its first use, and has no setting to stop that. So that one
    import is made to fail. pyarrow then takes no data frames: this is only for our own process.
    """

    class PandasBlocker:
        def find_spec(self, name: str, *_: object) -> None:
            if name == "pandas":
                raise ModuleNotFoundError(name)

    sys.meta_path.insert(0, PandasBlocker())
    try:
        import_module("pyarrow").array([0])
    finally:
        sys.meta_path.pop(0)


def _fail(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status

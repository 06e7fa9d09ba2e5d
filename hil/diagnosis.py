"""Run a build tool, and pick the cause of a failure out of its output."""

import re
from collections.abc import Sequence
from subprocess import DEVNULL, PIPE, STDOUT, run
from typing import Any

_MOST_LINES, _LONGEST_LINE = 3, 300  # that a message quotes
# What a compiler, a linker or the shell says of a cause.
_CAUSE = re.compile(
    r"error:|undefined ref|overflowed|will not fit|multiple definition|bad cpu type|not found"
    r"|cannot |no such file|no space left|permission denied|not recognized|exec format",
    re.I,
)
# What SCons and the compiler's driver add afterwards, which only repeats that something failed.
_SUMMARY = re.compile(r"\*\*\* |scons: |collect2|===|---|compilation terminated")
_PROGRESS = re.compile(r"(Compiling|Archiving|Indexing|Linking|Building|Generating|Imaging) ")
_REMEDIES = {
    "bad cpu type": "The compiler is for Intel Macs: run `softwareupdate --install-rosetta`.",
    "exec format": "The compiler is for another kind of processor.",
}


def run_tool(command: Sequence[str], **options: Any) -> tuple[bool, str]:
    """Whether the command succeeded, and all that it printed."""
    result = run(command, stdin=DEVNULL, stdout=PIPE, stderr=STDOUT, errors="replace", **options)
    return not result.returncode, result.stdout


def why_build_failed(output: str) -> str:
    """The lines that name the cause, joined into one sentence, with any known remedy."""
    lines = [line for line in map(str.strip, output.splitlines()) if line]
    end = next((i for i, line in enumerate(lines) if line.startswith("*** ")), len(lines))
    details = [line for line in lines if not _SUMMARY.match(line)]
    causes = [line for line in details if _CAUSE.search(line) and "warning" not in line.lower()]
    if not causes:  # Whatever came between the start of the work and the summary.
        start = next((i for i, line in enumerate(lines) if _PROGRESS.match(line)), 0)
        said = [line for line in lines[start:end] if line in details and not _PROGRESS.match(line)]
        causes = [*said[1 - _MOST_LINES :], *lines[end : end + 1]]
    shown = [line[:_LONGEST_LINE].rstrip(".") for line in list(dict.fromkeys(causes))[:_MOST_LINES]]
    remedies = [remedy for words, remedy in _REMEDIES.items() if words in output.lower()]
    return " ".join([f"{'; '.join(shown) or 'no message'}.", *remedies])

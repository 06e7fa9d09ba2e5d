"""Mutants of a C file: each has one small change to its text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kriglet import firmware

RUNTIME = firmware.FOLDER / "library" / "src"

_COMPARISONS = {
    "<": ("<=", ">="),
    "<=": ("<", ">"),
    ">": (">=", "<="),
    ">=": (">", "<"),
    "==": ("!=",),
    "!=": ("==",),
}
_PAIRS = (
    *(("+", "-"), ("*", "/"), ("<<", ">>"), ("&&", "||"), ("&", "|"), ("+=", "-=")),
    *(("<<=", ">>="), ("|=", "&="), ("kg_real_add", "kg_real_subtract")),
    *(("kg_real_multiply", "kg_real_divide"), ("kg_pooled_min", "kg_pooled_max")),
)
_OPERATORS = dict(_PAIRS) | {b: a for a, b in _PAIRS}
_OPERATORS |= {"^": "|", "%": "/", "!": "", "kg_real_negate": "", "kg_pooled_minus": "kg_real_add"}

_NOT_CODE = re.compile(r'/\*.*?\*/|"[^"\n]*"|^#(?!define)[^\n]*|^typedef char[^;]*;', re.S | re.M)
_NUMBER = re.compile(r"\b(0x[0-9A-Fa-f]+|\d+)(?=[uUlL]*\b)")
# A binary operator has a space on each side, which a pointer's star and a sign do not.
_OPERATOR = re.compile(r"(?<=\s)[-+*/%<>=!&|^]+(?=\s)|!(?!=)|\bkg_\w+(?=\()")
# Any statement but a declaration, which starts with two words or a word and a star.
_STATEMENT = re.compile(
    r"[;{}]\s*\n +(?=((?:return\b|(?!\w+ [\w*]|for |if |while |KG_OPAQUE)[\w*])[^;{}]*;))"
)


@dataclass(frozen=True)
class Mutant:
    """In the runtime's `file`, `new` stands in place of the characters from `start` to `end`."""

    file: str
    kind: str
    start: int
    end: int
    new: str

    @property
    def line(self) -> int:
        return text_of(self.file).count("\n", 0, self.start) + 1

    @property
    def text(self) -> str:
        """The whole file, changed."""
        original = text_of(self.file)
        return original[: self.start] + self.new + original[self.end :]

    def __str__(self) -> str:
        text = text_of(self.file)
        before = text[text.rfind("\n", 0, self.start) + 1 : self.start]
        after = text[self.end : text.find("\n", self.end)]
        marked = f"{before}[{text[self.start : self.end]} → {self.new}]{after}"
        return f"{self.file}:{self.line}: {' '.join(marked.split())}"


@cache
def text_of(file: str) -> str:
    return Path(RUNTIME, file).read_text()


@cache
def mutants_of(file: str) -> list[Mutant]:
    """Every mutant, of which some will not compile."""
    code = _NOT_CODE.sub(lambda found: re.sub(r"[^\n]", " ", found[0]), text_of(file))
    return [Mutant(file, kind, *span, new) for kind, span, new in _changes(code)]


def _changes(code: str) -> Iterator[tuple[str, tuple[int, int], str]]:
    for found in _NUMBER.finditer(code):
        value = int(found[0], 0)
        for other in (value + 1, value - 1)[: 2 if value else 1]:
            yield "constant", found.span(), hex(other) if "x" in found[0] else str(other)
    for found in _OPERATOR.finditer(code):
        for new in _COMPARISONS.get(found[0], ()):
            yield "comparison", found.span(), new
        if found[0] in _OPERATORS:
            yield "operator", found.span(), _OPERATORS[found[0]]
    for found in _STATEMENT.finditer(code):
        yield "statement", found.span(1), ";"

"""Users' names as C identifiers and comments, so that they stay text."""

import re
import unicodedata
from collections.abc import Sequence

from kriglet.trainer.errors import InputError
from kriglet.trainer.text import printable

_LONGEST = 32
_TEXT_OR_COMMENT = re.compile(
    r""""(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|//[^\n]*|/\*.*?(?:\*/|\Z)""", re.S
)
# Keywords of C and C++, and lower-case macros of compilers, libc and Arduino.
_RESERVED = frozenset(
    re.findall(
        r"\w+",
        """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t
        char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast
        consteval constexpr constinit continue decltype default delete do double dynamic_cast else
        enum errno explicit export extern false far float for friend goto i386 if imaginary inline
        int kg_value linux long mutable namespace near new noexcept noreturn not not_eq nullptr
        operator or or_eq private protected public register reinterpret_cast requires restrict
        return short signed sizeof static static_assert static_cast stderr stdin stdout struct
        switch template this thread_local throw true try typedef typeid typename typeof
        typeof_unqual union unix unsigned using virtual void volatile wchar_t while xor xor_eq""",
    )
)


def model_name(given: str | None, fallback: str) -> str:
    """The prefix of a model's C symbols: `given` if it is valid, else one made from `fallback`."""
    if given is None:
        name = _identifier(fallback, "model")
        return f"model_{name}"[:_LONGEST].rstrip("_") if _is_runtime(name) else name
    if not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", given) or len(given) > _LONGEST:
        raise InputError(
            f'"{given}" cannot start a C name: use a letter, then letters, digits and single '
            f"underscores, {_LONGEST} at most. Try --name {model_name(None, given)}."
        )
    if _is_runtime(given):
        raise InputError(f'"{given}" would clash with the runtime\'s names. Choose another --name.')
    return given


def member_names(names: Sequence[str]) -> list[str]:
    """Distinct lower-case identifiers, one for each column name."""
    members: list[str] = []
    for name in names:
        stem = _identifier(name, "column")
        member = stem = f"{stem}_value" if stem in _RESERVED else stem
        number = 1
        while member in members:
            member = f"{stem}_{(number := number + 1)}"
        members.append(member)
    return members


def comment_text(text: object) -> str:
    """Text in quotes that can neither end a C comment nor reach beyond its line."""
    line = printable(str(text)[:200])
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line) + '"'


def without_comments(code: str) -> str:
    """C as the compiler reads it. With a trigraph, compilers disagree, so it is left as it is."""
    if "??/" in code:
        return code
    code = re.sub(r"\\[ \t]*\n", "", re.sub(r"\r\n?", "\n", code))
    return _TEXT_OR_COMMENT.sub(lambda found: " " if found[0][0] == "/" else found[0], code)


def _identifier(text: str, stand_in: str) -> str:
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    name = "_".join(re.findall(r"[a-z0-9]+", letters))
    if not name[:1].isalpha():
        name = f"{stand_in}_{name}"
    return name[:_LONGEST].rstrip("_")


def _is_runtime(name: str) -> bool:
    return name.lower().split("_")[0] == "kg"

"""Turn users' names into C identifiers, strings and comments that cannot act as code."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.text import printable

_LONGEST = 32  # characters of an identifier
# Letters that Unicode does not take apart into a Latin one and its accent.
_SPELT = str.maketrans(
    dict(zip("øØłŁđĐðÐħĦıŧŦμ", "oOlLdDdDhHitTu", strict=True))
    | {"ß": "ss", "ẞ": "SS", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "þ": "th", "Þ": "Th"}
)
_TEXT_OR_COMMENT = re.compile(
    r""""(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|//[^\n]*|/\*.*?(?:\*/|\Z)""", re.S
)


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Keywords of C and C++, and lower-case macros of compilers, libc and Arduino.
_RESERVED = word_set(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t
    char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast
    consteval constexpr constinit continue decltype default delete do double dynamic_cast else
    enum errno explicit export extern false far float for friend goto i386 if imaginary inline
    int kg_value linux long mutable namespace near new noexcept noreturn not not_eq nullptr
    operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast stderr stdin stdout struct
    switch template this thread_local throw true try typedef typeid typename typeof
    typeof_unqual union unix unsigned using virtual void volatile wchar_t while xor xor_eq"""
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
    stems = (_identifier(name, "column") for name in names)
    return _distinct(f"{stem}_value" if stem in _RESERVED else stem for stem in stems)


def level_macros(levels: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """For each categorical input, distinct macro suffixes: for an unknown level, then each label.

    These are the names of release 0.2.0, which depend on the other labels: those alike are
    numbered, and one with no Latin letter or digit goes by its number. See `level_constant`.
    """
    unknown = [f"level_{member}_unknown" for member in levels]
    known = [
        f"level_{member}_{_letters(label)[:_LONGEST].rstrip('_') or number}"
        for member, labels in levels.items()
        for number, label in enumerate(labels, 1)
    ]
    macros = map(str.upper, _distinct(unknown + known))
    firsts = {member: next(macros) for member in levels}
    return {member: [firsts[member], *islice(macros, len(levels[member]))] for member in levels}


def level_constant(member: str, label: str) -> str:
    """The suffix of a level's macro, which depends on no other level.

    Words of ASCII letters and digits stand as they are, and any other label gains a digest of
    itself. The lower-case "is" keeps these apart from all that `level_macros` gives.
    """
    signed = re.sub(r"(?<![^\W_])-|-(?![^\W_])", " minus ", label).replace("+", " plus ")
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", transliterated(signed)))[:_LONGEST].rstrip("_")
    if stem.replace("_", " ") != label or not stem or re.search(r"(^|_)[0-9a-f]{8}$", stem):
        digest = hashlib.sha256(label.encode(errors="surrogatepass")).hexdigest()[:8]
        stem = f"{stem}_{digest}".lstrip("_")
    return f"LEVEL_{member.upper()}_is_{stem}"


def transliterated(text: str) -> str:
    """The text with Latin letters and the micro sign in ASCII. Other scripts stay as they are."""
    parts = unicodedata.normalize("NFKD", text).translate(_SPELT)
    return "".join(part for part in parts if not unicodedata.combining(part))


def string_text(text: str) -> str:
    """A C string literal of the text on one line, in UTF-8."""
    data = printable(text[:200]).encode(errors="replace")
    return '"' + re.sub(rb"[^\w ().,+-]", lambda c: b"\\%03o" % ord(c[0]), data).decode() + '"'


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


def _distinct(stems: Iterable[str]) -> list[str]:
    """The stems made distinct, by adding _2, _3 and so on to repeats."""
    names, tries = dict[str, None](), Counter[str]()
    for stem in stems:
        name = stem
        while name in names:
            tries[stem] += 1
            name = f"{stem}_{tries[stem] + 1}"
        names[name] = None
    return list(names)


def _letters(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return "_".join(re.findall(r"[a-z0-9]+", letters))


def _identifier(text: str, stand_in: str) -> str:  # `stand_in` leads if no letter would.
    name = _letters(text)
    if not name[:1].isalpha():
        name = f"{stand_in}_{name}"
    return name[:_LONGEST].rstrip("_")


def _is_runtime(name: str) -> bool:  # The C runtime's own names begin with kg_.
    return name.lower().split("_")[0] == "kg"

"""Translate dates in other languages into English, with Unicode's CLDR names from Babel."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

LANGUAGES = (
    "en fr de de_AT es es_PE it pt nl ca gl cy da sv nb fi is et lv lt pl cs sk sl hr bs "
    "sr sr_Latn mk bg ro hu sq el tr ru uk be he ar hi id ms fil vi sw af ja ko zh zh_Hant"
)
MONTHS = "january february march april may june july august september october november december"
# In use, but not in CLDR.
_MORE_MONTHS = {"de": {"mrz": 3}, "de_AT": {"mrz": 3}}
_MORE_FILLERS = "at à a las la del d às as um den uhr klo kl om uur ore alle godz hod в h hs hrs"
_WORD = re.compile(
    r"([ap]\. ?m\b\.?|(?<!\w)[^\W\d]\.[^\W\d]\.|-feira|(?<=0)[年月日]|[^\s\d,./:()+–-]+)",
    re.IGNORECASE,
)
_DIGITS = re.compile(r"\d+", re.ASCII)
_MOST_SHAPES = 5000  # distinct wordings that are tried, for speed


class _Vocabulary(NamedTuple):
    names: set[str]  # of months, as the language itself writes them
    months: dict[str, int]  # also each month's first three letters or more, if no other shares them
    halves: dict[str, str]  # to "am" or "pm"
    ignored: set[str]  # weekdays, and words such as "de" that add nothing


@cache
def _vocabulary(language: str) -> _Vocabulary:
    """The words that a language's dates may hold, as `_key` spells them."""
    from babel import Locale

    locale = Locale.parse(language)
    forms = [(use, width) for use in ("format", "stand-alone") for width in ("wide", "abbreviated")]
    patterns = [str(p) for p in (*locale.date_formats.values(), *locale.datetime_formats.values())]
    ignored = [re.sub(r"'([^']*)'|[A-Za-z{}]+", r" \1 ", pattern) for pattern in patterns]
    fillers = set(_keys(" ".join([*ignored, _MORE_FILLERS])))
    months = dict(_MORE_MONTHS.get(language, {}))
    for use, width in [*forms, ("format", "short")]:
        ignored += locale.days[use][width].values()
    for use, width in forms:
        for number, name in locale.months[use][width].items():
            if _DIGITS.search(name):  # "tháng 3"
                ignored.append(name)
            else:
                *before, word = _keys(name)  # "de gener"
                months[word], ignored = number, ignored + before
    names = set(months)
    starts = {(name[:k], n) for name, n in months.items() for k in range(3, len(name))}
    shared = Counter(start for start, _ in starts)
    joined = {filler + name: n for filler in fillers for name, n in months.items()}  # "במרץ"
    months = joined | {start: n for start, n in starts if shared[start] == 1} | months
    periods = locale.day_periods["format"].values()
    halves = {
        _key(p[half]): half for p in periods for half in ("am", "pm") if len(p.get(half, "")) > 1
    }
    return _Vocabulary(names, months, halves, fillers | set(_keys(" ".join(ignored))))


def _keys(text: str) -> list[str]:
    return [key for word in _WORD.findall(text) if (key := _key(word))]


def in_english(texts: Sequence[str], is_date: Callable[[str], object]) -> list[tuple[str, ...]]:
    """Each text's translations as an English date, from the languages that explain most texts.

    There is none if no language explains it, and more than one if they disagree: "listopad" is
    November in Polish, and October in Croatian.
    """
    shapes = [_DIGITS.sub("{}", text.replace("{", "").replace("}", "")) for text in texts]
    examples = dict(zip(shapes, texts, strict=True))
    by_language = [
        {
            shape: spelt
            for shape, text in list(examples.items())[:_MOST_SHAPES]
            for spelt in _spellings(shape, _vocabulary(language))
            if is_date(spelt.format(*_DIGITS.findall(text)))
        }
        for language in LANGUAGES.split()
    ]
    words = {word for shape in list(examples)[:_MOST_SHAPES] for word in _keys(shape)}
    scores = [
        (len(known), len(words & _vocabulary(language).names))
        for known, language in zip(by_language, LANGUAGES.split(), strict=True)
    ]
    best = [known for known, score in zip(by_language, scores, strict=True) if score == max(scores)]
    readings = {shape: sorted({k[shape] for k in best if shape in k}) for shape in examples}
    return [
        tuple(spelt.format(*_DIGITS.findall(text)) for spelt in readings[shape])
        for shape, text in zip(shapes, texts, strict=True)
    ]


def _spellings(shape: str, words: _Vocabulary) -> Iterator[str]:
    """English candidates for a date's `shape`, which has {} for each number.

    The first takes no word for the month, and the others each word that could be: "mar" may be
    March or Tuesday.
    """
    parts = _parts(shape)
    keys = {k: _key(parts[k]) for k in range(1, len(parts), 2)}
    english = _vocabulary("en").months
    months = {k: n for k, key in keys.items() if (n := english.get(key) or words.months.get(key))}
    has_filler = any(not k or k in words.ignored or k in words.halves for k in keys.values())
    if not (months or has_filler):
        return
    for month in (None, *months):
        spelt, half = list(parts), ""
        for k, key in keys.items():
            inside_clock = key in ("h", "t") and parts[k - 1][-1:] == "0" == parts[k + 1][:1]
            if k == month:
                spelt[k] = f" {MONTHS.split()[months[k] - 1]} "
            elif key in words.halves or key in ("am", "pm"):
                spelt[k], half = " ", words.halves.get(key, key)
            elif (not key or key in words.ignored) and not inside_clock:
                spelt[k] = " " * bool(key)
        text = re.sub(r"[-/.]? ([a-z]{3,}) \.?[-/]?", r" \1 ", "".join(spelt))
        text = re.sub(r"[(),]|\.(?=[ ,]|$)", " ", f"{text} {half}")
        yield " ".join(text.split()).replace("0", "{}")


@cache
def _parts(shape: str) -> list[str]:
    """A date's `shape` split up: words at odd indices, and punctuation, with 0 for a number."""
    return _WORD.split(shape.replace("{}", "0"))


@cache
def _key(word: str) -> str:
    """Lower case, without accents or punctuation. The vowel signs of other scripts stay."""
    letters = unicodedata.normalize("NFKD", word).casefold()
    kept = (c for c in letters if unicodedata.category(c)[0] in "LM")
    return "".join(c for c in kept if not "\u0300" <= c <= "\u036f")


def month_numbers(texts: Sequence[str]) -> list[int] | None:
    """1 to 12 for names of months, if all are such in one language and can mean nothing else."""
    keys = list(map(_key, texts))
    known = (_vocabulary(language).months for language in LANGUAGES.split())
    readings = {tuple(months[k] for k in keys) for months in known if months.keys() >= {*keys}}
    return list(readings.pop()) if len(readings) == 1 else None

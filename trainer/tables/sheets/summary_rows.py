"""Detect rows that summarise others: totals, averages, extremes and counts.

Such a row has a word where its column holds times or ids, or values that equal statistics of the
rows above. In a column of names a word is not enough, since "Max" may be a name.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.tables.cells import arrow, numbers
from kriglet.trainer.tables.cells.names import ROLES, TOTALS, alphanumeric, casefolded
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sheets.cell_kinds import DATE, NUMBER, TEXT, kinds_of
from kriglet.trainer.tables.times.dates import LIKE_A_DATE

_ALSO_NAMES = "max|min|maks|media|medel|medio"  # statistics that can be a name too
_WORDS = (  # for statistics, in many languages
    f"{TOTALS.pattern}|{_ALSO_NAMES}|averages?|avg|mean|median|maximum|minimum|count|overall"
    r"|std\.? ?(?:dev)?|sd|stdev|standard deviation|variance|percentile|summary"
    "|moyenne|médiane|nombre|écart.type|mittel(?:wert)?|durchschnitt|anzahl|média|promedio|mediana"
    "|m[aá]xim[oa]|m[ií]nim[oa]|massimo|gemiddelde?|aantal|keskiarvo|medelvärde|genomsnitt|antal"
    "|gennemsnit|gjennomsnitt|średnia|průměr|átlag|ortalama|среднее|максимум|минимум|平均|最大|最小|평균"
)
_NAMED = rf"(?i)(?:^|[ (\[_-])(?:{_WORDS})(?:$|[ .:)\]_-])"
_ONLY_WORDS = re.compile(rf"(?i)(?:(?:{_WORDS}|\d\d?(?:th|%)|daily|of|n|all|\([^()]*\))[ .:]*)+")
_TAIL = 12  # rows at the end that are tried whatever their labels
_MOST_COMPARED = 12  # columns, for speed
_MOST_CHANCE = 1e-2  # of a chance match, for a row whose label could be a name
_MOST_TRIED = 30  # rows that are compared for a label that recurs, for speed


class _Statistics:
    """Tells whether a row's numbers are statistics of other rows' numbers."""

    def __init__(self, columns: list[pa.Array]) -> None:
        self._cells = columns
        self._values = cache(lambda k: _numbers_in(columns[k]))

    def match(self, row: int, others: IntArray) -> tuple[tuple[str, ...], float]:
        """The statistic of the rows `others` that each value in `row` equals, to its last digit.

        Also the chance that a row of data would match so well. That is a product over the columns
        of the share of values, or of their range, within rounding; divided by n² if out of range.
        """
        found, chance = [], 1.0
        for k, cells in enumerate(self._cells):
            value, rest = self._values(k)[row], self._values(k)[others]
            if np.isnan(value) or len(rest := rest[~np.isnan(rest)]) < 2:
                continue
            decimals = re.search(r"[.,](\d+)$", cells[row].as_py())
            rounding = 0.51 * 10.0 ** -(len(decimals[1]) if decimals else 0) + 1e-9 * abs(value)
            fits = (name for name, of in _statistics(rest, value) if abs(of - value) <= rounding)
            if (statistic := next(fits, None)) is None:
                return (), 1.0
            found.append(statistic)
            equal = (abs(rest - value) <= rounding).mean()
            likely = max(equal, 2 * rounding / (np.ptp(rest) + rounding))
            chance *= min(likely, 1) / (1 if rest.min() <= value <= rest.max() else len(rest) ** 2)
        return tuple(found), chance


def _statistics(values: FloatArray, sought: float) -> Iterator[tuple[str, float]]:
    yield from (("sum", values.sum()), ("max", values.max()), ("min", values.min()))
    yield from (("mean", values.mean()), ("count", len(values)))
    if abs((values < sought).mean() - (values > sought).mean()) <= 0.5:  # sorting is slow
        yield "median", float(np.median(values))
    yield from (("deviation", values.std(ddof=1)), ("deviation", values.std()))


def _has_label(cells: pa.Array, is_key: bool) -> BoolArray:
    """Which cells hold a word for a statistic or, among times and numbers, nothing but words."""
    if not is_key:
        coded = cells.dictionary_encode()
        return arrow.to_mask(pc.match_substring_regex(coded.dictionary, _NAMED).take(coded.indices))
    odd = arrow.to_mask(pc.greater(pc.ascii_trim(cells, "0123456789-+:./, TZ"), ""))
    rest = cells.filter(odd)
    odd[odd] = arrow.to_mask(pc.match_substring_regex(rest, rf"{_NAMED}|^\D+$"))
    return odd


def _is_statistic(label: str) -> bool:  # only words for statistics, and not a possible name
    return bool(_ONLY_WORDS.fullmatch(label) and not re.fullmatch(_ALSO_NAMES, label.lower()))


def _numbers_in(cells: pa.Array) -> FloatArray:
    """NaN for any cell that is no number, or whose square could overflow."""
    if (values := arrow.plain_floats(cells)) is None:
        try:
            numeric = pc.if_else(arrow.matching(cells, numbers.NUMBER), cells, arrow.NO_TEXT)
            values = numbers.parse_numbers(numeric, (), lambda _: ".")[0]
        except arrow.CellError:
            return np.full(len(cells), np.nan)
    return np.where(np.abs(values) < 1e100, values, np.nan)


class SummaryFinder:
    """Finds the summary rows among columns of text. One whose label --where asks for is data.

    `key` is the column that identifies a row: times, ids or names. `first` is the first in use.
    """

    def __init__(self, titles: Sequence[str], body: list[pa.Array], options: ReadOptions) -> None:
        head = list(zip(*(cells[:40].to_pylist() for cells in body), strict=True))
        kinds = kinds_of(head, options.missing)
        votes = np.array([(kinds == kind).sum(axis=0) for kind in (NUMBER, DATE, TEXT)])
        usual = np.array([NUMBER, DATE, TEXT])[(votes * [[2], [2], [1]]).argmax(axis=0)]
        used = np.flatnonzero(votes.any(axis=0)).tolist()
        self.size, self.options = len(body[0]), options
        ids = [*ROLES["sensor"], *ROLES["track"], "year", "no", "nr"]
        keys = [k for k in used if usual[k] == DATE or alphanumeric(titles[k]) in ids]
        texts = [k for k in used if usual[k] == TEXT]
        first = used[0] if used else 0
        key = first if first in (*keys, *texts) else [*keys, *texts, first][0]
        self.key, self.key_kind, self.key_leads = body[key], int(usual[key]), key == first
        self.first = body[first]
        self.key_is_id = self.key_kind == NUMBER and key in keys
        self.leading = [(body[k], int(usual[k])) for k in dict.fromkeys([key, *used[:3]])]
        numeric = [k for k in used if usual[k] == NUMBER and k not in keys][-_MOST_COMPARED:]
        self.all_numeric = len(numeric) > 1 and not keys and not texts
        self.statistics = _Statistics([body[k] for k in numeric])

    @cached_property
    def labels(self) -> dict[int, tuple[str, bool]]:
        """For rows that stand out: the label, and whether it stands where times or numbers do."""
        found: dict[int, tuple[str, bool]] = {}
        asked = {casefolded(condition.partition("=")[2]) for condition in self.options.where}
        for cells, kind in self.leading:
            is_key = kind != TEXT and (cells is self.key or cells is self.first or kind == DATE)
            if kind != TEXT and not is_key:
                continue
            odd = _has_label(cells, is_key)
            if cells is self.key and (blank := arrow.to_mask(pc.equal(cells, ""))).mean() < 0.2:
                odd |= blank
            if is_key:  # At the end, any word stands out, such as "P95".
                last = cells[-_TAIL:]
                wordy = kinds_of([[text] for text in last.to_pylist()])[:, 0] == TEXT
                wordy &= arrow.matching(last, r".*[A-Za-z].*") & ~arrow.matching(last, LIKE_A_DATE)
                odd[-_TAIL:] |= wordy
            rows = np.flatnonzero(odd)
            texts = (
                arrow.with_nulls(cells.take(rows), self.options.missing).fill_null("").to_pylist()
            )
            for row, text in zip(rows.tolist(), texts, strict=True):
                wanted = (text or cells is self.key) and not (text and casefolded(text) in asked)
                if wanted and not found.get(row, ("",))[0]:
                    found[row] = text, is_key
        return found

    def run(self) -> BoolArray:
        """A mask of the summary rows: by label and values, then the run that ends the table."""
        found = np.zeros(self.size, bool)
        ordinary = np.delete(np.arange(self.size), list(self.labels))  # the rows with no such label
        by_label: dict[str, list[int]] = {}
        for row, (label, _) in sorted(self.labels.items()):
            by_label.setdefault(label, []).append(row)
        for label, rows in by_label.items():
            tried = rows[-_MOST_TRIED:]
            named = _ONLY_WORDS.fullmatch(label) if self.key_is_id else re.search(_NAMED, label)
            if self.labels[rows[0]][1] and named:
                found[rows] = True
                continue
            chances = np.array([self._chance(row, ordinary) for row in tried])
            limit = 1 if _is_statistic(label) else _MOST_CHANCE  # on the chance of the match
            always = np.isfinite(chances).mean() > 0.9 and np.nanprod(chances) < limit
            if label:  # one that recurs is a summary always or never
                found[rows] = always
            elif always:
                found[rows] = [np.isfinite(self._chance(row, ordinary)) for row in rows]
            else:
                found[tried] = chances < limit
        start = self.size
        while start > 1 and (found[start - 1] or self._closes(start - 1, by_label, found)):
            start -= 1
        found[self._unlabelled_start(found, start) :] = True
        return found & ~found.all()

    def _chance(self, row: int, ordinary: IntArray) -> float:
        """The probability that `row` equals by chance the statistics of the rows since the last
        summary or, at either end of the table, of all rows. NaN if it does not equal them.
        """
        place = int(np.searchsorted(ordinary, row))
        if row - (ordinary[place - 1] if place else 0) > _TAIL:
            return np.nan
        blocks = [ordinary] if place in (0, len(ordinary)) else []
        if place:
            first = np.searchsorted(self._breaks, ordinary[place - 1], "right") - 1
            blocks.append(np.arange(self._breaks[first], ordinary[place - 1] + 1))
        matches = (self.statistics.match(row, block) for block in blocks)
        return min((chance for found, chance in matches if found), default=np.nan)

    @cached_property
    def _breaks(self) -> IntArray:  # the first row of each block between labelled rows
        return np.array([0, *sorted(row + 1 for row in self.labels)])

    def _closes(self, row: int, by_label: dict[str, list[int]], found: BoolArray) -> bool:
        """Whether a label alone makes `row` a summary, given that no data follow it."""
        label, is_key = self.labels.get(row, ("", False))
        if not label or len(by_label[label]) > 1:
            return False
        if is_key:  # a word may stray among numbers, but not among summaries
            return (self.key_kind == DATE and self.key_leads) or bool(found[row - 1 :].any())
        return _is_statistic(label) or bool(_ONLY_WORDS.fullmatch(label) and found[row - 2 :].any())

    def _unlabelled_start(self, found: BoolArray, end: int) -> int:
        """Where the closing summary rows begin, counting unlabelled ones just before `end`: each
        equals other statistics of the rows above, a sum or a mean among them."""
        if self.key_kind != TEXT and not self.all_numeric:
            return end
        kept, earliest = np.flatnonzero(~found), max(end - _TAIL, 4)
        if not self.all_numeric:  # a name that came before is data
            codes = self.key.dictionary_encode().indices.to_numpy()
            recurs = (
                (np.bincount(codes)[codes] > 1) & arrow.to_mask(pc.not_equal(self.key, "")) & ~found
            )
            earliest = max(earliest, np.flatnonzero(recurs[:end]).max(initial=0) + 1)
        for start in range(earliest, end):
            others, seen, chance = kept[: np.searchsorted(kept, start)], set(), 1.0
            for row in range(start, end):
                statistics, row_chance = self.statistics.match(row, others)
                if not statistics or statistics in seen:
                    break
                seen.add(statistics)
                chance *= row_chance
            else:
                kinds = {statistic for statistics in seen for statistic in statistics}
                telling = bool(kinds & {"sum", "mean"})
                if self.all_numeric:  # with no label, a lone mean may be the centre of a design
                    alike = all(len(set(statistics)) == 1 for statistics in seen)
                    telling &= alike and ("sum" in kinds or len(kinds) > 2)
                if telling and chance < 1e-4:  # With no label, ask for more.
                    return start
        return end

"""Parse XML as a stream, so that nothing is fetched and no entity is expanded."""

import re
from collections.abc import Callable
from contextlib import suppress
from xml.parsers import expat

import pyarrow as pa

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.arrow import with_nulls
from kriglet.trainer.tables.sources.frames import Columns

Attributes = dict[str, str]

_BATCH_ROWS = 20_000  # held as Python objects at a time


class CutOffError(InputError):
    """The XML is sound as far as it goes, but does not reach its end."""


def is_markup(content: bytes) -> bool:
    """Whether text begins as XML or HTML does, and not as a header such as <DATE>,<TIME>."""
    if re.match(rb"\s*<([?!]|[-\w:]+(\s+[-\w:]+\s*=|\s*/>))", content):
        return True
    return bool(re.match(rb"\s*<[-\w:]+>\s*<", content)) and (b"</" in content or b"/>" in content)


def root_tag(content: bytes) -> str:
    """The name of the outermost element, without its prefix."""
    head = re.sub(rb"(?s)<!--.*?-->", b"", content[:100_000], count=20)
    root = re.search(rb"<(?:[-\w]+:)?([A-Za-z][-\w]*)", head)
    return root[1].decode() if root else ""


def local_name(tag: str) -> str:
    return tag.rpartition(":")[2]


def walk(
    content: bytes,
    name: str,
    enter: Callable[[str, Attributes], object],
    leave: Callable[[str, str], object] | None = None,
    *,
    writer: str,
) -> None:
    """Call `enter(tag, attributes)` and `leave(tag, text)` for each element of UTF-8 text. `writer`
    names what makes such files, for messages."""

    def refuse(*_: object) -> None:
        raise InputError(
            f"{name} declares XML entities or defaults, which are not read. Remove its DOCTYPE."
        )

    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler = enter
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    if leave is not None:
        pieces: list[str] = []

        def end(tag: str) -> None:
            leave(tag, "".join(pieces).strip())
            pieces.clear()

        parser.buffer_text = True
        parser.CharacterDataHandler, parser.EndElementHandler = pieces.append, end
    failure = InputError
    try:
        parser.Parse(content.lstrip().rstrip(b"\0\x1a"), False)
        failure = CutOffError
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise failure(
            f"{name}, line {error.lineno}: the XML is damaged or cut off "
            f"({expat.ErrorString(error.code)}). If {writer} is still writing it, wait for the end."
        ) from None
    except InputError:
        raise
    except (KeyError, ValueError):
        line = parser.CurrentLineNumber
        raise InputError(
            f"{name}, line {line} is not as {writer} writes it. Check the file."
        ) from None


class Records:
    """Gathers rows of attributes into columns of text, a batch at a time to spare memory."""

    def __init__(self, name: str, if_empty: str = "Check how it was made.") -> None:
        self._name, self._if_empty = name, if_empty
        self._pending: list[Attributes] = []
        self._batches: list[pa.Table] = []
        self._keys: dict[str, None] = {}

    def __len__(self) -> int:
        return _BATCH_ROWS * len(self._batches) + len(self._pending)

    def add(self, row: Attributes) -> None:
        self._pending.append(row)
        if len(self._pending) == _BATCH_ROWS:
            self._flush()

    def _flush(self) -> None:
        for keys in dict.fromkeys(map(tuple, self._pending)):
            self._keys.update(dict.fromkeys(keys))
        limits.check_shape(self._name, len(self), len(self._keys))
        kind = pa.struct([(key, pa.string()) for key in self._keys])
        self._batches.append(pa.Table.from_struct_array(pa.array(self._pending, kind)))
        self._pending = []

    def columns(self, numeric: Callable[[str], bool] = lambda _: False) -> Columns:
        """The rows as columns of text; of floats where `numeric(name)` is true and cells allow."""
        if self._pending:
            self._flush()
        if not self._batches:
            raise InputError(f"{self._name} has no rows. {self._if_empty}")
        whole = pa.concat_tables(self._batches, promote_options="default")
        columns = {key: whole[key].combine_chunks().fill_null("") for key in self._keys}
        for key in filter(numeric, columns):
            with suppress(pa.ArrowInvalid):
                columns[key] = with_nulls(columns[key]).cast(pa.float64())
        return columns

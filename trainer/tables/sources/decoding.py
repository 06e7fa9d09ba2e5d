"""Detect a text file's encoding, and convert it to UTF-8."""

import codecs
import logging
import re

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tables.options import ReadOptions

log = logging.getLogger(__name__)

_MARKS = (  # byte-order marks
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950")
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,40}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")


def to_utf8(content: bytes, name: str, options: ReadOptions) -> bytes:
    """Decode by the byte-order mark, else `options.encoding`, else what the bytes show."""
    encoding = next((known for mark, known in _MARKS if content.startswith(mark)), None)
    if encoding is None and not options.side_table:
        encoding = options.encoding
    encoding = encoding or _bare_utf16(content)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([-\w]+)", content)
    if not encoding and declared and _decodes(content, declared[1].decode()):
        encoding = declared[1].decode()
    if encoding is None:
        _refuse_binary(content, name)
        if content.isascii() or _decodes(content, "utf-8"):
            return content
        if not options.encoding and (mended := _mended_utf8(content, name)):
            return mended
        encoding = options.encoding or _code_page(content, name)
    elif encoding.startswith(("utf-16", "utf-32")):
        log.info("%s: the text is %s.", name, encoding[:6].upper())
    try:
        content = content.decode(encoding).lstrip("\ufeff").encode()
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, line {line}: the text is not {encoding.removesuffix('-sig')}. "
            "Check --encoding, or save the file again as UTF-8."
        ) from None
    _refuse_binary(content, name)
    return content


def _refuse_binary(content: bytes, name: str) -> None:
    """Refuse text that begins with a NUL, or with more than a few control characters."""
    head = content[:4096]
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
    if controls > min(8, len(head) / 50) or head.startswith(b"\0"):
        raise InputError(
            f"{name} is not a table that kriglet reads: it is binary, of an unknown format. "
            "Save it as CSV, xlsx, Parquet or GeoJSON."
        )


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _bare_utf16(content: bytes) -> str | None:
    """Detect UTF-16 with no byte-order mark: ASCII then has a zero in every other byte."""
    even, odd = content[:2000:2], content[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.4 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _mended_utf8(content: bytes, name: str) -> bytes | None:
    """UTF-8 with a few bytes of cp1252 in it, as when files are joined; None for anything else."""
    text = content.decode(errors="surrogateescape")
    stray = len(text) - len(content.decode(errors="ignore"))
    if len(text) - len(text.encode("ascii", "ignore")) < 3 * stray:  # Over a third are invalid.
        return None
    log.warning("%s is UTF-8 but for %s, read as cp1252.", name, counted(stray, "byte"))
    meant = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(meant).encode()


def _code_page(content: bytes, name: str) -> str:
    """Guess a legacy code page, with a warning. A wrong guess garbles names, but not numbers."""
    first = re.search(rb"[\x80-\xff]", content)
    start = content.rfind(b"\n", 0, first.start() if first else 0) + 1
    words = _FOREIGN_WORD.findall(content, start, start + 200_000) or [b""]
    sample = b" ".join(dict.fromkeys(words))
    candidates = ["cp1252", "cp1250", "latin-1"]
    if 2 * len(re.findall(rb"[\x80-\xff]", sample)) > len(sample) > 3:  # not the Latin alphabet
        from charset_normalizer import from_bytes

        lines = re.findall(rb"[\x80-\xff][\x40-\xff]*", content[start : start + 200_000])
        guesses = from_bytes(b" ".join(lines), cp_isolation=list(_OTHER_SCRIPTS))
        candidates = [guess.encoding for guess in guesses] + candidates
    encoding = next(candidate for candidate in candidates if _decodes(content, candidate))
    log.warning(
        "%s is not UTF-8, and is read as %s. If %s looks wrong, pass --encoding.",
        *(name, encoding, quoted(words[0].decode(encoding, "ignore"))),
    )
    return encoding

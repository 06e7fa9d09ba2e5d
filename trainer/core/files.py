"""Atomic writes: a failure part-way leaves the old file as it was."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kriglet.trainer.core.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write.")
    try:
        if target.exists() and not target.is_file():  # /dev/stdout, a pipe
            yield target
            return
        real = target.resolve()
        scratch = real.with_name(f".{uuid.uuid4().hex[:12]}{real.suffix}")
        real.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(real)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}.") from error


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8 with Unix line ends."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)

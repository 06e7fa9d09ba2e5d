"""Render a report's panels (captioned figures) as PNG, on a second core where that is faster."""

import gc
import io
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from joblib.externals.loky import ProcessPoolExecutor

from kriglet.cli.figures import Panel, model_panels
from kriglet.trainer.core.model import Model, load_read_only
from kriglet.trainer.core.parallel import Workers


class Picture(NamedTuple):
    """A panel whose figure has been rendered."""

    name: str
    title: str
    caption: str
    png: bytes


Pending = Callable[[], list[Picture]]


class Painter(AbstractContextManager["Painter"]):
    """Renders panels in a second process. Each method returns a function that waits for them.

    With one core, or with matplotlib loaded already, that would not repay its start, and they are
    rendered here.
    """

    def __init__(self) -> None:
        self._scratch, self._pool = tempfile.TemporaryDirectory(prefix="kriglet-"), None
        if Workers().jobs > 1 and "matplotlib.figure" not in sys.modules:
            with suppress(OSError, NotImplementedError):
                self._pool = ProcessPoolExecutor(1)
                self._pool.submit(_load_libraries)

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        self._scratch.cleanup()

    def of_model(self, model: Model) -> Pending:  # The model gets there as a file.
        if not self._pool:
            return self.draw(model_panels, model)
        model.save(path := Path(self._scratch.name, "model"))
        return self.draw(_panels_of_file, path)

    def draw(self, panels: Callable[..., Iterable[Panel]], *arguments: Any) -> Pending:
        here = partial(_drawn, panels, *arguments)
        try:
            future = self._pool and self._pool.submit(here)
        except BrokenExecutor:
            return here

        def wait() -> list[Picture]:
            with suppress(BrokenExecutor):
                if future:
                    return list(future.result())
            return here()

        return wait


def _load_libraries() -> None:
    gc.set_threshold(100_000)
    import_module("kriglet.cli.figures.node")


def _panels_of_file(path: Path) -> list[Panel]:
    return model_panels(load_read_only(path))


def _drawn(panels: Callable[..., Iterable[Panel]], *arguments: Any) -> list[Picture]:
    from kriglet.cli.figures.style import styled

    pictures = []
    with styled(), warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for name, title, caption, figure in panels(*arguments):
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
            pictures.append(Picture(name, title, caption, image.getvalue()))
    return pictures

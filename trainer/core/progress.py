"""Progress of long jobs. Silent unless a display is installed, as the command line does.

Remarks for the user (what was detected, rows left out) go through `logging`, under "kriglet".
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def progress(label: str, total: int) -> AbstractContextManager[Advance]:
    """`with progress("Fitting leaves", n) as advance:`, then `advance(k)` for k steps done."""
    display = _display.get()
    return display(label, total) if display else nullcontext(lambda _steps: None)


@contextmanager
def showing(display: Display | None) -> Iterator[None]:
    """Send progress to `display` within the block; None hides it."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)

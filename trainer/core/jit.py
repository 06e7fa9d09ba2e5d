"""Decorators that compile with numba on first use, and cache the result on disk."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any


def compiled(*fastmath: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that releases the GIL, with the given fast-math flags."""
    return partial(_Compiled, fastmath={"contract", *fastmath})


def jitable(function: Callable[..., Any]) -> Any:
    """Compiled when a compiled function calls it, and plain Python when Python does."""
    return _Jitable(function, set())


class _Compiled:
    """numba is slow to import, so that waits for the first call."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        self._function, self._fastmath = function, fastmath

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """How numba sees this in another compiled function."""
        return self.dispatcher._numba_type_

    @cached_property
    def dispatcher(self) -> Any:
        import numba

        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        jit = partial(numba.njit, self._function, fastmath=self._fastmath, **options)
        try:
            return jit(cache=True)
        except RuntimeError:  # No folder is writable: compile in each run.
            return jit()


class _Jitable(_Compiled):
    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

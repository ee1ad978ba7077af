"""Show long work and long compilations, on a terminal or in a notebook."""

import contextlib
import contextvars
import functools
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from tqdm import tqdm

F = TypeVar("F", bound=Callable)

_SHOWS_BARS = contextvars.ContextVar("shows_bars", default=True)
_PATIENCE = 2  # The seconds of compilation after which it is announced.
_PAUSE = 1  # Compilations that are fewer seconds apart are one wait.
_NOTICE = "jaxpend: compiling. Later calls and processes reuse the result."


def _is_watched() -> bool:
    """Whether bars are wanted, and what goes to standard error is seen as it comes."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return _SHOWS_BARS.get() and (is_terminal or "ipykernel" in type(sys.stderr).__module__)


def _bar(**options: Any) -> "tqdm":
    from tqdm.auto import tqdm

    return tqdm(leave=False, **options)


def progress_bar(
    total: int | None, name: str, show: bool, unit: str = "point"
) -> contextlib.AbstractContextManager:
    """A bar that appears after a second, and has an `update` by a count."""
    if not (show and _is_watched()):  # Even a disabled tqdm is slow to import and to make.
        return contextlib.nullcontext(types.SimpleNamespace(update=lambda count=1: None))
    return _bar(total=total, desc=name, unit=unit, delay=1)


@contextlib.contextmanager
def without_bars() -> Iterator[None]:
    """Hide this thread's progress bars, where it does part of a job that has a bar of its own."""
    token = _SHOWS_BARS.set(False)
    try:
        yield
    finally:
        _SHOWS_BARS.reset(token)


def obeying_progress(function: F) -> F:
    """Let `progress=False` hide all that a public function shows, its compilations too."""

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if kwargs.get("progress", True):
            return function(*args, **kwargs)
        with without_bars():
            return function(*args, **kwargs)

    return cast(F, call)


class _Wait:
    """A run of compilations with hardly a pause between them, as in one call of the user's."""

    began = ended = -float("inf")

    @contextlib.contextmanager
    def announced(self) -> Iterator[None]:
        """Show a notice during one compilation, once the whole wait is long."""
        if (now := time.monotonic()) > self.ended + _PAUSE:
            self.began = now
        shown: list[tqdm] = []
        timer = threading.Timer(
            self.began + _PATIENCE - now, lambda: shown.append(_bar(bar_format=_NOTICE))
        )
        if _is_watched():
            timer.start()
        try:
            yield
        finally:
            self.ended = time.monotonic()
            timer.cancel()
            if timer.ident:
                timer.join()
            for notice in shown:
                notice.close()


compiling = _Wait().announced

"""Collecting the `ConvergenceWarning`s of one call."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from .._core.status import ConvergenceWarning

_ALONE = threading.RLock()  # The filters of `warnings` belong to the whole process.


@contextlib.contextmanager
def listening(shown: set[tuple]) -> Iterator[list[str]]:
    """The messages of the `ConvergenceWarning`s within the block, which one thread has at a time.

    Args:
        shown: The other warnings so far, which Python forgets whenever its filters change.
    """
    heard: list[str] = []
    with _ALONE, warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        show = warnings.showwarning

        def divert(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, ConvergenceWarning):
                heard.append(str(message))
            elif (key := (str(message), category)) not in shown:
                shown.add(key)
                show(message, category, *rest)

        warnings.showwarning = divert  # type: ignore[assignment]
        yield heard

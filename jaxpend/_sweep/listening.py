"""Collect the `ConvergenceWarning`s of one call."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

from .._core.status import ConvergenceWarning

_ALONE = threading.RLock()  # The filters of `warnings` belong to the whole process.


@contextlib.contextmanager
def listening(shown: set[tuple]) -> Iterator[list[str]]:
    """Yield a list that gets the messages of the block's `ConvergenceWarning`s once it has ended.

    Other warnings are shown then. One thread at a time is within such a block.

    Args:
        shown: The (text, category) of the other warnings shown so far, so that none is repeated. It
            is updated in place. Python's own record of them is lost whenever the filters change.
    """
    heard: list[str] = []
    with _ALONE:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                yield heard
        finally:
            for one in caught:
                if issubclass(one.category, ConvergenceWarning):
                    heard.append(str(one.message))
                elif (key := (str(one.message), one.category)) not in shown:
                    shown.add(key)
                    warnings.showwarning(one.message, one.category, one.filename, one.lineno)

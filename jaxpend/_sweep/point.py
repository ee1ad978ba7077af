"""One call of a function with known numbers: its results, its failure, or the user's mistake."""

import contextlib
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._core.autonomous import with_any_period
from .._core.inputs import require_known
from .._core.periodicity import require_periodic
from .._core.status import ConvergenceWarning
from .._core.system import System, with_params
from .._core.types import Scalar
from .._jax.progress import without_bars
from .grid import Point, describe
from .results import Chunk, Outputs, as_arrays, as_row

_ALONE = threading.RLock()  # The filters of `warnings` belong to the whole process.
# What a number can cause: `1 / 0`, `max([])`, `branch.bifurcations[0]`, a search in vain.
_NUMERICAL = (ArithmeticError, ValueError, IndexError, StopIteration)
_CHECKS = (require_known.__code__, require_periodic.__code__)  # Their ValueError is a mistake.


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


class Outcome(NamedTuple):
    """What became of one point.

    Attributes:
        results: Empty if there are none.
        cause: Why the point failed; empty if it did not.
        is_void: Whether a warning came with the results, which then only show names and shapes.
    """

    results: Chunk
    cause: str
    is_void: bool = False

    def row(self, outputs: Outputs, point: Point) -> Chunk:
        """The results in the form of `outputs`. If they do not fit, the error names `point`."""
        with _located(point):
            return as_row({} if self.is_void else self.results, outputs, bool(self.cause))


@contextlib.contextmanager
def _located(point: Point) -> Iterator[None]:
    """Name the point in an error of sweep's own."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"At {describe(point)}: {error}") from None


def period_at(system: System, point: Point) -> Scalar:
    """The period of the system at a point of the grid. Raise if it is negative."""
    with np.errstate(all="ignore"):
        period = with_any_period(with_params(system, point)).period
    if period < 0:
        raise ValueError(f"The period must be positive, but at {describe(point)} it is {period:g}.")
    return period


def _is_numerical(error: Exception) -> bool:
    codes = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return isinstance(error, _NUMERICAL) and not any(code in _CHECKS for code in codes)


def _returned(result: object, heard: list[str]) -> Outcome:
    results = as_arrays(result)
    if heard:
        return Outcome(results, heard[0], is_void=True)
    if not results:
        return Outcome(results, f"the function returned {result}")
    causes = (f"{name!r} is None or NaN" for name, a in results.items() if np.isnan(a).any())
    return Outcome(results, next(causes, ""))


def attempt(
    function: Callable, system: System, point: Point, shown: set[tuple]
) -> tuple[Outcome, Exception | None]:
    """Call the function at a point: its outcome, and any error that the numbers may explain."""
    period_at(system, point)
    try:
        with listening(shown) as heard, without_bars():
            result = function(with_params(system, point))
    except Exception as error:
        if not _is_numerical(error):
            error.add_note(f"sweep called the function at {describe(point)}.")
            raise
        raised = f"{type(error).__name__}: {error}".removesuffix(": ")
        return Outcome({}, " Then ".join([*heard[:1], raised])), error
    with _located(point):
        return _returned(result, heard), None

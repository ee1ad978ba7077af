"""Detect a user's function whose `try` hides the fact that JAX cannot trace it.

Take `try: return float(x)` with `except TypeError: return 0.0`. Under tracing `x` is a tracer, an
array without a value, so `float` raises, and the compiled function would give 0 at every point. The
errors met while tracing are therefore compared with those of a call with plain numbers. If tracing
adds any, `sweep` calls the function point by point instead.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from .._core.system import System
from . import bytecode
from .point import listening
from .reach import Reach

# The kinds of error that code may raise when it gets a tracer in place of a number or an array.
_OF_TRACING = (TypeError, ValueError, IndexError, AttributeError)


@contextlib.contextmanager
def watching(function: Callable) -> Iterator[set[str]]:
    """Yield a set that collects the `repr` of each error in the block that a tracer may explain.

    Comparing results instead would miss a fallback that is wrong at a few points only.

    It sees the errors, caught or not, that pass through the source files of `function` and of the
    user's functions that it refers to. The block itself must call or trace `function`.
    """
    errors: set[str] = set()
    codes = Reach({"function": function}).codes  # The code objects of all those functions.
    files = {code.co_filename for code in codes}
    if not any(bytecode.operands(code, "PUSH_EXC_INFO") for code in codes):
        yield errors  # Without `try` or `with` it catches nothing, and watching is slow.
        return

    def watch(frame: FrameType, event: str, arg: Any) -> Callable | None:
        if event == "exception" and isinstance(arg[1], _OF_TRACING):
            errors.add(repr(arg[1]))
        return watch if frame.f_code.co_filename in files else None

    earlier = sys.gettrace()
    sys.settrace(watch)
    try:
        yield errors
    finally:
        sys.settrace(earlier)


def require_no_tracer_to_blame(errors: set[str], function: Callable, system: System) -> None:
    """Raise `TypeError` unless a plain call `function(system)` meets all of `errors` too.

    Args:
        errors: The set that `watching(function)` filled while JAX traced this same function.
    """
    if not errors:
        return
    # `listening` mutes this extra call's `ConvergenceWarning`s. Its argument is the set of other
    # warnings that were shown already: none.
    with listening(set()), watching(function) as untraced_errors:
        function(system)
    if errors - untraced_errors:
        raise TypeError("The function catches an error when JAX traces it.")

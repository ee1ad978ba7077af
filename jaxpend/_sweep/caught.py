"""Detect a function that catches errors of tracing: it seems to trace, but to something else."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from .._core.system import System
from . import bytecode
from .listening import listening
from .reach import Reach

_OF_TRACING = (TypeError, ValueError, IndexError, AttributeError)


@contextlib.contextmanager
def watching(function: Callable) -> Iterator[set[str]]:
    """Collect the errors in the code of `function` that a tracer may have caused."""
    errors: set[str] = set()
    codes = Reach({"function": function}).codes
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
    """Raise unless the function meets the same errors when it is called with known numbers."""
    if not errors:
        return
    with listening(set()), watching(function) as usual:
        function(system)
    if errors - usual:
        raise TypeError("The function catches an error when JAX traces it.")

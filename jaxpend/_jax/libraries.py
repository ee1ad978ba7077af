"""Diffrax's loop, without the part of it that takes a fifth of a program's compilation."""

import types
from collections.abc import Callable

import diffrax
import equinox.internal as eqxi
import numpy as np


def _with_known_end(loop: Callable) -> Callable:
    """Diffrax traces `prevbefore` a hundred times on the end time, even if that is a constant.

    This copy of its function calls NumPy there. Diffrax itself is left as it is.
    """
    tools = types.SimpleNamespace(**vars(eqxi) | {"prevbefore": lambda t: np.nextafter(t, -np.inf)})
    return types.FunctionType(loop.__code__, loop.__globals__ | {"eqxi": tools}, loop.__name__)


class ForwardToKnownEnd(diffrax.ForwardMode):
    """For a `t1` that is a Python number."""

    _loop = staticmethod(_with_known_end(diffrax.ForwardMode()._loop))  # type: ignore[assignment]

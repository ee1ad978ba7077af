"""Diffrax's loop, without the parts of it that take a third of an integrator's compilation."""

import types
from collections.abc import Callable

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import numpy as np
from jaxtyping import PyTree


def _shapes(function: Callable, *args: PyTree) -> PyTree:
    """Diffrax traces its body twice more, to learn whether the jumps and the result are traced."""
    if getattr(function, "__name__", "") == "body_fun_aux":
        return None, False, True
    return eqx.filter_eval_shape(function, *args)


def _before(t: float) -> float:
    """Diffrax traces `prevbefore` a hundred times on the end time, even if that is a constant."""
    return np.nextafter(t, -np.inf)


def _lighter(loop: Callable) -> Callable:
    """A copy of the function that calls those two. Diffrax itself is left as it is."""
    names = {
        "eqx": types.SimpleNamespace(**vars(eqx) | {"filter_eval_shape": _shapes}),
        "eqxi": types.SimpleNamespace(**vars(eqxi) | {"prevbefore": _before}),
    }
    return types.FunctionType(loop.__code__, loop.__globals__ | names, loop.__name__)


class ForwardToKnownEnd(diffrax.ForwardMode):
    """For a `t1` that is a Python number, and a controller that never reports a jump."""

    _loop = staticmethod(_lighter(diffrax.ForwardMode()._loop))

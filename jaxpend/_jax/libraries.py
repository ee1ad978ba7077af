"""Diffrax's integration loop, less some tracing that takes a third of its compilation time."""

import types
from collections.abc import Callable

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import numpy as np
from jaxtyping import PyTree


def _shapes(function: Callable, *args: PyTree) -> PyTree:
    """`eqx.filter_eval_shape`, with a fixed answer for the body of Diffrax's loop.

    Diffrax would trace that body twice more, to learn whether the jumps and the result are traced.
    """
    if getattr(function, "__name__", "") == "body_fun_aux":
        return None, False, True
    return eqx.filter_eval_shape(function, *args)


def _before(t: float) -> float:
    """`prevbefore` in NumPy. Diffrax traces it a hundred times, even on a constant end time."""
    return np.nextafter(t, -np.inf)


def _patched(loop: Callable) -> Callable:
    """A copy of Diffrax's `loop` that calls `_shapes` and `_before`. Diffrax is left as it is."""
    names = {
        "eqx": types.SimpleNamespace(**vars(eqx) | {"filter_eval_shape": _shapes}),
        "eqxi": types.SimpleNamespace(**vars(eqxi) | {"prevbefore": _before}),
    }
    return types.FunctionType(loop.__code__, loop.__globals__ | names, loop.__name__)


class ForwardToKnownEnd(diffrax.ForwardMode):
    """`diffrax.ForwardMode` with less tracing.

    `t1` must be a Python number, and the step-size controller must never report a jump.
    """

    _loop = staticmethod(_patched(diffrax.ForwardMode()._loop))

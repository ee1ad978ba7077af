"""The tolerance with which a traced function integrates."""

from collections.abc import Iterator

import jax
import numpy as np

from .._core.settings import TOL, Settings
from .._jax.jaxprs import Jaxpr, Literal, inner_jaxprs
from .._jax.traced import Traced

_COPIES = ("convert_element_type", "stop_gradient", "copy", "device_put")


def loosest_tol(traced: Traced) -> float:
    """The largest `tol` that reaches an integration as a constant, and at least the default."""
    known = dict(zip(traced.jaxpr.constvars, traced.consts))
    return max([TOL, *_tols(traced.jaxpr, known)])


def _tols(jaxpr: Jaxpr, known: dict) -> Iterator[float]:
    for eqn in jaxpr.eqns:
        values = [v.val if isinstance(v, Literal) else known.get(v) for v in eqn.invars]
        if eqn.primitive.name in _COPIES:
            known.update(zip(eqn.outvars, values))
        if eqn.primitive.name == "integrate":
            operands = eqn.params["job"].structure.unflatten(values)
            for part in jax.tree.leaves(operands, is_leaf=lambda a: isinstance(a, Settings)):
                if isinstance(part, Settings) and part.tol is not None:
                    yield float(np.max(np.asarray(part.tol)))
        for inner in inner_jaxprs(eqn):  # A call or a loop takes the last operands.
            yield from _tols(inner, dict(zip(inner.invars[::-1], values[::-1])))

"""Copy a jaxpr so that it shares no array with the user, and no `stop_gradient` falsifies it."""

import copy
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives

from .jaxprs import equations, inner_programs, library_function, open_jaxpr


def _copied(value: Any) -> Any:
    """A read-only copy of an array. Even a JAX array may share the memory of a NumPy array."""
    if isinstance(value, jax.core.Tracer) or not hasattr(value, "__array__"):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    new = np.array(value) if isinstance(value, jax.Array) else copy.deepcopy(value)
    if isinstance(new, np.ndarray):
        new.flags.writeable = False
    return new


def snapshot(closed: ClosedJaxpr, keeps_stops: bool) -> ClosedJaxpr:
    """A copy of `closed` with its own copy of every constant, at any depth.

    A jaxpr only refers to a NumPy array, which the user may later change in place.

    Args:
        keeps_stops: Whether `stop_gradient` is kept. Within JAX's own functions it always is, as
            they use it only where it changes no derivative.
    """
    known: dict[int, Any] = {}

    def atoms(variables: list) -> list:
        return [Literal(_copied(v.val), v.aval) if isinstance(v, Literal) else v for v in variables]

    def of_equation(eqn: JaxprEqn) -> JaxprEqn:
        if library_function(eqn) and not has_mutable_arrays(eqn.params["jaxpr"]):
            return eqn.replace(invars=atoms(eqn.invars))
        is_dropped = eqn.primitive.name == "stop_gradient" and not keeps_stops
        return eqn.replace(
            invars=atoms(eqn.invars),
            primitive=primitives.copy_p if is_dropped else eqn.primitive,
            params={name: of_option(value) for name, value in eqn.params.items()},
        )

    def of_option(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(of_option, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in known:
            jaxpr = open_jaxpr(value)
            new = jaxpr.replace(
                eqns=list(map(of_equation, jaxpr.eqns)), outvars=atoms(jaxpr.outvars)
            )
            consts = list(map(_copied, getattr(value, "consts", ())))
            known[id(value)] = ClosedJaxpr(new, consts) if consts or jaxpr is not value else new
        return known[id(value)]

    return of_option(closed)


def has_mutable_arrays(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether `program` closes over a writeable NumPy array, at any depth. No snapshot's is."""
    inner = (p for eqn in equations(open_jaxpr(program)) for p in inner_programs(eqn))
    consts = (const for part in (program, *inner) for const in getattr(part, "consts", ()))
    return any(isinstance(const, np.ndarray) and const.flags.writeable for const in consts)

"""A copy of a jaxpr that shares no array with the user, and whose derivative is the true one."""

import copy
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives

from .jaxprs import equations, inner_programs, library_function, open_jaxpr


def _copied(value: Any) -> Any:
    """Even an array of JAX's may lie in the memory of one of NumPy's. A copy is read-only."""
    if isinstance(value, jax.core.Tracer) or not hasattr(value, "__array__"):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    new = np.array(value) if isinstance(value, jax.Array) else copy.deepcopy(value)
    if isinstance(new, np.ndarray):
        new.flags.writeable = False
    return new


def snapshot(closed: ClosedJaxpr, keeps_stops: bool) -> ClosedJaxpr:
    """The user may change a NumPy array in place, and a jaxpr only refers to it, at any depth.

    Args:
        keeps_stops: Whether `stop_gradient` stays. It does within JAX's own functions, which use
            it only where it changes no derivative.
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
    """Whether it closes over a NumPy array, at any depth, that is not the copy of a snapshot."""
    inner = (p for eqn in equations(open_jaxpr(program)) for p in inner_programs(eqn))
    consts = (const for part in (program, *inner) for const in getattr(part, "consts", ()))
    return any(isinstance(const, np.ndarray) and const.flags.writeable for const in consts)

"""The user's function at one point of the grid: its results, and whether it failed there."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from .._core.fingerprint import fingerprint
from .._core.system import System, with_params

FAILED = "failed"


def holds_nan(array: Any) -> bool:
    """Whether the type of `array` has a NaN."""
    return jnp.issubdtype(getattr(array, "dtype", bool), jnp.inexact)


def _results(function: Callable, params: dict[str, Any], system: System) -> dict[str, Array]:
    result = function(with_params(system, params))
    pairs = list(result.items()) if isinstance(result, Mapping) else [("value", result)]
    if not pairs:
        raise ValueError("The function returns an empty dict, so there is nothing to sweep.")
    for name, _ in pairs:
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"The function returns {name!r}. Name results like Python variables.")
    try:
        return {name: jnp.asarray(value) for name, value in pairs}
    except (TypeError, ValueError) as error:
        kinds = {name: type(value).__name__ for name, value in pairs}
        raise TypeError(
            'The function must return a dict of arrays, such as {"trace": orbit.trace}, '
            f"got {kinds}."
        ) from error


def _sources(jaxpr: Any) -> list[Var]:
    """The floats that the boolean and integer results come from, such as x in `x < 2`."""
    discrete = {v for v in jaxpr.outvars if isinstance(v, Var) and not holds_nan(v.aval)}
    floats = []
    for equation in reversed(jaxpr.eqns):
        if discrete.intersection(equation.outvars):
            inputs = [v for v in equation.invars if isinstance(v, Var)]
            floats += [v for v in inputs if holds_nan(v.aval)]
            discrete.update(v for v in inputs if not holds_nan(v.aval))
    return floats


def at_point(function: Callable, params: dict[str, Any], system: System) -> dict[str, Array]:
    """The results. If any is of a type without NaN, one more says whether the point failed."""
    trace = jax.make_jaxpr(functools.partial(_results, function), return_shape=True)
    closed, shapes = trace(params, system)
    jaxpr = closed.jaxpr.replace(outvars=[*closed.jaxpr.outvars, *_sources(closed.jaxpr)])
    values = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves((params, system)))
    results = jax.tree.unflatten(jax.tree.structure(shapes), values[: len(shapes)])
    if all(map(holds_nan, results.values())):
        return results
    if FAILED in results:
        raise ValueError(f"The function returns {FAILED!r}, which sweep adds itself. Rename it.")
    return {**results, FAILED: jnp.array([jnp.isnan(a).any() for a in values]).any()}


def _check_at(function: Callable, system: System, point: dict[str, Any]) -> None:
    """Run the checks of the input that need known numbers, such as that of the period."""
    period = with_params(system, point).period
    if period < 0:
        where = ", ".join(f"{name}={value:g}" for name, value in point.items())
        raise ValueError(f"The period must be positive, but at {where} it is {period:g}.")
    if 0 < period < np.inf:  # A grid may start at omega = 0, where it merely fails.
        jax.eval_shape(lambda: _results(function, point, system))


def survey(
    function: Callable, system: System, axes: dict[str, np.ndarray]
) -> tuple[dict[str, Any], str]:
    """The shapes of the results and the function's fingerprint, found without computing."""
    points = [{name: v[i % len(v)] for name, v in axes.items()} for i in (0, 1, -1)]
    try:
        trace = jax.make_jaxpr(functools.partial(at_point, function), return_shape=True)
        closed, outputs = trace(points[0], system)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot trace the function. Write it with jax.numpy, with jnp.where in place of "
            "if, and without the calls that return lists, such as resonant_orbits."
        ) from error
    for point in points:
        _check_at(function, system, point)
    return outputs, fingerprint(closed).digest

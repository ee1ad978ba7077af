"""The user's function at one point of the grid: its results, and whether it failed there."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autonomous import with_any_period
from .._core.periodicity import with_period_checked
from .._core.system import System, with_params
from .._core.types import Flag, Scalar
from .._jax.compile import jit
from .._jax.jaxprs import Jaxpr, JaxprEqn, Var, equations, evaluate
from .._jax.parallel import sharded
from .._jax.traced import Traced, trace
from .caught import require_no_tracer_to_blame, watching
from .grid import Point, Points
from .reading import Reading
from .results import FAILED, Chunk, Notes, Outputs, holds_nan, named, not_arrays, require_no_flag


def results_at(function: Callable, params: Point, system: System) -> dict[str, Array]:
    """The results of `function` by name, for `system` with its `params` replaced."""
    results = named(function(with_params(system, params)))
    try:
        return {name: jnp.asarray(value) for name, value in results.items()}
    except (TypeError, ValueError) as error:
        raise not_arrays(results) from error


def _deciding(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The operations that lead from floats to the boolean and integer results."""
    discrete = {v for v in jaxpr.outvars if isinstance(v, Var) and not holds_nan(v.aval)}
    for eqn in reversed(jaxpr.eqns):
        if discrete.intersection(eqn.outvars):
            discrete.update(v for v in eqn.invars if isinstance(v, Var) and not holds_nan(v.aval))
            yield eqn


def _watched(jaxpr: Jaxpr) -> tuple[list, list, list]:
    """The intermediate variables of `jaxpr` from which `failed` and the `Notes` are computed.

    They are the floats behind boolean and integer results, the two sides of each inequality among
    those, and the defects that the function's checks of the period find.
    """
    deciding = list(_deciding(jaxpr))
    sources = [v for e in deciding for v in e.invars if isinstance(v, Var) and holds_nan(v.aval)]
    sides = [list(e.invars) for e in deciding if e.primitive.name in ("lt", "le", "gt", "ge")]
    misfits = [e.outvars[0] for e in jaxpr.eqns if e.params.get("name") == "_misfits"]
    return sources, [pair for pair in sides if holds_nan(pair[0].aval)], misfits


def _margin(a: Array, b: Array) -> Array:
    gap = jnp.abs(a - b) / (jnp.abs(a) + jnp.abs(b))
    return jnp.min(jnp.nan_to_num(gap, nan=1), initial=1).astype(float)


def _is_suspect(system: System, misfits: list[Array]) -> Array:
    """Whether the period may be wrong, by the function's own checks unless a `jit` hides them."""
    wrong: list[Flag] = [misfit.any() for misfit in misfits] or [
        ~jnp.asarray(with_period_checked(system, np.zeros(d)).is_periodic)
        for d in system._equation.dimensions
    ]
    return jnp.array([with_any_period(system).period < 0, *wrong]).any()


def _at_point(function: Callable, params: dict[str, Scalar], system: System) -> tuple[dict, Notes]:
    """The results and notes at one point, with `failed` added if any result cannot be NaN."""
    read = jax.make_jaxpr(functools.partial(results_at, function), return_shape=True)
    closed, shapes = read(params, system)
    own = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
    atoms, structure = jax.tree.flatten((own, *_watched(closed.jaxpr)))
    jaxpr = closed.jaxpr.replace(outvars=atoms)
    values = evaluate(jaxpr, closed.consts, *jax.tree.leaves((params, system)))
    results, sources, sides, misfits = jax.tree.unflatten(structure, values)
    margin = jnp.array([1.0, *(_margin(*pair) for pair in sides)]).min()
    notes = Notes(_is_suspect(with_params(system, params), misfits), margin)
    if all(map(holds_nan, results.values())):
        return results, notes
    require_no_flag(results)
    failed = jnp.array([jnp.isnan(a).any() for a in [*results.values(), *sources]]).any()
    return {**results, FAILED: failed}, notes


@dataclasses.dataclass(frozen=True)
class Job:
    """A function of a system, and all that is known of it without computing.

    Attributes:
        swept: The names of the parameters that change from point to point.
        traced: From the swept parameters and the system's numbers to the results and the `Notes`.
        program: The same for a batch of points, compiled.
        equation: The digests of the parts of the system's equation that the function uses.
        dimensions: The sizes of the states with which it integrates that equation.
        calls_back: Whether it takes numbers from Python code, which no fingerprint sees into.
    """

    function: Callable
    system: System
    swept: list[str]
    traced: Traced
    program: Callable
    equation: dict[str, str]
    dimensions: list[int]
    calls_back: bool

    @property
    def outputs(self) -> Outputs:
        """The shapes and types of the results."""
        return self.traced.structure.unflatten([v.aval for v in self.traced.jaxpr.outvars])[0]

    @property
    def digest(self) -> str:
        return self.traced.fingerprint.digest

    @property
    def code(self) -> dict[str, str]:
        """The `digest`, in the form of `Pointwise.code`."""
        return {"function/its trace": self.digest}

    def compute(self, system: System, points: Points) -> tuple[Chunk, Notes]:
        """The results of one batch."""
        return jax.device_get(self.program(points, jax.device_get(jax.tree.leaves(system))))

    def __reduce__(self) -> tuple:
        """A copy traces the function itself. Its numbers are zeros, so that one copy serves all."""
        return survey, (self.function, jax.tree.map(np.zeros_like, self.system), self.swept)


@functools.lru_cache(maxsize=32)
def _program(traced: Traced) -> Callable:
    return jit(functools.partial(sharded, jax.vmap(functools.partial(traced, ()), (0, None))))


def _calls_back(traced: Traced) -> bool:
    names = {eqn.primitive.name for eqn in equations(traced.jaxpr)}
    return not names.isdisjoint({"pure_callback", "io_callback"})


def survey(function: Callable, system: System, swept: list[str]) -> Job:
    """Trace the function with the parameters `swept` as arguments. Raise if JAX cannot do so."""
    reading = Reading(system)
    leaves, structure = jax.tree.flatten(reading.system)

    def at_point(params: dict[str, Scalar], numbers: list) -> tuple[dict, Notes]:
        return _at_point(function, params, jax.tree.unflatten(structure, numbers))

    args = dict.fromkeys(swept, np.zeros(())), [np.zeros(np.shape(a)) for a in leaves]
    # The first trace reads the equations, and only later ones are all alike.
    with watching(function) as caught:
        jax.eval_shape(functools.partial(results_at, function), args[0], reading.system)
    require_no_tracer_to_blame(caught, function, system)
    traced, _ = trace(at_point, *args, rules=False)
    calls_back = any(map(_calls_back, [traced, *reading.parts.values()]))
    dimensions = reading.system._equation.dimensions
    return Job(
        function, system, swept, traced, _program(traced), reading.digests, dimensions, calls_back
    )

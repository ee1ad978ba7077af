"""The infinitesimal phase response curve of a limit cycle, by Malkin's adjoint method."""

import dataclasses

import jax
import numpy as np
from jax import Array

from .._core.autonomous import is_free
from .._core.inputs import as_finite
from .._core.status import Status, first_failure, report
from .._core.types import Code, Input, Nodes, Numbers, Times
from .._jax.interrupt import flag, interruptible
from .._jax.parallel import in_batches
from .._jax.programs import program
from .._jax.tracing import is_eager
from .._numerics.derivatives import isolated
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .adjoint import adjoint

_BATCH = 256  # Times in one call. It is fixed, because each new length would compile again.


@program("some", interprets=True)
def _at(cycle: ShootingProblem, nodes: Nodes, t: Times, code: Code) -> tuple[Array, Array]:
    """The phase response at the times `t`, and the status. `code` is the status of the cycle."""

    def gradient(args: tuple) -> tuple:
        cycle, nodes, t = args
        found = adjoint(cycle, nodes, (t - cycle.t0) / cycle.system.period)
        return found.z, 1.0 * first_failure(
            (found.in_family, Status.NOT_HYPERBOLIC), (True, found.code)
        )

    z, failure = isolated(gradient, (cycle, nodes, t), code != 0)
    code = first_failure((code != 0, code), (True, failure.astype(int)))
    return isolated(lambda z: z, z, code != 0), code


def _in_batches(
    cycle: ShootingProblem, nodes: Nodes, t: Times, code: Code
) -> tuple[Numbers, Numbers]:
    """The phase response at concrete times, in batches, so that one program serves any number."""
    cycle, codes = cycle.on_host(), [np.asarray(code)]

    def some(t: np.ndarray) -> np.ndarray:
        z, failure = jax.device_get(_at(cycle, nodes, t, code))
        codes.append(failure)
        return z

    return in_batches(some, np.asarray(t), _BATCH) if t.size else t, np.max(codes)


@interruptible
def phase_response(cycle: Orbit, t: Input) -> Array:
    """The gradient z of the asymptotic phase at `cycle.at(t)`, with shape `(*t.shape, d)`.

    A small kick δ at that time advances the oscillation by the time z · δ, so the product of z with
    the field is 1. It is the periodic solution of the adjoint equation, and jumps at events.

    Args:
        cycle: What `find_cycle` returns. If it is not hyperbolic, the result is NaN.
            With conserved quantities, the first coordinate of each makes up for a push to another,
            and its own entry is 0.
    """
    if not isinstance(cycle, Orbit) or cycle.code.ndim or not is_free(cycle.system):
        raise TypeError(
            f"phase_response needs one cycle of an Autonomous system, such as find_cycle returns, "
            f"got {cycle!r}. A forced orbit has no phase of its own; for many cycles use jax.vmap."
        )
    t, problem = as_finite(t, "t"), cycle.cycle
    problem = problem._replace(settings=dataclasses.replace(problem.settings, halt=flag()))
    z, code = (_in_batches if is_eager() else _at)(problem, cycle.nodes, t.ravel(), cycle.code)
    report("phase_response", code)
    return jax.device_put(z.reshape(*t.shape, len(cycle.x)))

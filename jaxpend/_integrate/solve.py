"""The solution of a system at given times, differentiated by its variational equations."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.limits import MAX_COUNT
from .._core.settings import Settings
from .._core.status import Status, first_failure, nan_where
from .._core.types import Forced, Scalar, State, Times
from .._jax.tangents import is_perturbed, nan_tangent
from .batch import integrate
from .control import Node
from .modes import Modes
from .problem import Problem
from .regime import Log
from .start import Start
from .stepper import Stepper
from .tangents import Tangents


@dataclasses.dataclass(frozen=True)
class _Visit:
    """The task that returns states and statuses at each (piece, s), and any modes and logs."""

    def can_share_steps(self, differs: tuple) -> bool:
        return not any(differs)

    def shapes(self, y: jax.ShapeDtypeStruct, goal: tuple, modes: Modes | None) -> list:
        shapes: list = [(y.shape, float), ((), int)]
        shapes += [(modes.shape, float), ((len(Log._fields),), float)] if modes else []
        return [jax.ShapeDtypeStruct((len(goal[0]), *shape), dtype) for shape, dtype in shapes]

    def __call__(self, stepper: Stepper, goal: tuple[Array, Array]) -> list[Array]:
        def visit(node: Node, target: tuple[Array, Array]) -> tuple[Node, list[Array]]:
            here, node = stepper.reach(node, *target)
            events = [here.regime.mode, jnp.stack(here.regime.log)] if here.regime else []
            return node, [stepper.state(here), node.code, *events]

        return lax.scan(visit, stepper.first(), goal)[1]

    def with_derivatives(
        self, problem: Problem, start: Start, settings: Settings, goal: tuple
    ) -> list:
        return _solve(problem, start, goal[0], goal[1], settings)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    problem: Problem, start: Start, piece: Array, s: Array | None, settings: Settings
) -> list:
    return integrate(_Visit(), problem, start, settings, (piece, s))


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(problem: Problem, primals: tuple, tangents: tuple) -> tuple:
    """Integrate for the small Jacobian, whose product with a tangent JAX can transpose.

    The Jacobian is built in forward mode, and the transposition gives reverse mode.
    """
    (start, piece, s, _), (dstart, _, ds, _) = primals, tangents
    dots = [dot if is_perturbed(dot) and dot.size else None for dot in jax.tree.leaves(dstart)]
    moved = [dot.ravel() for dot in dots if dot is not None]
    lifted = Tangents(problem, tuple(dot is not None for dot in dots)) if moved else problem
    rows, code, *events = _solve(lifted, *primals)
    rows = rows.reshape(len(piece), 1 + sum(map(len, moved)), -1)
    y, failed = rows[:, 0], (code != 0)[:, None]

    dy = jnp.zeros_like(y)
    if moved:
        jacobian = jnp.where(failed[..., None], 1, rows[:, 1:])
        dy = jnp.sum(jacobian * jnp.concatenate(moved)[:, None], axis=1)
    if s is not None and is_perturbed(ds):  # The derivative in an end time is the field.
        rate = jax.vmap(problem.rate, (0, 0, None, 0, 0))(s, y, start, piece, [*events, None][0])
        dy += jnp.where(failed, 1, rate) * ds[:, None]
    still = np.zeros(code.shape, jax.dtypes.float0), *map(jnp.zeros_like, events)
    return [y, code, *events], [nan_tangent(dy, failed), *still]


def solve(
    system: Forced,
    x: State,
    t0: Scalar,
    periods: Times | Scalar,
    settings: Settings,
    shift: Scalar = 0.0,
) -> tuple[Array, Array]:
    """Return the states, and their statuses, a number of forcing periods after `t0`.

    Args:
        periods: A number, or a vector that moves away from zero in either direction.
        shift: The state is given this many periods after `t0`, and `periods` count from there.
    """
    return solve_with_log(system, x, t0, periods, settings, shift)[:2]


def solve_with_log(
    system: Forced,
    x: State,
    t0: Scalar,
    periods: Times | Scalar,
    settings: Settings,
    shift: Scalar = 0.0,
    problem: Problem | None = None,
) -> tuple[Array, Array, Log | None]:
    """Return the states and statuses as `solve` does, and the event log up to each time.

    The log is None for a smooth field.
    """
    targets = jnp.atleast_1d(jnp.asarray(periods, float))
    direction = jnp.where(lax.stop_gradient(targets[-1]) < 0, -1.0, 1.0)
    start = Start.of(system, x, t0, shift, direction)
    distance = direction * targets
    invalid = ~(distance <= MAX_COUNT) | jnp.any(jnp.diff(distance, prepend=0.0) < 0)
    piece, s = start.locate(jnp.where(invalid, 0, distance))
    is_whole = jnp.issubdtype(jnp.result_type(periods), jnp.integer) and not system.jumps.size
    y, code, *events = _solve(problem or Problem(), start, piece, None if is_whole else s, settings)
    code = first_failure((invalid, Status.NOT_FINITE), (True, code))
    shape = jnp.shape(periods)
    log = Log(*lax.stop_gradient(events[1]).T.reshape(-1, *shape)) if events else None
    return nan_where(invalid[:, None], y).reshape(*shape, -1), code.reshape(shape), log

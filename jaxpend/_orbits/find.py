"""Find periodic orbits of a forced system by Newton's method (shooting).

`find_orbit` solves s^m(x) = x for the stroboscopic map s, as in Granados (2016, arXiv:1610.03363).
Unlike there, the Newton steps are damped by default, and it can use multiple shooting.
"""

import dataclasses
import functools
from typing import Any, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare
from .._core.inputs import as_count, as_finite, as_integer, as_real, as_scalar, is_hopeless
from .._core.limits import require_memory
from .._core.scales import Survey
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, nan_where, report
from .._core.system import System
from .._core.types import Flag, Input, Integer, Nodes, Scalar, State, Turns, Vector
from .._jax.programs import program
from .._jax.rounding import EPS
from .._jax.tracing import eagerly, is_concrete, is_eager, primal_of
from .._numerics.derivatives import implicit
from .._numerics.newton import MAX_ITERATIONS, Linearization, Root, newton
from .admissible import is_behind_a_wall, is_virtual
from .check import checked, failed, never_started
from .multipliers import Floquet, floquet
from .node_shift import at_t0, best_node_shift
from .orbit import Orbit
from .problem import ShootingProblem, subdivide
from .restarts import Start, restarts
from .shooting import gaps, shoot, solve_gaps, units_of
from .sizes import Sizes

_MIN_CLEARANCE = 1e-4  # An event this many periods from a node is surely on its own side of it.
# Floats of memory for each entry of Newton's history, and of a segment's Jacobian. Both are rough
# allowances for the copies and the work arrays.
_HISTORY_FLOATS, _JACOBIAN_FLOATS = 4, 100
_CURABLE = {  # The failures that another start may avoid.
    *(Status.STALLED, Status.MAX_ITERATIONS, Status.SINGULAR),
    *(Status.BLOW_UP, Status.NO_DERIVATIVE, Status.VIRTUAL),
}


def assemble(cycle: ShootingProblem, nodes: Nodes, spectrum: Floquet, root: Root) -> Orbit:
    """Build an `Orbit` from its nodes, its multipliers and the result of Newton's method."""
    d = nodes.shape[1]
    residual = jnp.abs(root.value.residual).max()
    residual, errors = nan_where(root.code != 0, (residual, root.error[:d]))
    record = root.history[:, :d], root.residuals
    return Orbit(
        root.code, cycle, nodes[0], nodes, *spectrum, residual, errors.max(), *record, errors
    )


def _revise(z: Vector, cycle: ShootingProblem, notes: tuple[Sizes]) -> tuple[Sizes]:
    """Update the typical sizes between Newton steps, if the nodes have moved far."""
    return (notes[0].revised(cycle, z.reshape(notes[0].nodes.shape)),)


def _linearize(z: Vector, cycle: ShootingProblem, sizes: Sizes) -> Linearization:
    shot = shoot(cycle, z.reshape(sizes.nodes.shape), sizes)
    jacobian = shot.dense if len(shot.blocks) == 1 else shot.equations.jacobian
    # The size of a coordinate at rest is a guess, beside which a missed pulse may look negligible.
    own = jnp.where(sizes.is_moving.ravel(), np.inf, jnp.abs(z) + EPS**4 * sizes.typical.ravel())
    size = jnp.minimum(cast(Array, shot.equations.size), own)
    return shot.equations._replace(jacobian=jacobian, extra=shot, size=size)


def spectrum_of(z: Vector, cycle: ShootingProblem) -> Floquet:
    """The monodromy matrix and Floquet multipliers of the orbit with the flattened nodes `z`."""
    nodes = z.reshape(-1, len(cycle.winding))
    return floquet(cycle, nodes, shoot(cycle, nodes, Sizes.roughly(cycle, nodes)))


def converge(cycle: ShootingProblem, x: State | Nodes, **options: Any) -> Orbit:
    """Solve the shooting problem `cycle` by Newton's method, without verifying the result.

    Args:
        x: A guess for the state at t0, or one for each segment.
        options: `damped`, `segments` and `max_iterations`, as for `find_orbit`; and optionally a
            `budget` of iterations below that, which needs no new compilation.
    """
    posed = cycle._replace(lead=np.zeros(())) if (has_events := cycle.has_events) else cycle
    if not is_eager() and options["segments"] == 1 and (known := primal_of((posed, x))):
        with eagerly():  # So `grad` without `jit` compiles only the derivatives.
            orbit, clearance = _converge_from(known[0], known[1], options)
            is_plain = orbit.converged and (not has_events or float(clearance) > _MIN_CLEARANCE)
        if is_plain:
            return _differentiable(orbit, cycle._replace(scale=orbit.cycle.scale))
    if has_events:
        return _converge_among_events(posed, x, options)
    return _converge_from(cycle, x, options)[0]


def _differentiable(orbit: Orbit, cycle: ShootingProblem) -> Orbit:
    """An `orbit` of one segment, with the derivatives that it has as the solution of `cycle`."""
    x, nodes = _state_at_root(cycle, orbit.x)
    known = Floquet(orbit.monodromy, orbit.multipliers, orbit.uncertainty)
    spectrum = _spectrum_at_root(cycle, orbit.x, known)
    return dataclasses.replace(orbit, cycle=cycle, x=x, nodes=nodes, **spectrum._asdict())


@program("some")
def _state_at_root(cycle: ShootingProblem, x: State) -> tuple[Array, Array]:
    root = implicit(gaps, x, cycle, np.False_, scale=cycle.scale)[0]
    return root, root[None]


@jax.checkpoint  # Reverse mode then compiles the second derivatives only if they are used.
@program("some")
def _spectrum_at_root(cycle: ShootingProblem, x: State, known: Floquet) -> Floquet:
    return implicit(gaps, x, cycle, np.False_, spectrum_of, known, scale=cycle.scale)[1]


def _converge_from(cycle: ShootingProblem, x: State | Nodes, options: dict) -> tuple[Orbit, Scalar]:
    """Run the compiled Newton solve from `x`: the orbit, and the least time from node to event."""
    first = cycle.survey(x, cycle.shifts(1)[0], False) if is_eager() and x.ndim == 1 else None
    static = {name: options[name] for name in ("segments", "max_iterations")}
    budget = np.int64(options.get("budget", options["max_iterations"]))
    damped = np.bool_(options["damped"]) if options["damped"] or is_eager() else None
    return _converge(cycle, x, first, budget, damped, **static)


def _converge_among_events(cycle: ShootingProblem, x: State | Nodes, options: dict) -> Orbit:
    """Solve for an orbit of a system with events, from nodes that are shifted away from them.

    Outside JAX's transformations the unshifted nodes are tried first. That result stands if no
    event is near a node, or if it is a failure that no impact can have caused.
    """
    xp, first = np if is_eager() else jnp, None
    nodes = xp.broadcast_to(x, (options["segments"], x.shape[-1]))
    if is_eager():
        first, clearance = _converge_from(cycle, x, options)
        is_final = (
            clearance > _MIN_CLEARANCE if first.converged else not cycle.system.directions.size
        )
        if is_final or first.status == Status.INTERRUPTED:
            return dataclasses.replace(first, cycle=first.cycle._replace(lead=None))
        if first.converged:  # The remains of a coordinate at 0 would pass for a tiny motion.
            nodes = np.asarray(first.nodes)
            nodes = nodes * (np.abs(nodes) > np.asarray(first.errors)).any(axis=0)
    elif len(nodes) > 1 and x.ndim == 1:
        nodes = subdivide(cycle, x[None], len(nodes))
    periods, moved, clearance = best_node_shift(cycle, nodes)
    # Where the guess itself fails, Newton's method says why.
    periods, moved = xp.where(clearance < 0, 0, periods), xp.where(clearance < 0, nodes, moved)
    orbit, _ = _converge_from(
        cycle._replace(lead=periods), moved[0] if len(moved) == 1 else moved, options
    )
    if first is not None and not (orbit.converged or first.converged):
        return dataclasses.replace(first, cycle=first.cycle._replace(lead=None))
    nodes, monodromy = at_t0(orbit.cycle, orbit.nodes)
    record = first if first is not None and first.converged else orbit
    changes = dict(x=nodes[0], nodes=nodes, monodromy=monodromy)
    return dataclasses.replace(
        orbit,
        cycle=orbit.cycle._replace(lead=None),
        newton_points=record.newton_points,
        newton_residuals=record.newton_residuals,
        **jax.device_put(changes) if is_eager() else changes,
    )


@program("some", interprets=True)
def _converge(
    cycle: ShootingProblem,
    x: State | Nodes,
    first: Survey | None,
    budget: Integer,
    damped: Flag | None,
    *,
    segments: int,
    max_iterations: int,
) -> tuple[Orbit, Scalar]:
    """Newton's method on the shooting equations: the orbit, and the least time from node to event.

    Args:
        first: The typical sizes at `x`, if they have been computed already.
        budget: A limit on the iterations below `max_iterations`, which is not compiled in.
        damped: As data it lets a restart share the program. `None` leaves the damping out, which
            saves a batch a quarter of its time.
    """
    fixed, x = lax.stop_gradient((cycle, x))
    guess = x.reshape(-1, d := x.shape[-1])
    if first is None:
        shifts = fixed.shifts(segments)[: len(guess)]
        here, scales, *_ = jax.vmap(functools.partial(fixed.survey, is_thorough=False))(
            guess, shifts
        )
    else:
        here, scales, *_ = jax.tree.map(lambda a: a[None], first)
    fixed = fixed._replace(scale=scales.max(axis=0))
    sizes = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (segments, *a.shape[1:])), Sizes.at(fixed, guess, here)
    )
    units = units_of(jnp.broadcast_to(fixed.scale, (segments, d)))

    def from_guess(nodes: Nodes) -> Root:
        options: dict = {"max_iterations": max_iterations, "notes": (sizes,)}
        options["damped"] = False if damped is None else damped
        tol = fixed.settings.tol
        return newton(
            _linearize, nodes.ravel(), fixed, tol, units, budget=budget, revise=_revise, **options
        )

    if x.ndim == 2 or segments == 1:
        root = from_guess(x)
    else:
        # The trajectory of x is the better guess for a mild orbit, and x itself in every segment
        # for a very unstable one. Of the two outcomes, keep the one that stays nearer to x.
        roots = lax.map(
            from_guess, jnp.stack([subdivide(fixed, x[None], segments), jnp.tile(x, (segments, 1))])
        )
        distance = jnp.abs((roots.z[:, :d] - x) / fixed.scale).max(axis=1)
        best = jnp.argmin(jnp.where(roots.code == 0, distance, jnp.inf))
        root = jax.tree.map(lambda a: a[best], roots)
    shot = root.value.extra
    root = root._replace(code=shot.verdict(root.code))
    known = floquet(fixed, root.z.reshape(segments, d), shot).at_root(root)
    cycle = cycle._replace(scale=shot.sizes.max(axis=0))
    linear: dict = (
        {"scale": shot.sizes, "solve": solve_gaps} if segments > 1 else {"scale": shot.sizes[0]}
    )
    z, spectrum = implicit(gaps, root.z, cycle, root.code != 0, spectrum_of, known, **linear)
    return assemble(cycle, z.reshape(segments, d), spectrum, root), shot.clearance


def as_iterations(value: Input, d: int) -> int:
    """Check `max_iterations`, and that there is memory for a row of the history for each."""
    count = as_count(value, "max_iterations")
    require_memory(
        _HISTORY_FLOATS * count * (d + 1),
        f"The history of {count:.6g} iterations",
        "Lower max_iterations",
    )
    return count


def as_guess(x: Input, segments: int, for_many: str) -> tuple[State | Nodes, int]:
    """Check a guess, which is one state or one for each segment, and the number of segments.

    Args:
        for_many: What the error message recommends for a batch of guesses.
    """
    segments, x = as_count(segments, "segments", 1), as_real(x, "x")
    if x.ndim > 2 or (x.ndim == 2 and len(x) != segments):
        raise ValueError(
            f"x must be one state, or one for each of the {segments} segments, got shape "
            f"{x.shape}. For many guesses use {for_many}."
        )
    return x, segments


def as_winding(winding: Input, system: System, d: int) -> Turns:
    """Check `winding`, one integer for all angles or one for each, and expand it to length d."""
    turns, count = as_finite(winding, "winding"), len(system.angles)
    if turns.shape not in ((), (count,)) or (is_concrete(turns) and (turns % 1).any()):
        raise ValueError(
            f"winding must be an integer, or one for each of {count} angles, got {winding!r}."
        )
    if not count and is_concrete(turns) and turns.any():
        raise ValueError("winding counts the turns of angles, but the system declares no angles=.")
    return ((turns * np.ones(count)) @ np.eye(d)[list(system.angles)]).astype(np.int64)


def _admitted(orbit: Orbit, guess: State | Nodes) -> Orbit:
    """The orbit, or a failure if Newton's method has gone through a wall to reach it."""
    if not (is_eager() and orbit.converged and is_virtual(orbit)):
        return orbit
    start = orbit.system, orbit.t0, np.atleast_2d(guess)[0], np.asarray(orbit.scale)
    return orbit if is_behind_a_wall(*start) else failed(orbit, Status.VIRTUAL)


def _from(cycle: ShootingProblem, start: Start, limit: int) -> Orbit:
    options = {"damped": start.damped, "segments": start.segments, "max_iterations": limit}
    return _admitted(checked(converge(cycle, start.x, **options)), start.x)


def _from_any_start(cycle: ShootingProblem, start: Start, limit: int, may_divide: bool) -> Orbit:
    """The orbit from `start`, or else from the first of its `restarts` that leads to one.

    Only known numbers can tell which that is, so under `jit` or `vmap` there are no restarts.
    """
    is_plain = is_eager()
    if not (known := (cycle, start.x) if is_plain else primal_of((cycle, start.x))):
        return _from(cycle, start, limit)
    with eagerly():
        numbers, first = known[0], start._replace(x=known[1])
        orbit = _from(numbers, first, limit)
        for other in restarts(numbers, first, may_divide) if orbit.status in _CURABLE else ():
            if (found := _from(numbers, other, limit)).converged:
                orbit, start = found, other
                break
    if is_plain:
        return orbit
    traced = _from(cycle, start, limit)
    return traced if orbit.converged else failed(traced, Status(int(orbit.code)))


@with_options
def find_orbit(
    system: System,
    x: Input,
    m: Integer = 1,
    t0: Scalar = 0.0,
    damped: bool = True,
    segments: int | None = None,
    winding: Input = 0,
    *,
    max_iterations: int = MAX_ITERATIONS,
    **options: Unpack[Options],
) -> Orbit:
    """The orbit of period mT that Newton's method on s^m(x) − x finds from the guess `x`.

    If that fails, it starts again: with more segments where the orbit seems very unstable, from
    states that have settled for up to 512 periods of the orbit, and at last without damping. That
    needs a call outside `jit` and `vmap`.

    Its derivatives, and those of its monodromy, come from the implicit function theorem.

    Args:
        x: A guess for the state at `t0`, or one for each segment, of shape (segments, d).
        damped: Whether to hold back long steps, which tends to find the orbit nearest the guess.
            With `False` it is the plain Newton method, and starts only once.
        segments: Above 1 it is multiple shooting, for orbits with very large multipliers. By
            default it is 1 at first.
        winding: The turns that the angles gain in mT: one integer, or one for each angle.
        max_iterations: The most Newton steps from one start. With fewer than the default there is
            only one start. The other options are those of `flow`.
    """
    x, count = as_guess(x, 1 if segments is None else segments, "jax.vmap or search_orbits")
    system, x = prepare(system, x, batch=True)
    turns = as_winding(winding, system, x.shape[-1])
    settings = Settings.checked(**options)
    cycle = ShootingProblem(system, as_scalar(t0, "t0"), as_integer(m, "m", 1), turns, settings)
    limit = as_iterations(max_iterations, d := x.shape[-1])
    require_memory(_JACOBIAN_FLOATS * count * d * d, f"{count:.6g} segments", "Lower segments")
    start = Start(x, count, bool(damped))
    if is_hopeless(x):
        orbit = never_started(cycle, count, limit)
    elif damped and limit >= MAX_ITERATIONS:
        orbit = _from_any_start(cycle, start, limit, may_divide=segments is None)
    else:
        orbit = _from(cycle, start, limit)
    report("find_orbit", orbit.code)
    return orbit

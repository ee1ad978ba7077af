"""Solve the shooting equations of a forced orbit by Newton's method, from one guess."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.scales import Survey
from .._core.status import Status, nan_where
from .._core.types import Flag, Integer, Nodes, Scalar, State, Vector
from .._jax.programs import program
from .._jax.rounding import EPS
from .._jax.tracing import eagerly, is_eager, primal_of
from .._numerics.derivatives import implicit
from .._numerics.newton import Linearization, Root, newton
from .multipliers import Floquet, floquet
from .node_shift import MIN_CLEARANCE, at_t0, best_node_shift
from .orbit import Orbit
from .problem import ShootingProblem, subdivide
from .shooting import gaps, shoot, solve_gaps, units_of
from .sizes import Sizes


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
            is_plain = orbit.converged and (not has_events or float(clearance) > MIN_CLEARANCE)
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
            clearance > MIN_CLEARANCE if first.converged else not cycle.system.directions.size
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

"""Adapt any Diffrax solver to a purely relative error control."""

from collections.abc import Callable
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array
from jaxtyping import PyTree

from .._core.settings import innermost
from .._core.types import Jump, Scalar, Time, Vector
from .._jax.rounding import with_rounding
from .._series.pulses import Movement, can_be_shorter
from .error import UNDERFLOW
from .modes import may_pulse, switches_of

_MAX_CHAIN = 8  # The longest chain of coordinates along which rounding errors are propagated.
_INHERITED = 1e3  # A rounding error that grows by this factor has come from another coordinate.
_NEGLIGIBLE = 1e-3  # An error below this fraction of the tolerance is not worth correcting.
_MARGIN = 4  # On the bound for the rounding error of the field, which is not rigorous.
_NODES = np.sin(np.pi * np.arange(5) / 8) ** 2  # Chebyshev–Lobatto points on [0, 1].
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_STIFF = 1e4  # A decay by this many e-foldings in a piece soon underflows.


class Wrapper(diffrax.AbstractAdaptiveSolver):
    """A Diffrax solver that delegates to `solver`. Subclasses supply `init` and `step`."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> PyTree:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Callable:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> PyTree:
        return self.solver.error_order(terms)

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: Array, args: PyTree) -> Array:
        return self.solver.func(terms, t0, y0, args)


class Generic(Wrapper):
    """A Diffrax `solver` whose error estimate leaves out what no shorter step would reduce.

    Attributes:
        tol: The relative tolerance, also used for the inner solves of an implicit solver.
        start: The state at the start of the whole integration.
    """

    tol: Scalar
    start: Vector

    @property
    def _is_runge_kutta(self) -> bool:
        return isinstance(innermost(self.solver), diffrax.AbstractRungeKutta)

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: Array, args: PyTree
    ) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args) if self._is_runge_kutta else None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Array,
        args: PyTree,
        state: PyTree,
        made_jump: Jump,
    ) -> tuple:
        def field(t: Time, y: Array) -> Array:
            return terms.vf(t, y, args)

        solver: PyTree = self.solver
        h, damping, decay_floor = jnp.subtract(t1, t0), jnp.ones(()), jnp.zeros(())
        is_implicit = isinstance(innermost(solver), diffrax.AbstractImplicitSolver)
        if is_implicit:
            rate, rounding = with_rounding(field, t0, y0)
            # A stiff decay damps rounding errors, and its remainder needs no relative accuracy.
            damping = 1 + h * jnp.abs(jnp.diag(jax.jacfwd(field, 1)(t0, y0))).max()
            is_decaying = rate * jnp.sign(y0) < -_STIFF * jnp.abs(y0)
            decay_floor = jnp.where(is_decaying, self.tol * jnp.abs(self.start), 0)
            size = jnp.abs(_fill_zeros(field, t1, y0, h / damping))
            floor = self.tol * size + _MARGIN * rounding / damping + decay_floor + UNDERFLOW
            solver = _with_tolerances(solver, self.tol, floor)
        if not self._is_runge_kutta:  # Restart: past steps would be lost at an output time.
            state = solver.init(terms, t0, t1, y0, args)
        y1, error, dense, state, result = solver.step(terms, t0, t1, y0, args, state, made_jump)

        error = jnp.maximum(jnp.abs(error) - decay_floor, 0)
        error = _less_rounding(error, field, t1, y0, y1, _MARGIN * h / damping, self.tol)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        if may_pulse(args[0].system, args[0].size):
            curve = self.interpolation_cls(t0=t0, t1=t1, **dense)
            error = jnp.where(_skips_a_pulse(curve, args), jnp.inf, error)
        state = state if self._is_runge_kutta else None
        return y1, error, dense, state, diffrax.RESULTS.successful


def _less_rounding(
    error: Array, field: Callable, t: Time, y0: Array, y1: Array, h: Time, tol: Scalar
) -> Array:
    """Subtract from `error` the part that is due to rounding in the field.

    The stages propagate the rounding error of one component to others, which may have none of their
    own. If that propagation never settles, the error grows around a feedback loop of the equations:
    the step is unstable, and its end point is meaningless. Only each component's own rounding error
    at the start of the step is then subtracted.
    """
    larger = jnp.where(jnp.abs(y1) > jnp.abs(y0), y1, y0)

    def propagate(state: tuple) -> tuple:
        count, noise, _ = state
        is_unstable = count == _MAX_CHAIN
        y, state_error = jnp.where(is_unstable, y0, larger), jnp.where(is_unstable, 0, noise)
        new = h * with_rounding(field, t, y, state_error)[1]
        # `with_rounding` returns 0 for a bound that has overflowed.
        has_grown, has_overflowed = new > _INHERITED * noise, new < noise / 2
        noise = jnp.where(has_grown | is_unstable, new, noise)
        return count + 1, noise, (has_grown | has_overflowed).any() & ~is_unstable

    start = 0, jnp.zeros_like(y0), jnp.any(error > _NEGLIGIBLE * tol * jnp.abs(larger))
    return jnp.maximum(error - jax.lax.while_loop(lambda state: state[2], propagate, start)[1], 0)


def _skips_a_pulse(curve: diffrax.AbstractLocalInterpolation, args: tuple) -> Array:
    """Whether the step may have passed over a narrow pulse, by the rules of `_series/pulses.py`.

    The series of each monitored argument is that of a polynomial through samples along `curve`.
    """
    (start, piece, mode), (t0, t1) = args, (curve.t0, curve.t1)
    switches = switches_of(start.system, start.size)

    def operands(s: Array) -> list:
        point = (
            start.clock(piece, s, mode is None)[0],
            curve.evaluate(s)[: start.size],
            start.system,
        )
        return switches.sharp_operands(point, mode and mode[0][0])

    skips = []
    for part, (u, other) in zip(switches.sharp, jax.vmap(operands)(t0 + _NODES * (t1 - t0))):
        series = jnp.sum(_FIT[1:].reshape(-1, len(u), *[1] * (u.ndim - 1)) * (u - u[0]), axis=1)
        movement = Movement(u[0], u[-1], series[0], jnp.abs(series).sum(axis=0))
        skips.append(part.are_skipped(movement, other[0]).any())
    return jnp.any(jnp.array(skips)) & can_be_shorter(t0, t1)


def _fill_zeros(field: Callable, t: Time, y: Array, h: Time) -> Array:
    """Replace the zeros of `y` by Euler steps, repeatedly, until no further zero is filled."""

    def fill(state: tuple) -> tuple:
        y, new = state[0], h * field(t, state[0])
        is_filled = (y == 0) & (jnp.abs(new) > 0)
        return jnp.where(is_filled, new, y), is_filled.any()

    return jax.lax.while_loop(lambda state: state[1], fill, (y, (y == 0).any()))[0]


def _finder(solver: diffrax.AbstractSolver) -> optx.AbstractRootFinder:
    return cast(diffrax.AbstractImplicitSolver, innermost(solver)).root_finder


def _with_tolerances(
    solver: diffrax.AbstractSolver, rtol: Scalar, atol: Array
) -> diffrax.AbstractSolver:
    """Set those tolerances of the solver's root finder that it leaves to the step controller."""
    unset = diffrax.Kvaerno5().root_finder.rtol  # Diffrax's marker for an unset tolerance.
    finder = _finder(solver)
    values = {"rtol": rtol, "atol": atol, "norm": optx.max_norm}
    names = [name for name in values if getattr(finder, name) is unset]
    return eqx.tree_at(
        lambda s: [getattr(_finder(s), name) for name in names],
        solver,
        [values[name] for name in names],
    )

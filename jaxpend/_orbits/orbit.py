"""`Orbit`, the result of a search for a periodic orbit, and the evaluation of states along it."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.autonomous import is_free, is_unfolded
from .._core.inputs import as_count, as_finite
from .._core.limits import MAX_HARMONICS
from .._core.status import Result, as_python, report
from .._core.system import System
from .._core.types import (
    Each,
    Input,
    Multipliers,
    Nodes,
    Numbers,
    Scalar,
    State,
    States,
    Times,
    Turns,
    Vector,
)
from .._integrate.solve import solve
from .._integrate.start import TIME_ROUNDING
from .._jax import closures
from .._jax.interrupt import flag, interruptible
from .._jax.programs import program
from .._jax.tracing import eagerly, is_concrete, is_eager
from .._maps.states import states_at
from .conserved import Conserved
from .events import Event, events_of
from .measures import Loop, harmonics, ranges
from .multipliers import classify, is_stable
from .problem import ShootingProblem
from .refine import refined, unless_lost


class Orbit(Result):
    """A solution of period mT, with its stability. If the search failed, its numbers are NaN.

    It is a pytree, and it has `status`, `message` and `converged` like every result.

    Attributes:
        x: The state at `t0`.
        nodes: The states at the starts of the segments, of shape (segments, d).
        monodromy: The monodromy matrix Ds^m at `x`, with s the stroboscopic map.
        multipliers: The Floquet multipliers, largest modulus first. The trivial 1 of an autonomous
            system's cycle is left out, and so is that of each quantity in `conserved`.
        residual: The largest entry of s^m(x) − x, or of the gaps between the segments.
        error: An estimate from above of the distance from `x` to the true orbit. It counts the
            conditioning of Newton's matrix and the error of the integration.
        errors: The error estimate of each coordinate of `x`, in its unit; `error` is the largest.
    """

    cycle: ShootingProblem
    x: Array
    nodes: Nodes
    monodromy: Array
    multipliers: Array
    uncertainty: Scalar
    residual: Array
    error: Array
    newton_points: Array
    newton_residuals: Vector
    errors: State | Any = None

    @property
    def system(self) -> System:
        """The system, at the parameter values of this orbit."""
        return self.cycle.system

    @property
    def t0(self) -> Each[float]:
        """The time at which the orbit is at `x`."""
        return as_python(self.cycle.t0)

    @property
    def m(self) -> Each[int]:
        """The period, in forcing periods.

        For a cycle of an autonomous system it is 1, times 2 for each period doubling.
        """
        return as_python(self.cycle.m)

    @property
    def period(self) -> Scalar:
        """The period: mT for a forced system, and the one that was found for an autonomous one."""
        return self.m * self.system.period

    @property
    def winding(self) -> Turns:
        """The turns that each coordinate gains in one period; zero but for angles."""
        return self.cycle.winding

    @property
    def scale(self) -> State:
        """The typical size of each coordinate, to which the tolerance was relative."""
        return self.cycle.scale

    @property
    def conserved(self) -> Array:
        """The coefficients c of the linear quantities c · x that are conserved, a row for each.

        They keep the values that they have at the guess, and their multipliers 1 are left out.
        """
        if self.cycle.conserved is None:
            return jax.device_put(np.zeros((*self.code.shape, 0, self.x.shape[-1])))
        return _of_batch(Loop(self.cycle, self.nodes), measure=_coefficients, static=())[0]

    @property
    def trace(self) -> Scalar:
        """The trace of the monodromy."""
        return _to_numpy(self.monodromy).trace(axis1=-2, axis2=-1)

    @property
    def kind(self) -> Each[str]:
        """The type of stability: `"elliptic"`, `"saddle"`, `"sink"`, `"source"` or `"degenerate"`.

        The last means that the error allows no verdict on an orbit that was found. Where none was,
        it is `"failed"`. Under `jit` use `stable` instead.
        """
        if not is_concrete(self.multipliers):
            raise TypeError("kind is text, which JAX cannot trace. Use orbit.stable instead.")
        numbers = np.asarray(self.multipliers), np.asarray(self.uncertainty)
        return as_python(classify(*numbers, is_unfolded(self.system)))

    @property
    def stable(self) -> Each[bool]:
        """Whether the orbit was found, and no multiplier lies outside the unit circle."""
        return as_python(is_stable(*_to_numpy((self.multipliers, self.uncertainty))))

    @property
    @interruptible
    def events(self) -> list[Event]:
        """The switches, impacts and stick–slip transitions in [t0, t0 + mT), in order."""
        if not is_concrete(self):
            raise TypeError("events is a list, which JAX cannot trace. Read it outside.")
        require_orbit(self, "events")
        with eagerly():
            return events_of(self.cycle.on_host(), np.asarray(self._mesh()[0]))

    @property
    def minimum(self) -> Array:
        """The least value of each coordinate in [t0, t0 + mT], located and not sampled."""
        return jax.device_put(self._measured("minimum", _range)[..., 0, :])

    @property
    def maximum(self) -> Array:
        """The greatest value of each coordinate. Both sides of an impact count."""
        return jax.device_put(self._measured("maximum", _range)[..., 1, :])

    @property
    def amplitude(self) -> Array:
        """Half the difference between `maximum` and `minimum`."""
        both = self._measured("amplitude", _range)
        return jax.device_put((both[..., 1, :] - both[..., 0, :]) / 2)

    def harmonics(self, count: int) -> Array:
        """The Fourier coefficients c, of shape (count + 1, d): x(t) = Re Σ c[k] exp(2πikt / mT).

        The time is absolute, and not counted from `t0`. To an angle that winds, add its steady
        rotation 2π · winding · t / mT.
        """
        count = as_count(count, "count", 0, MAX_HARMONICS)
        return jax.device_put(self._measured("harmonics", harmonics, count))

    def _mesh(self) -> tuple[Nodes, Scalar]:
        """The nodes from which to trace the orbit, and how much an error grows between two."""
        nodes, multipliers = _to_numpy((self.nodes, self.multipliers))
        growth = abs(multipliers[..., :1]).sum(axis=-1) ** (1 / nodes.shape[-2])
        if is_eager() and not self.code.ndim:
            return refined(self.cycle, nodes, growth, self.errors)
        return self.nodes, growth

    @interruptible
    def _measured(self, name: str, measure: Callable, *static: int) -> Numbers:
        """Apply `measure` to this orbit or batch, and report a failure as one of `Orbit.name`."""
        nodes, growth = self._mesh()
        if is_eager() and not self.code.ndim:
            values, code = measure(Loop(self.cycle.on_host(), np.asarray(nodes)), *static)
        else:
            values, code = _of_batch(Loop(self.cycle, nodes), measure=measure, static=static)
        values, code = unless_lost(values, code, self.cycle, growth)
        if is_concrete((code, self.code)):
            report(f"Orbit.{name}", np.where(self.code, self.code, code))
        return _to_numpy(values)

    @property
    def history(self) -> States:
        """Newton's iterates of `x`, the guess first. Under `jit` or `vmap`, NaN fills the end."""
        return self._taken(self.newton_points)

    @property
    def residuals(self) -> Vector:
        """The residual at each point of `history`."""
        return self._taken(self.newton_residuals)

    def _taken(self, rows: Numbers) -> Numbers:
        """The rows of a Newton history without their NaN padding, for one concrete orbit."""
        if not is_concrete(self.newton_points) or self.newton_points.ndim > 2:
            return rows
        return np.asarray(rows)[: max(1, np.isfinite(self.newton_points).all(axis=1).sum())]

    @interruptible
    def at(self, t: Input) -> Array:
        """The state at the times `t`, of any shape and in any order."""
        cycle = self.cycle._replace(settings=dataclasses.replace(self.cycle.settings, halt=flag()))
        (nodes, growth), times = self._mesh(), as_finite(t, "t")
        states, code = (states_of if is_eager() else _at)(cycle, nodes, times)
        share = _locate(cycle, len(nodes), times)[2] * len(nodes) / cycle.m
        states, code = unless_lost(states, code.reshape(times.shape), cycle, growth**share)
        report("Orbit.at", code)
        return jax.device_put(states)

    def points(self) -> Array:
        """The `m` points of the orbit under the stroboscopic map, from `x`."""
        if not is_concrete(self.cycle.m):
            raise TypeError("Here m is traced, so use orbit.at(t0 + jnp.arange(m) * period).")
        return self.at(self.t0 + np.arange(self.m) * self.system.period)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.code.ndim:
            failed = np.count_nonzero(self.code) if is_concrete(self) else 0
            return f"Orbit(batch of shape {self.code.shape}{f', {failed} failed' * bool(failed)})"
        is_forced = not is_free(self.system)
        if not self.converged:
            return f"Orbit(failed{f', m={self.m}' * is_forced}: {self.message})"
        when = f"m={self.m}, t0={self.t0:.6g}" if is_forced else f"period={self.period:.10g}"
        x = ", ".join(f"{a:.10g}" for a in shown_state(self))
        return (
            f"Orbit({self.kind}, {when}, x=({x}), "
            f"multipliers=({format_multipliers(self.multipliers)}), error={float(self.error):.0e})"
        )


def _to_numpy(tree: PyTree) -> PyTree:
    """Convert to NumPy arrays unless traced, as each eager JAX operation costs a compilation."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def _coefficients(loop: Loop) -> tuple[Array, Array]:
    rows = cast(Conserved, loop.cycle.conserved).coefficients(loop.cycle.system)
    return rows + 0 * loop.nodes[0], jnp.zeros((), int)  # So they are NaN if the search failed.


def _range(loop: Loop) -> tuple[Numbers, Numbers]:
    values, codes = ranges([loop])
    return values[0], codes[0]


@program("some")
def _of_batch(loop: Loop, *, measure: Callable, static: tuple) -> tuple[Array, Array]:
    """Apply `measure` to each orbit of a batch with any leading axes."""

    def of_one(loop: Loop) -> tuple[Array, Array]:
        return measure(loop, *static)

    function: Callable = of_one
    for _ in range(loop.nodes.ndim - 2):
        function = closures.vmap(function)
    return function(loop)


def shown_state(orbit: Orbit) -> np.ndarray:
    """`orbit.x` for printing, with 0 for an entry below 1e-12 of its scale or 1/30 of its error.

    The error is estimated from above, so a value just within it may still be real.
    """
    x = np.asarray(orbit.x)
    return np.where(
        np.abs(x) <= np.maximum(1e-12 * np.asarray(orbit.scale), np.asarray(orbit.errors) / 30),
        0,
        x,
    )


def format_multipliers(multipliers: Multipliers) -> str:
    """The multipliers as text, with one entry a±bi for each conjugate pair."""
    upper = [z for z in np.asarray(multipliers) if not z.imag < 0]
    return ", ".join(f"{z.real:.6g}" + (f"±{z.imag:.6g}i" if z.imag else "") for z in upper)


def _locate(cycle: ShootingProblem, count: int, t: Times) -> tuple[Times, Times, Times]:
    """For each time: the whole orbits before it, the last node passed, and the periods since that.

    The orbit has `count` nodes. Each time is reached from the node before it, so that an
    instability has no time to act.
    """
    periods, length = (t - cycle.t0) / cycle.system.period, cycle.m / count
    xp = periods.__array_namespace__()
    # A time within rounding of a node is at it, and so on the same side of any impact there.
    blur = TIME_ROUNDING * (xp.abs(t) + xp.abs(cycle.t0)) / cycle.system.period
    rest = periods - (passed := xp.floor((periods + blur) / length)) * length
    known = rest if is_concrete(rest) else lax.stop_gradient(rest)
    return passed // count, (passed % count).astype(int), rest - known * (known <= blur)


@jax.jit
def _at(cycle: ShootingProblem, nodes: Nodes, times: Times) -> tuple[Array, Array]:
    """The states of an orbit at `times`, and their statuses, under JAX's transformations."""

    def state(t: Times) -> tuple[Array, Array]:
        laps, index, rest = _locate(cycle, len(nodes), t)
        shift = index * (cycle.m / len(nodes))
        x, code = solve(cycle.system, nodes[index], cycle.t0, rest, cycle.settings, shift)
        return x + 2 * np.pi * laps * cycle.winding, code

    states, code = jax.vmap(state)(times.ravel())
    return states.reshape(*times.shape, nodes.shape[1]), code


def states_of(cycle: ShootingProblem, nodes: Nodes, times: Times) -> tuple[np.ndarray, np.ndarray]:
    """The states of an orbit at concrete `times`, and their statuses, in one pass per segment."""
    cycle, starts = cycle.on_host(), np.asarray(nodes)
    laps, index, rest = _locate(cycle, len(starts), times.ravel())
    states, code = np.zeros((times.size, starts.shape[1])), np.zeros(times.size, int)
    order = np.lexsort([rest, index])
    for chosen in np.split(order, np.flatnonzero(np.diff(index[order])) + 1) if times.size else ():
        k, periods = index[chosen[0]], np.nan_to_num(rest[chosen]).clip(0)
        shift = k * (cycle.m / len(starts))
        (found,), (failure,) = states_at(
            cycle.system,
            starts[k][None],
            cycle.t0,
            periods,
            cycle.settings,
            shift,
            may_interpret=True,
        )
        states[chosen], code[chosen] = found, failure * np.isnan(found).any(axis=1)
    states += 2 * np.pi * laps[:, None] * cycle.winding
    return states.reshape(*times.shape, starts.shape[1]), code


def require_orbit(orbit: Orbit, purpose: str) -> None:
    """Raise unless `orbit` is one converged `Orbit`. `purpose` names the caller in the message."""
    if not isinstance(orbit, Orbit) or orbit.code.ndim:
        raise TypeError(f"{purpose} needs one Orbit, such as find_orbit returns, got {orbit!r}.")
    if not orbit.converged:
        raise ValueError(
            f"{purpose} needs a converged orbit, but this one failed: {orbit.message}."
        )

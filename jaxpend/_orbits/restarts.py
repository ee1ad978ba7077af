"""Where to start Newton's method again, once it has failed from the user's guess.

Its damping measures steps by the sizes at the guess, which at rest may be wrong by many decades. A
state that has settled for a while lies nearer to an attracting orbit and has that orbit's sizes.
Undamped steps depend on no sizes at all, and more segments tame a strong instability.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.limits import MAX_UNKNOWNS
from .._core.system import System, turns_in
from .._core.types import Nodes, State, States
from .._jax.programs import program
from .._maps.states import states_at
from .problem import ShootingProblem

# Single shooting finds a saddle whose log multiplier exceeds this only by luck.
MAX_GROWTH = math.log(1e3)
# Multiple shooting: the log growth allowed in a segment (a factor of 20, well within the reach of
# single shooting), and the most segments per forcing period, which bounds the cost.
_SEGMENT_GROWTH, MAX_SEGMENTS = 3, 64
_SETTLING = 1, 7, 56, 448  # The further periods of the orbit before each start: 512 in all.
_LONG_TRANSIENT = 500  # After so many forcing periods in one go, no longer one is tried.
_NUDGE = 1e-9  # Two trajectories start so many typical sizes apart, to show how errors grow.


class Start(NamedTuple):
    """A guess `x` for Newton's method, and the options of `find_orbit` that go with it."""

    x: State | Nodes
    segments: int
    damped: bool

    @property
    def state(self) -> State:
        """The guess for the state at t0."""
        return self.x[0] if self.x.ndim == 2 else self.x


@program("none")
def mean_field(system: System, states: States) -> tuple[Array, Array]:
    """The vector field and its Jacobian at each state, averaged over the forcing period."""
    ts = (np.arange(8) + 0.382) / 8 * system.period  # The offset avoids symmetric phases.

    def mean(function: Callable) -> Array:
        return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(ts, states).mean(axis=1)

    return mean(system.field), mean(jax.jacfwd(system.field, 1))


def _after(cycle: ShootingProblem, states: States, laps: int) -> np.ndarray:
    """The states so many periods of the orbit later, or NaN."""
    periods = np.full(1, laps * cycle.m)
    options: dict = {"in_blocks": False, "may_interpret": True}
    return states_at(cycle.system, states, cycle.t0, periods, cycle.settings, **options)[0][:, 0]


def _growth(cycle: ShootingProblem, x: State) -> float:
    """The log of the factor by which errors grow in one period of an orbit through `x`.

    It is the larger of that along the trajectory of `x`, and that of an orbit which stays near `x`.
    """
    scale = np.asarray(cycle.survey(x, is_thorough=False).typical)
    ends = _after(cycle, x + np.outer([0, _NUDGE], scale * np.cos(np.arange(len(x)))), 1)
    sizes = np.fmax(scale, np.abs(ends[0] - x))
    along = np.log(np.fmax(np.max(np.abs(ends[1] - ends[0]) / sizes) / _NUDGE, 1))
    jacobian = np.asarray(mean_field(cycle.system, x[None])[1][0]) * scale / scale[:, None]
    rate = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)).real.max()
    return max(along, rate * float(cycle.m * cycle.system.period))


def segments_for(growth: float, most: int) -> int:
    """The segments over which to spread this log growth. Powers of two share their programs."""
    return min(2 ** math.ceil(math.log2(np.clip(growth / _SEGMENT_GROWTH, 1, most))), most)


def _settled(cycle: ShootingProblem, x: State) -> Iterator[State]:
    """The states at t0 on the trajectory of `x`, after ever longer transients."""
    later = x
    for laps in _SETTLING:
        later = _after(cycle, later[None], laps)[0]
        later = later - 2 * np.pi * turns_in(cycle.system, later - x)
        if not np.isfinite(later).all():
            return
        yield later
        if laps * cycle.m > _LONG_TRANSIENT:
            return


def restarts(cycle: ShootingProblem, failed: Start, may_divide: bool) -> Iterator[Start]:
    """The starts to try in turn after a `failed` one. Those that stay nearest to it come first.

    Args:
        may_divide: Whether the number of segments may grow.
    """
    cycle, x = cycle.on_host(), np.asarray(failed.state)
    most = min(MAX_SEGMENTS * int(cycle.m), MAX_UNKNOWNS // len(x))
    if may_divide and most > 1 and (growth := _growth(cycle, x)) > MAX_GROWTH:
        yield failed._replace(segments=segments_for(growth, most))
    yield from (failed._replace(x=later) for later in _settled(cycle, x))
    yield failed._replace(damped=False)

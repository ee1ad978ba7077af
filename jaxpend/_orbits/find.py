"""Find periodic orbits of a forced system by Newton's method (shooting).

`find_orbit` solves s^m(x) = x for the stroboscopic map s, as in Granados (2016, arXiv:1610.03363).
Unlike there, the Newton steps are damped by default, and it can use multiple shooting.
"""

from typing import Unpack

import numpy as np

from .._core.checks import prepare
from .._core.inputs import as_count, as_finite, as_integer, as_real, as_scalar, is_hopeless
from .._core.limits import require_memory
from .._core.periodicity import with_winding_checked
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, report
from .._core.system import System
from .._core.types import Input, Integer, Nodes, Scalar, State, Turns
from .._jax.tracing import eagerly, is_concrete, is_eager, primal_of
from .._maps.states import states_at
from .._numerics.newton import MAX_ITERATIONS
from .admissible import is_behind_a_wall, is_virtual
from .check import checked, failed, never_started
from .conservation import conserved_along, conserved_by_equation
from .converge import converge
from .orbit import Orbit
from .problem import ShootingProblem
from .restarts import Start, restarts

# Floats of memory for each entry of Newton's history, and of a segment's Jacobian. Both are rough
# allowances for the copies and the work arrays.
_HISTORY_FLOATS, _JACOBIAN_FLOATS = 4, 100
_CURABLE = {  # The failures that another start may avoid.
    *(Status.STALLED, Status.MAX_ITERATIONS, Status.SINGULAR),
    *(Status.BLOW_UP, Status.NO_DERIVATIVE, Status.INFINITE_SLOPE, Status.VIRTUAL),
}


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


def as_winding(winding: Input, system: System, d: int) -> tuple[System, Turns]:
    """Check `winding`, one integer for all angles or one for each, against the system.

    Returns:
        The system, as `with_winding_checked` gives it, and the winding of all d coordinates.
    """
    turns, count = as_finite(winding, "winding"), len(system.angles)
    if turns.shape not in ((), (count,)) or (is_concrete(turns) and (turns % 1).any()):
        raise ValueError(
            f"winding must be an integer, or one for each of {count} angles, got {winding!r}."
        )
    if not count and is_concrete(turns) and turns.any():
        raise ValueError("winding counts the turns of angles, but the system declares no angles=.")
    turns = ((turns * np.ones(count)) @ np.eye(d)[list(system.angles)]).astype(np.int64)
    return with_winding_checked(system, turns), turns


def _admitted(orbit: Orbit, guess: State | Nodes) -> Orbit:
    """The orbit, or a failure if Newton's method has gone through a wall to reach it."""
    if not (is_eager() and orbit.converged and is_virtual(orbit)):
        return orbit
    start = orbit.system, orbit.t0, np.atleast_2d(guess)[0], np.asarray(orbit.scale)
    return orbit if is_behind_a_wall(*start) else failed(orbit, Status.VIRTUAL)


def _diagnosed(orbit: Orbit) -> Orbit:
    """The orbit. If single shooting failed only for its tangents, the status says so."""
    if not (is_eager() and orbit.status == Status.BLOW_UP and len(orbit.nodes) == 1):
        return orbit
    cycle, last = orbit.cycle.on_host(), np.asarray(orbit.history[-1:])
    run = cycle.t0, np.full(1, cycle.m), cycle.settings
    (code,) = states_at(cycle.system, last, *run, may_interpret=True)[1]
    return orbit if code else failed(orbit, Status.INFINITE_SLOPE)


def _solved(cycle: ShootingProblem, start: Start, limit: int) -> Orbit:
    options = {"damped": start.damped, "segments": start.segments, "max_iterations": limit}
    return _diagnosed(_admitted(checked(converge(cycle, start.x, **options)), start.x))


def _from(cycle: ShootingProblem, start: Start, limit: int, guess: State) -> Orbit:
    """The orbit from `start`, with any conserved quantities at their values at the user's `guess`.

    If no orbit has those, as where a slider first slips to another offset, `start` gives them.
    """
    if (orbit := _solved(cycle, start, limit)).status != Status.SINGULAR:
        return orbit
    if (conserved := conserved_along(cycle, np.asarray(orbit.history[-1]), guess)) is None:
        return orbit
    for anchor in [guess] + [start.state] * (not np.array_equal(guess, start.state)):
        held = _solved(cycle._replace(conserved=conserved._replace(anchor=anchor)), start, limit)
        if held.status not in (Status.SINGULAR, Status.NOT_CONSERVED):
            return held
    return orbit


def _from_any_start(cycle: ShootingProblem, start: Start, limit: int, may_divide: bool) -> Orbit:
    """The orbit from `start`, or else from the first of its `restarts` that leads to one.

    Only known numbers can tell which that is, so under `jit` or `vmap` there are no restarts.
    """
    is_plain, guess = is_eager(), start.state
    if not (known := (cycle, start.x) if is_plain else primal_of((cycle, start.x))):
        return _solved(cycle._replace(conserved=conserved_by_equation(cycle, guess)), start, limit)
    with eagerly():
        numbers, first = known[0], start._replace(x=known[1])
        orbit = _from(numbers, first, limit, first.state)
        may_restart = start.damped and limit >= MAX_ITERATIONS and orbit.status in _CURABLE
        for other in restarts(numbers, first, may_divide) if may_restart else ():
            if (found := _from(numbers, other, limit, first.state)).converged:
                orbit, start = found, other
                break
    if is_plain:
        return orbit
    if (conserved := orbit.cycle.conserved) and np.array_equal(conserved.anchor, first.state):
        conserved = conserved._replace(anchor=guess)  # Their values vary with the guess.
    cycle = cycle._replace(conserved=conserved)
    traced = _solved(cycle, start, limit)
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

    A linear conserved quantity, such as a total population, keeps the value that it has at `x`.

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
    system, turns = as_winding(winding, system, x.shape[-1])
    settings = Settings.checked(**options)
    cycle = ShootingProblem(system, as_scalar(t0, "t0"), as_integer(m, "m", 1), turns, settings)
    limit = as_iterations(max_iterations, d := x.shape[-1])
    require_memory(_JACOBIAN_FLOATS * count * d * d, f"{count:.6g} segments", "Lower segments")
    start = Start(x, count, bool(damped))
    if is_hopeless(x):
        orbit = never_started(cycle, count, limit)
    else:
        orbit = _from_any_start(cycle, start, limit, may_divide=segments is None)
    report("find_orbit", orbit.code)
    return orbit

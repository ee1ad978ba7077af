"""Arnold tongues: the two fold curves that bound the m:n locking of a forced limit cycle.

The tip is found at eps = 0 by the secant method. To first order the edges leave it at the extremes
of the Melnikov function (Malkin's theorem). Where that function is constant, the extremes of the
exact detuning at a small eps replace them. Each edge is then continued as a curve of folds.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import numpy as np

from .._bifurcations.curves import AtBifurcation
from .._bifurcations.kinds import FOLD
from .._branches.curve import Curve
from .._branches.drivers import as_step_limits
from .._branches.starts import path_of
from .._continuation.arc import Arc
from .._continuation.branch_data import backward
from .._continuation.follow import MAX_POINTS, follow
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.inputs import as_parameter, as_resonance, as_scalar
from .._core.periodicity import require_periodic
from .._core.perturbed import Perturbed
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, warn
from .._core.system import with_params
from .._core.types import Input, Integer, Scalar, State, States, Vector
from .._jax.tracing import is_eager
from .._orbits.cycle_search import search_cycle
from .._orbits.orbit import Orbit
from .._problems.mesh import clear_start
from .._problems.point import OrbitPoint
from .locking import Resonant, to_first_order
from .oscillation import limit_cycle, prepare_near

# The first finite difference in the parameter: relative to its value, or absolute if that is 0. It
# grows by a factor, at most so many times, which spans 1e-40 to 1e31 and so any units.
_FIRST_STEP, _FIRST_STEP_AT_ZERO, _STEP_GROWTH, _MAX_GROWTHS = 1e-4, 1e-40, 300, 30
_CLEAR_CHANGE = 1e-8  # A slope from a smaller change of the detuning is spoilt by its error.
# The secant method gives up after so many iterations, or once its step is damped to this share.
_MAX_TRIALS, _MIN_DAMPING = 100, 1e-4
_MAX_JUMP = 0.3  # The most detuning that one step removes, so the last cycle is a good guess.
# The detuning at the tip, in multiples of the integration's noise: aimed at, and still accepted.
_TIP_GOAL, _TIP_LIMIT = 10, 1e4
# The first eps: a share of `Resonant.eps_scale` at which first order holds, but at most the target
# over this divisor, so that most of an edge is continued and not extrapolated.
_FIRST_EPS_SHARE, _EPS_DIVISOR = 1e-4, 16
_PHASES = 32  # The phases at which the exact detuning is sampled, each by one Newton solve.
# Widths of a tongue in the detuning: enough to start its edges from, and the least above rounding.
_START_WIDTH, _MIN_WIDTH = 1e-6, 1e-10
# The parameter's unit in the arclength, as a change of the detuning: at a fixed phase, and at most
# along an edge. A unit taken from the parameter's value would fail where that is near 0.
_PHASE_UNIT, _EDGE_UNIT = 0.25, 0.5
_DT = 1e-7  # A finite difference in t0, in periods: about the square root of the rounding.
# An edge of higher order is followed back to its first eps over this divisor, in at most so many
# points. The folds grow ill-conditioned there, and are kept up to this error in scaled unknowns.
_BACK_DIVISOR, _BACK_POINTS, _BACK_ERROR = 8, 8, 1e-4


class _Tip(NamedTuple):
    """An iterate of the search for the tip: the free cycle `orbit` at a parameter `value`.

    `detuning` is log(n T0 / mT), with T0 the period of the cycle, and `slope` is its derivative in
    the parameter.
    """

    value: float
    orbit: Orbit
    detuning: float
    slope: float = math.nan


def _first_step(tune: Callable[[float, _Tip], _Tip], start: _Tip) -> _Tip:
    """Return `start` with a finite-difference slope of the detuning, or unchanged if it is flat.

    The step grows until it changes the detuning clearly. It starts tiny for a parameter at 0, whose
    scale is unknown.
    """
    step = _FIRST_STEP * abs(start.value) or _FIRST_STEP_AT_ZERO
    for _ in range(_MAX_GROWTHS):
        beside = tune(start.value + step, start)
        if not abs(beside.detuning - start.detuning) < _CLEAR_CHANGE:
            return start._replace(slope=beside.slope)
        step *= _STEP_GROWTH
    return start


def _tip(system: Perturbed, orbit: Orbit, ratio: float, name: str, settings: Settings) -> _Tip:
    """Find by the secant method where the cycle's period is `ratio` times the forcing period."""

    def tune(value: float, last: _Tip) -> _Tip:
        there = with_params(system, {name: np.float64(value)})
        x, period = np.asarray(last.orbit.x), np.asarray(last.orbit.period)
        cycle = search_cycle(there.free, x, period, settings)
        with np.errstate(all="ignore"):
            detuning = np.log(np.asarray(cycle.period) / (ratio * there.period))
            return _Tip(value, cycle, detuning, (detuning - last.detuning) / (value - last.value))

    detuning = math.log(orbit.period / (ratio * system.period))
    best, share = _first_step(tune, _Tip(float(system.params[name]), orbit, detuning)), 1.0
    for _ in range(_MAX_TRIALS if abs(best.slope) > 0 else 0):
        if abs(best.detuning) < _TIP_GOAL * settings.noise or share < _MIN_DAMPING:
            break
        new = tune(
            best.value - share * np.clip(best.detuning, -_MAX_JUMP, _MAX_JUMP) / best.slope, best
        )
        is_better = abs(new.detuning) < abs(best.detuning)
        new = new if abs(best.detuning) > _CLEAR_CHANGE else new._replace(slope=best.slope)
        best, share = (new, min(2 * share, 1)) if is_better else (best, share / 3)
    if not (abs(best.detuning) < settings.allowance(_TIP_LIMIT) and abs(best.slope) > 0):
        raise ValueError(
            f"No value of {name!r} gives the tongue a tip, where the cycle has the period mT/n. "
            f"The nearest is {name} = {best.value:.10g}, with the period {best.orbit.period:.10g} "
            f"against {best.orbit.period / math.exp(best.detuning):.10g}. Take the forcing "
            "frequency, or a parameter that changes the period of the cycle."
        )
    return best


class _Edge(NamedTuple):
    """A guess for a fold on one edge of the tongue, and the phase `t0` of that edge at the tip."""

    t0: Scalar
    x: State
    value: float
    eps: float
    is_first_order: bool = True


def _at_extreme(values: np.ndarray, sign: int) -> float:
    """Return the fractional index of the maximum (`sign` 1) or minimum (−1) of periodic samples."""
    k = np.argmax(sign * values)
    a, b, c = np.take(values, k + np.arange(-1, 2), mode="wrap")
    return float(k + (a - c) / (2 * (a - 2 * b + c)))  # The vertex of the parabola.


def _first_order(resonant: Resonant, tip: _Tip, eps: float) -> list[_Edge]:
    """Guess both edges from the extremes of the Melnikov function; none if it is constant."""
    t0, values, _ = resonant.samples()
    shifts = eps * values / (float(resonant.m * resonant.system.period) * tip.slope)
    places = [_at_extreme(shifts, sign) for sign in (-1, 1)] if values.any() else []
    return [
        _Edge(
            k * t0[1],
            resonant.state(np.array(k * t0[1])),
            tip.value + shifts[round(k) % len(t0)],
            eps,
        )
        for k in places
    ]


def _locked_at_phases(
    resonant: Resonant, name: str, tip: _Tip, eps: float, guesses: States
) -> np.ndarray:
    """Correct each row (state, parameter value) to the locked orbit of the same phase at `eps`."""
    system = with_params(resonant.system, {"eps": np.float64(eps)})
    ranges = {name: Range.fixed(tip.value, _PHASE_UNIT / abs(tip.slope))}
    path = path_of(resonant.cycle(system), resonant.sizes[None], ranges)

    def closed(z: Vector) -> Vector:
        flow = np.append(path.point(z / path.scale, path.leading, iterate=False).speed, 0)
        return path.point(z / path.scale, flow / path.scale / np.linalg.norm(flow / path.scale)).z

    return np.array([closed(z) for z in guesses])


def _higher_order(resonant: Resonant, name: str, tip: _Tip, eps: float, to: float) -> list[_Edge]:
    """Guess both edges from the extremes of the exact detuning, at the least resolvable eps."""
    t0 = np.arange(_PHASES) / _PHASES * float(resonant.system.period) / int(resonant.n)
    locked = np.column_stack([resonant.state(t0), np.full(_PHASES, tip.value)])
    while True:
        locked = _locked_at_phases(resonant, name, tip, eps, locked)
        width = np.ptp(locked[:, -1]) * abs(tip.slope)
        if width > _START_WIDTH or abs(2 * eps) >= abs(to):
            break
        eps = math.copysign(min(2 * abs(eps), abs(to) / 2), to)
    if width < _MIN_WIDTH:
        raise ValueError(
            f"The {resonant.m}:{resonant.n} tongue has no width up to eps = {to:g}: Melnikov's "
            "function is constant, and the higher orders are lost in rounding. Try a larger eps."
        )
    ends = locked[:, -1].argmin(), locked[:, -1].argmax()
    return [_Edge(t0[k], locked[k, :-1], locked[k, -1], eps, False) for k in ends]


def _from_tip(resonant: Resonant, first: OrbitPoint, t0: Scalar, value: float) -> Arc:
    """Return the arc from the tip of the tongue to the `first` computed point of an edge.

    At the tip every phase is an orbit, so nothing can be solved, and no test function has a sign.
    The tip gets the phase near `t0` to which the tangent at `first` extrapolates.
    """
    path, d = first.path, len(first.speed)
    aim = (first.w - first.tangent * first.w[-1] / first.tangent[-1])[:d]
    t0, step = t0 - first.cycle.shifts(1)[0] * resonant.system.period, _DT * resonant.system.period
    for _ in range(3):  # Gauss–Newton steps for the phase, from a close guess.
        here, there = resonant.state(t0 + np.array([0, step])) / path.scale[:d]
        t0 += step * (aim - here) @ (there - here) / np.sum((there - here) ** 2)
    w = np.append(here, [value / path.scale[d], 0])
    tip = path.point(w, path.leading, iterate=False)
    return Arc(tip.as_singular(first.w - w, first.tests), first)


def _toward_tip(start: OrbitPoint) -> list[Arc]:
    """Return the arcs of an edge up to `start`, from as near the tip as rounding allows."""
    arcs = follow(start.turned(), start.value / _BACK_DIVISOR, max_points=_BACK_POINTS).arcs
    return backward(list(itertools.takewhile(lambda arc: arc.b.error < _BACK_ERROR, arcs)))


def _curve(
    resonant: Resonant, name: str, tip: _Tip, edge: _Edge, unit: float, to: float, **options: Any
) -> Curve:
    """Continue one edge as a curve of folds to eps = `to`, and extend it back to the tip."""
    ranges = {name: Range.fixed(edge.value, unit), "eps": Range.fixed(edge.eps, abs(to))}
    path = path_of(
        resonant.cycle(resonant.system), resonant.sizes[None], ranges, AtBifurcation(FOLD)
    )
    path, nodes = clear_start(path, edge.x[None])
    if edge.is_first_order:
        w = to_first_order(path, np.append(nodes, [tip.value, 0]), edge.eps)
        start = path.point(w, np.sign(to) * path.leading)
    else:
        start = path.start(nodes, np.sign(to))
    trail = follow(start, to, sorted([edge.eps / 2, 2 * to]), **options)
    if trail.status != Status.SUCCESS:
        warn(f"An edge of the tongue does not reach eps = {to:g}: it {trail.message}.")
    early = [] if edge.is_first_order else _toward_tip(start)
    first = _from_tip(resonant, early[0].a if early else start, edge.t0, tip.value)
    return Curve(dataclasses.replace(trail, start=first.a, arcs=[first, *early, *trail.arcs]))


@with_options
def tongue(
    system: Perturbed,
    m: Integer,
    n: Integer,
    parameter: str,
    to: float,
    near: Input | None = None,
    *,
    max_points: int = MAX_POINTS,
    max_step: float | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> tuple[Curve, Curve]:
    """The Arnold tongue of a limit cycle: two fold curves that bound `n` loops in `m` periods.

    They run in the plane of `parameter` and eps, from the tip at eps = 0 to eps = `to`. The one at
    the lower `parameter` comes first. No guess is needed: they set off at the extremes of
    Melnikov's function, or where that is constant, of the exact detuning at a small eps.

    Args:
        parameter: The forcing frequency, or any other that detunes the cycle. The search for the
            tip starts from the system's value of it. The system's eps does not matter.
        near: A state that leads to the cycle. By default it is one beside the equilibrium near
            the origin.
        max_step: The largest change of eps in one step. The other arguments are those of
            `continue_orbit`.

    Raises:
        ValueError: If there is no hyperbolic limit cycle, or no tip.
    """
    if not is_eager():
        raise TypeError("tongue returns curves, which JAX cannot trace. Call it outside.")
    system, near = prepare_near(system, near)
    (m, n), to, settings = (
        as_resonance(m, n),
        float(as_scalar(to, "to")),
        Settings.checked(**options),
    )
    as_parameter(parameter, system.params)
    if parameter == "eps" or to == 0:
        raise ValueError(
            "A tongue lies in the plane of eps and another parameter, such as the forcing "
            f"frequency, and ends at an eps other than 0. Got {parameter!r} and to={to:g}."
        )
    steps = as_step_limits(max_points, max_step) | {"progress": progress}

    cycle = limit_cycle(system, near, settings)
    tip = _tip(system, cycle, float(m / n), parameter, settings)
    # The period must hold beside the tip too. The factor is arbitrary, and avoids simple ratios.
    require_periodic(system, tip.orbit.x, {parameter: tip.value * np.array([1, 1.0381966])})
    tuned = with_params(system, {parameter: np.float64(tip.value)})
    resonant = Resonant.of(tuned, tip.orbit, m, n, settings)
    eps = math.copysign(min(_FIRST_EPS_SHARE * resonant.eps_scale, abs(to) / _EPS_DIVISOR), to)
    try:
        edges = _first_order(resonant, tip, eps) or _higher_order(resonant, parameter, tip, eps, to)
        reach = max(abs(edge.value - tip.value) * to / edge.eps for edge in edges)
        unit = min(2 * reach, _EDGE_UNIT / abs(tip.slope))
        lower, upper = (_curve(resonant, parameter, tip, edge, unit, to, **steps) for edge in edges)
    except Rejected as rejection:
        raise ValueError(f"The tongue could not be started: {rejection.cause.message}.") from None
    return lower, upper

"""Find the unperturbed orbit of a resonance of a `Perturbed` system.

It is either the member of a conservative family that has the period mT/n, or a limit cycle.
"""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from .._continuation.follow import MAX_POINTS, follow
from .._continuation.point import Rejected
from .._core.autonomous import Autonomous, unfolded
from .._core.checks import prepare, require_perturbed
from .._core.dimension import dimension_of
from .._core.inputs import as_finite
from .._core.perturbed import Perturbed
from .._core.scales import typical
from .._core.settings import Settings
from .._core.status import Status
from .._core.types import Input, Scalar, State
from .._jax.programs import program
from .._orbits.cycle_search import search_cycle
from .._orbits.orbit import Orbit
from .._orbits.returns import Return, first_length, near_return, watch
from .._problems.cycles import is_conservative
from .._problems.mesh import clear_start
from .._problems.point import OrbitPoint
from .backbone import NotConservative, family_path, first_of_mode
from .modes import Modes, NoMode

# A trajectory is periodic if, in so many loops, it returns within this share of its extent. That is
# the resolution of the sampling in `near_return`.
_LOOPS, _RETURN_TOLERANCE = 3.0, 2e-3
_MAX_MOVE = 0.1  # In scaled unknowns. An orbit further from its guess is another orbit.
_MAX_MODES = 3  # The number of linear modes to try, nearest in frequency first.
_MAX_POINTS_AWAY = 60  # The most points of a family that sets off away from the target frequency.
_AT_EQUILIBRIUM = 1e-6  # Within this share of `Modes.span`, a state stands for the equilibrium.
_AT_TARGET = 1e-5  # A family that fails within this share of the target is singular at it.
_DISPLACEMENT = 0.1  # The search for a cycle starts up to this share of a size off the equilibrium.


def prepare_near(system: Perturbed, near: Input | None) -> tuple[Perturbed, State | None]:
    """Validate a perturbed system and the optional state `near`, and return both."""
    require_perturbed(system)
    if near is not None:
        return prepare(system, as_finite(near, "near"), name="near")
    return prepare(system, np.zeros(dimension_of(system, "Give near=, a state.")))[0], None


@program("some", interprets=True)
def _return_of(system: Autonomous, x: State, settings: Settings) -> tuple[Return, State]:
    """Return the near-recurrence of the trajectory from `x`, and its mean state."""
    window = watch(system, x, first_length(system, x), _LOOPS, settings)
    return near_return(system, window), window.states.mean(axis=0)


def orbit_through(
    system: Autonomous, near: State, to: float, settings: Settings, miss: float = _RETURN_TOLERANCE
) -> OrbitPoint | None:
    """Return the conservative periodic orbit through `near` as a start of its family, or `None`.

    Args:
        miss: The share of its extent within which the trajectory must come back to `near`.
    """
    back, middle = jax.device_get(_return_of(system, near, settings))
    if not back.distance < miss:
        return None
    frequency = 2 * np.pi / back.period
    family = unfolded(system, frequency, middle * ~back.winding.any())
    sizes = np.where(back.extent > 0, back.extent / 2, typical(family, back.x, 0.0, frequency))
    with contextlib.suppress(Rejected):
        path = family_path(family, back.winding, sizes[None], to, settings)
        path, nodes = clear_start(path, back.x[None])
        start = path.start(nodes, np.copysign(1, to - frequency))
        if np.abs(start.w[: len(near)] - nodes[0] / path.scale[: len(near)]).max() < _MAX_MOVE:
            return start
    return None


def _heads_for(start: OrbitPoint, to: float) -> bool:
    """Whether the continuation parameter moves toward `to` along the tangent at `start`."""
    return bool(start.tangent[-1] * (to - start.value) > 0)


def _starts(
    system: Autonomous, modes: Modes | None, near: State | None, to: float, settings: Settings
) -> Iterator[tuple[str, OrbitPoint]]:
    """Yield a name and a first point for each family that may reach `to`, likeliest first."""
    if near is not None and (start := orbit_through(system, near, to, settings)) is not None:
        yield "the family through near", start
    elif modes is not None and len(modes.frequencies):
        order = np.argsort(np.abs(np.log(modes.frequencies / to)))[:_MAX_MODES].tolist()
        order = order if near is None or _is_at_equilibrium(modes, near) else [modes.dominant(near)]
        found, refusals = [], []
        for mode in order:
            try:
                found.append((f"mode {mode}", first_of_mode(system, modes, mode, to, settings)))
            except NoMode as refusal:
                refusals.append(refusal)
        toward = [one for one in found if _heads_for(one[1], to)]
        yield from toward or ([] if refusals else found[:1])
        if refusals:
            raise refusals[0]


def _is_at_equilibrium(modes: Modes | None, near: State | None) -> bool:
    """Whether `near` is absent, or is the equilibrium of `modes`."""
    return near is None or (
        modes is not None
        and bool(np.all(np.abs(near - modes.centre) < _AT_EQUILIBRIUM * modes.span))
    )


def _in_family(
    system: Autonomous, modes: Modes | None, near: State | None, period: float, settings: Settings
) -> Orbit:
    """Continue a conservative family to its orbit of this `period`, or raise `NoMode`."""
    to, reasons = 2 * np.pi / period, []
    for name, start in _starts(system, modes, near, to, settings):
        trail = follow(
            start, to, max_points=MAX_POINTS if _heads_for(start, to) else _MAX_POINTS_AWAY
        )
        if trail.status == Status.NOT_CONSERVATIVE or not is_conservative(start):
            raise NotConservative()
        if trail.status == Status.SUCCESS:
            return trail.end.orbit()
        if abs(trail.end.value - to) < _AT_TARGET * to:
            raise NoMode(f"Melnikov's method does not apply: {Status.INTERNAL_RESONANCE.message}.")
        reasons.append(f"From {start.value:.6g}, {name} ends: {trail.message}.")
    raise NoMode(
        f"No free oscillation has the period mT/n = {period:.6g}, which is the angular frequency "
        f"{to:.6g}. {' '.join(reasons)} Change m or the forcing period, or pass near= for another "
        "family of orbits."
    )


def _modes(system: Autonomous, x: State, period: Scalar) -> Modes | None:
    with contextlib.suppress(NoMode):
        return Modes.near(system, x, 2 * np.pi / period)
    return None


def _find_cycle(
    system: Autonomous, modes: Modes | None, x: State, near: State | None, settings: Settings
) -> Orbit:
    """Search for a limit cycle from `x`, or from a displaced state if `x` is the equilibrium."""
    if modes is not None and _is_at_equilibrium(modes, near):
        size = np.where(modes.centre, np.minimum(np.abs(modes.centre), modes.span), modes.span)
        # Irregular weights keep the state off invariant subspaces, such as an in-phase motion.
        x = modes.centre + _DISPLACEMENT * size * (1 + np.cos(np.arange(len(x)) ** 2)) / 2
    return search_cycle(system, x, np.full((), np.nan), settings)


def _origin(system: Perturbed, near: State | None) -> State:
    return np.zeros(dimension_of(system)) if near is None else near


def _no_cycle(orbit: Orbit, near: State | None) -> ValueError:
    where = "the origin" if near is None else "near"
    return ValueError(
        f"At eps = 0 there is no limit cycle to be found from {where}: {orbit.message}. Pass "
        "near=, a point of one. Damping belongs in the perturbation."
    )


def limit_cycle(system: Perturbed, near: State | None, settings: Settings) -> Orbit:
    """Return the limit cycle at eps = 0 reached from `near` or the origin, or raise ValueError."""
    x = _origin(system, near)
    orbit = _find_cycle(system.free, _modes(system.free, x, system.period), x, near, settings)
    if orbit.status == Status.SINGULAR:
        raise ValueError(
            f"This needs a limit cycle, but {Status.NOT_HYPERBOLIC.message}. For a conservative "
            "system use backbone and resonant_orbits."
        )
    if not orbit.converged:
        raise _no_cycle(orbit, near)
    return orbit


def oscillation(system: Perturbed, period: float, near: State | None, settings: Settings) -> Orbit:
    """Return an unperturbed orbit: a conservative one of this `period`, or a limit cycle of any.

    Raise `ValueError` if there is none.
    """
    free, x = system.free, _origin(system, near)
    modes = _modes(free, x, period)
    if has_centre := modes is not None and len(modes.frequencies) > 0:
        with contextlib.suppress(NotConservative):
            return _in_family(free, modes, near, period, settings)
    orbit = _find_cycle(free, modes, x, near, settings)
    if orbit.converged:
        return orbit
    if orbit.status != Status.SINGULAR:
        raise _no_cycle(orbit, near)
    if near is not None and not has_centre:
        with contextlib.suppress(NotConservative):
            return _in_family(free, None, near, period, settings)
    raise ValueError(f"Melnikov's method does not apply: {Status.NOT_HYPERBOLIC.message}.")

"""Verify a computed orbit: that it solves the user's equation, closes, and has its monodromy.

The monodromy matrix is compared with finite differences of the map, which are integrated without
tangents. So a wrong derivative of the field shows, and so does a jump whose saltation matrix is
missing.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._core.autonomous import is_free
from .._core.periodicity import is_periodic_at
from .._core.settings import Settings
from .._core.status import Status
from .._core.types import Jacobian, Nodes, Scalar, State, States
from .._jax.tracing import is_eager, library
from .._maps.defect import checked_states
from .._maps.states import states_at
from .orbit import Orbit
from .problem import ShootingProblem

# The finite-difference steps, in units of the square root of the integration error: a long pair,
# which shows the truncation error, and a short pair, whose central difference is the result.
_STEPS = np.array([300.0, -300, 10, -10])
_STEP_REDUCTION = 1 / 300  # A second test shortens the steps so, in case they were too long.
_CONVERGED = 0.1  # Differences that then change by more than this fraction have not converged.
_SAFETY = 1e4  # The error of an integration, in tolerances, beyond what its conditioning explains.
_MARGIN = 10  # A margin on an estimated error, so that no sound orbit is refuted.
_LOOSER = 100  # An integration with this many times the tolerance shows how far errors can grow.
_SAMPLES = 64  # The states along an orbit at which the declared period is checked.


class Claim(NamedTuple):
    """The data of a computed orbit that are to be verified.

    Attributes:
        scale: The typical size of each coordinate.
        error: The estimated error of the nodes, relative to `scale`.
    """

    cycle: ShootingProblem
    nodes: Nodes
    monodromy: Jacobian
    scale: State
    error: float

    @classmethod
    def of(cls, orbit: Orbit) -> "Claim":
        cycle, errors = orbit.cycle.on_host(), np.asarray(orbit.errors)
        numbers = np.asarray(orbit.nodes), np.asarray(orbit.monodromy)
        return cls(cycle, *numbers, cycle.scale, float(np.max(errors / cycle.scale)))


class _Differences(NamedTuple):
    """Finite differences of the period map along one direction.

    Attributes:
        slopes: The difference quotient for each step size, in units of the scale.
        is_open: Whether a segment ends further from the next node than the errors explain.
    """

    slopes: np.ndarray
    is_open: bool
    code: int

    @property
    def central(self) -> State:
        """The central difference with the shorter step."""
        return self.slopes[2:].mean(axis=0)


def _differences(claim: Claim, direction: State, steps: np.ndarray) -> _Differences:
    """Difference the period map along `direction`, and test that the segments join up.

    Each segment is differenced by itself, so that an instability has no time to act.
    """
    (cycle, nodes, _, scale, _), steps = claim, steps[:, None]
    slopes, is_open = np.tile(direction, (len(steps), 1)), False
    targets = np.vstack([nodes[1:], nodes[0] + 2 * np.pi * cycle.winding])
    for x, target, shift in zip(nodes, targets, cycle.shifts(len(nodes)), strict=True):
        norms = np.abs(slopes).max(axis=1, keepdims=True)
        directions = np.nan_to_num(slopes / norms, posinf=0, neginf=0)
        starts = np.vstack([x, x + steps * scale * directions])
        ends, code = _ends(claim, starts, shift, cycle.settings)
        if code:
            return _Differences(np.nan * slopes, code == Status.BLOW_UP, code)
        gains = (ends[1:] - ends[0]) / steps
        gap, size = np.abs(ends[0] - target / scale).max(), np.abs([x / scale, ends[0]]).max()
        error_bound = _MARGIN * claim.error + _SAFETY * cycle.settings.noise * (1 + size)
        # The second difference of the short pair shows a jump, as at a node on an impact surface.
        jump = np.abs(ends[3] + ends[4] - 2 * ends[0]).max()
        if gap > error_bound * (1 + np.abs(gains).max()) + _MARGIN * jump:
            # Errors may grow within a segment more than its ends tell, as through a bottleneck.
            looser = dataclasses.replace(cycle.settings, tol=_LOOSER * cycle.settings.noise)
            is_open |= gap > _MARGIN * np.abs(_ends(claim, starts, shift, looser)[0] - ends).max()
        slopes = gains * norms
    return _Differences(slopes, bool(is_open), 0)


def _ends(claim: Claim, starts: States, shift: Scalar, settings: Settings) -> tuple[States, int]:
    """Integrate `starts` over one segment: the ends in units of the scale, and the first status."""
    length = np.full(1, claim.cycle.m / len(claim.nodes))
    ends, code = checked_states(
        claim.cycle.system, starts, claim.cycle.t0, length, settings, shift, may_interpret=True
    )
    return ends[:, 0] / claim.scale, int(code[0])


def _probe(claim: Claim) -> tuple[State, np.ndarray]:
    """A generic direction, which no symmetry singles out, and the difference steps along it."""
    noise = float(claim.cycle.settings.noise)
    # 2.4 radians is about the golden angle, so that the entries do not repeat.
    return np.cos(1 + 2.4 * np.arange(len(claim.scale))), _STEPS * noise**0.5


@np.errstate(all="ignore")
def is_open(claim: Claim) -> bool:
    """Whether the orbit fails to close by more than its errors can explain."""
    return _differences(claim, *_probe(claim)).is_open


@np.errstate(all="ignore")
def _is_mismatch(claim: Claim) -> bool:
    """Whether the orbit certainly has a defect, fails to close, or has a wrong monodromy."""
    (direction, steps), scale = _probe(claim), claim.scale
    found = _differences(claim, direction, steps)
    if found.is_open or found.code == Status.MISMATCH:
        return True
    terms = claim.monodromy * (scale * direction) / scale[:, None]
    # Allow, with margins, for the two sides of a kink, for truncation, and for integration error.
    allowed = 3 * np.ptp(found.slopes[2:], axis=0).max()
    allowed += 3 * np.abs(found.slopes[:2].mean(axis=0) - found.central).max()
    allowed += _MARGIN * steps[2] * (1 + np.abs(claim.nodes / scale).max() + np.abs(terms).max())
    allowed += claim.error / steps[2]  # A motion may be too small beside the field's rounding.
    if not (miss := np.abs(found.central - terms.sum(axis=1)).max()) > allowed:
        return False
    # The miss counts only if much shorter steps confirm the difference, to within half the miss.
    change = np.abs(
        _differences(claim, direction, _STEP_REDUCTION * steps).central - found.central
    ).max()
    return bool(change < min(miss / 2, _CONVERGED * (1 + np.abs(found.central).max())))


def _has_wrong_period(claim: Claim) -> bool:
    """Whether the field lacks its declared period somewhere along the orbit.

    Only a field with switches is asked: a term that acts only in contact escapes the check that
    precedes every call, at states near the guess.
    """
    cycle, nodes = claim.cycle, claim.nodes
    if is_free(cycle.system) or not cycle.has_events:
        return False
    each = -(-_SAMPLES // len(nodes))
    periods = np.arange(each) / each * cycle.m / len(nodes)
    run = functools.partial(states_at, cycle.system, may_interpret=True)
    states = np.vstack(
        [
            run(x[None], cycle.t0, periods, cycle.settings, shift)[0][0]
            for x, shift in zip(nodes, cycle.shifts(len(nodes)), strict=True)
        ]
    )
    return not is_periodic_at(cycle.system, states[np.arange(_SAMPLES) * len(states) // _SAMPLES])


def refutation(claim: Claim) -> Status | None:
    """The status that says why the orbit is certainly wrong, or `None` if it passes."""
    if _has_wrong_period(claim):
        return Status.WRONG_PERIOD
    return Status.MISMATCH if _is_mismatch(claim) else None


def checked(orbit: Orbit) -> Orbit:
    """Return the orbit if it passes verification, and else a failed one whose status says why.

    Under a JAX transformation its numbers are not known, so it is returned unchecked.
    """
    if not is_eager() or not orbit.converged or (status := refutation(Claim.of(orbit))) is None:
        return orbit
    return failed(orbit, status)


def failed(orbit: Orbit, status: Status) -> Orbit:
    """The orbit with this status, and with NaN for its numbers and their derivatives."""
    names = "x", "nodes", "monodromy", "multipliers", "uncertainty", "residual", "error", "errors"
    numbers = {name: getattr(orbit, name) for name in names}
    lost = {name: np.nan * library(a).asarray(a) for name, a in numbers.items()}
    code = jax.device_put(np.asarray(status.value))  # Apart from any tracers, so that it is known.
    return dataclasses.replace(orbit, code=code, **jax.device_put(lost))


def never_started(cycle: ShootingProblem, segments: int, iterations: int) -> Orbit:
    """The failed orbit for a guess that is not finite, with room for so many `iterations`."""
    d, rows = len(cycle.winding), iterations + 1
    shapes: dict[str, tuple] = dict.fromkeys(["uncertainty", "residual", "error"], ())
    shapes |= {"x": (d,), "errors": (d,), "newton_residuals": (rows,)}
    shapes |= {"nodes": (segments, d), "monodromy": (d, d), "newton_points": (rows, d)}
    lost = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
    lost["multipliers"] = np.full(cycle.multiplier_count, np.nan, complex)
    lost["code"] = np.asarray(Status.NOT_FINITE.value)
    return Orbit(cycle=cycle._replace(scale=np.zeros(d)), **jax.device_put(lost))

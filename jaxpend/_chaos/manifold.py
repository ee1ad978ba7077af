"""The stable and unstable manifolds of a saddle of a planar stroboscopic map.

Each branch is grown by iterating a fundamental domain: a short chord along the eigenvector, from a
point to its image. Points are inserted wherever the spacing or the turning angle gets too large
(compare Hobson, 1993). A new point is interpolated on the latest iterate on which its gap is still
straight, and mapped forward from there.
"""

import dataclasses
import math

import jax
import numpy as np

from .._continuation.units import in_powers_of_two
from .._core.checks import require_forced
from .._core.inputs import as_count, as_positive
from .._core.limits import MAX_BOUND
from .._core.settings import TOL
from .._core.status import Status, warn
from .._jax.interrupt import interruptible
from .._maps.states import states_at
from .._numerics.newton import MAX_ITERATIONS
from .._orbits.converge import converge
from .._orbits.orbit import Orbit, require_orbit
from .._orbits.problem import ShootingProblem

_SPACING = 0.01  # The default longest chord, relative to the distance over which the field bends.
# A chord of this share of that distance counts as its arc, as they are only about 1e-12 apart. It
# must also be this many times shorter than the spacing.
_STRAIGHT, _BELOW_SPACING = 1e-6, 1000
_SHORTEST = 1e-3  # A chord below this share of the spacing is not halved: a cusp is never smooth.
_CROWDED = 8  # Points are thinned only if this much finer than asked: a margin against re-halving.
_MAX_POWER = 256  # The highest power of a weak saddle's map, which bounds the cost of one level.
_INITIAL_CHORDS = 8  # The first division of the fundamental domain. Refinement adds the rest.
_MAX_MULTIPLIER = 1e9  # Beyond it, one step of the map spans more digits than there are.
_HALVINGS = 60  # After this many bisections, a gap that is still open has no digits left to halve.
# An iterate this much shorter than the longest one has converged to an attractor or a saddle.
_CONVERGED = 1e-5


class _Branch:
    """One branch of a manifold, as levels: a fundamental domain and its successive images.

    The last level is the one being drawn. Each earlier one holds the preimages of its points.

    Args:
        laps: The power of the orbit's period map that leads from one level to the next.
        start: The first point of the fundamental domain.
        linear_range: The half-axes of an ellipse. A chord within it counts as equal to its arc.
    """

    def __init__(
        self, cycle: ShootingProblem, laps: int, start: np.ndarray, linear_range: np.ndarray
    ) -> None:
        self._cycle, self._laps, self._straight = cycle, np.int64(laps), linear_range
        self._levels = [np.linspace(start, self._image(start[None])[0], _INITIAL_CHORDS + 1)]

    def _image(self, points: np.ndarray) -> np.ndarray:
        """Apply the orbit's period map `laps` times to `points`, less the turns of its angles."""
        system, t0, m, winding, settings, *_ = self._cycle
        periods = np.array([self._laps * m])
        images, _ = states_at(system, points, t0, periods, settings, in_blocks=False)
        return images[:, 0] - 2 * np.pi * self._laps * winding

    @property
    def points(self) -> np.ndarray:
        return self._levels[-1]

    def advance(self) -> None:
        """Append the image of the last level."""
        self._levels.append(np.vstack([self.points[-1], self._image(self.points[1:])]))

    def keep(self, chosen: np.ndarray | slice) -> None:
        """Keep only the `chosen` points, on every level."""
        if len(self.points[chosen]) < len(self.points):
            self._levels = [level[chosen] for level in self._levels]

    def halve(self, gaps: np.ndarray) -> None:
        """Add a point in each gap, from the last level at which that gap is a straight line.

        From the first level alone, rounding would be stretched until it shuffled the points.
        """
        new = np.empty((len(gaps), 2))
        for k, level in enumerate(self._levels):
            before, a, b = new, level[gaps], level[gaps + 1]
            new = (a + b) / 2
            is_bent = ~(np.linalg.norm((b - a) / self._straight, axis=1) <= 1)
            if k and is_bent.any():
                new[is_bent] = self._image(before[is_bent])
            self._levels[k] = np.insert(level, gaps + 1, new, axis=0)


def _arclength(points: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


@dataclasses.dataclass(frozen=True)
class _Limits:
    """The bounds on the length and on the resolution of a branch.

    Turning angles are measured twice: in the proportions of `spacing`, and in those of `unit`.

    Attributes:
        length: The arclength, in the user's units.
        spacing: The longest step along each axis.
        unit: The distance over which the field bends, along each axis.
    """

    length: float
    spacing: np.ndarray
    unit: np.ndarray
    angle: float
    max_points: int

    def is_joined(self, points: np.ndarray) -> np.ndarray:
        """Whether each pair of neighbouring points is within `spacing`."""
        return np.linalg.norm(np.diff(points, axis=0) / self.spacing, axis=1) <= 1

    def too_coarse(self, points: np.ndarray) -> np.ndarray:
        """Whether each chord is too long, ends in a failure, or meets another too sharply."""
        found = ~self.is_joined(points)
        for axes in (self.spacing, self.unit * np.min(self.spacing / self.unit)):
            steps = np.diff(points, axis=0) / axes @ [1, 1j]
            sharp = np.pad(np.abs(np.angle(steps[1:] * steps[:-1].conj())) > self.angle, 1)
            found |= (sharp[:-1] | sharp[1:]) & (np.abs(steps) > _SHORTEST)
        return found

    def needed(self, points: np.ndarray) -> np.ndarray:
        """A mask that drops every other point where they crowd, as they do near an attractor."""
        finer = dataclasses.replace(
            self, spacing=self.spacing / _CROWDED, angle=self.angle / _CROWDED
        )
        is_fine = ~finer.too_coarse(points) & (len(points) > 2 * _INITIAL_CHORDS)
        return ~np.pad(is_fine[:-1] & is_fine[1:], 1) | (np.arange(len(points)) % 2 == 0)


def _refine(side: _Branch, left: _Limits) -> bool:
    """Insert points in the last level, up to the length `left`. False if the points run out."""
    suffices = True
    for _ in range(_HALVINGS):
        # Chords are shorter than arcs, so what lies beyond the length now always will.
        side.keep(slice(np.sum(_arclength(side.points) < left.length) + 1))
        suffices &= len(side.points) <= left.max_points
        side.keep(slice(left.max_points))
        if not len(gaps := np.flatnonzero(left.too_coarse(side.points))):
            break
        side.halve(gaps)
    return suffices


def _grow(saddle: np.ndarray, side: _Branch, limits: _Limits) -> tuple[np.ndarray, str]:
    """The points of a branch, and why it is shorter than asked, if it is."""
    curve, longest = np.vstack([saddle, side.points[-1]]), 0.0
    reached = _arclength(curve)[-1]
    while reached < limits.length:
        side.keep(limits.needed(side.points))
        side.advance()
        room = limits.max_points - len(curve) + 1
        left = dataclasses.replace(limits, length=limits.length - reached, max_points=room)
        suffices = _refine(side, left)
        is_joined = limits.is_joined(side.points)
        good = side.points[: min(1 + np.cumprod(is_joined).sum(), room)]
        curve, gained = np.vstack([curve, good[1:]]), _arclength(good / limits.unit)[-1]
        reached, longest = reached + _arclength(good)[-1], max(longest, gained)
        if reached >= limits.length:
            break
        if not is_joined.all():
            return curve, "it blows up, breaks at an event, or is stretched beyond float64"
        if not suffices:
            return curve, f"it needs more than max_points = {limits.max_points} points"
        if gained < _CONVERGED * longest:
            break
    return curve, ""


def _branches(orbit: Orbit, which: str, limits: _Limits) -> list[_Branch]:
    """The two branches of a saddle's manifold, each with only its fundamental domain."""
    x = np.asarray(orbit.x)
    outward, inward = np.asarray(orbit.multipliers).real
    inward = inward or np.finfo(float).tiny  # Sticking contracts to nothing.
    multiplier, other = (outward, inward) if which == "unstable" else (inward, outward)
    # A negative multiplier swaps the branches, so the map is taken twice.
    laps = (1 if which == "unstable" else -1) * (1 if multiplier > 0 else 2)
    if not (growth := multiplier**laps) <= _MAX_MULTIPLIER:
        raise ValueError(
            f"The {which} manifold stretches by {growth:.3g} in a period, which float64 cannot "
            f"resolve: the limit is {_MAX_MULTIPLIER:g}."
        )
    # For a weak saddle, take the power of the map that stretches twofold, so that levels stay few.
    power = min(math.ceil(math.log(2, growth)), _MAX_POWER)
    laps, growth = laps * power, growth**power

    unit = limits.unit
    monodromy = np.asarray(orbit.monodromy) * unit / unit[:, None]
    vector = max((monodromy - other * np.eye(2)).T, key=np.linalg.norm)  # An eigenvector.
    vector = unit * vector * (1 if tuple(vector) > (0, 0) else -1) / np.linalg.norm(vector)
    linear_range = min(
        _STRAIGHT * (1 + np.abs(x / unit).max()), np.min(limits.spacing / unit) / _BELOW_SPACING
    )
    longest = limits.length / np.linalg.norm(vector) / 4  # A quarter of the branch.
    cycle = orbit.cycle.on_host()
    # The fundamental domain runs from `offset` to `growth` times that. The fourth root lets it end
    # beyond the linear range, so that its start at a strong saddle is not lost in rounding.
    offset = vector * min(linear_range * growth**0.25, longest) / growth
    return [_Branch(cycle, laps, x + sign * offset, linear_range * unit) for sign in (1, -1)]


def _sharpened(orbit: Orbit) -> Orbit:
    """`orbit`, solved again at the default tolerance if its own is looser.

    A branch starts a millionth of a unit from the saddle, or less. An error of that size in the
    saddle or in the map would send both branches the same way.
    """
    system, t0, m, winding, settings, *_ = orbit.cycle.on_host()
    if settings.tol <= TOL:
        return orbit
    options = {"damped": True, "segments": len(orbit.nodes), "max_iterations": MAX_ITERATIONS}
    for solver in (settings.solver, None):  # One of low order may run out of steps.
        tight = dataclasses.replace(settings, tol=np.float64(TOL), solver=solver)
        found = converge(
            ShootingProblem(system, t0, m, winding, tight), np.asarray(orbit.x), **options
        )
        if found.kind == "saddle":
            return found
    raise ValueError(
        f"manifold needs its saddle to tol = {TOL:g}, but at that tolerance {orbit} becomes "
        f"{found}. Find the orbit again with the default tol."
    )


@interruptible
def manifold(
    orbit: Orbit,
    which: str,
    length: float,
    *,
    spacing: float | None = None,
    angle: float = 0.1,
    max_points: int = 100_000,
) -> tuple[np.ndarray, np.ndarray]:
    """The two branches of a planar saddle's manifold at `orbit.t0`, as points from `orbit.x` on.

    The first leaves toward greater x[0]. Angles are not wrapped. A branch that runs into an
    attractor or a saddle ends there. One that is cut short for another reason keeps its points,
    and a warning says why. An orbit of a looser `tol` than the default is first solved again.

    Args:
        which: `"stable"` or `"unstable"`.
        length: The arclength of each branch in the units of the state. It ends at the first
            point beyond that.
        spacing: The greatest distance between neighbouring points, in the same units. By default
            it is a hundredth of the distance over which the field bends, in each coordinate.
        angle: The greatest turn at a point, in radians, down to a thousandth of `spacing`.
        max_points: The most points in each branch.
    """
    require_orbit(orbit, "manifold")
    require_forced(orbit.system)
    if which not in ("stable", "unstable"):
        raise ValueError(f'which must be "stable" or "unstable", got {which!r}.')
    if len(orbit.x) != 2 or orbit.kind != "saddle":
        raise ValueError(f"manifold needs a planar saddle, got {orbit}.")
    if which == "stable" and orbit.system.directions.size:
        raise ValueError(f"There is no stable manifold to draw: {Status.IRREVERSIBLE.message}.")
    length, orbit = float(as_positive(length, "length")), _sharpened(orbit)
    *_, span, bends = jax.device_get(orbit.cycle.on_host().survey(orbit.x))
    unit = in_powers_of_two(span if bends else span * length / span.max())
    limits = _Limits(
        length=length,
        spacing=_SPACING * unit if spacing is None else np.full(2, as_positive(spacing, "spacing")),
        unit=unit,
        angle=float(as_positive(angle, "angle")),
        max_points=as_count(max_points, "max_points", 2, MAX_BOUND),
    )
    branches = [
        _grow(np.asarray(orbit.x), side, limits) for side in _branches(orbit, which, limits)
    ]
    if reasons := sorted({reason for _, reason in branches if reason}):
        warn(f"The {which} manifold is shorter than asked: {'; '.join(reasons)}.")
    return branches[0][0], branches[1][0]

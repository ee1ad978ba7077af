"""`Bifurcation`: a bifurcation of a periodic orbit, with its error and its criticality."""

import dataclasses
import functools

import numpy as np

from .._bifurcations.forms import error_of, verdict
from .._bifurcations.jets import CriticalOrbit, Jets, with_location_error
from .._bifurcations.kinds import KINDS, named
from .._continuation.arc import Arc
from .._continuation.point import Rejected
from .._core.status import Status, warn
from .._core.system import wrap
from .._core.types import Each, Vector
from .._jax.interrupt import interruptible
from .._jax.tracing import eagerly
from .._orbits.orbit import Orbit
from .._problems.point import OrbitPoint
from .starts import start_of_new_branch

# An orbit this near to a bifurcation's, relative to the typical sizes, has merged with it. Orbits
# separate there as the square root of a change of the parameter.
_MERGED = 1e-4
_SAME_VALUE = 1e-13  # Values this near, in the parameter's unit, agree to the default tolerance.


def with_bifurcation_orbits(bifurcations: list["Bifurcation"], orbits: list[Orbit]) -> list[Orbit]:
    """Return `orbits`, with each bifurcation's own orbit in place of any that merge there.

    Rounding splits such a multiple root, or loses it.
    """
    for exact in (bifurcation.orbit for bifurcation in bifurcations):
        points, radius = np.asarray(exact.points()), _MERGED * np.asarray(exact.scale)
        gaps = (np.abs(wrap(exact.system, points - np.asarray(orbit.x))) for orbit in orbits)
        merges = [(gap <= radius).all(axis=1).any() for gap in gaps]
        rest = [orbit for orbit, is_merged in zip(orbits, merges, strict=True) if not is_merged]
        rest.insert(merges.index(True) if any(merges) else len(rest), exact)
        orbits = rest
    return orbits


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """An orbit whose multipliers cross the unit circle, or jump, as a parameter changes.

    Attributes:
        kind: `"fold"`, `"period-doubling"`, `"branch-point"` or `"torus"`; or, where the events
            of the orbit change, `"grazing"` or `"border"`.
        parameter: The name of the parameter that changes.
        value: The value of that parameter at the bifurcation.
        index: The position of this point in the arrays of its branch; `None` if it comes from
            `find_bifurcation`.
    """

    kind: str
    parameter: str
    value: float
    index: int
    _point: OrbitPoint
    _arc: Arc | None  # The arc through a branch point whose own tangent means nothing.

    @functools.cached_property
    def orbit(self) -> Orbit:
        """The orbit at the bifurcation."""
        is_smooth = named(self.kind) in KINDS
        return (with_location_error(self._point) if is_smooth else self._point).orbit()

    @property
    def _heading(self) -> Vector:
        """The direction of the branch on which the bifurcation was found."""
        return self._arc.direction_at(self._point) if self._arc else self._point.tangent

    def _new_branch(self, to: float) -> tuple[OrbitPoint, float]:
        """The start of the branch that is born here, and a first step length."""
        return start_of_new_branch(named(self.kind), self._point, self._heading, to)

    def _is_at(self, value: float) -> bool:
        return abs(self.value - float(value)) <= _SAME_VALUE * self._point.path.scale.item(-1)

    @property
    def status(self) -> Each[Status]:
        """The `Status` of the solve. Only `find_bifurcation` returns bifurcations that failed."""
        return self.orbit.status

    @property
    def converged(self) -> Each[bool]:
        """Whether the bifurcation was found."""
        return self.orbit.converged

    @property
    def message(self) -> Each[str]:
        """The status in words."""
        return self.orbit.message

    @functools.cached_property
    def criticality(self) -> Each[str | None]:
        """`"supercritical"` or `"subcritical"`, for a period doubling, a pitchfork or a torus.

        Supercritical means that the new orbits, or tori, lie on the side where the critical
        multipliers are outside the unit circle: if the old orbit was stable, they take over its
        stability. It is `None` for other kinds, and where the normal form allows no verdict.
        """
        with eagerly():
            return self._criticality()

    @interruptible
    def _criticality(self) -> Each[str | None]:
        if not (kind := named(self.kind)).has_criticality:
            return None
        try:
            form = kind.normal_form(Jets(site := self._site))
            return verdict(form, error_of(form, kind.normal_form, site))
        except Rejected as failure:
            warn(f"The normal form of {self} failed: {failure.cause.message}.")
            return None

    @property
    def _site(self) -> CriticalOrbit:
        return CriticalOrbit.at(self._point)

    def __repr__(self) -> str:
        return f"Bifurcation({self.kind}, {self.parameter}={self.value:.12g})"

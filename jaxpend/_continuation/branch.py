"""The results of continuation."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from .._core.inputs import as_scalar
from .._core.optional import require_extra
from .._core.status import Status, warn
from .._core.types import Vector
from .._orbits.multipliers import is_stable
from .._orbits.orbit import Orbit, format_multipliers
from .arc import Arc
from .detect import Special
from .follow import Trail
from .kinds import FOLD, KINDS, named
from .path import Point, Rejected

if TYPE_CHECKING:
    from xarray import Dataset


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A point of a branch where multipliers cross the unit circle, or jump.

    Attributes:
        kind: `"fold"`, `"period-doubling"`, `"branch-point"` or `"torus"`; or, where the events
            of the orbit change, `"grazing"` or `"border"`.
        parameter: The name of the parameter of the branch.
        value: Its value here.
        index: The position of this point in the arrays of the branch.
    """

    kind: str
    parameter: str
    value: float
    index: int
    _point: Point
    _heading: Vector  # Roughly the tangent of the branch, which a branch point does not define.

    @functools.cached_property
    def orbit(self) -> Orbit:
        """The orbit at the bifurcation."""
        point = self._point
        if named(self.kind) not in KINDS:
            return point.orbit()
        distance = np.abs(np.abs(point.multipliers) - 1).min()  # Zero but for the error.
        if not point.error < 1e-6:  # Newton's matrix is singular here.
            point = point.with_error(max(point.misfit**0.5, 1e-9))
        return dataclasses.replace(point, uncertainty=max(point.uncertainty, 2 * distance)).orbit()

    def __repr__(self) -> str:
        return f"Bifurcation({self.kind}, {self.parameter}={self.value:.12g})"


class _Traced:
    """What a branch and a curve have in common. The arrays have one row for each point."""

    def __init__(self, trail: Trail, points: list[Point]) -> None:
        self._trail, self._points = trail, points

    @property
    def parameter(self) -> str:
        """The name of the parameter that was continued."""
        return self._trail.start.path.names[-1]

    @property
    def values(self) -> np.ndarray:
        """That parameter along the way."""
        return np.array([point.value for point in self._points])

    @property
    def x(self) -> np.ndarray:
        """The state at the orbits' `t0`."""
        return np.array([point.at_t0[0][0] for point in self._points])

    @property
    def multipliers(self) -> np.ndarray:
        """The multipliers, largest modulus first."""
        return np.array([point.multipliers for point in self._points])

    @property
    def trace(self) -> np.ndarray:
        """The trace of the monodromy."""
        return np.array([point.monodromy.trace() for point in self._points])

    @property
    def stable(self) -> np.ndarray:
        """Whether no multiplier lies outside the unit circle."""
        uncertainty = np.array([point.uncertainty for point in self._points])
        return np.asarray(is_stable(self.multipliers, uncertainty))

    @functools.cached_property
    def orbits(self) -> list[Orbit]:
        """The orbit at each point."""
        return [point.orbit() for point in self._points]

    @property
    def status(self) -> Status:
        """Why it ended: `SUCCESS` at the target, `BOUND`, `CLOSED`, or a failure."""
        return self._trail.status

    @property
    def message(self) -> str:
        """The same in words."""
        return self._trail.message

    def at(self, value: float) -> list[Orbit]:
        """The fully converged orbits at this value of the parameter, in the order met."""
        value = float(as_scalar(value, "value"))
        found = [self._trail.start] if self._trail.start.value == value else []
        for arc in self._trail.arcs:
            if (arc.a.value - value) * (arc.b.value - value) > 0 and not self._turns(arc):
                continue
            try:
                found += [m.point_at(s, value) for m in arc.models() for s in m.passes(value)]
            except Rejected as rejection:
                near = [p for p in self._points if abs(p.value - value) <= 1e-12 * abs(value)]
                found += near
                if not near:
                    cause = rejection.cause.message
                    warn(f"An orbit at {self.parameter} = {value} is left out: {cause}.")
        d = len(self._trail.start.multipliers)
        distinct: list[Point] = []
        for point in found:
            if all(
                np.abs((point.at_t0[0][0] - other.at_t0[0][0]) / point.path.scale[:d]).max()
                > 1e-9 + min(point.error, 1e-6)
                for other in distinct
            ):
                distinct.append(point)
        return [point.orbit() for point in distinct]

    def _turns(self, arc: Arc) -> bool:
        return arc.changes_sign(FOLD)

    def __len__(self) -> int:
        return len(self._points)


def _points(trail: Trail) -> list[Point]:
    return [trail.start, *(arc.b for arc in trail.arcs)]


class Branch(_Traced):
    """Periodic orbits along one parameter. It prints as a table of its special points.

    Attributes:
        bifurcations: In the order met. They are among the points too.
    """

    def __init__(self, trail: Trail, events: list[Special]) -> None:
        super().__init__(trail, _points(trail))
        self.bifurcations: list[Bifurcation] = []
        self._folded = [trail.arcs[event.arc] for event in events if event.kind is FOLD]
        for before, (arc, _, kind, point) in enumerate(events):
            index = arc + 1 + before
            self._points.insert(index, point)
            heading = trail.arcs[arc].chord if kind in KINDS else point.tangent
            self.bifurcations.append(
                Bifurcation(kind.name, self.parameter, point.value, index, point, heading)
            )

    def _turns(self, arc: Arc) -> bool:
        return arc in self._folded or super()._turns(arc)

    def to_dataset(self) -> "Dataset":
        """The branch as an `xarray.Dataset` along `point`, which netCDF and Zarr can store."""
        xarray, orbit = require_extra("xarray"), self._trail.start.orbit()
        kinds = {bifurcation.index: bifurcation.kind for bifurcation in self.bifurcations}
        variables = {
            "x": (("point", "coordinate"), self.x),
            "multipliers_real": (("point", "multiplier"), self.multipliers.real),
            "multipliers_imag": (("point", "multiplier"), self.multipliers.imag),
            "stable": ("point", self.stable),
            "bifurcation": (
                "point",
                np.array([kinds.get(i, "") for i in range(len(self))], object),
            ),
        }
        name = self.parameter + "_" * (self.parameter in (*variables, "point"))
        fixed = {
            f"param_{k}": v.tolist() for k, v in orbit.system.params.items() if k != self.parameter
        }
        attrs = dict(parameter=name, m=orbit.m, t0=orbit.t0, message=self.message, **fixed)
        return xarray.Dataset(variables, {name: ("point", self.values)}, attrs)

    def __repr__(self) -> str:
        rows = [
            ("start", 0),
            *((b.kind, b.index) for b in self.bifurcations),
            ("end", len(self) - 1),
        ]
        lines = [
            f"Branch of {len(self)} orbits: {self.message}",
            f"  {'':<16}{self.parameter:>15}  multipliers",
        ]
        for label, index in rows:
            point = self._points[index]
            lines.append(
                f"  {label:<16}{point.value:>15.10g}  {format_multipliers(point.multipliers)}"
            )
        return "\n".join(lines)


class Curve(_Traced):
    """Bifurcations of one kind in two parameters."""

    def __init__(self, trail: Trail) -> None:
        super().__init__(trail, _points(trail))

    @property
    def kind(self) -> str:
        """`"fold"`, `"period-doubling"` or `"torus"`."""
        kind = self._trail.start.path.kind
        assert kind is not None
        return kind.name

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Both parameters along the curve, by name."""
        names = self._trail.start.path.names
        return dict(zip(names, np.array([point.z[-2:] for point in self._points]).T, strict=True))

    def __repr__(self) -> str:
        names = " and ".join(self.params)
        return f"Curve of {len(self)} {self.kind} points in {names}: {self.message}"

"""`Branch`: periodic orbits along one parameter, with their bifurcations."""

from typing import TYPE_CHECKING

import numpy as np

from .._bifurcations.kinds import BRANCH_POINT, FOLD, KINDS
from .._continuation.arc import Arc
from .._continuation.branch_data import BranchData
from .._continuation.locate import SpecialPoint
from .._core.autonomous import is_free
from .._core.inputs import as_index
from .._core.optional import require_extra
from .._core.status import Status
from .._jax.interrupt import interruptible
from .._jax.tracing import eagerly
from .._orbits.orbit import Orbit, format_multipliers
from .._problems.cycles import LimitCycles
from .._problems.point import OrbitPoint
from .bifurcation import Bifurcation, with_bifurcation_orbits
from .followed import ContinuationResult, points_of
from .peaks import peaks

if TYPE_CHECKING:
    from xarray import Dataset


class Branch(ContinuationResult):
    """Periodic orbits along one parameter. It prints as a table of its special points.

    Attributes:
        bifurcations: The bifurcations in the order met. Each is also a point of the branch.
    """

    def __init__(self, trail: BranchData, events: list[SpecialPoint]) -> None:
        super().__init__(trail, points_of(trail))
        self.bifurcations: list[Bifurcation] = []
        self._specials = events
        self._peaks: dict[int, list[Orbit]] = {}
        self._folded = [trail.arcs[event.arc] for event in events if event.kind is FOLD]
        for before, (arc, _, kind, point) in enumerate(events):
            index = arc + 1 + before
            if point is not trail.end or kind not in KINDS:
                self._points.insert(index, point)
            through = trail.arcs[arc] if kind is BRANCH_POINT and not point.is_singular else None
            self.bifurcations.append(
                Bifurcation(
                    kind.name, self.parameter, point.value, index, self._points[index], through
                )
            )

    def _turns(self, arc: Arc) -> bool:
        return arc in self._folded or super()._turns(arc)

    def at(self, value: float) -> list[Orbit]:
        """The fully converged orbits at this value of the parameter, in the order met."""
        orbits = super().at(value)
        return with_bifurcation_orbits(
            [one for one in self.bifurcations if one._is_at(value)], orbits
        )

    @interruptible
    def peaks(self, coordinate: int = 0) -> list[Orbit]:
        """The orbits at the local maxima of the amplitude of a coordinate, in the order met."""
        index = as_index(coordinate, len(self._trail.start.multipliers), "coordinate")
        if index not in self._peaks:
            with eagerly():
                found = peaks(self._trail.arcs, index, self._excluded_from_peaks, self._is_loop)
            self._peaks[index] = [point.orbit() for point in found]
        return list(self._peaks[index])

    @property
    def _excluded_from_peaks(self) -> list[OrbitPoint]:
        """The branch's ends, and its branch points, where symmetry alone turns the amplitude."""
        trail, forks = self._trail, [s.point for s in self._specials if s.kind is BRANCH_POINT]
        return forks + [trail.start, trail.end] * (not self._is_loop)

    @property
    def _is_loop(self) -> bool:
        """Whether the branch closes on itself at an ordinary orbit."""
        arcs = self._trail.arcs
        return self._trail.status == Status.CLOSED and bool(arcs) and not arcs[0].a.is_singular

    def to_dataset(self) -> "Dataset":
        """The branch as an `xarray.Dataset` along `point`, which netCDF and Zarr can store."""
        xarray, orbit = require_extra("xarray"), self._points[0].orbit()
        kinds = {bifurcation.index: bifurcation.kind for bifurcation in self.bifurcations}
        variables = {
            "x": (("point", "coordinate"), self.x),
            "multipliers_real": (("point", "multiplier"), self.multipliers.real),
            "multipliers_imag": (("point", "multiplier"), self.multipliers.imag),
            "x_minimum": (("point", "coordinate"), self.minimum),
            "x_maximum": (("point", "coordinate"), self.maximum),
            "x_amplitude": (("point", "coordinate"), self.amplitude),
            **({"orbit_period": ("point", self.period)} if is_free(orbit.system) else {}),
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
        columns = {self.parameter: self.values}
        if isinstance(self._trail.start.path.problem, LimitCycles):
            columns["period" + "_" * (self.parameter == "period")] = self.period
        cells = [
            [name, *(f"{column[k]:.10g}" for _, k in rows)] for name, column in columns.items()
        ]
        aligned = ([cell.rjust(max(15, 2 + max(map(len, c)))) for cell in c] for c in cells)
        labels = ["", *(label for label, _ in rows)]
        ends = ["multipliers", *(format_multipliers(self._points[k].nontrivial) for _, k in rows)]
        lines = [f"Branch of {len(self)} orbits: {self.message}"]
        for label, end, *numbers in zip(labels, ends, *aligned, strict=True):
            lines.append(f"  {label:<16}{''.join(numbers)}  {end}")
        return "\n".join(lines)

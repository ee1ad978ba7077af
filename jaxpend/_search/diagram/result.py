"""`Diagram`, the result of `diagram`: its branches, its bifurcations and its printed table."""

import collections
import dataclasses
import functools
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._bifurcations.kinds import BRANCH_POINT
from ..._branches.bifurcation import Bifurcation, with_bifurcation_orbits
from ..._branches.branch import Branch
from ..._core.inputs import as_scalar
from ..._core.optional import require_extra
from ..._core.types import Box
from ..._orbits.orbit import Orbit
from .identity import is_same_fork, is_same_orbit

if TYPE_CHECKING:
    from xarray import Dataset


class Searched(NamedTuple):
    """The region in which a diagram searched for orbits to continue.

    Attributes:
        values: The parameter values. At each, `guesses` initial states of the `box` were tried.
        m: The periods searched for, in forcing periods. Doublings were followed up to `max_m`.
        gaps: Descriptions of the orbits and branches that were met and could not be followed.
    """

    values: np.ndarray
    box: Box
    m: tuple[int, ...]
    max_m: int
    guesses: int
    gaps: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    """The branches that `diagram` found. It prints as a table of their bifurcations and peaks.

    Attributes:
        branches: The distinct branches, the shortest periods first.
        searched: The parameter values, states and periods searched. Other orbits may exist.
    """

    parameter: str
    bounds: tuple[float, float]
    branches: list[Branch]
    searched: Searched

    @functools.cached_property
    def bifurcations(self) -> list[Bifurcation]:
        """The bifurcations of all branches, by parameter value. A branch point counts once."""
        found: list[Bifurcation] = []
        for new in (point for branch in self.branches for point in branch.bifurcations):
            alike = (old for old in found if old.kind == new.kind == BRANCH_POINT.name)
            if not any(is_same_fork(old._point, new._point) for old in alike):
                found.append(new)
        return sorted(found, key=lambda point: point.value)

    def at(self, value: float) -> list[Orbit]:
        """The fully converged orbits of all branches at this value of the parameter."""
        lo, hi = self.bounds
        if not lo <= as_scalar(value, "value") <= hi:
            raise ValueError(
                f"The diagram covers {self.parameter} from {lo:.10g} to {hi:.10g}, got {value!r}. "
                "Make one with wider bounds."
            )
        orbits: list[Orbit] = []
        for branch in self.branches:
            new = branch.at(value)
            if not branch._trail.is_complete:  # Another that ended early may overlap with it.
                new = [one for one in new if not any(is_same_orbit(one, old) for old in orbits)]
            orbits += new
        return with_bifurcation_orbits(
            [one for one in self.bifurcations if one._is_at(value)], orbits
        )

    def peaks(self, coordinate: int = 0) -> list[Orbit]:
        """The orbits at the local maxima of the amplitude on all branches; see `Branch.peaks`."""
        return [orbit for branch in self.branches for orbit in branch.peaks(coordinate)]

    @property
    def shortfalls(self) -> list[str]:
        """A message for each branch that ended early, and for all else that was not followed."""
        early = [
            f"branch {k} {branch.message}"
            for k, branch in enumerate(self.branches)
            if not branch._trail.is_complete
        ]
        return early + [f"it did not follow {gap}" for gap in self.searched.gaps]

    @property
    def message(self) -> str:
        """A description of the periods, parameter values and states that were searched."""
        values, box, periods, max_m, guesses, _ = self.searched
        sides = " × ".join(f"[{lo:.3g}, {hi:.3g}]" for lo, hi in box[:6]) + " × …" * (len(box) > 6)
        beyond = sum(
            point.kind == "period-doubling" and 2 * branch.m > max_m
            for branch in self.branches
            for point in branch.bifurcations
        )
        return (
            f"Searched for m = {', '.join(map(str, periods))} at {len(values)} values of "
            f"{self.parameter}, each from {guesses} states in {sides}. "
            + f"{_counted(beyond, 'period doubling')} to m > {max_m} not followed. " * (beyond > 0)
            + "Other orbits may exist."
        )

    def to_dataset(self) -> "Dataset":
        """The points of all branches, concatenated in one xarray dataset; see `Branch.to_dataset`.

        The variable `branch` has the index of each point's branch, and `periods` its m.
        """
        xarray, parts = require_extra("xarray"), []
        for k, branch in enumerate(self.branches):
            part = branch.to_dataset()
            numbers = {"branch": k, "periods": branch.m}
            columns = {name: ("point", np.full(len(branch), n)) for name, n in numbers.items()}
            if (name := part.attrs["parameter"]) in columns:
                part = part.rename({name: name + "_"}).assign_attrs(parameter=name + "_")
            parts.append(part.assign(columns))
        whole = xarray.concat(parts, "point") if parts else xarray.Dataset()
        whole.attrs.pop("m", None)
        text = "\n".join([*self.shortfalls, self.message])
        return whole.assign_attrs(bounds=list(self.bounds), message=text)

    def _rows(self, branch: Branch) -> Iterator[tuple[float, str]]:
        def row(label: str, value: float, amplitude: float, note: str = "") -> tuple[float, str]:
            return value, f"  {label:<16}{value:>17.10g}{amplitude:>17.10g}  {note}".rstrip()

        for point in branch.bifurcations:
            yield row(point.kind, point.value, branch.amplitude[point.index, 0])
        for orbit in branch.peaks():
            value, note = orbit.system.params[self.parameter], "" if orbit.stable else "unstable"
            yield row("peak", float(value), float(np.asarray(orbit.amplitude)[0]), note)

    def __repr__(self) -> str:
        (lo, hi), count = self.bounds, _counted(len(self.branches), "branch")
        lines = [f"Diagram of {count}, for {self.parameter} from {lo:.10g} to {hi:.10g}"]
        for k, branch in enumerate(self.branches):
            winding = branch._trail.start.cycle.winding
            turns = f", winding {tuple(winding.tolist())}" * bool(winding.any())
            early = "" if branch._trail.is_complete else "ENDED EARLY: "
            title = f"Branch {k}, m = {branch.m}{turns}, {_stability(branch)}"
            lines += _wrapped(f"{title}: {early}{branch.message}")
            counts = collections.Counter(text for _, text in sorted(self._rows(branch)))
            if rows := [text + f"  ({n} times)" * (n > 1) for text, n in counts.items()]:
                lines += [f"  {'':<16}{self.parameter:>17}{'amplitude':>17}", *rows]
        notes = [f"It did not follow {gap}." for gap in self.searched.gaps] + [self.message]
        return "\n".join(lines + [line for note in notes for line in _wrapped(note)])


def _stability(branch: Branch) -> str:
    """Describe a branch's stability. Bifurcations and ends count only if it has no other point."""
    special = [0, -1, *(point.index for point in branch.bifurcations)]
    flags = np.delete(branch.stable, special if len(branch) > len(special) else [])
    return "stable" if flags.all() else "partly stable" if flags.any() else "unstable"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("es" if noun.endswith("ch") else "s") * (count != 1)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 96, subsequent_indent="    ", break_on_hyphens=False)

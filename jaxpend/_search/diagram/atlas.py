"""The branches through some orbits, with those that are born on them, each of them once."""

import dataclasses

import numpy as np

from ..._continuation.bifurcation import Bifurcation
from ..._continuation.branch import Branch
from ..._continuation.control import FIRST_STEP
from ..._continuation.copies import Copies
from ..._continuation.detect import bifurcations, fork_at_end
from ..._continuation.follow import follow
from ..._continuation.kinds import BRANCH_POINT, named
from ..._continuation.path import Point
from ..._continuation.starts import first_point, off_fork
from ..._continuation.trail import Trail, backward, joined, turned
from ..._core.settings import Settings
from ..._core.status import Status
from ..._numerics.newton import MAX_ITERATIONS
from ..._orbits.find import converge
from ..._orbits.orbit import Orbit
from .identity import holds, is_same_fork, laps_of


@dataclasses.dataclass
class Atlas:
    """It grows by `add`.

    Attributes:
        forks: The bifurcations whose other branch is still to be followed.
        passed: Those whose other branch is known, or is out of reach.
        gaps: In words, what was met and could not be followed.
        stuck: Orbits through which no single path leads, with the cause.
    """

    parameter: str
    bounds: tuple[float, float]
    settings: Settings
    max_m: int
    max_points: int
    max_branches: int
    branches: list[Branch] = dataclasses.field(default_factory=list)
    forks: list[Bifurcation] = dataclasses.field(default_factory=list)
    passed: list[Point] = dataclasses.field(default_factory=list)
    gaps: list[str] = dataclasses.field(default_factory=list)
    stuck: list[tuple[Orbit, str]] = dataclasses.field(default_factory=list)

    def add(self, orbit: Orbit) -> None:
        """Its branch and the offspring of that, unless it is known."""
        if self._has(orbit):
            return
        self._through(orbit)
        while self.forks:
            self._from(self.forks.pop(0))

    def _has(self, orbit: Orbit) -> bool:
        value = np.array([orbit.system.params[self.parameter]])
        copies = Copies(orbit.cycle.on_host(), np.asarray(orbit.nodes), value)
        return any(holds(branch, copies) for branch in self.branches)

    def all_gaps(self) -> tuple[str, ...]:
        """With the orbits that could not be followed, unless a branch has passed through them."""
        lost = (text for orbit, text in self.stuck if not self._has(orbit))
        return *self.gaps, *dict.fromkeys(lost)

    def _has_room(self) -> bool:
        gap = f"orbits beyond the first {self.max_branches} branches: raise max_branches"
        if is_full := len(self.branches) >= self.max_branches:
            self.gaps += [gap] * (gap not in self.gaps)
        return not is_full

    def _follow(self, start: Point, to: float, step: float = FIRST_STEP) -> Trail:
        trail = follow(start, to, self.bounds, step=step, max_points=self.max_points)
        trail.status = Status.BOUND if trail.status == Status.SUCCESS else trail.status
        return trail

    def _through(self, orbit: Orbit) -> None:
        if not self._has_room():
            return
        orbit = dataclasses.replace(orbit, cycle=orbit.cycle._replace(settings=self.settings))
        value, (lo, hi) = float(orbit.system.params[self.parameter]), self.bounds
        try:
            starts = {to: first_point(orbit, self.parameter, to, {}) for to in {lo, hi} - {value}}
        except ValueError as error:
            cause = str(error).partition(". ")[0].partition(": ")[2] or str(error)
            self.stuck.append((orbit, f"an orbit at {self.parameter} = {value:.10g} ({cause})"))
            return
        up, down = starts.get(hi) or turned(starts[lo]), starts.get(lo) or turned(starts[hi])
        if (up.tangent * up.path.scale / down.path.scale) @ down.tangent > 0:  # At a fold.
            down = turned(down)
        ahead = self._follow(up, hi)
        trail = ahead if ahead.status == Status.CLOSED else joined(self._follow(down, lo), ahead)
        self._enter(Branch(trail, bifurcations(trail.arcs)))

    def _from(self, fork: Bifurcation) -> None:
        self.passed.append(fork._point)
        if not self._has_room():
            return
        far = max(self.bounds, key=lambda bound: abs(bound - fork.value))
        try:
            start, step = off_fork(fork, far)
        except ValueError:
            self.gaps.append(f"the branch from {_named(fork)}, which is degenerate")
            return
        trail = self._follow(start, far, step=step)
        found = bifurcations(trail.arcs)
        if named(fork.kind) is not BRANCH_POINT:
            trail.back_status = Status.COLLAPSED
        elif trail.status == Status.CLOSED:
            found.append(fork_at_end(trail))
        else:
            back = self._follow(turned(start), far, step=step)
            later = [one._replace(arc=one.arc + len(back.arcs)) for one in found]
            trail, found = joined(back, trail), bifurcations(backward(back.arcs)) + later
        if not trail.arcs:
            self.gaps.append(f"the branch from {_named(fork)}, where {trail.status.message}")
        elif not any(holds(other, _middle(trail)) for other in self.branches):
            self._enter(Branch(trail, found))

    def _enter(self, new: Branch) -> None:
        """In place of any branch that ended early, and is a part of it."""
        self.branches = [
            old for old in self.branches if old._trail.is_complete or not _is_part(old._trail, new)
        ] + [new]
        for fork in new.bifurcations:
            m = fork._point.path.cycle.m
            is_wanted = named(fork.kind) is BRANCH_POINT or 2 * m <= self.max_m
            if named(fork.kind).has_offspring and not self._meets(fork._point) and is_wanted:
                self.forks.append(fork)
        for end, status in new._trail.ends:
            if status == Status.COLLAPSED and not self._meets(end):
                self.passed.append(end)
                self._add_parent(end)

    def _meets(self, point: Point) -> bool:
        """Whether that fork is known. Then both of its branches are."""
        met = [fork for fork in self.forks if is_same_fork(fork._point, point)]
        self.forks = [fork for fork in self.forks if fork not in met]
        self.passed += [fork._point for fork in met]
        return any(is_same_fork(known, point) for known in self.passed)

    def _add_parent(self, end: Point) -> None:
        """The branch onto which one has collapsed: of half the period, or at a border of less."""
        orbit, laps = end.orbit(), laps_of(end)
        cycle = orbit.cycle.on_host()
        cycle = cycle._replace(m=cycle.m // laps, winding=cycle.winding // laps, scale=None)
        count = 1 if len(orbit.nodes) % laps else len(orbit.nodes) // laps
        nodes = np.asarray(orbit.nodes)[0 if count == 1 else slice(count)]
        parent = converge(cycle, nodes, damped=True, segments=count, max_iterations=MAX_ITERATIONS)
        if laps > 1 and parent.converged:
            self.add(parent)


def _named(fork: Bifurcation) -> str:
    return f"the {fork.kind} at {fork.parameter} = {fork.value:.10g}"


def _middle(trail: Trail) -> Copies:
    """Those of an orbit well away from its forks."""
    points = [arc.b for arc in trail.arcs] or [trail.start]
    return Copies.of(min(points[len(points) // 4 :], key=lambda point: point.error))


def _is_part(trail: Trail, branch: Branch) -> bool:
    quarters = [trail.arcs[len(trail.arcs) * k // 8].a for k in (1, 4, 7) if trail.arcs]
    return all(holds(branch, Copies.of(point)) for point in quarters or [trail.start])

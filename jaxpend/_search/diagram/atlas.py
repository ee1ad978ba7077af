"""Continue the branches through given orbits and all that bifurcate from them, each once.

A fork is a bifurcation at which another branch of periodic orbits starts: a branch point or a
period doubling. A trail is the record of one run of the continuation, a `BranchData`.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._bifurcations.detect import bifurcations, branch_point_at_end
from ..._bifurcations.kinds import BRANCH_POINT, named
from ..._branches.bifurcation import Bifurcation
from ..._branches.branch import Branch
from ..._branches.starts import first_point
from ..._continuation.arc import Corner
from ..._continuation.branch_data import BranchData, joined
from ..._continuation.control import FIRST_STEP
from ..._continuation.follow import follow
from ..._continuation.point import Rejected
from ..._core.settings import Settings
from ..._core.status import Status
from ..._numerics.newton import MAX_ITERATIONS
from ..._orbits.converge import converge
from ..._orbits.orbit import Orbit
from ..._problems.copies import OrbitCopies
from ..._problems.point import OrbitPoint
from .borders import born_at
from .identity import contains, copies_of, is_same_fork, repetitions_of


@dataclasses.dataclass
class Atlas:
    """The branches of a diagram that are known so far. `add` extends them from an orbit.

    Attributes:
        step_limits: The options `max_points` and `max_step` of the follower.
        forks: The branch points and period doublings whose other branch is still to be followed.
        corners: The grazings and borders at which other branches are still to be sought.
        passed: The forks whose other branch is known, or cannot be followed.
        gaps: Descriptions of the orbits and branches that were met and could not be followed.
        stuck: The orbits from which no unique continuation could start, each with the cause.
    """

    parameter: str
    bounds: tuple[float, float]
    settings: Settings
    max_m: int
    step_limits: dict[str, Any]
    max_branches: int
    branches: list[Branch] = dataclasses.field(default_factory=list)
    forks: list[Bifurcation] = dataclasses.field(default_factory=list)
    corners: list[Corner] = dataclasses.field(default_factory=list)
    passed: list[OrbitPoint] = dataclasses.field(default_factory=list)
    gaps: list[str] = dataclasses.field(default_factory=list)
    stuck: list[tuple[Orbit, str]] = dataclasses.field(default_factory=list)

    def add(self, orbit: Orbit) -> None:
        """Continue the branch through a new `orbit`, and all branches that bifurcate from it."""
        if self._is_known(orbit):
            return
        self._continue_through(orbit)
        while self.forks or self.corners:
            if self.forks:
                self._switch_at(self.forks.pop(0))
                continue
            for born in born_at(self.corners.pop(0), self.bounds, self.max_m):
                if not self._is_known(born):
                    self._continue_through(born)

    def _is_known(self, orbit: Orbit) -> bool:
        value = np.array([orbit.system.params[self.parameter]])
        copies = OrbitCopies(orbit.cycle.on_host(), np.asarray(orbit.nodes), value)
        return any(contains(branch, copies) for branch in self.branches)

    def all_gaps(self) -> tuple[str, ...]:
        """Return `gaps`, and a description of each `stuck` orbit that lies on no known branch."""
        lost = (text for orbit, text in self.stuck if not self._is_known(orbit))
        return *self.gaps, *dict.fromkeys(lost)

    def _has_room(self) -> bool:
        """Whether another branch may be added. If not, record that in `gaps`."""
        gap = f"orbits beyond the first {self.max_branches} branches: raise max_branches"
        if is_full := len(self.branches) >= self.max_branches:
            self.gaps += [gap] * (gap not in self.gaps)
        return not is_full

    def _follow(self, start: OrbitPoint, to: float, step: float = FIRST_STEP) -> BranchData:
        trail = follow(start, to, self.bounds, step=step, **self.step_limits)
        trail.status = Status.BOUND if trail.status == Status.SUCCESS else trail.status
        return trail

    def _continue_through(self, orbit: Orbit) -> None:
        """Continue `orbit` in both directions, and register the branch."""
        if not self._has_room():
            return
        orbit = dataclasses.replace(orbit, cycle=orbit.cycle._replace(settings=self.settings))
        value, (lo, hi) = float(orbit.system.params[self.parameter]), self.bounds
        try:
            starts = {to: first_point(orbit, self.parameter, to, {}) for to in {lo, hi} - {value}}
        except (Rejected, ValueError) as cause:
            self.stuck.append((orbit, f"an orbit at {self.parameter} = {value:.10g} ({cause})"))
            return
        up, down = starts.get(hi) or starts[lo].turned(), starts.get(lo) or starts[hi].turned()
        if (up.tangent * up.path.scale / down.path.scale) @ down.tangent > 0:  # At a fold.
            down = down.turned()
        ahead = self._follow(up, hi)
        trail = ahead if ahead.status == Status.CLOSED else joined(self._follow(down, lo), ahead)
        self._register(Branch(trail, bifurcations(trail.arcs)))

    def _switch_at(self, fork: Bifurcation) -> None:
        """Switch branches at `fork`, and register the bifurcating branch if it is new."""
        self.passed.append(fork._point)
        if not self._has_room():
            return
        far = max(self.bounds, key=lambda bound: abs(bound - fork.value))
        try:
            start, step = fork._new_branch(far)
        except Rejected:
            self.gaps.append(f"the branch from {_describe(fork)}, which is degenerate")
            return
        trail = self._follow(start, far, step=step)
        found = bifurcations(trail.arcs)
        if named(fork.kind) is not BRANCH_POINT:
            trail.back_status = Status.COLLAPSED
        elif trail.status == Status.CLOSED:
            found.append(branch_point_at_end(trail))
        else:
            back = self._follow(start.turned(), far, step=step)
            later = [one._replace(arc=one.arc + len(back.arcs)) for one in found]
            trail = joined(back, trail)
            found = bifurcations(trail.arcs[: len(back.arcs)]) + later
        if not trail.arcs:
            self.gaps.append(f"the branch from {_describe(fork)}, where {trail.status.message}")
        elif not any(contains(other, _middle(trail)) for other in self.branches):
            self._register(Branch(trail, found))

    def _register(self, new: Branch) -> None:
        """Store a branch, queue its forks, and add any branch of shorter period on which it ends.

        It replaces any branch that ended early and is a part of it.
        """
        self.branches = [
            old for old in self.branches if old._trail.is_complete or not _is_part(old._trail, new)
        ] + [new]
        self.corners += [arc for arc in new._trail.arcs if isinstance(arc, Corner) and arc.kind]
        for fork in new.bifurcations:
            m = fork._point.cycle.m
            is_wanted = named(fork.kind) is BRANCH_POINT or 2 * m <= self.max_m
            if (
                named(fork.kind).has_new_branch
                and not self._mark_if_known(fork._point)
                and is_wanted
            ):
                self.forks.append(fork)
        for end, status in new._trail.ends:
            if status == Status.COLLAPSED and not self._mark_if_known(end):
                self.passed.append(end)
                self._add_parent(end)

    def _mark_if_known(self, point: OrbitPoint) -> bool:
        """Whether the fork at `point` was met before. If so, both its branches are known.

        Such a fork moves from the queue `forks` to `passed`.
        """
        met = [fork for fork in self.forks if is_same_fork(fork._point, point)]
        self.forks = [fork for fork in self.forks if fork not in met]
        self.passed += [fork._point for fork in met]
        return any(is_same_fork(known, point) for known in self.passed)

    def _add_parent(self, end: OrbitPoint) -> None:
        """Add the branch of shorter period onto which another has collapsed at `end`.

        It has half the period, or possibly less at a border collision.
        """
        orbit, repetitions = end.orbit(), repetitions_of(end)
        cycle = orbit.cycle.on_host()
        cycle = cycle._replace(
            m=cycle.m // repetitions, winding=cycle.winding // repetitions, scale=None
        )
        count = 1 if len(orbit.nodes) % repetitions else len(orbit.nodes) // repetitions
        nodes = np.asarray(orbit.nodes)[0 if count == 1 else slice(count)]
        parent = converge(cycle, nodes, damped=True, segments=count, max_iterations=MAX_ITERATIONS)
        if repetitions > 1 and parent.converged:
            self.add(parent)


def _describe(fork: Bifurcation) -> str:
    return f"the {fork.kind} at {fork.parameter} = {fork.value:.10g}"


def _middle(trail: BranchData) -> OrbitCopies:
    """Return the time-shifted copies of an accurate orbit of `trail`, well away from its forks."""
    points = [arc.b for arc in trail.arcs] or [trail.start]
    return copies_of(min(points[len(points) // 4 :], key=lambda point: point.error))


def _is_part(trail: BranchData, branch: Branch) -> bool:
    """Whether `trail` is a part of `branch`, judged at 1/8, 4/8 and 7/8 of its arcs."""
    samples = [trail.arcs[len(trail.arcs) * k // 8].a for k in (1, 4, 7) if trail.arcs]
    return all(contains(branch, copies_of(point)) for point in samples or [trail.start])

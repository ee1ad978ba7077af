"""Save and load a branch of orbits in one parameter, or a curve of bifurcations in two.

A file holds a table of points, and all else refers to them by index. The terms are:

- Trail: the record of a continuation, a `BranchData`. It has a first point, the arcs (the steps,
  each between two points), and the statuses that say why it ended.
- Path: the equations that are continued, with one scaling of the unknowns and one shooting mesh. A
  trail moves to a new `Path` whenever those are adapted.
- Section: the points that share one path, saved together. It is no Poincaré section.
- Border: an orbit at which the sequence of impacts or switches changes, as at a grazing.
- Corner: the short arc across a border, where the branch is not smooth.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .._bifurcations.kinds import BORDER, GRAZING, KINDS, Kind
from .._branches.branch import Branch
from .._branches.curve import Curve
from .._continuation.arc import Arc, Corner
from .._continuation.branch_data import BranchData
from .._continuation.locate import SpecialPoint
from .._continuation.path import Path
from .._core.system import hidden_of
from .._orbits.problem import ShootingProblem
from .._problems.cycles import problem_for
from .._problems.point import OrbitPoint
from .cycles import LoadContext, cycle_tree, read_cycle, require_usable
from .group import Group, Tree, known
from .points import read_section, section_tree

_KINDS = {kind.name: kind for kind in (*KINDS, GRAZING, BORDER)}
_CURVES = {kind.name: kind for kind in KINDS if kind.has_curve}
# Beside the `status` at its last point, a trail may have the `cause` of a stall there, and the same
# two for an end at its first point, as when it was followed both ways. `None` is saved as "".
_REASONS = ("cause", "back_status", "back_cause")


def _sections(trail: BranchData, others: Iterable[OrbitPoint]) -> list[list[OrbitPoint]]:
    """The distinct points of `trail` and `others`, grouped by the `Path` that they share."""
    ends = (point for arc in trail.arcs for point in (arc.a, arc.b))
    borders = (arc.point for arc in trail.arcs if isinstance(arc, Corner))
    sections: dict[Path, list[OrbitPoint]] = {}
    for point in dict.fromkeys([trail.start, *ends, *borders, *others]):
        sections.setdefault(point.path, []).append(point)
    return list(sections.values())


def _integers(values: Iterable) -> np.ndarray:
    return np.array(list(values), np.int64)


def _trail_tree(
    trail: BranchData, others: Iterable[OrbitPoint] = ()
) -> tuple[Tree, dict[OrbitPoint, int]]:
    """The points, arcs and statuses of `trail` as arrays to save, and the index of each point.

    `others` are further points for the table, such as the bifurcations within the arcs.
    """
    sections, path = _sections(trail, others), trail.start.path
    index = {point: k for k, point in enumerate(p for points in sections for p in points)}
    corners = {k: arc for k, arc in enumerate(trail.arcs) if isinstance(arc, Corner)}
    tree = {
        "free": np.array(path.names, str),
        "status": trail.status.name,
        **{name: getattr(getattr(trail, name), "name", "") for name in _REASONS},
        "sections": list(map(section_tree, sections)),
        "start": index[trail.start],
        "arcs": _integers((index[arc.a], index[arc.b]) for arc in trail.arcs).reshape(-1, 2),
        "corners": {
            "arc": _integers(corners),
            "point": _integers(index[arc.point] for arc in corners.values()),
            "kind": np.array([arc.kind or "" for arc in corners.values()], str),
        },
    }
    return cycle_tree(trail.start.cycle) | tree, index


def branch_tree(branch: Branch) -> Tree:
    """A branch as arrays to save: its trail, and the arc, point and kind of each bifurcation."""
    found = branch._specials
    tree, index = _trail_tree(branch._trail, [one.point for one in found])
    tree["bifurcations"] = {
        "arc": _integers(one.arc for one in found),
        "point": _integers(index[one.point] for one in found),
        "kind": np.array([one.kind.name for one in found], str),
    }
    return tree


def curve_tree(curve: Curve) -> Tree:
    """A curve as arrays to save: its trail, and the kind of bifurcation that it follows.

    Its own bifurcations, of codimension two, are not saved: `Curve` locates them on first use.
    """
    return _trail_tree(curve._trail)[0] | {"kind": curve.kind}


def _read_problem(group: Group, given: LoadContext, free: int) -> tuple[ShootingProblem, list[str]]:
    """The checked boundary-value problem, and the names of the unknowns that follow the nodes.

    Those are the problem's own, such as the period of a limit cycle, and then the parameters that
    vary. `free` is the number of the latter: 1 on a branch, and 2 on a curve.
    """
    require_usable(group, cycle := read_cycle(group, given))
    numbers = cycle.system.params | hidden_of(cycle.system)
    scalars = {name for name, value in numbers.items() if not np.ndim(value)}
    own_names = list(problem_for(cycle.system).own_unknowns(cycle.system))
    names = group.texts("free", len(own_names) + free)
    is_named = len(scalars & {*names}) == len(names) and names[: len(own_names)] == own_names
    group.require(is_named, "free", "does not name parameters")
    return cycle, names


def _read_special_points(
    group: Group, arcs: int, points: Sequence[OrbitPoint]
) -> Iterable[tuple[int, str, OrbitPoint]]:
    """The saved corners or bifurcations: the index of the arc, the kind and the point of each."""
    where = group.indices("arc", (None,), arcs).tolist()
    group.require(where == sorted(where), "arc", "is out of order")
    marked = [points[k] for k in group.indices("point", (len(where),), len(points))]
    return zip(where, group.texts("kind", len(where)), marked)


def _read_trail(
    group: Group, given: LoadContext, kind: Kind | None
) -> tuple[BranchData, list[OrbitPoint]]:
    """The saved trail and its table of points: of a curve of `kind`, or for `None` of a branch."""
    cycle, names = _read_problem(group, given, 2 if kind else 1)
    points = [p for part in group.each("sections") for p in read_section(part, cycle, names, kind)]
    ends = [(points[a], points[b]) for a, b in group.indices("arcs", (None, 2), len(points))]
    group.require(all(len(a.w) == len(b.w) for a, b in ends), "arcs", "join unlike points")
    arcs = [Arc(a, b) for a, b in ends]
    for k, name, point in _read_special_points(group["corners"], len(arcs), points):
        arcs[k] = Corner(*ends[k], known(name, _KINDS, "bifurcation").name if name else None, point)
    reasons = {name: group.status(name) if group.text(name) else None for name in _REASONS}
    start = points[group.index("start", len(points))]
    return BranchData(start, arcs, status=group.status("status"), **reasons), points


def read_branch(group: Group, given: LoadContext) -> Branch:
    """The `Branch` that `branch_tree` saved in `group`, for the system that `load` was `given`."""
    trail, points = _read_trail(group, given, None)
    marks = _read_special_points(group["bifurcations"], len(trail.arcs), points)
    # The distance along an arc only sorts bifurcations, and these are in order, so 0 will do.
    return Branch(
        trail, [SpecialPoint(k, 0, known(n, _KINDS, "bifurcation"), p) for k, n, p in marks]
    )


def read_curve(group: Group, given: LoadContext) -> Curve:
    """The `Curve` that `curve_tree` saved in `group`, for the system that `load` was `given`."""
    return Curve(_read_trail(group, given, known(group.text("kind"), _CURVES, "curve"))[0])

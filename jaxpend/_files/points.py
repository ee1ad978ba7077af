"""Save and load a section of a branch or a curve: a run of its points, not a Poincaré section.

They share one `Path`: the same scaling of the unknowns, the same shooting segments, and the same
time (`lead`) from t0 to the first node. The file has what a user can see of a point, in the user's
units. All other numbers are evaluated again, so that they can change without a new format.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._bifurcations.curves import AtBifurcation
from .._bifurcations.kinds import Kind
from .._branches.starts import path_of
from .._continuation.path import Path
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.limits import require_memory
from .._core.types import Vector
from .._orbits.problem import ShootingProblem
from .._problems.point import OrbitPoint
from .._problems.scaling import sizes_of
from .cycles import conserved_tree, read_conserved
from .group import Group, Tree

_SCALARS = ("error", "residual", "misfit", "uncertainty")


def section_tree(points: Sequence[OrbitPoint]) -> Tree:
    """The `points` as arrays in the user's units. The scales are powers of two, so none rounds."""
    path = points[0].path

    def column(name: str) -> np.ndarray:
        return np.array([getattr(point, name) for point in points], float)

    tree = {
        **conserved_tree(path.problem.cycle),
        "units": path.scale,
        "lead": float(path.problem.cycle.lead or 0),
        "unknowns": column("w") * path.scale,
        "tangent": column("tangent") * path.scale,
        "errors": column("errors") * path.scale,
        "multipliers": np.stack([column("real"), column("imaginary")], -1).view(complex)[..., 0],
        **{name: column(name) for name in ("sizes", "monodromy", *_SCALARS)},
    }
    if tree["lead"]:
        tree["nodes_at_t0"], tree["monodromy_at_t0"] = map(
            np.array, zip(*(p.at_t0 for p in points))
        )
    return tree


def _read_path(
    group: Group, cycle: ShootingProblem, names: Sequence[str], kind: Kind | None
) -> Path:
    units, lead = group.array("units", (None,)), group.array("lead")
    d, n_free = len(cycle.winding), len(names)
    fits = len(units) > n_free and (len(units) - n_free) % d == 0
    group.require(fits and ((units > 0) & (units < np.inf)).all(), "units", "are none")
    group.require(np.isfinite(lead), "lead", "is not finite")
    # Only continuation steps use the ranges, and a path that is loaded takes no steps.
    ranges = {name: Range.fixed(0.0, unit) for name, unit in zip(names, units[-n_free:])}
    cycle = cycle._replace(lead=lead if lead else None, conserved=read_conserved(group, d))
    path = path_of(
        cycle, units[:-n_free].reshape(-1, d), ranges, AtBifurcation(kind) if kind else None
    )
    return dataclasses.replace(path, scale=units)


def _read_columns(group: Group, path: Path) -> dict[str, Sequence | np.ndarray]:
    """The saved attributes of the points, by name, scaled to the units of `path`."""
    (segments, d), n = sizes_of(path).shape, len(path.scale)
    count = len(unknowns := group.array("unknowns", (None, n)))
    group.require(np.isfinite(unknowns).all(), "unknowns", "are not finite")
    # Each point keeps a matrix for each segment, and the corrector some dense ones: 32 is a margin.
    require_memory(2 * count * n * d + 32 * n * n, f"its {count} points", "Use a larger machine")
    multipliers = group.array("multipliers", (count, d), complex)
    return {
        "w": unknowns / path.scale,
        "tangent": group.array("tangent", (count, n)) / path.scale,
        "errors": group.array("errors", (count, n)) / path.scale,
        "sizes": group.array("sizes", (count, segments, d)),
        "monodromy": group.array("monodromy", (count, d, d)),
        "real": multipliers.real,
        "imaginary": multipliers.imag,
        **{name: group.array(name, (count,)).tolist() for name in _SCALARS},
    }


def _evaluated(path: Path, w: Vector, tangent: Vector) -> OrbitPoint:
    """The point at the unknowns `w`, evaluated without correction; all zeros if it is rejected."""
    try:
        return path.points(w[None], tangent, iterate=False)[0]
    except Rejected:
        # Rounding may reject the last point of a curve of tori, say. The saved numbers still hold.
        return path.blank_point()


def read_section(
    group: Group, cycle: ShootingProblem, names: Sequence[str], kind: Kind | None
) -> list[OrbitPoint]:
    """The points of a saved section: each is evaluated again, and then given its saved numbers.

    Args:
        names: The unknowns that follow the nodes, with the continued parameter last.
        kind: The bifurcation that a curve follows, or `None` for a branch.
    """
    path = _read_path(group, cycle, names, kind)
    columns = _read_columns(group, path)
    rows = (dict(zip(columns, row)) for row in zip(*columns.values()))
    points = [dataclasses.replace(_evaluated(path, r["w"], r["tangent"]), **r) for r in rows]
    if path.problem.cycle.lead:
        segments, d = sizes_of(path).shape
        nodes = group.array("nodes_at_t0", (len(points), segments, d))
        monodromies = group.array("monodromy_at_t0", (len(points), d, d))
        for point, *at_t0 in zip(points, nodes, monodromies):
            vars(point)["at_t0"] = tuple(at_t0)
    return points

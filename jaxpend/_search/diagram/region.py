"""Choose where a diagram searches: the values of the parameter, and the box of states."""

from collections.abc import Sequence

import numpy as np

from ..._branches.branch import Branch
from ..._core.scales import frequency, infer_scales
from ..._core.system import System, is_angle
from ..._core.types import Box, Scalar, State
from ..box import spread

_SPANS = 8  # Subharmonics lie several times as far out as where the field becomes nonlinear.
_MARGIN = 1.5  # The box is this many times as wide as the known motion.
_NEAR_END = 0.005  # Within this share of the bounds from an early end, orbits do not size the box.


def values_between(lo: float, hi: float, count: int) -> np.ndarray:
    """Return `count` parameter values from `lo` to `hi`, geometric if they span a decade or more.

    Otherwise they are evenly spaced. An arbitrary offset shifts the inner ones off round numbers,
    where symmetries and resonances put their singular points.
    """
    shares = np.linspace(0, 1, count)
    shares[1:-1] += 0.118034 / count
    if np.sign(lo) == np.sign(hi) and not 0.1 < lo / hi < 10:
        return np.append(lo * (hi / lo) ** shares[:-1], hi)
    return np.append(lo + (hi - lo) * shares[:-1], hi)


def _box(system: System, centre: State, reach: State) -> Box:
    """Return the box `centre` ± `reach`, with [−π, π] for each angle."""
    box = np.column_stack([centre - reach, centre + reach])
    return np.where(is_angle(system, len(box))[:, None], [-np.pi, np.pi], box)


def _spans(system: System, x: State, t0: Scalar) -> tuple[State, State]:
    """Return two sizes for each coordinate: that of the nonlinearity, and that of the motion.

    The first is `_SPANS` times the distance from `x` over which the field is about linear, or 0 if
    it is linear everywhere.
    """
    survey = infer_scales(system, x, t0, frequency(system))
    spans = _SPANS * np.asarray(survey.span) * np.asarray(survey.bends)
    return spans, np.asarray(survey.surroundings if survey.bends else survey.typical)


def first_box(system: System, d: int, t0: Scalar) -> Box:
    """Return a box around the origin, sized from the vector field alone."""
    spans, motion = _spans(system, np.zeros(d), t0)
    return _box(system, np.zeros(d), np.fmax(spans, _MARGIN * motion))


def zoomed(system: System, box: Box, zoom: float) -> Box:
    """Scale a box about the origin by `zoom`, except in its angles."""
    return _box(system, np.zeros(len(box)), zoom * box[:, 1])


def is_away_from_early_ends(
    branch: Branch, values: np.ndarray, bounds: Sequence[float]
) -> np.ndarray:
    """Whether each of `values` is away from the parameter values at which `branch` ended early.

    Near such an end its orbits may have grown without bound.
    """
    ends = np.array([end.value for end in branch._trail.early_ends])
    return (np.abs(values[:, None] - ends) > _NEAR_END * (bounds[1] - bounds[0])).all(axis=1)


def box_around(
    system: System, branches: Sequence[Branch], bounds: Sequence[float], t0: Scalar
) -> Box:
    """Return a box that holds the branches with a margin, and the nonlinear range around them."""
    points = [
        branch._points[k]
        for branch in branches
        for k in np.flatnonzero(is_away_from_early_ends(branch, branch.values, bounds))
    ] or [branch._points[0] for branch in branches]
    nodes = np.vstack([point.z[:-1].reshape(point.sizes.shape) for point in points])
    motions = np.vstack([point.sizes for point in points])
    lo, hi = (nodes - motions).min(axis=0), (nodes + motions).max(axis=0)
    centre = np.median(nodes, axis=0)
    spans, motion = _spans(system, centre, t0)
    reach = np.maximum(hi - centre, centre - lo)
    return _box(system, centre, np.fmax(spans, np.where(reach > 0, _MARGIN * reach, motion)))


def seeds_in(box: Box, count: int, sizes: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` initial states, and the multiple of `box` from which each is drawn.

    The first is the centre. The multiples cycle through `sizes`, and scale the box about its
    centre.
    """
    centre, size = box.mean(axis=1), np.resize(sizes, count)
    return centre + (spread(box, count) - centre) * size[:, None], size

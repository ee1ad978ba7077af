"""Tell when a path has changed to another that crosses it at a small angle.

At a simple branch point the determinant of the bordered Jacobian passes through zero along either
path, with opposite signs (Kuznetsov, 2004, section 10.2). So on a mixture of the two it has a kink,
which shows long after the kink in the positions is lost in their errors.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .monitors import BRANCH_POINT
from .point import Point

_BETTER = 2  # A fit whose residual is so many times smaller is clearly the better one.
_RESOLVED = 30  # Where the determinant is below so many times its noise, two paths may blur.
_BEYOND = 2  # The points on each side of such a stretch that show how the determinant goes on.


def mixes_paths(points: Sequence[Point]) -> bool:
    """Whether a parabola fits the determinant at `points` far better with the signs of one path."""
    values = np.array([point.test(BRANCH_POINT) for point in points])
    if len({point.w.size for point in points}) > 1:  # The determinants of two meshes are unrelated.
        return False
    if any(point.is_singular for point in points):  # A path that starts there has no sign yet.
        return False
    s = np.linalg.norm([(p.z - points[0].z) / points[0].path.scale for p in points], axis=1)
    k, order = np.abs(values).argmin(), np.arange(len(values))
    straight = [np.where(order < cut, 1, -1) * np.abs(values) for cut in (k, k + 1)]
    weights = 1 / np.array([point.jacobian_noise for point in points])
    rest = np.linalg.qr(np.vander(s / s.max(), 3) * weights[:, None], mode="complete")[0][:, 3:]
    misfit, *others = np.linalg.norm([values, *straight] * weights @ rest, axis=1)
    return bool(_BETTER * min(others) < misfit)


def blurred_crossings(points: Sequence[Point]) -> Iterator[tuple[Point, Point]]:
    """The ends of each stretch where two paths blur, and which `points` leave along the other."""
    is_clear = (abs(p.test(BRANCH_POINT)) > _RESOLVED * p.jacobian_noise for p in points)
    clear = [i for i, flag in enumerate(is_clear) if flag]
    for i, j in itertools.pairwise(clear):
        if j > i + 1 and points[i].sign(BRANCH_POINT) == points[j].sign(BRANCH_POINT):
            around = points[max(i - _BEYOND + 1, 0) : j + _BEYOND]
            if len(around) > 2 * _BEYOND and mixes_paths(around):
                yield points[i], points[j]

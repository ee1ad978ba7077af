"""The arc of a path between two computed points, and its Chebyshev interpolant.

Special points are located as roots of the interpolant (Boyd, 2002) and not by a root finder on the
path, because at a branch point Newton's matrix is singular. The convergence of the series also
shows whether the two ends lie on one smooth path at all.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from .._core.types import Scalar, Vector
from .._numerics.chebyshev import derivative, evaluate, real_roots
from .kinds import BRANCH_POINT, FOLD, Kind
from .path import Point, Rejected

NODES = -np.cos(np.pi * np.arange(16) / 15)  # Chebyshev points; a coarse model uses every third.
FITS = {k: np.linalg.inv(chebyshev.chebvander(NODES[::k], 15 // k)) for k in (1, 3)}
_ACCURACY = 1e-9
_MAX_SPLITS = 2
_FINE = chebyshev.chebvander(np.linspace(-1, 1, 65), 5)


class Arc:
    """The part of a path from `a` to `b`. Its coordinate s runs from −1 to 1 along the chord."""

    def __init__(self, a: Point, b: Point) -> None:
        self.a, self.b = a, b
        self.length = math.dist(a.w.tolist(), b.w.tolist())

    @functools.cached_property
    def chord(self) -> Vector:
        return (self.b.w - self.a.w) / self.length

    def changes_sign(self, kind: Kind) -> bool:
        """Whether the test function of `kind` passes zero, or enters or leaves its noise band."""
        return self.a.signs[kind.index] != self.b.signs[kind.index]

    def cubic(self, s: Sequence[float] | np.ndarray) -> np.ndarray:
        """The positions at `s` on the cubic Hermite interpolant of both ends and their tangents."""
        a, b, u = self.a, self.b, (np.array(s)[:, None] + 1) / 2
        bend_a, bend_b = (p.tangent / (p.tangent @ self.chord) - self.chord for p in (a, b))
        bulge = self.length * u * (1 - u) * ((1 - u) * bend_a - u * bend_b)
        return a.w + u * (b.w - a.w) + bulge

    def points(self, s: Sequence[float] | np.ndarray) -> list[Point]:
        """The points of the path at `s`, corrected from the cubic Hermite interpolant."""
        return self.a.path.points(self.cubic(s), self.chord)

    def models(self, splits: int = _MAX_SPLITS) -> list["Model"]:
        """Chebyshev models of consecutive parts of the arc, as many as it takes to be accurate."""
        with contextlib.suppress(Rejected) if splits else contextlib.nullcontext():
            if self._model.is_accurate or not splits:
                return [self._model]
        return [model for part in self._parts for model in part.models(splits - 1)]

    def coarse_models(self) -> list["Model"]:
        """Chebyshev models only as accurate as it takes to be sure of the test functions' signs."""
        with contextlib.suppress(Rejected):
            if self._rough.coarse_suffices:
                return [self._rough]
        return self.models()

    @functools.cached_property
    def _parts(self) -> tuple["Arc", "Arc"]:
        """The arc in two parts, cut off-centre because a singular point is likely at its middle."""
        try:
            (cut,) = self.points([-0.2])
        except Rejected:
            (cut,) = self.points([0.3])
        return Arc(self.a, cut), Arc(cut, self.b)

    @functools.cached_property
    def _rough(self) -> "Model":
        return self._fit(3)

    @functools.cached_property
    def _model(self) -> "Model":
        return self._fit(1)

    @functools.cached_property
    def _at_nodes(self) -> dict[int, Point]:
        return {0: self.a, len(NODES) - 1: self.b}

    def _fit(self, stride: int) -> "Model":
        indices = range(0, len(NODES), stride)
        missing = [k for k in indices if k not in self._at_nodes]
        self._at_nodes.update(zip(missing, self.points(NODES[missing])))
        points = [self._at_nodes[k] for k in indices]
        w = FITS[stride] @ [p.w - self.a.w for p in points]
        tests = FITS[stride] @ [p.tests for p in points]
        parameter_noise = self.a.uncertainty
        if stride == 1:  # Near a branch point the tangents are noisy, and the positions are not.
            tests[:, FOLD.index] = np.append(derivative(w[:, -1]), 0) * 2 / self.length
            parameter_noise += 20 * max(p.errors[-1] for p in points[1:-1])
        # On an arc that ends at a branch point, the noise grows toward it and is infinite there.
        has_fork = math.inf in (self.a.error, self.b.error)
        noise = sorted(p.noise for p in points)[-2 if has_fork else len(points) // 2]
        return Model(self, w, tests, noise, parameter_noise / self.length)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Chebyshev series in s of the position along an arc and of the test functions.

    Attributes:
        shift: The coefficients of the position, relative to the start of the arc.
        noise: The level below which a test function has no sign.
        fold_noise: The further noise of the fold test, which is a derivative and so is noisier
            on a short arc.
    """

    arc: Arc
    shift: np.ndarray
    tests: np.ndarray
    noise: Scalar
    fold_noise: Scalar

    def test(self, kind: Kind) -> np.ndarray:
        return self.tests[:, kind.index]

    def noise_of(self, kind: Kind) -> Scalar:
        """The noise of one test function, with the truncation error of an unconverged series."""
        is_sure = len(self.tests) < len(NODES) or self.is_accurate
        tail = 0 if is_sure else 10 * np.abs(self.test(kind)[-3:]).max()
        return self.noise + tail + self.fold_noise * (kind is FOLD)

    @functools.cached_property
    def is_accurate(self) -> bool:
        """Whether the last terms of the series are lost in the noise."""
        tail = np.abs(np.delete(self.tests[-2:], FOLD.index, axis=1)).max()
        tail /= max(1, np.abs(self.tests).max())
        return bool(max(np.abs(self.shift[-2:]).max(), tail) <= _ACCURACY + self.noise)

    @functools.cached_property
    def coarse_suffices(self) -> bool:
        """Whether this is a coarse model that settles the sign of every test function.

        Each must be far from zero, steeply monotonic or zero throughout, and no branch point near.
        """
        if len(self.tests) == len(NODES):
            return False
        values = _FINE @ self.tests
        error = 30 * np.abs(self.tests[-2:]).max(axis=0)
        rise = np.diff(values, axis=0) * len(values)
        is_far = (values.min(axis=0) > error) | (values.max(axis=0) < -error)
        is_steep = (rise.min(axis=0) > error) | (rise.max(axis=0) < -error)
        is_zero = np.abs(values).max(axis=0) < self.noise
        return bool(is_far[BRANCH_POINT.index] and (is_far | is_steep | is_zero).all())

    def position(self, s: float) -> Vector:
        return self.arc.a.w + evaluate(self.shift, s)

    def point(self, s: float, iterate: bool = True) -> Point:
        return self.arc.a.path.point(self.position(s), self.arc.chord, iterate=iterate)

    def passes(self, value: float) -> list[float]:
        """The values of s at which the leading parameter equals `value`."""
        series = self.shift[:, -1].copy()
        series[0] += self.arc.a.w[-1] - value / self.arc.a.path.scale[-1]
        return real_roots(series)

    def point_at(self, s: float, value: float) -> Point:
        """The point near `s` whose parameter is exactly `value`."""
        path, w = self.arc.a.path, self.position(s)
        w[-1] = value / path.scale[-1]
        point = path.point(w, path.leading * (1 if evaluate(self.test(FOLD), s) >= 0 else -1))
        if np.abs(point.w - w).max() > 0.01 * self.arc.length + point.error:
            raise Rejected()
        return point

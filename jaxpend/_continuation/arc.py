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
from typing import Generic

import numpy as np
from numpy.polynomial import chebyshev

from .._core.status import Status
from .._core.types import Scalar, Vector
from .._numerics.chebyshev import derivative, evaluate, real_roots
from .crossing import mixes_paths
from .monitors import BRANCH_POINT, FOLD, TestFunction
from .point import P, Rejected

NODES = -np.cos(np.pi * np.arange(16) / 15)  # Chebyshev points; a coarse model uses every third.
FITS = {k: np.linalg.inv(chebyshev.chebvander(NODES[::k], 15 // k)) for k in (1, 3)}
_ACCURACY = 1e-9  # A series has converged if its last terms are below this, plus the noise.
_MAX_SPLITS = 2  # An arc whose series do not converge after so many cuts is not smooth.
_DIFFERENTIATION = 20  # By about this factor a full model's derivative amplifies errors.
_COARSE_MARGIN = 30  # A coarse model is trusted to so many times its last terms.
_SAME_PLACE = 0.01  # A correction by more than this share of the arc has found another solution.
_FINE = chebyshev.chebvander(np.linspace(-1, 1, 65), 5)  # Evaluates a coarse model on a fine grid.
_CUT, _SPARE_CUT = -0.2, 0.3  # Arbitrary values of s for a cut; the second if the first fails.


class Arc(Generic[P]):
    """The part of a path from `a` to `b`. Its coordinate s runs from −1 to 1 along the chord.

    Positions are the scaled unknowns `w` of the points, with the continuation parameter last.
    """

    def __init__(self, a: P, b: P) -> None:
        self.a, self.b = a, b
        self.length = math.dist(a.w.tolist(), b.w.tolist())

    @functools.cached_property
    def chord(self) -> Vector:
        return (self.b.w - self.a.w) / self.length

    def changes_sign(self, function: TestFunction) -> bool:
        """Whether a test function passes zero, or enters or leaves its noise band."""
        return self.a.sign(function) != self.b.sign(function)

    def cubic(self, s: Sequence[float] | np.ndarray) -> np.ndarray:
        """The positions at `s` on the cubic Hermite interpolant of both ends and their tangents."""
        a, b, u = self.a, self.b, (np.array(s)[:, None] + 1) / 2
        bend_a, bend_b = (p.tangent / (p.tangent @ self.chord) - self.chord for p in (a, b))
        bulge = self.length * u * (1 - u) * ((1 - u) * bend_a - u * bend_b)
        return a.w + u * (b.w - a.w) + bulge

    def points(self, s: Sequence[float] | np.ndarray) -> list[P]:
        """The points of the path at `s`, corrected from the cubic Hermite interpolant."""
        return self.a.path.points(self.cubic(s), self.chord)

    def models(self, splits: int = _MAX_SPLITS) -> list["Model[P]"]:
        """Chebyshev models of consecutive parts of the arc, as many as it takes to be accurate."""
        with contextlib.suppress(Rejected) if splits else contextlib.nullcontext():
            if self._full.is_accurate or not splits:
                return [self._full]
        return [model for part in self.parts for model in part.models(splits - 1)]

    def direction_at(self, point: P) -> Vector:
        """The direction of the path at a point of the arc, also where another path crosses it."""
        try:
            models = self.models()
        except Rejected:
            return self.chord
        places = [2 * float((point.w - m.arc.a.w) @ m.arc.chord) / m.arc.length - 1 for m in models]
        k = np.argmin(np.abs(places))
        return models[k].direction(places[k])

    def coarse_models(self) -> list["Model[P]"]:
        """Chebyshev models only as accurate as it takes to be sure of the test functions' signs."""
        with contextlib.suppress(Rejected):
            if self._coarse.coarse_suffices:
                return [self._coarse]
        return self.models()

    @property
    def changes_path(self) -> bool:
        """Whether the nodes that have been computed show a change to another path."""
        nodes = self._at_nodes
        return len(nodes) == len(NODES) and mixes_paths([nodes[k] for k in sorted(nodes)])

    @functools.cached_property
    def parts(self) -> tuple["Arc[P]", "Arc[P]"]:
        """The arc in two parts, cut off-centre because a singular point is likely at its middle."""
        try:
            (cut,) = self.points([_CUT])
        except Rejected:
            (cut,) = self.points([_SPARE_CUT])
        return Arc(self.a, cut), Arc(cut, self.b)

    @functools.cached_property
    def _coarse(self) -> "Model[P]":
        return self._fit(3)

    @functools.cached_property
    def _full(self) -> "Model[P]":
        return self._fit(1)

    @functools.cached_property
    def _at_nodes(self) -> dict[int, P]:
        return {0: self.a, len(NODES) - 1: self.b}

    def _fit(self, stride: int) -> "Model[P]":
        indices = range(0, len(NODES), stride)
        missing = [k for k in indices if k not in self._at_nodes]
        self._at_nodes.update(zip(missing, self.points(NODES[missing])))
        points = [self._at_nodes[k] for k in indices]
        w = FITS[stride] @ [p.w - self.a.w for p in points]
        tests = FITS[stride] @ [p.tests for p in points]
        parameter_noise = min(self.a.uncertainty, self.a.error)
        if stride == 1:  # Near a branch point the tangents are noisy, and the positions are not.
            fold = self.a.path.columns[FOLD.name]
            tests[:, fold] = np.append(derivative(w[:, -1]), 0) * 2 / self.length
            parameter_noise += _DIFFERENTIATION * max(p.errors[-1] for p in points[1:-1])
        # The median ignores a node that happens to lie beside a branch point. Toward one at an end
        # the noise grows steadily, and then the largest finite one counts.
        is_singular = self.a.is_singular or self.b.is_singular
        levels = [[function.noise(p) for function in self.a.path.problem.tests] for p in points]
        noise = np.sort(levels, axis=0)[-2 if is_singular else len(points) // 2]
        return Model(self, points, w, tests, noise, parameter_noise / self.length)


class Corner(Arc[P]):
    """The short arc across a place where the equations are not smooth. It has no model.

    Attributes:
        kind: The name of the bifurcation there, if it is one.
        point: The solution there, from the side on which it is the better conditioned.
    """

    def __init__(self, a: P, b: P, kind: str | None, point: P) -> None:
        super().__init__(a, b)
        self.kind, self.point = kind, point

    def changes_sign(self, function: TestFunction) -> bool:
        return False

    def _fit(self, stride: int) -> "Model[P]":
        raise Rejected(Status.BORDER)

    def models(self, splits: int = 0) -> list["Model[P]"]:
        raise Rejected(Status.BORDER)


@dataclasses.dataclass(frozen=True, eq=False)
class Series(Generic[P]):
    """The Chebyshev series of one test function on the arc of a model.

    Attributes:
        noise: The level below which it has no sign.
        has_converged: Whether its last terms are lost in the noise.
    """

    model: "Model[P]"
    coefficients: np.ndarray
    noise: Scalar
    has_converged: bool


def _truncation_error(coefficients: np.ndarray) -> float:
    """An estimate of the error of a series that has not converged: ten times its last terms."""
    return 10 * np.abs(coefficients[-3:]).max()


@dataclasses.dataclass(frozen=True, eq=False)
class Model(Generic[P]):
    """Chebyshev series in s of the position along an arc and of the test functions.

    Attributes:
        points: The points that are interpolated.
        shift: The coefficients of the position, relative to the start of the arc.
        noise: For each test function, the level below which it has no sign.
        fold_noise: The further noise of the fold test, which is a derivative and so is noisier
            on a short arc.
    """

    arc: Arc[P]
    points: list[P]
    shift: np.ndarray
    tests: np.ndarray
    noise: Vector
    fold_noise: Scalar

    def test(self, function: TestFunction) -> np.ndarray:
        """The coefficients of one of the problem's test functions."""
        return self.tests[:, self.arc.a.path.columns[function.name]]

    def series(self, function: TestFunction) -> Series[P]:
        """The series of one of the problem's test functions."""
        coefficients, is_sure = self.test(function), self.is_accurate or self.coarse_suffices
        noise = self.noise.item(self.arc.a.path.columns[function.name])
        noise += float(self.fold_noise) * (function.name == FOLD.name)
        noise += 0 if is_sure else _truncation_error(coefficients)
        return Series(self, coefficients, noise, self.is_accurate)

    def interpolate(self, values: Sequence[float], noise: float) -> Series[P]:
        """The series of any function, from its `values` at the `points` of a full model."""
        coefficients = FITS[1] @ values
        tail, size = np.abs(coefficients[-2:]).max(), np.abs(coefficients).max()
        has_converged = bool(tail <= _ACCURACY * size + noise)
        noise += 0 if has_converged else _truncation_error(coefficients)
        return Series(self, coefficients, noise, has_converged)

    @functools.cached_property
    def is_accurate(self) -> bool:
        """Whether the last terms of the series are lost in the noise."""
        fold = self.arc.a.path.columns[FOLD.name]
        tail = np.abs(np.delete(self.tests[-2:], fold, axis=1)).max()
        tail /= max(1, np.abs(self.tests).max())
        return bool(max(np.abs(self.shift[-2:]).max(), tail) <= _ACCURACY + self.noise.max())

    @functools.cached_property
    def coarse_suffices(self) -> bool:
        """Whether this is a coarse model that settles the sign of every test function.

        Each must be far from zero, steeply monotonic or zero throughout, and no branch point near.
        """
        if len(self.tests) == len(NODES):
            return False
        values = _FINE @ self.tests
        error = _COARSE_MARGIN * np.abs(self.tests[-2:]).max(axis=0)
        rise = np.diff(values, axis=0) * len(values)
        is_far = (values.min(axis=0) > error) | (values.max(axis=0) < -error)
        is_steep = (rise.min(axis=0) > error) | (rise.max(axis=0) < -error)
        is_zero = np.abs(values).max(axis=0) < self.noise
        is_regular = is_far[self.arc.a.path.columns[BRANCH_POINT.name]]
        return bool(is_regular and (is_far | is_steep | is_zero).all())

    def position(self, s: float) -> Vector:
        """The scaled unknowns at `s`, by the series alone."""
        return self.arc.a.w + evaluate(self.shift, s)

    def direction(self, s: float) -> Vector:
        """The derivative of that series. Unlike a point's tangent, it holds at a branch point."""
        return evaluate(derivative(self.shift), s)

    def point(self, s: float, iterate: bool = True) -> P:
        """The point of the path at `s`, corrected by Newton's method if `iterate`."""
        return self.arc.a.path.point(self.position(s), self.arc.chord, iterate=iterate)

    def passes(self, value: float) -> list[float]:
        """The values of s at which the continuation parameter equals `value`."""
        series = self.shift[:, -1].copy()
        series[0] += self.arc.a.w[-1] - value / self.arc.a.path.scale[-1]
        return real_roots(series)

    def point_at(self, s: float, value: float) -> P:
        """The point near `s` whose parameter is exactly `value`."""
        path, w = self.arc.a.path, self.position(s)
        w[-1] = value / path.scale[-1]
        point = path.point(w, path.leading * (1 if evaluate(self.test(FOLD), s) >= 0 else -1))
        if np.abs(point.w - w).max() > _SAME_PLACE * self.arc.length + point.error:
            raise Rejected()
        return point

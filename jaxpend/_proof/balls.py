"""Conversions between floats and Arb's balls, which are intervals as a midpoint and a radius.

A comparison of balls is true only if it holds for all their points. So every test here and in the
other modules asks for what the proof needs, and fails on a NaN.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from flint import arb, arb_mat

from .proof import ULPS

Balls: TypeAlias = Sequence[arb]

BITS = 128  # The precision. Rounding is then negligible beside the uncertainty of the constants.
ZERO = arb(0)


def about(value: float) -> arb:
    """Return the ball of reals within `ULPS` units in the last place of `value`. Zero is exact."""
    value = float(value)
    return arb(value, ULPS * math.ulp(value) if value and math.isfinite(value) else 0)


def within(radii: Iterable[float]) -> list[arb]:
    """Return the box with these radii, centred at the origin."""
    return [arb(0, float(radius)) for radius in radii]


def outward(balls: Iterable[arb]) -> np.ndarray:
    """Return float bounds (lower, upper) on each ball, rounded outward, of shape (balls, 2)."""
    return np.array([[-_above(-ball), _above(ball)] for ball in balls]).reshape(-1, 2) + 0.0


def _above(ball: arb) -> float:
    """Return a float that is a rigorous upper bound of `ball`."""
    if not ball.is_finite():
        return math.inf
    bound = float(ball.upper())
    while bound < math.inf and not ball <= bound:
        bound = math.nextafter(bound, math.inf)
    return bound


def is_inside(inner: Balls, outer: Balls) -> bool:
    """Whether the first box lies in the interior of the second."""
    return all(b.is_finite() and b.contains_interior(a) for a, b in zip(inner, outer, strict=True))


def matrix(rows: np.ndarray) -> arb_mat:
    """Convert an array of floats exactly to a matrix of balls."""
    return arb_mat(rows.tolist())


def identity(size: int) -> arb_mat:
    return matrix(np.eye(size))


def column(entries: Balls) -> arb_mat:
    return arb_mat(len(entries), 1, list(entries))


def part(whole: arb_mat, rows: Sequence[int], columns: Sequence[int]) -> arb_mat:
    """Return the submatrix of the given rows and columns."""
    return arb_mat(len(rows), len(columns), [whole[i, j] for i in rows for j in columns])


# What follows is approximate. It only guides choices, such as a step or a radius.


def middles(balls: Balls | arb_mat) -> np.ndarray:
    return _floats(balls, float)


def radii(balls: Balls | arb_mat) -> np.ndarray:
    return _floats(balls, lambda ball: float(ball.rad()))


def moduli(balls: Balls | arb_mat) -> np.ndarray:
    return _floats(balls, lambda ball: float(ball.abs_upper()))


def _floats(balls: Balls | arb_mat, measure: Callable[[arb], float]) -> np.ndarray:
    if isinstance(balls, arb_mat):
        return _floats(balls.entries(), measure).reshape(balls.nrows(), balls.ncols())
    return np.array(list(map(measure, balls)))

"""Chebyshev series and quadrature.

The quadrature is that of Clenshaw and Curtis (1960). The roots of a series are the eigenvalues of
its colleague matrix (Good, 1961).
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev

# |T_k| ≤ 1 on [−1, 1], so a constant term that exceeds the sum of all others excludes any root.
_DOMINANCE = 1.001  # The excess over 1 is a margin.
# The colleague matrix divides by the leading coefficient, so those at rounding level are dropped.
_NEGLIGIBLE = 1e-15
_END_MARGIN = 1e-12  # Rounding may put a root at an end of the interval just outside it.


def clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """The Clenshaw–Curtis nodes and weights on [0, 1]. Every second node gives the half-size rule.

    The trapezoidal rule would do for Melnikov's function, but the integrands of its derivatives are
    not periodic.
    """
    k = np.arange(intervals + 1)
    moments = np.where(k % 2, 0, 1 / np.where(k == 1, 1, 1 - k**2))
    weights = np.fft.irfft(moments)[: intervals + 1] * np.where(k % intervals, 2, 1)
    return np.sin(np.pi * k / (2 * intervals)) ** 2, weights


@functools.cache
def _colleague(degree: int) -> np.ndarray:
    """The colleague matrix before the series enters: multiplication by s on T_(degree−1) … T_0."""
    matrix = (np.eye(degree, k=1) + np.eye(degree, k=-1)) / 2
    matrix[-1] *= 2
    return matrix


def real_roots(coefficients: np.ndarray, lo: float = -1, hi: float = 1) -> list[float]:
    """The roots of a Chebyshev series in [lo, hi], in order."""
    sizes = np.abs(coefficients)
    if -1 <= lo <= hi <= 1 and sizes[0] > _DOMINANCE * sizes[1:].sum():
        return []
    degree = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).max(initial=0)
    if not degree:
        return []
    colleague = _colleague(degree).copy()
    colleague[0] -= coefficients[degree - 1 :: -1] / coefficients[degree] / min(degree, 2)
    roots = sorted(np.linalg.eigvals(colleague).tolist(), key=lambda root: root.real)
    return [
        float(r.real)
        for r in roots
        if not r.imag and lo - _END_MARGIN <= r.real <= hi + _END_MARGIN
    ]


@functools.cache
def _differentiation(size: int) -> np.ndarray:
    return chebyshev.chebder(np.eye(size))


def derivative(coefficients: np.ndarray) -> np.ndarray:
    """The Chebyshev coefficients of the derivative of a Chebyshev series."""
    return _differentiation(len(coefficients)) @ coefficients


def evaluate(coefficients: np.ndarray, s: float) -> np.ndarray:
    """The value of a Chebyshev series at `s`, which is clipped to [−1, 1]."""
    return np.cos(np.arange(len(coefficients)) * np.arccos(min(max(s, -1), 1))) @ coefficients

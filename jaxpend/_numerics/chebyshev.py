"""Chebyshev series and quadrature."""

import functools

import numpy as np
from numpy.polynomial import chebyshev


def clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. Every second node gives the rule with half as many.

    The trapezoidal rule would do for M, but the integrands of its derivatives are not periodic.
    """
    k = np.arange(intervals + 1)
    moments = np.where(k % 2, 0, 1 / np.where(k == 1, 1, 1 - k**2))
    weights = np.fft.irfft(moments)[: intervals + 1] * np.where(k % intervals, 2, 1)
    return np.sin(np.pi * k / (2 * intervals)) ** 2, weights


@functools.cache
def _colleague(degree: int) -> np.ndarray:
    """Multiplication by s, on the polynomials from the highest down, but for the series itself."""
    matrix = (np.eye(degree, k=1) + np.eye(degree, k=-1)) / 2
    matrix[-1] *= 2
    return matrix


def real_roots(coefficients: np.ndarray, lo: float = -1, hi: float = 1) -> list[float]:
    """The roots of a Chebyshev series in [lo, hi], in order."""
    sizes = np.abs(coefficients)
    if -1 <= lo <= hi <= 1 and sizes[0] > 1.001 * sizes[1:].sum():
        return []
    degree = np.flatnonzero(sizes > 1e-15 * sizes.max()).max(initial=0)
    if not degree:
        return []
    colleague = _colleague(degree).copy()
    colleague[0] -= coefficients[degree - 1 :: -1] / coefficients[degree] / min(degree, 2)
    roots = sorted(np.linalg.eigvals(colleague).tolist(), key=lambda root: root.real)
    return [float(r.real) for r in roots if not r.imag and lo - 1e-12 <= r.real <= hi + 1e-12]


@functools.cache
def _differentiation(size: int) -> np.ndarray:
    return chebyshev.chebder(np.eye(size))


def derivative(coefficients: np.ndarray) -> np.ndarray:
    return _differentiation(len(coefficients)) @ coefficients


def evaluate(coefficients: np.ndarray, s: float) -> np.ndarray:
    return np.cos(np.arange(len(coefficients)) * np.arccos(min(max(s, -1), 1))) @ coefficients

"""On which sides of the unit circle the multipliers lie.

(μ + 1) / (μ − 1) and its reciprocal have a positive real part just if |μ| > 1. So the question is
one of half planes, for either of the matrices I + 2 (M − I)⁻¹ and I − 2 (M + I)⁻¹.
"""

import numpy as np
import scipy.linalg
from flint import arb_mat

from .balls import identity, matrix, middles


def kind_of(
    monodromy: arb_mat, resolvent: arb_mat, sizes: np.ndarray, across: list[int]
) -> str | None:
    """From enclosures of M, and of (M − I)⁻¹ in the coordinates `across` the flow.

    The first is the sharper beside a fold. The second keeps the small multipliers of a strong
    saddle, which M drowns.
    """
    if not (count := len(across)):  # A rotation on a circle has no way to leave it.
        return "sink"
    one = identity(len(sizes))
    by_inverse = identity(count) + 2 * resolvent, sizes[across]
    by_product = one - 2 * (monodromy + one).solve(one, nonstop=True), sizes
    outside = inside = 0
    for h, units in (by_inverse, by_product):
        h = _balanced(h, units)
        outside, inside = max(outside, _positive(h, count)), max(inside, _positive(-h, count))
        if count in (outside, inside) or (outside and inside):
            return "saddle" if outside and inside else "source" if outside else "sink"
    return None


def _in_basis(a: arb_mat, basis: np.ndarray) -> arb_mat:
    """A similar matrix, or NaN."""
    return matrix(basis).solve(a * matrix(basis), nonstop=True)


def _balanced(a: arb_mat, sizes: np.ndarray) -> arb_mat:
    """A similar matrix without units."""
    a = _in_basis(a, np.diag(sizes))
    return _in_basis(a, scipy.linalg.matrix_balance(np.nan_to_num(middles(a)), permute=False)[1])


def _positive(h: arb_mat, count: int) -> int:
    """At least so many eigenvalues have a positive real part. All but `count` may be trivial."""
    try:
        reals = np.linalg.eigvals(middles(h)).real
        reals = reals[np.argsort(-np.abs(reals))][:count]
        if not (reals > 0).any():
            return 0
        # Some multipliers may lie on the circle, so the line keeps clear of zero and of them all.
        marks = np.sort([0, *reals[reals > 0]])
        gap = 0 if (reals > 0).all() else np.argmax(np.diff(marks))
        return _count_beyond(h, float(marks[gap : gap + 2].mean()))
    except np.linalg.LinAlgError:
        return 0


def _count_beyond(h: arb_mat, line: float) -> int:
    """How many eigenvalues have a real part above `line`, or 0 if that is not proved.

    By the inertia theorem, if S A + AᵀS is positive definite, then A has as many eigenvalues in
    each open half plane as the symmetric S.
    """
    a = h - identity(h.nrows()) * line
    basis, signs = _adapted_basis(middles(a))
    form = matrix(np.diag(signs)) * _in_basis(a, basis)
    return int((signs > 0).sum()) if _is_positive(form + form.transpose()) else 0


def _adapted_basis(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One in which S is diagonal, and its entries, which are ±1. Both are only guesses."""
    bases, signs = [], []
    for sign in (1.0, -1.0):
        triangle, frame, count = scipy.linalg.schur(sign * a, sort="rhp")
        if count:
            block = triangle[:count, :count]
            block = block - np.eye(count) * block.diagonal().min() / 2  # This leaves a margin.
            # Lyapunov's equation. SciPy's own solver warns of eigenvalues near the axis.
            form = scipy.linalg.lapack.dtrsyl(block, block, np.eye(count), trana="T")[0]
            bases.append(frame[:, :count] @ np.linalg.inv(np.linalg.cholesky(form).T))
            signs += [sign] * count
    if len(signs) != len(a):
        raise np.linalg.LinAlgError
    return np.hstack(bases), np.array(signs)


def _is_positive(form: arb_mat) -> bool:
    """Whether each symmetric matrix in it is positive definite: all Gauss's pivots are positive."""
    rows = form.tolist()
    while rows:
        (pivot, *first), *rest = rows
        if not pivot > 0:
            return False
        rows = [[x - lead * y / pivot for x, y in zip(row, first)] for lead, *row in rest]
    return True

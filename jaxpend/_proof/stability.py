"""Prove on which sides of the unit circle the Floquet multipliers lie.

The Cayley transform (μ + 1) / (μ − 1) and its reciprocal have a positive real part exactly if
|μ| > 1. So the question is one of half planes, for either of the matrices I + 2 (M − I)⁻¹ and
I − 2 (M + I)⁻¹, with M the monodromy matrix. The inertia theorem (Ostrowski and Schneider 1962)
counts the eigenvalues in each half plane.
"""

import numpy as np
import scipy.linalg
from flint import arb_mat

from .balls import identity, matrix, middles


def kind_of(
    monodromy: arb_mat, resolvent: arb_mat, sizes: np.ndarray, across: list[int]
) -> str | None:
    """Return "sink", "source" or "saddle", or `None` if the enclosures do not decide.

    Two enclosures are tried. `resolvent` encloses (M − I)⁻¹ in the coordinates `across` the flow,
    and keeps the small multipliers of a strong saddle. `monodromy` encloses the monodromy matrix M,
    and is the sharper near a fold. `sizes` has the typical size of each coordinate.
    """
    if not (count := len(across)):  # A rotation on a circle has no transverse direction.
        return "sink"
    one = identity(len(sizes))
    by_inverse = identity(count) + 2 * resolvent, sizes[across]
    by_product = one - 2 * (monodromy + one).solve(one, nonstop=True), sizes
    outside = inside = 0
    for h, units in (by_inverse, by_product):
        h = _balanced(h, units)
        outside, inside = (
            max(outside, _count_positive(h, count)),
            max(inside, _count_positive(-h, count)),
        )
        if count in (outside, inside) or (outside and inside):
            return "saddle" if outside and inside else "source" if outside else "sink"
    return None


def _in_basis(a: arb_mat, basis: np.ndarray) -> arb_mat:
    """Enclose basis⁻¹ a basis. The result is NaN if `basis` cannot be shown to be invertible."""
    return matrix(basis).solve(a * matrix(basis), nonstop=True)


def _balanced(a: arb_mat, sizes: np.ndarray) -> arb_mat:
    """Return a matrix similar to `a`, made dimensionless by `sizes` and then balanced."""
    a = _in_basis(a, np.diag(sizes))
    return _in_basis(a, scipy.linalg.matrix_balance(np.nan_to_num(middles(a)), permute=False)[1])


def _count_positive(h: arb_mat, count: int) -> int:
    """Return a proved lower bound on the number of eigenvalues with a positive real part.

    Only `count` eigenvalues matter; the others may belong to the trivial multiplier.
    """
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
    return int((signs > 0).sum()) if _is_positive_definite(form + form.transpose()) else 0


def _adapted_basis(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis in which the S of the inertia theorem is diagonal, and its entries ±1.

    Both are computed in floats, and are only guesses for the caller to verify.
    """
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


def _is_positive_definite(form: arb_mat) -> bool:
    """Whether each symmetric matrix in `form` is positive definite, by its Gaussian pivots."""
    rows = form.tolist()
    while rows:
        (pivot, *first), *rest = rows
        if not pivot > 0:
            return False
        rows = [[x - lead * y / pivot for x, y in zip(row, first)] for lead, *row in rest]
    return True

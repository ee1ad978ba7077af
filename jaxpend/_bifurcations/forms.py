"""Normal form coefficients of period doublings, branch points and Neimark–Sacker bifurcations.

This is the projection method of Kuznetsov (2004), chapter 5, applied to the multiple-shooting
matrix L(μ) of `cyclic_matrix` in place of one map's Jacobian. The null vector q of L(μ), and the
second-order terms h that it drives, make a curve through the orbit. The third derivative of the
segments' maps along that curve, projected on the left null vector p, is the cubic term.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.types import Matrix, Vector
from .._numerics.spectral import corner_block, cyclic_matrix
from .jets import CriticalOrbit, Jets

_MARGIN = 30  # A coefficient must exceed so many times its change within the error of the orbit.
_ANGLES = np.exp(1j * np.pi * np.arange(4) / 4)  # Phases that separate harmonics up to the third.
_TOLERANCE_FACTORS = [100, 0.01]  # A looser and a tighter integration show its share of the error.
_TINY = 1e-30  # Keeps a solve finite at a further singularity, which `Form.gap` then reports.


class Form(NamedTuple):
    """The coefficients of the amplitude equation at a bifurcation.

    Where the critical multiplier exceeds 1 in modulus by δ, a solution of amplitude s has

    slope · δ + bend · δ² + quadratic · s + cubic · s² = 0.

    Without dissipation the multiplier is double, and the slope is zero.

    Attributes:
        gap: The distance from a further singularity, at which this form does not hold.
        miss: The distance from the bifurcation itself, which is zero but for the error. Both
            distances are singular values of L(μ).
    """

    slope: float
    bend: float
    quadratic: float
    cubic: float
    gap: float
    miss: float


class _Factored:
    """The SVD of a matrix, with the left and right vectors p and q of its least singular value."""

    def __init__(self, matrix: Matrix) -> None:
        self._u, self._values, self._vh = np.linalg.svd(matrix)
        self.least, self.next = np.append(1, self._values)[[-1, -2]]
        # With this sign q p is a positive multiple of the adjugate, and so changes smoothly.
        self.p = self._u[:, -1].conj() / np.linalg.det(self._u @ self._vh)
        self.q = self._vh[-1].conj()

    def solve(self, f: Vector, is_singular: bool = False) -> Vector:
        kept = slice(-1 if is_singular else None)
        values = np.maximum(self._values[kept], _TINY)
        return self._vh[kept].conj().T @ (self._u[:, kept].conj().T @ f / values)


def real_form(jets: Jets, multiplier: int) -> Form:
    """The normal form at a multiplier of 1 or −1. At −1 the quadratic terms do not resonate."""
    critical, shift = _Factored(cyclic_matrix(jets.blocks, multiplier)), corner_block(jets.blocks)
    p, q, second = critical.p, critical.q, jets.along(critical.q)[1]
    if multiplier == 1:
        h, quadratic, gap = -critical.solve(second, True), abs(p @ second) / 2, critical.next
    else:
        steady = _Factored(cyclic_matrix(jets.blocks, 1))
        h, quadratic, gap = -steady.solve(second), 0.0, min(critical.next, steady.least)
    return Form(
        slope=multiplier * float(p @ shift @ q),
        bend=float(p @ shift @ critical.solve(shift @ q, True)),
        quadratic=float(quadratic),
        cubic=float(p @ jets.along(q, h)[2]) / 6,
        gap=gap,
        miss=critical.least,
    )


def complex_form(jets: Jets, multiplier: complex) -> Form:
    """The normal form of a Neimark–Sacker bifurcation, whose critical pair has this `multiplier`.

    Its `cubic` is the first Lyapunov coefficient.
    """
    steady, critical, double, triple = (
        _Factored(cyclic_matrix(jets.blocks, multiplier**k)) for k in range(4)
    )
    p, q, turns = critical.p, critical.q, _ANGLES[:, None]
    velocities = 2 * (turns * q).real
    second = np.array([jets.along(velocity)[1] for velocity in velocities])
    mean = -steady.solve(second.mean(axis=0)).real
    harmonic = -double.solve((second / turns**2).mean(axis=0))
    accelerations = mean + 2 * (turns**2 * harmonic).real
    third = np.array([jets.along(*motion)[2] for motion in zip(velocities, accelerations)])
    cubic = p @ (third / turns).mean(axis=0) / (6 * multiplier * p @ corner_block(jets.blocks) @ q)
    gap = min(steady.least, critical.next, double.least, triple.least)
    return Form(1.0, 0.0, 0.0, float(cubic.real), gap, critical.least)


def error_of(form: Form, form_of: Callable[[Jets], Form], site: CriticalOrbit) -> Form:
    """A bound that each coefficient must exceed to have a sign.

    It comes from computing the form twice more, at other tolerances and with the orbit perturbed.
    """
    others = [form_of(Jets(site.perturbed(*how))) for how in enumerate(_TOLERANCE_FACTORS)]
    return Form(*_MARGIN * np.abs(np.subtract(others, form)).max(axis=0))


def verdict(form: Form, error: Form) -> str | None:
    """`"supercritical"`, `"subcritical"`, or `None` if the coefficients do not decide.

    Supercritical means that the new solutions lie on the side where the critical multiplier is
    outside the unit circle.
    """
    floor = _MARGIN * form.miss
    is_double = abs(form.slope) <= error.slope + floor * (1 + abs(form.bend))
    outward, outward_error = (form.bend, error.bend) if is_double else (form.slope, error.slope)
    is_clear = abs(form.cubic) > error.cubic and abs(outward) > outward_error
    if not (is_clear and form.gap > error.gap + floor and form.quadratic <= error.quadratic):
        return None
    return "supercritical" if (form.cubic > 0) != (outward > 0) else "subcritical"

"""The bifurcations of codimension one, each with its test function and defining equations.

They are the fold, the branch point, the period doubling (flip) and the torus (Neimark–Sacker)
bifurcation. The tests follow Kuznetsov (2004), chapter 10, scaled to a size of about 1. But the
fold test is the parameter's component of the tangent, and the torus test is computed from the
multipliers, not from a bialternate product.

To add a kind, add a class here and an instance of it to `KINDS`.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._continuation.monitors import BranchPoint, Fold, TestFunction
from .._core.status import Status, first_failure
from .._core.types import (
    Blocks,
    Code,
    Flag,
    Jacobian,
    Matrix,
    Multipliers,
    Nodes,
    Numbers,
    Scalar,
    Vector,
)
from .._jax.rounding import EPS
from .._jax.tracing import library
from .._numerics.schur import eigenvalues_of_product
from .._numerics.spectral import Kernel, cyclic_matrix, simple_multiplier
from .._orbits.multipliers import Floquet, margins
from .._orbits.problem import ShootingProblem
from .._problems import border
from .._problems.point import OrbitPoint
from .forms import Form, complex_form, real_form
from .jets import Jets

_RESOLUTION = 1e-6  # Near a double multiplier, rounding leaves hardly more digits than this.
_LOCATED = 1e3  # A pair that was solved onto the circle is on it within this margin of the noise.
_TINY = 1e-40  # Keeps a factor of the torus test from zero; its inverse fourth power is finite.
_CONJUGATE = 1e-6  # Two multipliers are a pair if conjugate to this share of their imaginary part.
_REAL_PENALTY = 1e3  # It exceeds |log| of any float, so a complex pair wins over every other.
_ERROR_BOUNDS = 100  # Within so many errors, a margin, a multiplier is on the circle or is real.


class Segments(NamedTuple):
    """The scaled results of shooting, from which the defining equations are computed.

    Attributes:
        gaps: The shooting residuals.
        blocks: The Jacobian of each segment.
        by_value: The derivative of the `gaps` in the parameter, if the kind is not regular.
        log_det: The logarithm of the monodromy's determinant, known only for a planar system.
    """

    gaps: Vector
    blocks: Blocks
    by_value: Matrix
    log_det: Scalar


class Kind(TestFunction[OrbitPoint]):
    """A kind of bifurcation: how to detect it, solve for it, continue it and switch branches.

    Attributes:
        has_curve: Whether `condition` defines a curve in two parameters.
        has_new_branch: Whether a new branch is born at the bifurcation.
        has_criticality: Whether it can be super- or subcritical, which `normal_form` tells.
    """

    has_curve = True
    has_new_branch = False
    has_criticality = False

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        """The equation that is added to shooting on a curve; it is zero at the bifurcation.

        The `determinant` of the monodromy is known only if that is 2 × 2.
        """
        raise NotImplementedError

    def equations(self, segments: Segments) -> Vector:
        """The defining system: the gaps and one more, with a simple root at the bifurcation.

        Unlike `condition`, it is right in its higher derivatives and at any instability.
        """
        raise NotImplementedError

    def failure_code(self, spectrum: Floquet, is_closed: Flag) -> Code | int:
        """The status that says why a root of `equations` is no such bifurcation, or 0."""
        return 0

    def normal_form(self, jets: Jets) -> Form:
        raise NotImplementedError

    def on_new_branch(self, cycle: ShootingProblem, nodes: Nodes) -> tuple[ShootingProblem, Nodes]:
        """The bifurcating orbit, restated as an orbit of the branch that is born there."""
        return cycle, nodes

    def __reduce__(self) -> tuple:
        return named, (self.name,)


class _Fold(Fold, Kind):
    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        return _has_multiplier(1, monodromy, determinant)

    def equations(self, segments: Segments) -> Vector:
        return jnp.append(segments.gaps, Kernel.of(cyclic_matrix(segments.blocks, 1)).defect)


class _BranchPoint(BranchPoint, Kind):
    has_curve, has_new_branch, has_criticality = False, True, True

    def test(self, point: OrbitPoint) -> Scalar:
        return point.determinant / _size(point.at_one)

    def equations(self, segments: Segments) -> Vector:
        """A defining system with p · ∂gaps/∂parameter = 0, for the left null vector p.

        That equation replaces the gap along p, which the nodes cannot close. This gap then closes
        by itself, or else the branch point is imperfect.
        """
        gaps, (defect, p) = segments.gaps, Kernel.of(cyclic_matrix(segments.blocks, 1))
        return jnp.append(gaps + p * (p @ (segments.by_value[:, 0] - gaps)), defect)

    def failure_code(self, spectrum: Floquet, is_closed: Flag) -> Code | int:
        return first_failure((jnp.logical_not(is_closed), Status.IMPERFECT))

    def normal_form(self, jets: Jets) -> Form:
        return real_form(jets, 1)


class _PeriodDoubling(Kind):
    name, has_new_branch, has_criticality = "period-doubling", True, True

    def test(self, point: OrbitPoint) -> Scalar:
        return point.at_minus_one[-1] / _size(point.at_minus_one)

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        return _has_multiplier(-1, monodromy, determinant)

    def equations(self, segments: Segments) -> Vector:
        return jnp.append(segments.gaps, Kernel.of(cyclic_matrix(segments.blocks, -1)).defect)

    def normal_form(self, jets: Jets) -> Form:
        return real_form(jets, -1)

    def on_new_branch(self, cycle: ShootingProblem, nodes: Nodes) -> tuple[ShootingProblem, Nodes]:
        """The orbit traversed twice, for which the period doubling is a pitchfork."""
        second = nodes + 2 * np.pi * cycle.winding
        doubled = cycle._replace(m=2 * cycle.m, winding=2 * cycle.winding)
        return doubled, np.vstack([nodes, second])


class _Torus(Kind):
    name, has_criticality = "torus", True

    def test(self, point: OrbitPoint) -> Scalar:
        """Π (λμ − 1) over the pairs of multipliers, scaled to about its smallest factor."""
        if len(point.multipliers) == 1:
            return 1.0
        factors = jnp.prod(_pairs(point.multipliers), axis=0) - 1 + _TINY
        first, second = (jnp.sum(1 / factors**k).real for k in (1, 2))
        sign = jnp.prod(jnp.where(factors.real < 0, -1.0, 1.0))
        return sign * lax.rsqrt(jnp.sqrt(1 + first**4 + second**2))

    def holds(self, point: OrbitPoint) -> Flag:
        """Whether a complex pair lies on the unit circle; that of a neutral saddle is real."""
        xp = library(point.real)
        reach = _RESOLUTION + point.path.problem.cycle.settings.allowance(_LOCATED)
        is_on_circle = xp.abs(xp.abs(point.multipliers) - 1) < reach
        return (is_on_circle & (point.imaginary > _RESOLUTION)).any()

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        """det M − 1, within the invariant plane of the pair whose product is nearest 1."""
        if len(monodromy) == 2:
            return determinant - 1
        fixed = lax.stop_gradient(monodromy)
        pairs = _pairs(jnp.linalg.eigvals(fixed))
        a, b = pairs[:, jnp.argmin(jnp.abs(pairs[0] * pairs[1] - 1))]
        annuls = fixed @ fixed - (a + b).real * fixed + (a * b).real * np.eye(len(fixed))
        left, _, right = jnp.linalg.svd(annuls)
        left, right = left[:, -2:].T, right[-2:].T
        return jnp.linalg.det(left @ monodromy @ right) / jnp.linalg.det(left @ right) - 1

    def equations(self, segments: Segments) -> Vector:
        """The gaps, and log |λμ| for the pair nearest to λμ = 1: a complex pair if any."""
        gaps, blocks, _, log_det = segments
        if blocks.shape[1] == 2:
            return jnp.append(gaps, log_det)
        fixed = lax.stop_gradient(jnp.asarray(blocks))
        a, b = pairs = _pairs(eigenvalues_of_product(fixed, EPS))
        is_complex = (a.imag != 0) & (jnp.abs(a - b.conj()) <= _CONJUGATE * jnp.abs(a.imag))
        distance = jnp.abs(jnp.log(jnp.abs(a * b))) + jnp.where(is_complex, 0, _REAL_PENALTY)
        pair = jax.vmap(simple_multiplier, (None, 0))(blocks, pairs[:, jnp.argmin(distance)])
        return jnp.append(gaps, jnp.log(jnp.abs(pair)).sum())

    def failure_code(self, spectrum: Floquet, is_closed: Flag) -> Code | int:
        _, multipliers, uncertainty = spectrum
        margin = _ERROR_BOUNDS * margins(multipliers, jnp.asarray(uncertainty))
        is_critical = (multipliers.imag > margin) & (jnp.abs(jnp.abs(multipliers) - 1) < margin)
        return first_failure((~is_critical.any(), Status.NEUTRAL_SADDLE))

    def normal_form(self, jets: Jets) -> Form:
        return complex_form(jets, on_the_circle(jets.site.multipliers))


def on_the_circle(multipliers: Multipliers) -> complex:
    """The multiplier in the upper half plane that is nearest to the unit circle."""
    return complex(min(multipliers, key=lambda z: (z.imag <= 0, abs(abs(z) - 1))))


def _pairs(multipliers: Multipliers) -> Array:
    if len(multipliers) <= 3:  # A gather would keep the follower from being one kernel.
        return jnp.array(list(zip(*itertools.combinations(multipliers, 2))))
    return jnp.take(multipliers, np.array(np.triu_indices(len(multipliers), 1)))


def _size(lowest: Numbers) -> Array:
    """The norm of the three `lowest` coefficients of a polynomial.

    It stays away from zero when one or two roots reach zero.
    """
    return jnp.sqrt(jnp.sum(lowest**2))


def _has_multiplier(value: int, monodromy: Jacobian, determinant: Scalar) -> Scalar:
    """A function of the monodromy M that changes sign where `value`, 1 or −1, is a multiplier.

    It is det(I − M / value), divided by all singular values but the least unless M is 2 × 2.
    """
    if len(monodromy) == 2:
        return 1 - value * jnp.trace(monodromy) + determinant
    matrix = np.eye(len(monodromy)) - value * monodromy
    left, _, right = jnp.linalg.svd(lax.stop_gradient(matrix))
    return jnp.linalg.det(left @ right) * (left[:, -1] @ matrix @ right[-1])


class _Nonsmooth(Kind):
    """A grazing or a border collision. It has no test: `border.py` finds where events change."""

    has_curve = False

    def __init__(self, name: str) -> None:
        self.name = name


GRAZING, BORDER = _Nonsmooth(border.GRAZING), _Nonsmooth(border.BORDER)
FOLD, BRANCH_POINT, PERIOD_DOUBLING, TORUS = _Fold(), _BranchPoint(), _PeriodDoubling(), _Torus()
KINDS: tuple[Kind, ...] = (FOLD, BRANCH_POINT, PERIOD_DOUBLING, TORUS)


def named(name: str) -> Kind:
    return next(kind for kind in (*KINDS, GRAZING, BORDER) if kind.name == name)

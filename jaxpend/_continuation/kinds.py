"""The kinds of bifurcation. To add one, add a class here and an instance of it to `KINDS`."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from .._orbits.multipliers import Floquet, margins
from .._orbits.shooting import Cycle
from .forms import Form, complex_form, real_form
from .jets import Jets
from .spectral import Kernel, cyclic_matrix, simple_multiplier


class Signs(NamedTuple):
    """What the tests are made of.

    Attributes:
        determinant: That of the Jacobian of the path, bordered by its unit `tangent`.
        at_one, at_minus_one: The characteristic polynomial in powers of λ − 1 and of λ + 1.
    """

    tangent: Vector
    determinant: Scalar
    multipliers: Multipliers
    at_one: Vector
    at_minus_one: Vector


class Segments(NamedTuple):
    """What the defining equations are made of, without units.

    Attributes:
        by_value: The derivative of the `gaps` in the parameter, if the kind is not regular.
        log_det: Of the monodromy, in the plane.
    """

    gaps: Vector
    blocks: Blocks
    by_value: Matrix
    log_det: Scalar


class Kind:
    """What a path needs to know to find a bifurcation, to follow it, and to branch off there.

    Attributes:
        is_regular: Whether Newton's matrix is regular there.
        has_curve: Whether `condition` defines a curve in two parameters.
        has_offspring: Whether a branch is born there.
        has_criticality: Whether what is born there lies on one side, which `normal_form` tells.
    """

    name: str
    is_regular = True
    has_curve = True
    has_offspring = False
    has_criticality = False

    def test(self, signs: Signs) -> Scalar:
        """A smooth number, about 1 or less, that changes sign there."""
        raise NotImplementedError

    def holds(self, multipliers: Multipliers) -> Flag:
        """Whether a zero of the test is such a bifurcation."""
        return True

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        """Zero there. Only in the plane is `determinant` known."""
        raise NotImplementedError

    def equations(self, segments: Segments) -> Vector:
        """One more than the gaps, with a simple root there.

        Unlike `condition`, they are right in their higher derivatives and at any instability.
        """
        raise NotImplementedError

    def failure_code(self, spectrum: Floquet, is_closed: Flag) -> Code | int:
        """Why a root of the `equations` is no such bifurcation, or 0."""
        return 0

    def normal_form(self, jets: Jets) -> Form:
        raise NotImplementedError

    def offspring(self, cycle: Cycle, nodes: Nodes) -> tuple[Cycle, Nodes]:
        """The same orbit, as one of the branch that is born there."""
        return cycle, nodes

    @functools.cached_property
    def index(self) -> int:
        """Its place in every array of tests."""
        return KINDS.index(self)

    def __reduce__(self) -> tuple:
        return named, (self.name,)


class _Fold(Kind):
    name = "fold"

    def test(self, signs: Signs) -> Scalar:
        return signs.tangent[-1]

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        return _has_multiplier(1, monodromy, determinant)

    def equations(self, segments: Segments) -> Vector:
        return jnp.append(segments.gaps, Kernel.of(cyclic_matrix(segments.blocks, 1)).defect)


class _BranchPoint(Kind):
    name, is_regular, has_curve, has_offspring = "branch-point", False, False, True
    has_criticality = True

    def test(self, signs: Signs) -> Scalar:
        return signs.determinant / _size(signs.at_one)

    def equations(self, segments: Segments) -> Vector:
        """The parameter must not move the one gap that the nodes cannot close.

        That equation takes the place of that gap, which then closes of itself or not at all.
        """
        gaps, (defect, p) = segments.gaps, Kernel.of(cyclic_matrix(segments.blocks, 1))
        return jnp.append(gaps + p * (p @ (segments.by_value[:, 0] - gaps)), defect)

    def failure_code(self, spectrum: Floquet, is_closed: Flag) -> Code | int:
        return first_failure((jnp.logical_not(is_closed), Status.IMPERFECT))

    def normal_form(self, jets: Jets) -> Form:
        return real_form(jets, 1)


class _PeriodDoubling(Kind):
    name, has_offspring, has_criticality = "period-doubling", True, True

    def test(self, signs: Signs) -> Scalar:
        return signs.at_minus_one[-1] / _size(signs.at_minus_one)

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        return _has_multiplier(-1, monodromy, determinant)

    def equations(self, segments: Segments) -> Vector:
        return jnp.append(segments.gaps, Kernel.of(cyclic_matrix(segments.blocks, -1)).defect)

    def normal_form(self, jets: Jets) -> Form:
        return real_form(jets, -1)

    def offspring(self, cycle: Cycle, nodes: Nodes) -> tuple[Cycle, Nodes]:
        """In twice the period it is a pitchfork. One segment stays one, to share its program."""
        second = nodes + 2 * np.pi * cycle.winding
        doubled = cycle._replace(m=2 * cycle.m, winding=2 * cycle.winding)
        return doubled, nodes if len(nodes) == 1 else np.vstack([nodes, second])


class _Torus(Kind):
    name, has_criticality = "torus", True

    def test(self, signs: Signs) -> Scalar:
        """The sign of Π (λμ − 1) over the pairs, at about the size of its smallest factor."""
        if len(signs.multipliers) == 1:
            return 1.0
        factors = jnp.prod(_pairs(signs.multipliers), axis=0) - 1 + 1e-40
        first, second = (jnp.sum(1 / factors**k).real for k in (1, 2))
        sign = jnp.prod(jnp.where(factors.real < 0, -1.0, 1.0))
        return sign * lax.rsqrt(jnp.sqrt(1 + first**4 + second**2))

    def holds(self, multipliers: Multipliers) -> Flag:
        """The pair of a neutral saddle is real."""
        xp = library(multipliers)
        return ((multipliers.imag > 1e-6) & (xp.abs(xp.abs(multipliers) - 1) < 1e-6)).any()

    def condition(self, monodromy: Jacobian, determinant: Scalar) -> Scalar:
        """The determinant within the plane of the pair whose product is nearest 1, less 1."""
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
        """The logarithm of the product of a pair, which is a complex one if there is any."""
        gaps, blocks, _, log_det = segments
        if blocks.shape[1] == 2:
            return jnp.append(gaps, log_det)
        fixed = lax.stop_gradient(jnp.asarray(blocks))
        a, b = pairs = _pairs(eigenvalues_of_product(fixed, EPS))
        is_complex = (a.imag != 0) & (jnp.abs(a - b.conj()) <= 1e-6 * jnp.abs(a.imag))
        distance = jnp.abs(jnp.log(jnp.abs(a * b))) + jnp.where(is_complex, 0, 1e3)
        pair = jax.vmap(simple_multiplier, (None, 0))(blocks, pairs[:, jnp.argmin(distance)])
        return jnp.append(gaps, jnp.log(jnp.abs(pair)).sum())

    def failure_code(self, spectrum: Floquet, is_closed: Flag) -> Code | int:
        _, multipliers, uncertainty = spectrum
        margin = 100 * margins(multipliers, jnp.asarray(uncertainty))
        is_critical = (multipliers.imag > margin) & (jnp.abs(jnp.abs(multipliers) - 1) < margin)
        return first_failure((~is_critical.any(), Status.NEUTRAL_SADDLE))

    def normal_form(self, jets: Jets) -> Form:
        return complex_form(jets, on_the_circle(jets.site.multipliers))


def on_the_circle(multipliers: Multipliers) -> complex:
    """The one in the upper half plane that is nearest to it."""
    return complex(min(multipliers, key=lambda z: (z.imag <= 0, abs(abs(z) - 1))))


def _pairs(multipliers: Multipliers) -> Array:
    if len(multipliers) <= 3:  # A gather would keep the follower from being one kernel.
        return jnp.array(list(zip(*itertools.combinations(multipliers, 2))))
    return jnp.take(multipliers, np.array(np.triu_indices(len(multipliers), 1)))


def _size(polynomial: Numbers) -> Array:
    """That of its lowest terms, which a root or two at zero leave, in any dimension."""
    return jnp.sqrt(jnp.sum(polynomial[-3:] ** 2))


def _has_multiplier(value: int, monodromy: Jacobian, determinant: Scalar) -> Scalar:
    """det(I − M / value), over all its singular values but the least if there are many."""
    if len(monodromy) == 2:
        return 1 - value * jnp.trace(monodromy) + determinant
    matrix = np.eye(len(monodromy)) - value * monodromy
    left, _, right = jnp.linalg.svd(lax.stop_gradient(matrix))
    return jnp.linalg.det(left @ right) * (left[:, -1] @ matrix @ right[-1])


class _Nonsmooth(Kind):
    """It has no test: `border.py` finds it, where the events of the orbit change."""

    has_curve = False

    def __init__(self, name: str) -> None:
        self.name = name


GRAZING, BORDER = _Nonsmooth("grazing"), _Nonsmooth("border")
FOLD, BRANCH_POINT, PERIOD_DOUBLING, TORUS = _Fold(), _BranchPoint(), _PeriodDoubling(), _Torus()
KINDS: tuple[Kind, ...] = (FOLD, BRANCH_POINT, PERIOD_DOUBLING, TORUS)


def named(name: str) -> Kind:
    return next(kind for kind in (*KINDS, GRAZING, BORDER) if kind.name == name)

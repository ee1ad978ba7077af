"""`resonance`: the resonant orbit of a planar Hamiltonian, with its twist and its derivatives."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare_planar
from .._core.inputs import as_finite, as_resonance
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Result, Status, first_failure
from .._core.system import System
from .._core.types import Input, Integer, State
from .._jax.programs import program
from .._numerics.derivatives import implicit, isolated
from .equilibria import gradient
from .family import Family
from .level import Level, find_level
from .limit import hard_impact, refuse_hard_impacts
from .period import period_of
from .rescaled import Rescaled


class Resonance(Result):
    """The unperturbed orbit with T_c = mT/n.

    Attributes:
        x: A point of the orbit: straight above the centre, if its family has one.
        energy: The value c of H on the orbit.
        twist: dT_c/dc, the derivative of the period in the energy.
    """

    x: Array
    energy: Array
    twist: Array

    def __repr__(self) -> str:
        return f"Resonance(x={self.x}, energy={self.energy}, twist={self.twist})"


@program("some", interprets=True)
def _describe(
    original: PerturbedHamiltonian,
    rescaled: Rescaled,
    family: Family,
    level: Level,
    m: Integer,
    n: Integer,
    settings: Settings,
) -> Resonance:
    """Turn the level that was found into a `Resonance`, differentiable in the parameters."""

    def describe(original: PerturbedHamiltonian) -> tuple[Array, Array, Array]:
        system = Rescaled(original, rescaled.origin, rescaled.unit)
        base = _moving_base(system, family)
        s, _ = implicit(
            _mismatch, level.s[None], (system, base, family.direction, m / n, settings), failed
        )
        x = base + s * family.direction
        _, (dt, dc) = jax.jvp(
            lambda x: (period_of(x, system, settings)[0], system.hamiltonian(x)),
            (x,),
            (family.direction,),
        )
        return (x := system.outward(x)), original.hamiltonian(x), dt / dc / system.area

    impact = hard_impact(original, level.x, m * original.period / n, settings)
    code = first_failure((~level.found, Status.NO_RESONANCE), (True, impact))
    failed = code != 0
    return Resonance(code, *isolated(describe, original, failed))


def _mismatch(s: Array, args: tuple) -> Array:
    system, base, direction, ratio, settings = args
    return (period_of(base + s * direction, system, settings)[0] - ratio * system.period)[None]


def _centring(x: Array, args: tuple) -> Array:
    """The equation for the base of a family: ∇H = 0 if it `moves`, and else x = base."""
    system, base, moves = args
    return jnp.where(moves, gradient(x, system), x - base)


def _moving_base(system: Rescaled, family: Family) -> Array:
    """The base of the family as a function of the parameters. A degenerate centre stays put."""
    is_regular = jnp.linalg.det(jax.jacfwd(gradient)(family.base, lax.stop_gradient(system))) > 0
    args = system, family.base, family.has_centre & is_regular
    return implicit(_centring, family.base, args, jnp.array(False))[0]


def check_resonance(
    system: System, m: Integer, n: Integer, near: Input | None
) -> tuple[PerturbedHamiltonian, Integer, Integer, State | None]:
    """Check and convert the arguments that name a resonance of a planar Hamiltonian."""
    x = np.zeros(2) if near is None else as_finite(near, "near")
    system, x = prepare_planar(system, x, name="near")
    return system, *as_resonance(m, n), None if near is None else x


@with_options
def resonance(
    system: PerturbedHamiltonian,
    m: Integer,
    n: Integer = 1,
    near: Input | None = None,
    **options: Unpack[Options],
) -> Resonance:
    """The unperturbed orbit that makes `n` loops in `m` forcing periods: T_c = mT/n.

    If the period is not monotonic and several levels qualify, it is the first one outward from
    `near`, or from the centre.

    Args:
        near: Any point of the wanted family of orbits, librations or rotations. The default is
            the family around the centre nearest the origin.

    Raises:
        ValueError: If the family has no such orbit, or if that meets an impact whose reset is not
            the identity at eps = 0. Under `jit` the result is NaN instead.
    """
    system, m, n, near = check_resonance(system, m, n, near)
    settings = Settings.checked(**options).tighter()
    found = _describe(system, *find_level(system, m, n, near, settings), m, n, settings)
    refuse_hard_impacts(system, found.code)
    return found

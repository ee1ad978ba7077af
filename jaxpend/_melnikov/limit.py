"""A planar Hamiltonian system as its perturbation vanishes, with the first-order gains of energy.

Only the factor of g and the eps of the impacts go to zero. Within H, g and the period, eps is a
parameter like any other, and keeps its value.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._core.perturbed import Perturbed, PerturbedHamiltonian
from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.system import with_params, wrap
from .._core.types import Code, Scalar, State, Times
from .._integrate.derived import Derived, Extended
from .._integrate.solve import solve
from .._jax.tracing import is_concrete

# A reset that moves a coordinate by less than this share of its size is the identity. It is a wide
# margin on rounding, to which an impact is located at any tolerance.
_UNMOVED = 1e-9
# A search for hard impacts makes more than one loop, for one at the start. If they move, it makes
# so many that each of their positions meets the whole orbit.
_LOOPS, _LOOPS_IF_MOVING = 1.5, 200.5


class Limit(Derived):
    """The unperturbed flow, which stops at each impact but passes through it unchanged.

    Attributes:
        duration: The time that the orbit takes to close.
        slowing: The factor by which the forcing and the impacts move more slowly than in `system`.
    """

    system: PerturbedHamiltonian
    duration: Scalar
    slowing: Scalar = 1.0

    @property
    def period(self) -> Scalar:
        return self.slowing * self.system.period

    @property
    def jumps(self) -> Times:
        return self.slowing * self.system.jumps

    def field(self, t: Scalar, x: State) -> Array:
        return self.system.unperturbed(x)

    def surfaces(self, t: Scalar, x: State) -> Array:
        return with_params(self.system, {"eps": 0.0}).surfaces(t / self.slowing, x)

    def resets(self, t: Scalar, x: State) -> Array:
        return jnp.tile(x, (self.directions.size, 1))

    def _resets_at(self, eps: Scalar, t: Scalar, x: State) -> Array:
        return with_params(self.system, {"eps": eps}).resets(t / self.slowing, x)

    def work(self, t: Scalar, x: State) -> Array:
        """The derivative in eps of the energy that each impact would add at `(t, x)`."""

        def energies(eps: Scalar) -> Array:
            return jax.vmap(self.system.hamiltonian)(self._resets_at(eps, t, x))

        return jax.jacfwd(energies)(0.0)

    def is_hard(self, t: Scalar, x: State) -> Array:
        """1 for each impact that would change the state at `(t, x)` even at eps = 0, and else 0."""
        moves = jnp.abs(wrap(self.system, self._resets_at(0.0, t, x) - x))
        size = jnp.abs(x) + self.duration * jnp.abs(self.field(t, x))
        return jnp.any(moves > _UNMOVED * size, axis=1).astype(float)


def _no_rate(limit: Limit, t: Scalar, x: State) -> Array:
    return jnp.zeros(1)


def _rates(limit: Limit, t: Scalar, x: State) -> Array:
    return jnp.append(limit.system.power(t, x), 0)


def _power(limit: Limit, t: Scalar, x: State) -> Array:
    return limit.system.power(t, x)


def _gains(limit: Limit, t: Scalar, x: State) -> Array:
    return jnp.column_stack([limit.work(t, x), limit.is_hard(t, x)])


def first_order_gain(
    limit: Limit, x: State, t0: Scalar, periods: Times, settings: Settings
) -> tuple[Array, Code]:
    """∫ f ∧ g, with the work of the impacts, from `x` up to each of `periods`; the status."""
    if not limit.directions.size:
        ys, codes = solve(Extended(limit, Partial(_power)), x, t0, periods, settings)
        return ys[:, 2], codes[-1]
    ys, codes = solve(
        Extended(limit, Partial(_rates), 2, Partial(_gains)), x, t0, periods, settings
    )
    return ys[:, 2], first_failure((ys[-1, 3] > 0, Status.HARD_IMPACT), (True, codes[-1]))


def hard_impact(system: PerturbedHamiltonian, x: State, period: Scalar, settings: Settings) -> Code:
    """`HARD_IMPACT` if the unperturbed orbit through `x`, of that `period`, meets one; or else 0.

    If the orbit cannot be followed, it is the status of that failure.
    """
    if not system.directions.size:
        return np.zeros((), int)
    system, x, period = lax.stop_gradient((system, x, period))
    loops = _LOOPS_IF_MOVING if system._equation.has_moving_impacts else _LOOPS
    limit = Limit(system, period, loops * period / system.period)
    y, code = solve(
        Extended(limit, Partial(_no_rate), 1, Partial(Limit.is_hard)), x, 0.0, 1.0, settings
    )
    return first_failure((y[2] > 0, Status.HARD_IMPACT), (True, code))


def refuse_hard_impacts(system: Perturbed, code: Code) -> None:
    """Raise if any of the statuses `code` is known to be `HARD_IMPACT`."""
    if system.directions.size and is_concrete(code) and Status.HARD_IMPACT in np.asarray(code):
        raise ValueError(f"Here {Status.HARD_IMPACT.message}.")

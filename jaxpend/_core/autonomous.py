"""Autonomous systems x' = f(x, p), and the hidden parameters by which their cycles are found.

The integrator counts time in periods, so inside jaxpend such a system carries a period as a hidden
parameter: a mere unit of time for a trajectory, and an unknown for a cycle.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .impact import Impact
from .inputs import require_function
from .system import S, System, as_float, hidden_of, is_angle, original_of, with_hidden
from .types import Forced, Input, OfParams, OfState, Scalar, State

# Names of hidden parameters. A system has either the period, or the three that `unfolded` sets.
PERIOD, FREQUENCY, GROWTH, CENTRE = "free period", "angular frequency", "growth rate", "its centre"

NO_FORCING = (
    "This needs a forcing period, and an Autonomous system has none. Use find_cycle for its "
    "periodic orbits, and trajectory or poincare in place of the stroboscopic map."
)


class Autonomous(System):
    """The equation x' = `field(x, p)`, in any dimension.

    `params`, `angles` and `scale` are as for `System`.

    Args:
        field: Written with `jax.numpy`, like that of a `System` but without t.
        impacts: A list of `Impact`. Each surface and reset takes `(t, x, p)`, and must not use t.
    """

    def __init__(
        self,
        field: OfState,
        params: Mapping[str, Input] | None = None,
        angles: Sequence[int] = (),
        scale: Input | OfParams | None = None,
        impacts: Sequence[Impact] = (),
    ) -> None:
        functions = {"free": require_function(field, "field(x, p)")}
        self._build(functions, params, angles, impacts, jumps=(), scale=scale)

    @property
    def period(self) -> Scalar:
        """Raise `TypeError`, as there is no forcing period; within jaxpend, the hidden period."""
        hidden = hidden_of(self)
        if not hidden:
            raise TypeError(NO_FORCING)
        return hidden[PERIOD] if PERIOD in hidden else 2 * np.pi / hidden[FREQUENCY]

    @property
    def jumps(self) -> np.ndarray:
        """An empty array, as there is no forcing that could jump."""
        return np.zeros(0)

    def field(self, t: Scalar, x: Input) -> Array:
        """The derivative x', which is the same at every time `t`."""
        f, hidden = free_field(self, x := as_float(x)), hidden_of(self)
        if GROWTH not in hidden:
            return f
        return f + hidden[GROWTH] * ~is_angle(self, len(x)) * (x - hidden[CENTRE])


def free_field(system: System, x: Array) -> Array:
    """The autonomous field f(x) of a system given as `field(x, p)` or by its Hamiltonian."""
    if "free" in system._equation.functions:
        return system._call("free", x)
    return (_symplectic_gradient if system._equation.dimensions else _symplectic)(system, x)


def _symplectic(system: System, x: Array) -> Array:
    gradient = jax.grad(lambda x: system._call("hamiltonian", x))(x)
    return jnp.stack([gradient[1], -gradient[0]])


_symplectic_gradient = jax.jit(_symplectic)  # Tracing a gradient is slow, so do it once.


def with_period(system: S, period: Scalar) -> S:
    """`system` with `period` as its only hidden parameter."""
    return with_hidden(system, {PERIOD: period})


def with_any_period(system: S) -> S:
    """`system`, with a period of 1 if it has none, for checks that serve every kind of system."""
    has_none = isinstance(system, Autonomous) and not hidden_of(system)
    return with_period(system, np.ones(())) if has_none else system


def unfolded(system: S, frequency: Scalar, centre: State) -> S:
    """A conservative `system` with an unfolding parameter, to continue its families of orbits.

    One of the periodicity conditions follows from the others, so the field gets the term growth ·
    (x − centre). In one period that changes the energy by twice the action times the growth. So the
    growth is one more unknown, which is zero on every orbit, and no energy need be known.

    The idea is that of Muñoz-Almaraz, Freire, Galán, Doedel and Vanderbauwhede (2003), whose
    unfolding term is the gradient of the energy.
    """
    numbers = {FREQUENCY: frequency, GROWTH: 0.0, CENTRE: centre}
    return with_hidden(system, {name: np.asarray(a, float) for name, a in numbers.items()})


def is_free(system: Forced) -> bool:
    """Whether `system` is `Autonomous`, or wraps a system that is."""
    return isinstance(original_of(system), Autonomous)


def is_unfolded(system: Forced) -> bool:
    """Whether `system` has the unfolding parameter that `unfolded` adds."""
    return GROWTH in hidden_of(original_of(system))

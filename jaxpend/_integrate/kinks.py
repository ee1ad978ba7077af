"""A state that rests on a kink of the field, where its neighbours on the two sides may differ."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .guards import Place
from .problem import Problem

_ALIKE = 1e-10  # Two formulas for one slope differ by their rounding.
_NOTHING = 1e-80  # Above what a root leaves of the zero that is lifted under it.


def rests_on_a_kink(
    problem: Problem, place: Place, y: Array, outcomes: Array, normals: Array, since: Array
) -> Array:
    """Whether the tangents in `y` would move otherwise on either side of the surfaces of rest.

    Args:
        normals: The gradient in s and the state of each switch on which it rests; else zeros.
        since: The s at which the rest began.
    """
    sides = jnp.sign(jnp.sum(normals[:, 1:] * np.cos(1 + np.arange(len(place.x))), axis=1))
    # At the end of the rest the kink may just have vanished, as that of sin t · |x| does.
    s = jnp.where(normals[:, 0].any(), place.s, since + 0.618 * (place.s - since))

    def rate(way: Array) -> Array:
        mode = jnp.where(jnp.abs(sides) > 0, way * sides, outcomes)[None]
        return problem.rate(s, y, place.start, place.piece, mode)

    def differs() -> Array:
        rates = lax.map(rate, np.array([0.0, -1.0, 1.0]))
        allowed = _ALIKE * (jnp.abs(rates[0]) + jnp.abs(y)) + _NOTHING
        return (jnp.abs(rates[1:] - rates[0]) > allowed).any()

    return lax.cond((jnp.abs(sides) > 0).any(), differs, lambda: jnp.array(False))

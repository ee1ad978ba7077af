"""Detect that a state rests on a kink of the field, where the flow may not be differentiable."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .guards import Place
from .problem import Problem

_RTOL = 1e-10  # Two formulas for the same slope may differ by this much through rounding.
_ATOL = 1e-80  # Above the residue of the offset that `_series/forms.py` adds under a root.


def rests_on_a_kink(
    problem: Problem, place: Place, y: Array, outcomes: Array, normals: Array, since: Array
) -> Array:
    """Whether the rates of the tangents in `y` depend on the side of the surfaces of rest.

    Args:
        normals: The gradient in s and the state of each switching function that has stayed at zero,
            and zeros for the others.
        since: The s at which the state came to rest on those surfaces.
    """
    # The direction (cos 1, cos 2, …) and the fraction 0.618 are arbitrary, and avoid any symmetry.
    sides = jnp.sign(jnp.sum(normals[:, 1:] * np.cos(1 + np.arange(len(place.x))), axis=1))
    # At the end of the rest the kink may just have vanished, as that of sin t · |x| does.
    s = jnp.where(normals[:, 0].any(), place.s, since + 0.618 * (place.s - since))

    def rate(way: Array) -> Array:
        mode = jnp.where(jnp.abs(sides) > 0, way * sides, outcomes)[None]
        return problem.rate(s, y, place.start, place.piece, mode)

    def differs() -> Array:
        rates = lax.map(rate, np.array([0.0, -1.0, 1.0]))
        allowed = _RTOL * (jnp.abs(rates[0]) + jnp.abs(y)) + _ATOL
        return (jnp.abs(rates[1:] - rates[0]) > allowed).any()

    return lax.cond((jnp.abs(sides) > 0).any(), differs, lambda: jnp.array(False))

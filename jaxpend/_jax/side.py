"""The primitive `side`: the sign of a switching function, with what is known of its switch.

A program that interprets cannot look into the field, so this tells it how to treat the surface.
"""

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def sign(u: Array) -> Array:
    """The sign of `u`, and 0 for NaN."""
    return jnp.where(u > 0, 1.0, jnp.where(u < 0, -1.0, 0.0))


_side = Primitive("side")
_side.def_abstract_eval(lambda u, **_: u)
mlir.register_lowering(_side, mlir.lower_fun(lambda u, **_: sign(u), multiple_results=False))
ad.defjvp(_side, None)
batching.defvectorized(_side)


def side(u: Array, *, jumps: bool, slides: bool) -> Array:
    """The sign of `u`, at whose zero the field `jumps` or only bends, and the state `slides`."""
    return _side.bind(u, jumps=jumps, slides=slides)

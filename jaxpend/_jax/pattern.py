"""The primitive `pattern`: the identity on a constant that is data, with what is known of it.

A pattern has a character for each entry. An entry that is 0, 1 or −1 folds away on a tape, and a
positive one can show that a divisor has no zero. Both hold for every value that a program is given,
because the pattern is part of its key.
"""

import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

FIXED = {"0": 0.0, "1": 1.0, "m": -1.0}  # The entries that a pattern gives in full.
POSITIVE, UNKNOWN = "+", "?"

_pattern = Primitive("pattern")
_pattern.def_impl(lambda a, pattern: a)
_pattern.def_abstract_eval(lambda a, pattern: a)
mlir.register_lowering(_pattern, lambda _, a, pattern: [a])
ad.defjvp(_pattern, None)
batching.defvectorized(_pattern)


def pattern_of(value: np.ndarray, with_sign: bool) -> str:
    """The pattern of `value`. If `with_sign`, it also says if all other entries are positive."""
    are_fixed = [value.ravel() == number for number in FIXED.values()]
    other = POSITIVE if with_sign and (value >= 0).all() else UNKNOWN
    return "".join(np.select(are_fixed, list(FIXED), other).tolist())


def with_pattern(data: Array, pattern: str) -> Array:
    """`data`, which has no derivative, marked as having `pattern`."""
    return _pattern.bind(data, pattern=pattern)

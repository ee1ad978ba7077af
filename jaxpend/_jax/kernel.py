"""Have XLA compile a whole integration loop as one CPU kernel: one function in machine code.

XLA's CPU runtime dispatches each operation of a loop on its own, which for a small ODE costs ten
times the arithmetic. It compiles a call as a single function if the call is marked as small, but
its code generator for those knows only simple operations.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, subjaxprs
from jaxtyping import PyTree

from . import placement, private
from .batching import on_the_cpu
from .compile import jit
from .jaxprs import CALLS, type_of
from .tracing import eagerly

_OPERATIONS = """abs acos acosh add add_any address and argmax argmin asin asinh atan atan2 atanh
bitcast_convert_type broadcast_in_dim cbrt ceil clamp complex concatenate cond conj
convert_element_type copy cos cosh div dynamic_slice dynamic_update_slice empty empty2 eq erf erfc
exp exp2 expm1 external floor ge gt imag integer_pow integrate iota is_finite le linear_solve log
log1p logistic lt max min mul ne neg nextafter nonbatchable nondifferentiable_backward not
one_minus_square optimization_barrier or pad pattern poison pow real reduce reduce_and reduce_max
reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_if_vmap select_n
shift_right_arithmetic side sign sin sinh slice split sqrt square squeeze stack stop_gradient sub
tan tanh tile transpose unstack unvmap_all unvmap_any unvmap_max while xla_metadata_value"""
_SIMPLE = {*_OPERATIONS.split(), *CALLS}
# From JAX 0.11, the most inputs that a fused loop may have at any time while XLA assembles it.
MAX_LOOP_INPUTS = None if jax.__version_info__ < (0, 11) else 96
_MAX_REDUCTION = 4000  # XLA hands larger reductions to a library.


def _is_simple(jaxpr: Jaxpr) -> bool:
    """Whether XLA's code generator for small calls supports every operation of `jaxpr`."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name not in _SIMPLE or not all(map(_is_simple, on_the_cpu(eqn))):
            return False
        if name.startswith(("reduce_", "arg")) and type_of(eqn.invars[0]).size > _MAX_REDUCTION:
            return False
    return all(map(_is_simple, subjaxprs(jaxpr)))


def as_kernel(
    function: Callable[..., list], operands: Sequence[Array | np.ndarray], live: int
) -> list:
    """`function(*operands)`, as one kernel if XLA can make one of it.

    Args:
        live: The index of an operand that must not be copied, and that is sure to be used.
    """
    args = [a for i, a in enumerate(operands) if i != live]
    ends = np.cumsum([a.size for a in args])

    @jax.jit
    def call(packed: Array, as_is: Array) -> list:
        parts = [
            lax.slice(packed, [end - a.size], [end]) for a, end in zip(args, ends, strict=True)
        ]
        rest = [p.reshape(a.shape).astype(a.dtype) for p, a in zip(parts, args, strict=True)]
        return function(*rest[:live], as_is, *rest[live:])

    # XLA aborts on a kernel with a parameter that it does not use. So the operands are packed into
    # one, and the barrier keeps them from being replaced by constants.
    packed = jnp.concatenate([a.ravel().astype(float) for a in args])
    inputs = lax.optimization_barrier((packed, operands[live]))
    first, *rest = call(*inputs)
    if private.AVAILABLE and _is_simple(call.trace(*inputs).jaxpr.jaxpr):
        first = private.set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return [first, *rest]


def on_this_device(
    function: Callable[..., list], operands: Sequence[Array | np.ndarray], live: int
) -> list:
    """Call `function(*operands)` through `as_kernel` on a CPU, and directly on other devices."""
    return as_kernel(function, operands, live) if placement.is_cpu() else function(*operands)


@jax.custom_jvp
def second_lane(tree: PyTree) -> PyTree:
    """Entry 1 of each leaf, by one reduction, so that XLA computes all leaves in a single loop.

    The result relies on the order in which a CPU runs a reduction.
    """
    return lax.reduce(tree, jax.tree.map(lambda _: 0.0, tree), lambda _, second: second, [0])


second_lane.defjvp(lambda x, dx: (second_lane(*x), jax.tree.map(lambda a: a[1], *dx)))


@functools.cache
def reduces_in_order() -> bool:
    """Whether `second_lane` is right with this XLA, which promises no order for a reduction."""
    lanes = np.arange(3 * 2 * 256.0).reshape(3, 2, 256)  # Three leaves, two lanes, a full block.
    with eagerly(), jax.default_device(jax.devices("cpu")[0]):
        found = jit(lambda a: second_lane([-row for row in a]))(lanes)
    return np.array_equal(found, -lanes[:, 1])

"""Detect discontinuities of the field that no switch shows, such as those in a `while_loop`.

Short steps carry the state across them, but its tangents would miss the saltation matrix.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._core.types import Scalar
from .._jax.rounding import with_rounding
from .._jax.tracing import seldom
from .error import Step
from .modes import Mode
from .problem import Problem
from .start import Start

_MIN_JUMP = 1e-6  # A smaller relative jump is put down to the tolerance of an inner solver.
_BISECTIONS = 30  # They shrink a smooth change by a factor of 1e9, to well below `_MIN_JUMP`.


def has_jumped(step: Step, start: Start, mode: Mode | None, tol: Scalar) -> Array:
    """Whether the field jumps within a short step: its change persists under bisection."""
    x0, x1 = (jnp.asarray(y[: start.size]) for y in (step.y0, step.y1))

    def field(s: Array, x: Array) -> Array:
        return Problem().rate(s, x, start, step.piece, mode)

    def at(share: Array) -> tuple[Array, Array]:
        return with_rounding(field, step.s0 + share * (step.s1 - step.s0), x0 + share * (x1 - x0))

    def bisect(_: Array) -> Array:
        (a, b), roundings = lax.map(at, jnp.array([0.0, 1.0]))
        # A jump must also exceed the rounding error of the field, with a margin of 100.
        floor = _MIN_JUMP * (jnp.abs(a) + jnp.abs(b) + jnp.abs(x0)) + 100 * roundings.sum(axis=0)

        def height(a: Array, b: Array) -> Array:
            return jnp.max(jnp.where(a == b, 0, jnp.abs(a - b) / floor))

        def halve(k: Array, state: tuple) -> tuple:
            lo, a, b = state
            middle = at(half := lo + 0.5 ** (k + 1))[0]
            is_left = height(a, middle) > height(middle, b)
            lo = jnp.where(is_left, lo, half)
            return lo, jnp.where(is_left, a, middle), jnp.where(is_left, middle, b)

        return height(*lax.fori_loop(0, _BISECTIONS, halve, (0.0, a, b))[1:]) > 1

    # A step across a relative jump J passes only if it is below about tol / J. The 10 is a margin.
    is_short = step.s1 - step.s0 < 10 * tol / _MIN_JUMP
    return seldom(is_short, bisect, step.s0, jnp.array(False))

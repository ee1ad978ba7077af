"""Detect that a step may have passed over a narrow pulse of the field.

Away from its centre a pulse such as exp(−u²) or 1 / (1 + u⁸) is negligible beside the rest of the
field, or has underflowed. No error estimate sees it there, and one step may pass over it. But its
argument u varies slowly and can be monitored. If each step covers only a fraction of the distance
from u to the pulse, the steps reach any pulse in a number that grows as the logarithm of its
sharpness.

The functions here take either the terms of a `Tape` or the nodes of a `Graph`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# Functions that far from zero are flat, or so steep that their quotients are flat.
_EXPONENTIAL = {"exp", "exp2", "expm1", "sinh", "cosh", "tanh", "logistic", "erf", "erfc"}
_SUMS = {"add", "add_any", "sub", "reduce_sum", "dot_general", "cumsum"}
_POWERS = ("pow", "power")
# An exponent may always change by this much: the ends of the step then show what lies between.
_SAFE_CHANGE = 4
_APPROACH_FRACTION = 0.5  # A step may also cover this fraction of the distance to a pulse.
SHARP_EXPONENT = 16  # From here on, a power is as sharp as an exponential.
# The largest variation of a divisor, relative to its value at the start of the step. For one that
# touches zero without crossing it, that ratio is 3 or more.
_MAX_DIVISOR_VARIATION = 1.5
_RESOLUTION = 1e-11  # A step this short may pass anything, as an argument may have a pole.


class Movement(NamedTuple):
    """The change of an argument Σ c_k θ^k over a step, in which θ runs from 0 to 1.

    Attributes:
        start, end: The values at θ = 0 and θ = 1.
        speed, variation: c_1, and Σ |c_k| over k ≥ 1.
    """

    start: Any
    end: Any
    speed: Any
    variation: Any


def _exponent(u: Movement, base: Array) -> Array:
    """Whether the step may have passed over a pulse of base ** u."""
    return (
        jnp.abs(jnp.log(base)) * (u.variation - _APPROACH_FRACTION * jnp.abs(u.start))
        > _SAFE_CHANGE
    )


def _base(u: Movement, exponent: Array) -> Array:
    """Whether the step may have passed over a pulse of u ** exponent, where u is near ±1."""
    excess = jnp.abs(exponent) * (u.variation - _APPROACH_FRACTION * jnp.abs(jnp.abs(u.start) - 1))
    return (excess > _SAFE_CHANGE) & (jnp.abs(exponent) >= SHARP_EXPONENT)


def _divisor(u: Movement, _: Array) -> Array:
    """Whether the step may have passed over a pulse of 1 / u, where u comes close to zero.

    A divisor that crosses zero makes a pole or a removable singularity, and not a pulse.
    """
    side = jnp.sign(u.start)
    recedes = 2 * side * u.speed > u.variation  # c_1 leads away from zero, and outweighs the rest.
    return (
        (u.variation > _MAX_DIVISOR_VARIATION * jnp.abs(u.start))
        & (side == jnp.sign(u.end))
        & ~recedes
    )


RULES = _exponent, _base, _divisor


class PulseSource(NamedTuple):
    """An operation of the field that can make a narrow pulse.

    Attributes:
        rule: Tests whether `argument` has changed too much in one step.
        argument: The operand to monitor: an exponent, a base or a divisor.
        other: The other operand of a power.
    """

    rule: Callable[..., Array]
    argument: Any
    other: Any = math.e

    def are_skipped(self, movement: Movement, other: Any) -> Array:
        """Whether a step may have passed over a pulse, for each entry of the argument."""
        return self.rule(movement, other) & jnp.isfinite(movement.variation)


def can_be_shorter(t0: Any, t1: Any) -> Array:
    return jnp.abs(t1 - t0) > _RESOLUTION * jnp.maximum(jnp.abs(t1), 1)


def _varies(value: Any) -> bool:
    return getattr(value, "varies", False)


def _sum_factors(divisors: Iterable) -> Iterator:
    """Yield the factors of `divisors` that are sums, and so may come close to zero.

    A constant plus an exponential is left out, since its argument is monitored already.
    """
    seen, pending = set(), list(filter(_varies, divisors))
    while pending:
        if (value := pending.pop()) in seen or value.name in _EXPONENTIAL:
            continue
        seen.add(value)
        if value.name not in _SUMS:
            pending += filter(_varies, value.args[:1] if value.name == "div" else value.args)
        elif not _is_exponential(value):
            yield value


def _is_exponential(value: Any) -> bool:
    """Whether `value` is a constant plus a multiple of one function in `_EXPONENTIAL`."""
    while len(varying := list(filter(_varies, value.args))) == 1:
        if value.name in _EXPONENTIAL or value.name not in (*_SUMS, "mul", "neg"):
            break
        value = varying[0]
    return value.name in _EXPONENTIAL


def sharp_parts(operations: Iterable, powers: Iterable[tuple[Any, int]]) -> list[PulseSource]:
    """Find the `operations`, which are terms or nodes, that can make a narrow pulse.

    Args:
        powers: The (base, exponent) of each integer power among the operations.
    """
    found, divisors, powers = [], [], list(powers)
    for operation in filter(_varies, operations):
        name, args = operation.name, operation.args
        if name in _EXPONENTIAL or name == "atan":
            found.append(PulseSource(_exponent, args[0]))
        elif name in _POWERS and _varies(args[1]):
            found.append(PulseSource(_exponent, args[1], args[0]))
        elif name in _POWERS:
            powers.append(args)
        elif name in ("div", "rsqrt"):
            divisors.append(args[-1])
    for base, exponent in powers:
        is_known = isinstance(exponent, int | float)
        found += [PulseSource(_base, base, exponent)] * (
            not is_known or abs(exponent) >= SHARP_EXPONENT
        )
        divisors += [base] * (not is_known or exponent < 0)
    found += [PulseSource(_divisor, value) for value in _sum_factors(divisors)]
    return list(dict.fromkeys(part for part in found if _varies(part.argument)))

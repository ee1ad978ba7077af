"""The arguments through which a field may have a narrow pulse, and how far they may move in a step.

Away from its centre a pulse such as exp(−u²) or 1 / (1 + u⁸) is lost in the rest of the field, or
has underflowed. No error estimate sees it there, and one step may pass over it. But its argument is
slow and in plain sight. If each step covers only a share of the way to where the function acts, the
steps close in on any pulse in a number that grows as the logarithm of its sharpness.

This module reads the terms of a tape and the nodes of a graph alike.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# Far from zero these are flat, or so steep that their quotients are.
_EXPONENTIAL = {"exp", "exp2", "expm1", "sinh", "cosh", "tanh", "logistic", "erf", "erfc"}
_SUMS = {"add", "add_any", "sub", "reduce_sum", "dot_general", "cumsum"}
_POWERS = ("pow", "power")
_WIDTH = 4  # An exponent may move this far anywhere: the ends of the step then see all between.
_SHARE = 0.5  # Of the distance from there.
_HIGH = 16  # From this exponent on, a power is as sharp as an exponential.
_DIP = 1.5  # A divisor that touches zero without passing it has a variation of 3 or more.
_RESOLUTION = 1e-11  # A step this short may pass anything, as an argument may have a pole.


class Movement(NamedTuple):
    """How an argument Σ c_k θ^k moves, as the share θ of a step runs from 0 to 1.

    Attributes:
        speed, variation: c_1, and Σ |c_k| over k ≥ 1.
    """

    start: Any
    end: Any
    speed: Any
    variation: Any


def _exponent(u: Movement, base: Array) -> Array:
    """Whether the step may have passed over a pulse of base ** u."""
    return jnp.abs(jnp.log(base)) * (u.variation - _SHARE * jnp.abs(u.start)) > _WIDTH


def _base(u: Movement, exponent: Array) -> Array:
    """Whether the step may have passed over a pulse of u ** exponent, where u is near ±1."""
    excess = jnp.abs(exponent) * (u.variation - _SHARE * jnp.abs(jnp.abs(u.start) - 1))
    return (excess > _WIDTH) & (jnp.abs(exponent) >= _HIGH)


def _divisor(u: Movement, _: Array) -> Array:
    """One that passes zero makes a pole or a removable singularity, and not a pulse."""
    side = jnp.sign(u.start)
    recedes = 2 * side * u.speed > u.variation
    return (u.variation > _DIP * jnp.abs(u.start)) & (side == jnp.sign(u.end)) & ~recedes


class Sharp(NamedTuple):
    """An `argument` that must not move too far by its `rule`, and the `other` operand."""

    rule: Callable[..., Array]
    argument: Any
    other: Any = math.e

    def is_skipped(self, movement: Movement, other: Any) -> Array:
        """Whether a step may have passed over a pulse."""
        return jnp.any(self.rule(movement, other) & jnp.isfinite(movement.variation))


def can_be_shorter(t0: Any, t1: Any) -> Array:
    return jnp.abs(t1 - t0) > _RESOLUTION * jnp.maximum(jnp.abs(t1), 1)


def _varies(value: Any) -> bool:
    return getattr(value, "varies", False)


def _dipping_sums(divisors: Iterable) -> Iterator:
    """Their factors that are sums, but for sums of exponentials, whose arguments count already."""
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
    """Whether it is a constant plus a multiple of one such function."""
    while len(varying := list(filter(_varies, value.args))) == 1:
        if value.name in _EXPONENTIAL or value.name not in (*_SUMS, "mul", "neg"):
            break
        value = varying[0]
    return value.name in _EXPONENTIAL


def sharp_parts(operations: Iterable, powers: Iterable[tuple[Any, int]]) -> list[Sharp]:
    """Those of some terms or nodes, and of the whole `powers` (base, exponent) among them."""
    found, divisors, powers = [], [], list(powers)
    for operation in filter(_varies, operations):
        name, args = operation.name, operation.args
        if name in _EXPONENTIAL or name == "atan":
            found.append(Sharp(_exponent, args[0]))
        elif name in _POWERS and _varies(args[1]):
            found.append(Sharp(_exponent, args[1], args[0]))
        elif name in _POWERS:
            powers.append(args)
        elif name in ("div", "rsqrt"):
            divisors.append(args[-1])
    for base, exponent in powers:
        is_known = isinstance(exponent, int | float)
        found += [Sharp(_base, base, exponent)] * (not is_known or abs(exponent) >= _HIGH)
        divisors += [base] * (not is_known or exponent < 0)
    found += [Sharp(_divisor, value) for value in _dipping_sums(divisors)]
    return list(dict.fromkeys(part for part in found if _varies(part.argument)))

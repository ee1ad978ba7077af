"""Rewrite the complex arithmetic of a jaxpr as real arithmetic on real and imaginary parts.

The readers of a field, which find its series and its switches, know only real numbers. A primitive
without a rule here stays complex, and so does a loop. Such a field takes the generic solver.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .fingerprint import RULES
from .folding import REARRANGEMENTS
from .jaxprs import CALLS, bind, equations, inner_programs, open_jaxpr, type_of

# The primitives that act alike on both parts of their complex operands.
_LINEAR = """add add_any cumsum dynamic_slice dynamic_update_slice gather neg reduce_sum scatter
select_n sub"""
_COMPARISONS = {"clamp", "ge", "gt", "le", "lt", "max", "min"}


class _Complex(NamedTuple):
    real: Any
    imag: Any

    @property
    def norm(self) -> Array:
        """The square of the modulus."""
        return jnp.square(self.real) + jnp.square(self.imag)  # Even of constants, for a proof.


class _Modulus(NamedTuple):
    """|z|, whose even powers are smooth though it is not."""

    value: Array
    norm: Array


def _product(a: _Complex, b: _Complex, times: Callable = jnp.multiply) -> _Complex:
    return _Complex(
        times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real)
    )


def _quotient(a: _Complex, b: _Complex) -> _Complex:
    return _Complex(*(part / b.norm for part in _product(a, _Complex(b.real, -b.imag))))


def _power(z: _Complex, y: int) -> _Complex:
    one = _Complex(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    found = functools.reduce(_product, [z] * abs(y) or [one])
    return found if y >= 0 else _quotient(one, found)


_RULES: dict[str, Callable] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "complex": lambda a, b: _Complex(*jnp.broadcast_arrays(a, b)),
    "conj": lambda z: _Complex(z.real, -z.imag),
    "mul": _product,
    "div": _quotient,
    "square": lambda z: _product(z, z),
    "exp": lambda z: _Complex(jnp.exp(z.real) * jnp.cos(z.imag), jnp.exp(z.real) * jnp.sin(z.imag)),
    "sin": lambda z: _Complex(
        jnp.sin(z.real) * jnp.cosh(z.imag), jnp.cos(z.real) * jnp.sinh(z.imag)
    ),
    "cos": lambda z: _Complex(
        jnp.cos(z.real) * jnp.cosh(z.imag), -jnp.sin(z.real) * jnp.sinh(z.imag)
    ),
}


def _is_complex(var: Var | Literal) -> bool:
    return bool(getattr(var.aval, "dtype", None) == np.complex128)


def _has_complex(eqn: JaxprEqn) -> bool:
    inner = (e for body in inner_programs(eqn) for e in equations(open_jaxpr(body)))
    return any(_is_complex(v) for e in (eqn, *inner) for v in (*e.invars, *e.outvars))


def _split(value: Any, var: Var | Literal) -> Any:
    """The parts of a complex array. Any other value is returned as it is."""
    if not _is_complex(var) or isinstance(value, _Complex):
        return value
    xp = jnp if isinstance(value, jax.core.Tracer) else np
    return _Complex(xp.real(xp.asarray(value)), xp.imag(xp.asarray(value)))


def _whole(value: Any) -> Any:
    if isinstance(value, _Complex):
        return lax.complex(*value)
    return value.value if isinstance(value, _Modulus) else value


def _listed(eqn: JaxprEqn, result: Any) -> list:
    return result if eqn.primitive.multiple_results else [result]


def _by_parts(eqn: JaxprEqn, args: Sequence) -> list | None:
    """The results of an equation with complex operands or results, if there is a rule for it."""
    name, params = eqn.primitive.name, eqn.params
    if name in _RULES and (name == "complex" or all(map(_is_complex, eqn.invars))):
        return [_RULES[name](*args)]
    if (
        name == "convert_element_type"
        and _is_complex(eqn.outvars[0])
        and not _is_complex(eqn.invars[0])
    ):
        return [_Complex(jnp.asarray(args[0], float), np.zeros(np.shape(args[0])))]
    if not all(map(_is_complex, eqn.outvars)) or not any(map(_is_complex, eqn.invars)):
        return None
    if name == "convert_element_type":
        return list(args)
    if name == "integer_pow":
        return [_power(args[0], params["y"])]
    if name == "dot_general":
        a, b = (z if isinstance(z, _Complex) else _Complex(z, jnp.zeros_like(z)) for z in args)
        dot = functools.partial(lax.dot_general, dimension_numbers=params["dimension_numbers"])
        return [_product(a, b, dot)]
    if name in (*REARRANGEMENTS, *_LINEAR.split()):
        parts = ([a[k] if isinstance(a, _Complex) else a for a in args] for k in (0, 1))
        return list(map(_Complex, *(_listed(eqn, bind(eqn, *part)) for part in parts)))
    if name == "scatter-add":  # Its rule of addition is typed, and so is made anew.
        (z, where, more), numbers = args, params["dimension_numbers"]
        add = functools.partial(lax.scatter_add, dimension_numbers=numbers, mode=params["mode"])
        return [_Complex(*(add(a, where, b) for a, b in zip(z, more, strict=True)))]
    return None


def _even_power(eqn: JaxprEqn, args: Sequence) -> list | None:
    """An even power of a modulus, computed without the root."""
    name, exponent = eqn.primitive.name, eqn.params.get("y", 2)
    if not args or not isinstance(args[0], _Modulus):
        return None
    if name == "pow" and isinstance(eqn.invars[1], Literal):
        exponent = float(eqn.invars[1].val)
    elif name not in ("square", "integer_pow") and not (name == "mul" and args[0] is args[1]):
        return None
    return None if exponent % 2 else [args[0].norm ** int(exponent // 2)]


def _apply(eqn: JaxprEqn, args: Sequence, has_switches: bool) -> list:
    """The results of one equation.

    A modulus becomes a root only in a field that `has_switches`, where it may be compared with a
    clearance. Elsewhere it stays JAX's, which unlike a root has a derivative at zero.
    """
    name, is_complex = eqn.primitive.name, _has_complex(eqn)
    if is_complex and name in CALLS and name not in RULES:
        return _evaluate(next(inner_programs(eqn)), args, has_switches)
    if name == "abs" and isinstance(z := args[0], _Complex):
        return [_Modulus(jnp.sqrt(z.norm) if has_switches else jnp.abs(_whole(z)), z.norm)]
    if found := _even_power(eqn, args):
        return found
    args = [a.value if isinstance(a, _Modulus) else a for a in args]
    found = _by_parts(eqn, args) if is_complex else None
    return found or _listed(eqn, bind(eqn, *map(_whole, args)))


def _evaluate(program: Jaxpr | ClosedJaxpr, args: Sequence, has_switches: bool) -> list:
    jaxpr, consts = open_jaxpr(program), getattr(program, "consts", ())
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(var: Var | Literal) -> Any:
        return _split(var.val if isinstance(var, Literal) else known[var], var)

    for eqn in jaxpr.eqns:
        results = _apply(eqn, list(map(read, eqn.invars)), has_switches)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def in_real_arithmetic(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Rewrite the jaxpr `closed` to compute with real and imaginary parts, if any is complex."""
    if not any(map(_has_complex, closed.jaxpr.eqns)):
        return closed
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(type_of, closed.jaxpr.invars)]
    has_switches = any(eqn.primitive.name in _COMPARISONS for eqn in equations(closed.jaxpr))

    def function(*args: Array) -> list:
        return list(map(_whole, _evaluate(closed, args, has_switches)))

    with jax.no_tracing(False):
        real = jax.make_jaxpr(function)(*types)
    return ClosedJaxpr(_without_dead_code(real.jaxpr), real.consts)


def _without_dead_code(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` without the equations that no result needs, such as the modulus of a |z|²."""
    needed, kept = {id(var) for var in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            kept.append(eqn)
    return jaxpr.replace(eqns=kept[::-1])

"""Hash jaxprs, so that functions can be compared and cached by what they compute."""

import dataclasses
import functools
import hashlib
import re
import sys

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, primitives
from jaxtyping import PyTree

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_COMMON = {p for p in vars(primitives).values() if isinstance(p, Primitive)}
RULES = ("custom_jvp_call", "custom_vjp_call")  # The primitives with custom derivative rules.


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A hash of the operations and the constants of some jaxprs, and of none of their names.

    Attributes:
        digest: The hash, which is the same in every process with the same libraries.
        opaque: The objects that cannot be hashed by content, such as the function of a callback.
            Within a process, two programs are the same only if these are equal too.
    """

    digest: str
    opaque: tuple = dataclasses.field(default=(), hash=False, repr=False)


def fingerprint(*programs: PyTree) -> Fingerprint:
    """Hash jaxprs, closed or not, and other fingerprints. Derivative rules are left out."""
    known: dict[int, str] = {}  # A jaxpr that is called many times is read once.
    opaque: list = []

    def describe(value: PyTree) -> object:
        if hasattr(value, "eqns"):
            if id(value) not in known:
                known[id(value)] = _digest(repr(listing(value)).encode())
            return known[id(value)]
        if isinstance(value, Fingerprint):
            opaque.extend(value.opaque)
            return value.digest
        if isinstance(value, tuple | list):
            return [describe(item) for item in value]
        if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            return value.shape, str(value.dtype), _digest(np.asarray(value).tobytes())
        text, is_code = repr(value), callable(value) and not isinstance(value, jax.sharding.Mesh)
        if is_code or _ADDRESS.search(text) or "..." in text:
            opaque.append(value)
        return type(value).__name__ if is_code else _ADDRESS.sub("", text)

    def listing(program: Jaxpr | ClosedJaxpr) -> list:
        jaxpr = getattr(program, "jaxpr", program)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {v: i for i, v in enumerate(inputs)}

        def operands(atoms: list) -> list:
            return [
                numbers.setdefault(v, len(numbers)) if isinstance(v, Var) else describe(v.val)
                for v in atoms
            ]

        lines = [[v.aval.str_short() for v in inputs], describe(getattr(program, "consts", ()))]
        for equation in jaxpr.eqns:
            options = [(k, describe(v)) for k, v in _options(equation)]
            atoms = operands([*equation.invars, *equation.outvars])
            lines.append((equation.primitive.name, options, atoms))
            if not _is_library(equation.primitive):
                opaque.append(equation.primitive)
        return [*lines, operands(jaxpr.outvars)]

    return Fingerprint(_digest(repr(describe(programs)).encode()), tuple(opaque))


@functools.cache
def _is_library(primitive: Primitive) -> bool:
    """Whether a known library defines `primitive`. No jaxpr shows what a user's own computes."""
    libraries = ("jax.", "jaxpend.", "equinox.", "lineax.")
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(libraries)]
    return primitive in _COMMON or any(v is primitive for m in modules for v in vars(m).values())


def _options(equation: JaxprEqn) -> list[tuple[str, object]]:
    if equation.primitive.name in RULES:
        return [("call_jaxpr", equation.params["call_jaxpr"])]
    return sorted((k, v) for k, v in equation.params.items() if k != "name")


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()

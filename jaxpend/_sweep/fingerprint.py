"""A digest of what a traced function computes, which is the same in every process."""

import hashlib
import re
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

_ADDRESS = re.compile(r"0x[0-9a-f]+")


def fingerprint(closed: Any) -> str:
    """It covers the operations and the constants of a jaxpr, and none of its names."""
    known: dict[int, str] = {}  # A jaxpr that is called many times is read once.

    def describe(value: Any) -> Any:
        if hasattr(value, "eqns"):
            if id(value) not in known:
                known[id(value)] = _digest(repr(listing(value)).encode())
            return known[id(value)]
        if isinstance(value, tuple | list):
            return [describe(item) for item in value]
        if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            return value.shape, _digest(np.asarray(value).tobytes())
        if callable(value):
            return type(value).__name__
        return _ADDRESS.sub("", repr(value))

    def listing(program: Any) -> list:
        jaxpr = getattr(program, "jaxpr", program)
        numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operands(atoms: list) -> list:
            return [
                numbers.setdefault(v, len(numbers)) if isinstance(v, Var) else describe(v.val)
                for v in atoms
            ]

        lines = [describe(getattr(program, "consts", ()))]
        for equation in jaxpr.eqns:
            options = [(k, describe(v)) for k, v in sorted(equation.params.items())]
            atoms = operands([*equation.invars, *equation.outvars])
            lines.append((equation.primitive.name, options, atoms))
        return [*lines, operands(jaxpr.outvars)]

    return describe(closed)


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()

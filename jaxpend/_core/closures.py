"""Fields that close over traced values, as in `jax.grad(lambda a: strobe(make_system(a), x))`.

Derivative rules see only the leaves of a system, so those values are moved among its leaves.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .system import PerturbedField, System


def expose_captured(system: System, d: int) -> System:
    """The same system, with the traced values that its functions close over as leaves."""
    (numbers,), (functions, angles) = system.tree_flatten()
    captured = list(numbers["captured"])
    t, x = np.zeros(()), np.zeros(d)

    def convert(function: Callable, *args: Any) -> Callable:
        examples = (*args, system.params, *numbers["captured"])
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*examples)
        own = slice(len(captured), len(captured) + len(closed.consts))
        captured.extend(closed.consts)
        jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

        def converted(*inputs: Any) -> Any:
            consts = inputs[len(args) + 1 :][own]
            flat = jax.tree.leaves(inputs[: len(examples)])
            return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, consts, *flat))

        return converted

    def convert_any(name: str, function: Callable) -> Callable:
        if isinstance(function, PerturbedField):
            return PerturbedField(
                convert(function.hamiltonian, x), convert(function.perturbation, t, x)
            )
        return convert(function, t, x) if name == "field" else convert(function)

    converted = tuple((name, convert_any(name, function)) for name, function in functions)
    return system.tree_unflatten((converted, angles), [{**numbers, "captured": tuple(captured)}])

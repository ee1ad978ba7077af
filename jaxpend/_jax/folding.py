"""Fold constants: evaluate primitives on known numbers, by NumPy where JAX would compile."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .jaxprs import JaxprEqn, bind, is_float, type_of
from .tracing import eagerly


def _broadcast(a: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    a = a.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(
    a: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: Sequence[int] | None
) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(a: np.ndarray, value: np.ndarray, padding_config: tuple) -> np.ndarray:
    inner = [max(n + (n - 1) * gap, 0) for n, (_, _, gap) in zip(a.shape, padding_config)]
    margins = [(max(lo, 0), max(hi, 0)) for lo, hi, _ in padding_config]
    padded = np.full([n + sum(m) for n, m in zip(inner, margins)], value.item(), dtype=object)
    steps = [gap + 1 for _, _, gap in padding_config]
    padded[tuple(slice(m[0], m[0] + n, s) for m, n, s in zip(margins, inner, steps))] = a
    return padded[tuple(slice(max(-lo, 0), min(hi, 0) or None) for lo, hi, _ in padding_config)]


# The primitives that only rearrange entries, of any type. Each takes the primitive's parameters.
REARRANGEMENTS: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "copy": lambda a: a,
    "pad": _pad,
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "stop_gradient": lambda a: a,
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
_UFUNCS = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "sqrt": np.sqrt},
    **{"neg": np.negative, "or": np.bitwise_or, "and": np.bitwise_and},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "ge": np.greater_equal},
}


def _in_numpy(eqn: JaxprEqn, inputs: list[np.ndarray]) -> object | None:
    """The result of `eqn`, or `None` unless NumPy is sure to get the same digits as JAX."""
    name, params = eqn.primitive.name, eqn.params
    if name in REARRANGEMENTS:
        return REARRANGEMENTS[name](*inputs, **params)
    if name == "iota":
        shape, axis = params["shape"], params["dimension"]
        return _broadcast(np.arange(shape[axis]), shape, (axis,))
    if any(a.dtype.kind == "c" for a in inputs):
        return None
    if name == "convert_element_type" and is_float(eqn.outvars[0]):
        return inputs[0]
    if name == "div" and is_float(eqn.outvars[0]):
        return np.divide(*inputs)
    if name == "select_n":
        return np.choose(inputs[0], inputs[1:], mode="clip")
    return _UFUNCS[name](*inputs) if name in _UFUNCS else None


@np.errstate(all="ignore")  # As in JAX, a constant such as 1 / 0 is no error.
def fold(eqn: JaxprEqn, inputs: Sequence) -> list[np.ndarray]:
    """The results of the jaxpr equation `eqn`, all of whose `inputs` are known numbers."""
    arrays = [np.asarray(a, type_of(var).dtype) for a, var in zip(inputs, eqn.invars, strict=True)]
    if (result := _in_numpy(eqn, arrays)) is None:
        with eagerly(), jax.no_tracing(False):
            result = bind(eqn, *map(jnp.asarray, arrays))
    results: Sequence = result if eqn.primitive.multiple_results else [result]  # type: ignore[assignment]
    return [np.asarray(a, type_of(var).dtype) for a, var in zip(results, eqn.outvars, strict=True)]

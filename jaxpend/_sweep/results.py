"""Convert what a function returns to arrays that have one shape and one type at all points."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.types import Numbers

FAILED = "failed"
Chunk = dict[str, np.ndarray]
Outputs = dict[str, jax.ShapeDtypeStruct]  # The shapes and types of the results at one point.

_KINDS = {"b": "a boolean", "f": "a real number", "c": "a complex number"}
_REMEDIES = {"f": "float(x)", "c": "complex(x), or np.asarray(x, complex)"}


def named(result: object) -> dict[str, Any]:
    """What the function returned, as a dict with checked names. A bare result is `"value"`."""
    results = dict(result) if isinstance(result, Mapping) else {"value": result}
    if not results:
        raise ValueError("The function returns an empty dict, so there is nothing to sweep.")
    for name in results:
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"The function returns {name!r}. Name results like Python variables.")
    return results


def require_no_flag(names: Iterable[str]) -> None:
    if FAILED in names:
        raise ValueError(f"The function returns {FAILED!r}, which sweep adds itself. Rename it.")


def not_arrays(results: Mapping[str, object]) -> TypeError:
    kinds = {name: type(value).__name__ for name, value in results.items()}
    return TypeError(
        f'The function must return a dict of arrays, such as {{"trace": orbit.trace}}, got {kinds}.'
    )


def _as_array(name: str, value: object) -> np.ndarray:
    """Copy one result as booleans, floats or complex numbers, with NaN for `None`.

    Integers become floats, because 0 at one point may well be 0.5 at the next.
    """
    try:
        array = np.array(value.tolist() if np.ma.isMaskedArray(value) else value)
    except ValueError as error:
        raise TypeError(f"{name!r} is no regular array. Pad its rows with NaN.") from error
    if array.dtype.kind in "iuO":
        items = [np.nan if item is None else item for item in array.ravel().tolist()]
        if not all(isinstance(item, numbers.Number | jax.Array | np.bool_) for item in items):
            raise not_arrays({name: value})
        # A float64 holds every integer only up to 2^53.
        if any(isinstance(item, int) and abs(item) > 2**53 for item in items):
            raise ValueError(f"{name!r} is too large an integer to keep exactly. Return a float.")
        kind = complex if any(map(np.iscomplexobj, items)) else float
        return np.array(items, kind).reshape(array.shape)
    if array.dtype.kind not in _KINDS:
        advice = ' Turn text into a number or a comparison, such as orbit.kind == "saddle".'
        raise TypeError(f"{not_arrays({name: value})}{advice * (array.dtype.kind in 'US')}")
    return array.astype({"b": bool, "f": float, "c": complex}[array.dtype.kind])


def as_arrays(result: object) -> Chunk:
    """The results of one call by name; none for a bare `None` or NaN, which stands for all."""
    results = named(result)
    require_no_flag(results)
    arrays = {name: _as_array(name, value) for name, value in results.items()}
    return arrays if isinstance(result, Mapping) or not is_missing(arrays["value"]) else {}


def is_missing(array: np.ndarray) -> bool:
    """Whether a result is a single NaN, which stands for one of any shape and type."""
    return not array.ndim and bool(np.isnan(array))


def common_outputs(samples: list[Chunk]) -> Outputs:
    """The form of the results: the first names and shapes met, and types for all the samples."""
    outputs = {}
    for name in next(filter(None, samples), ["value"]):
        found = [s[name] for s in samples if name in s and not is_missing(s[name])] or [
            np.zeros(())
        ]
        dtype = np.result_type(*{array.dtype for array in found})
        outputs[name] = jax.ShapeDtypeStruct(found[0].shape, dtype)
    return dict(sorted((outputs | {FAILED: jax.ShapeDtypeStruct((), bool)}).items()))


def _fitted(name: str, array: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
    kind = like.dtype.kind
    if is_missing(array):
        return np.full(like.shape, False if kind == "b" else np.nan, like.dtype)
    if array.shape != like.shape:
        raise ValueError(
            f"{name!r} has shape {array.shape}, and at another point {like.shape}. Return one "
            "shape everywhere: pad a list with NaN, or return its length or one entry."
        )
    fitted = (array if kind == "c" else array.real).astype(like.dtype)
    if not np.array_equal(fitted, array, equal_nan=True):
        raise TypeError(
            f"{name!r} is {_KINDS[array.dtype.kind]}, and at other points {_KINDS[kind]}. "
            f"Return one type everywhere, with {_REMEDIES[array.dtype.kind]}."
        )
    return fitted


def as_row(arrays: Chunk, outputs: Outputs, failed: bool) -> Chunk:
    """The results of one point in the form of `outputs`. Nothing is rounded or cut to fit."""
    names = sorted(outputs.keys() - {FAILED})
    if arrays and sorted(arrays) != names:
        raise ValueError(
            f"The function returns {sorted(arrays)}, and at another point {names}. Return the "
            "same names everywhere, with None for a result that is missing."
        )
    row = {k: _fitted(k, arrays.get(k, np.array(np.nan)), outputs[k]) for k in names}
    return row | {FAILED: np.array(failed)}


def holds_nan(array: object) -> bool:
    """Whether the type of `array` has a NaN."""
    return jnp.issubdtype(getattr(array, "dtype", bool), jnp.inexact)


class Notes(NamedTuple):
    """Diagnostics of each point, which come back with its results and are not stored.

    Attributes:
        suspect: Whether the system's declared period may not be one of its field there.
        margin: The least relative change of a float that would turn a comparison such as `x < 2`.
        cause: Why it failed, in words, if the function is called point by point.
    """

    suspect: Numbers
    margin: Numbers
    cause: np.ndarray | None = None

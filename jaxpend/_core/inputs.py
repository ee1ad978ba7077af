"""Check the user's arguments, and convert them to arrays of one type so that nothing recompiles.

Concrete numbers are handled with NumPy, because each eager JAX operation costs a compilation.
"""

import math
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.tracing import is_concrete, is_eager
from .limits import MAX_COUNT, require_at_most
from .types import Input, Numbers

_SPLIT = (
    " Give the real and the imaginary part as two numbers. The field may join them again, as in "
    "z = x[0] + 1j * x[1], and return the parts of its result."
)


def as_real(value: Input, name: str) -> Numbers:
    """`value` as a float64 array."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            "jaxpend needs float64, but it is turned off. "
            'Turn it on with jax.config.update("jax_enable_x64", True).'
        )
    library = np if is_concrete(value) else jnp
    try:
        array = library.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers, got {value!r}.") from error
    if array.dtype == object and all(type(a) in (int, float) for a in array.flat):
        array = array.astype(float)  # An integer such as 10**30.
    is_common = array.dtype in (np.float64, np.int64)  # The general test is slow.
    if not (is_common or any(jnp.issubdtype(array.dtype, k) for k in (jnp.integer, jnp.floating))):
        remedy = _SPLIT * jnp.issubdtype(array.dtype, jnp.complexfloating)
        raise TypeError(f"{name} must hold real numbers, got {value!r}.{remedy}")
    return library.asarray(array, dtype=np.float64)


def _is_finite(array: Numbers) -> bool:
    return bool(np.isfinite(array).all()) if array.ndim else math.isfinite(array)  # It is quicker.


def as_finite(value: Input, name: str) -> Numbers:
    array = as_real(value, name)
    if is_concrete(array) and not _is_finite(array):
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return array


def as_scalar(value: Input, name: str) -> Numbers:
    array = as_finite(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, got shape {array.shape}. Use jax.vmap for many values."
        )
    return array


def as_positive(value: Input, name: str) -> Numbers:
    array = as_scalar(value, name)
    if is_concrete(array) and array <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}.")
    return array


def as_integer(
    value: Input, name: str, minimum: int | None = None, maximum: int = MAX_COUNT
) -> Numbers:
    """`value` as an int64 scalar, which may be traced."""
    if isinstance(value, int):  # Checked first, as a Python integer may overflow NumPy's.
        require_at_most(value, maximum, name)
    number = as_scalar(value, name)
    if is_concrete(number):
        if number % 1 or (minimum is not None and number < minimum):
            bound = "" if minimum is None else f" of at least {minimum}"
            raise ValueError(f"{name} must be an integer{bound}, got {value!r}.")
        require_at_most(int(number), maximum, name)
    return number.astype(np.int64)


def as_count(value: Input, name: str, minimum: int = 0, maximum: int = MAX_COUNT) -> int:
    """`value` as a Python integer, because it sets the shape of an array."""
    if not is_concrete(value):
        raise TypeError(f"{name} sets the shape of the result, so jit must treat it as static.")
    return int(as_integer(value, name, minimum, maximum))


def as_index(value: Input, size: int, name: str) -> int:
    """`value` as an index from 0 to `size` − 1. A negative value counts from the end."""
    index = int(as_integer(value, name))
    if not -size <= index < size:
        raise ValueError(f"{name} must be an index below {size}, got {value!r}.")
    return index % size


def as_resonance(m: Input, n: Input) -> tuple[Numbers, Numbers]:
    """The m and n of a resonance, checked to be positive and coprime integers."""
    m, n = as_integer(m, "m", 1), as_integer(n, "n", 1)
    if is_concrete((m, n)) and (common := math.gcd(m, n)) > 1:
        raise ValueError(
            f"m and n must be coprime, got m={m}, n={n}. Use m={m // common}, n={n // common}."
        )
    return m, n


def as_box(box: Input) -> np.ndarray:
    """`box` as an array with one row (lo, hi) for each coordinate."""
    array = np.asarray(as_finite(box, "box"))
    if array.ndim != 2 or array.shape[1] != 2 or (array[:, 0] > array[:, 1]).any():
        raise ValueError(f"box must give (lo, hi) with lo <= hi for each coordinate, got {box!r}.")
    return array


def require_known(names: Iterable[str], known: Iterable[str]) -> None:
    """Raise if any of the parameter `names` is not among the `known` ones."""
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(
                f"Unknown parameter {name!r}. The system has: {', '.join(known) or 'none'}."
            )


def as_parameter(name: str, params: Mapping[str, Input], purpose: str = "continue") -> Numbers:
    """The value of the parameter `name`, which must be one number among `params`."""
    if not isinstance(name, str):
        raise TypeError(f"parameter must be the name of one, got {name!r}.")
    require_known([name], params)
    return as_scalar(params[name], f"A parameter to {purpose}, like {name!r},")


def require_function(function: object, signature: str) -> Callable:
    if not callable(function):
        raise TypeError(f"Expected a function {signature}, got {function!r}.")
    return function


def is_hopeless(x: Numbers) -> bool:
    """Whether no state of `x` is finite, so that a call can fail before it compiles a solver."""
    return is_eager() and x.size > 0 and not np.isfinite(x).all(axis=-1).any()

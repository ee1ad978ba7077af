"""Periodically forced systems."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .inputs import as_count, as_finite, as_positive, as_real, require_known

Params = dict[str, Any]


class Forced(Protocol):
    """What the integrator needs: a pytree with a periodic field and the times of its jumps."""

    @property
    def period(self) -> Any: ...

    @property
    def jumps(self) -> Any: ...

    def field(self, t: Any, x: Any) -> Array: ...


def _require_function(function: Any, signature: str) -> Callable:
    if not callable(function):
        raise TypeError(f"Expected a function {signature}, got {function!r}.")
    return function


def _as_vector(value: Any) -> Array:
    array = jnp.atleast_1d(jnp.asarray(value))
    if jnp.iscomplexobj(array):
        raise TypeError("it returned complex numbers; split them into real and imaginary parts")
    return array.astype(float)


class System:
    """The equation x' = `field(t, x, p)`, periodic in t, in any dimension.

    A system is an immutable pytree whose leaves are its numbers, so that `jit`, `vmap` and `grad`
    see its parameters. Systems built from the same functions share their compiled programs.

    Args:
        field: Written with `jax.numpy`. It may return an array, a list or a tuple.
        period: The forcing period T: a number, or a function of `p`.
        params: The numbers that `field` receives as `p`, by name.
        angles: The indices of the coordinates that are taken modulo 2π.
        jumps: The times within one period at which the forcing jumps, such as `[0, T / 2]` for a
            square wave, or a function of `p` that returns them.
    """

    # "period" and "jumps" are each in one of these two. For "captured" see `closures.py`.
    _functions: dict[str, Callable]
    _numbers: dict[str, Any]
    angles: tuple[int, ...]

    def __init__(
        self,
        field: Callable[[Array, Array, Params], Any],
        period: ArrayLike | Callable[[Params], Any],
        params: Mapping[str, Any] | None = None,
        angles: Sequence[int] = (),
        jumps: ArrayLike | Sequence[float] | Callable[[Params], Any] = (),
    ) -> None:
        params = {} if params is None else params
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise TypeError(f"params must be a dict from names to numbers, got {params!r}.")
        functions = {"field": _require_function(field, "field(t, x, p)")}
        numbers = {"params": _as_params(params), "captured": ()}
        for name, value in (("period", period), ("jumps", jumps)):
            if callable(value):
                functions[name] = value
            else:
                numbers[name] = as_real(value, name)
        indices = tuple(as_count(i, "An index in angles") for i in np.ravel(angles))
        vars(self).update(_functions=functions, _numbers=numbers, angles=indices)
        self._check_times()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    @property
    def params(self) -> Params:
        """The parameters, as a new dict."""
        return dict(self._numbers["params"])

    @property
    def period(self) -> Any:
        """The forcing period T, as a number."""
        return self._number("period")[()]

    @property
    def jumps(self) -> Any:
        """The times at which the forcing jumps."""
        return self._number("jumps").reshape(-1)

    def field(self, t: ArrayLike, x: Any) -> Array:
        """The derivative x' at time `t`."""
        return _as_vector(self._call(self._functions["field"], t, jnp.asarray(x, float)))

    def replace(self, **params: Any) -> Self:
        """The same system with other values of some parameters."""
        require_known(params, self.params)
        new = _as_params(params)
        for name, value in new.items():
            if value.shape != (shape := np.shape(self.params[name])):
                raise ValueError(
                    f"Parameter {name!r} has shape {shape}, got shape {value.shape}. "
                    "For many values use jaxpend.sweep or jax.vmap."
                )
        system = with_params(self, new)
        system._check_times()
        return system

    def _call(self, function: Callable, *args: Any) -> Any:
        return function(*args, self.params, *self._numbers["captured"])

    def _number(self, name: str) -> Any:
        if name in self._numbers:
            return self._numbers[name]
        with np.errstate(all="ignore"):
            return as_real(self._call(self._functions[name]), name)

    def _check_times(self) -> None:
        try:
            as_positive(self.period, "The period")
            as_finite(self.jumps, "jumps")
        except KeyError as error:
            require_known(error.args, self.params)
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A system is immutable: use system.replace(name=value).")

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value}" for name, value in self.params.items())
        return f"{type(self).__name__}({params})"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self._numbers,), (tuple(self._functions.items()), self.angles)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Sequence) -> Self:
        system = object.__new__(cls)
        vars(system).update(_functions=dict(static[0]), _numbers=children[0], angles=static[1])
        return system


jax.tree_util.register_pytree_node_class(System)


def _as_params(params: Mapping[str, Any]) -> Params:
    # `copy`, because the system must not change when the user's array does.
    return {k: as_finite(value, f"Parameter {k!r}").copy()[()] for k, value in params.items()}


def with_params(system: Any, params: Mapping[str, Any]) -> Any:
    """`system.replace` without the checks."""
    (numbers,), static = system.tree_flatten()
    return system.tree_unflatten(static, [{**numbers, "params": {**system.params, **params}}])


@functools.partial(jax.jit, static_argnums=0)  # Tracing a gradient is slow, so do it once.
def _symplectic_gradient(hamiltonian: Callable, x: Array, *p: Any) -> Array:
    gradient = jax.grad(hamiltonian)(x, *p)
    return jnp.stack([gradient[1], -gradient[0]])


@dataclasses.dataclass(frozen=True)
class PerturbedField:
    """f + eps · g. As a dataclass it equals any other built from the same two functions."""

    hamiltonian: Callable
    perturbation: Callable

    def __call__(self, t: Array, x: Array, p: Params, *captured: Any) -> Array:
        g = _as_vector(self.perturbation(t, x, p, *captured))
        if g.shape != (2,):
            raise ValueError(f"the perturbation must return shape (2,), got {g.shape}")
        return _symplectic_gradient(self.hamiltonian, x, p, *captured) + p["eps"] * g


class PerturbedHamiltonian(System):
    """The planar system x' = (∂H/∂v, −∂H/∂u) + `p["eps"]` · g, with x = (u, v).

    Args:
        hamiltonian: H = `hamiltonian(x, p)`. It need not be separable.
        perturbation: g = `perturbation(t, x, p)`, periodic in t. It may hold damping.
        period: As for `System`, like `params`, `angles` and `jumps`.
        params: It must contain `"eps"`.
    """

    def __init__(
        self,
        hamiltonian: Callable[[Array, Params], Any],
        perturbation: Callable[[Array, Array, Params], Any],
        period: ArrayLike | Callable[[Params], Any],
        params: Mapping[str, Any],
        angles: Sequence[int] = (),
        jumps: ArrayLike | Sequence[float] | Callable[[Params], Any] = (),
    ) -> None:
        field = PerturbedField(
            _require_function(hamiltonian, "hamiltonian(x, p)"),
            _require_function(perturbation, "perturbation(t, x, p)"),
        )
        super().__init__(field, period, params, angles, jumps)
        if "eps" not in params:
            raise ValueError(
                f'params must contain "eps", the size of the perturbation, got {list(params)}.'
            )

    @property
    def _parts(self) -> Any:
        return self._functions["field"]

    def hamiltonian(self, x: Any) -> Array:
        """The energy H at `x`."""
        return self._call(self._parts.hamiltonian, jnp.asarray(x, float))

    def perturbation(self, t: ArrayLike, x: Any) -> Array:
        """The perturbation g at `(t, x)`."""
        return _as_vector(self._call(self._parts.perturbation, t, jnp.asarray(x, float)))

    def unperturbed(self, x: Any) -> Array:
        """The Hamiltonian field f at `x`."""
        gradient = functools.partial(_symplectic_gradient, self._parts.hamiltonian)
        return self._call(gradient, jnp.asarray(x, float))

    def power(self, t: ArrayLike, x: Any) -> Array:
        """f ∧ g, which is dH/dt divided by eps."""
        f, g = self.unperturbed(x), self.perturbation(t, x)
        return f[0] * g[1] - f[1] * g[0]


def is_angle(system: System, d: int) -> np.ndarray:
    return np.isin(np.arange(d), system.angles)


def wrap(system: System, x: Any) -> Any:
    """`x` with its angles brought into [−π, π]."""
    return x - 2 * np.pi * is_angle(system, x.shape[-1]) * (x / (2 * np.pi)).round()

"""What is checked about a system and a state before any integration."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, subjaxprs

from .closures import expose_captured
from .compile import is_concrete, jit
from .inputs import as_real, require_known
from .system import PerturbedHamiltonian, System

_PHASES = np.array([0.1372, 0.3819, 0.6414, 0.8731, 0.5077])  # Clear of the usual jumps.


def prepare(system: Any, x: Any, *, batch: bool = False, name: str = "x") -> tuple[Any, Any]:
    """Check `system` against the state `x`, and return both as the compiled programs take them."""
    if not isinstance(system, System):
        raise TypeError(f"The first argument must be a jaxpend System, got {system!r}.")
    x = as_real(x, name)
    x = x.reshape(1) if x.ndim == 0 else x
    if x.ndim > 1 and not batch:
        raise ValueError(f"{name} must be one state, got shape {x.shape}. Use jax.vmap for many.")
    d = x.shape[-1]
    leaves, structure = jax.tree.flatten(system)
    if _check_shapes(structure, tuple(map(jax.typeof, leaves)), d, name):
        return expose_captured(system, d), x
    if is_concrete(leaves) and not vars(system).get("_is_periodic"):
        _check_periodicity(system, x)
        vars(system)["_is_periodic"] = True
    return system, x


def prepare_planar(system: Any, x: Any, **options: Any) -> tuple[PerturbedHamiltonian, Any]:
    if not isinstance(system, PerturbedHamiltonian):
        raise TypeError(
            f"Melnikov's method needs a PerturbedHamiltonian, got {system!r}. "
            "For any other System use find_orbit or search_orbits."
        )
    return prepare(system, x, **options)


@functools.lru_cache(maxsize=256)
def _check_shapes(structure: Any, types: tuple, d: int, name: str) -> bool:
    """Trace the system on a state of size `d`. True if it closes over traced values."""
    system = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types])
    advice = f"The state is the last axis of {name}, which has size {d}."
    if isinstance(system, PerturbedHamiltonian):
        if d != 2:
            raise ValueError(f"Expected a state of shape (2,), got shape ({d},). {advice}")
        advice = "The state is x = (u, v), H is one number, and the perturbation has two."
    try:
        closed = jax.make_jaxpr(lambda s, t, x: (s.field(t, x), s.period, s.jumps))(
            system, np.zeros(()), np.zeros(d)
        )
    except KeyError as error:
        require_known(error.args, system.params)
        raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot trace the system. Write it with jax.numpy in place of numpy or math, "
            "and with jnp.where in place of if."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        advice = "Write powers with **, not ^." if str(error).startswith("xor") else advice
        cause = str(error).rstrip(".")
        raise ValueError(
            f"The field fails on a state of shape ({d},): {cause}. {advice}"
        ) from error
    for index, size in _indices(closed.jaxpr):
        if not -size <= index < size:
            raise ValueError(
                f"The field takes index {index} of an array of size {size}. Indices start at 0. "
                + advice
            )
    if (shape := closed.out_avals[0].shape) != (d,):
        raise ValueError(f"The field returns shape {shape} for a state of shape ({d},). {advice}")
    if any(index >= d for index in system.angles):
        raise ValueError(f"angles={system.angles} must be indices of the state. {advice}")
    return not is_concrete(closed.consts)


def _indices(jaxpr: Jaxpr) -> Iterator[tuple[int, int]]:
    """Literal indices that JAX leaves for run time, and the sizes of their axes.

    It does so with one that is out of range, and then silently takes the last entry.
    """
    literals: dict[Any, Any] = {}
    for eqn in jaxpr.eqns:
        # An index i arrives as select_n(i < 0, i, i + size).
        if eqn.primitive.name == "select_n" and isinstance(first := eqn.invars[1], Literal):
            literals[eqn.outvars[0]] = first.val
        if eqn.primitive.name == "dynamic_slice":
            sizes = eqn.invars[0].aval.shape  # type: ignore[attr-defined]
            for var, size in zip(eqn.invars[1:], sizes):
                if not isinstance(var, Literal) and var in literals:
                    yield int(literals[var]), size
    for inner in subjaxprs(jaxpr):
        yield from _indices(inner)


@jit
def _fields(system: System, ts: Array, xs: Array) -> Array:
    if isinstance(system, PerturbedHamiltonian):  # Melnikov's method uses g even at eps = 0.
        return jax.vmap(lambda t, x: jnp.append(system.field(t, x), system.perturbation(t, x)))(
            ts, xs
        )
    return jax.vmap(system.field)(ts, xs)


def _check_periodicity(system: System, x: Any) -> None:
    """Compare the field at a few points with itself one period, or one turn, further."""
    d = x.shape[-1]
    with jax.core.eval_context():
        period = float(system.period)
        # Near the user's state, where the field is defined, but off any equilibrium.
        near = np.nan_to_num(x.reshape(-1, d)[0]) if is_concrete(x) and x.size else np.zeros(d)
        point = near + 0.1 * np.sqrt(np.arange(2, d + 2)) % 0.3
        shifts = np.zeros((2 + len(system.angles), 1 + d))
        shifts[1, 0] = period
        shifts[range(2, len(shifts)), [1 + i for i in system.angles]] = 2 * np.pi
        probes = np.column_stack([_PHASES * period, np.tile(point, (len(_PHASES), 1))])
        probes = (shifts[:, None] + probes).reshape(-1, 1 + d)
        values = np.asarray(_fields(system, probes[:, 0], probes[:, 1:]))
    base, *shifted = values.reshape(len(shifts), len(_PHASES), -1)
    with np.errstate(invalid="ignore"):
        allowed = 1e-6 * np.ptp(base, axis=0) + 1e-10 * (1 + np.abs(base).max())
        wrong = [(np.abs(other - base) > allowed).any() for other in shifted]
    if wrong[0]:
        raise ValueError(
            f"The field does not have the declared period {period:.10g}: over that time it changes "
            f"by up to {np.nanmax(np.abs(shifted[0] - base)):.3g}. Give the period of the forcing "
            'to full precision, such as lambda p: 2 * jnp.pi / p["omega"].'
        )
    if any(wrong):
        index = system.angles[wrong.index(True) - 1]
        raise ValueError(f"The field is not 2π-periodic in x[{index}]: remove {index} from angles.")

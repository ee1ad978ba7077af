"""Check a system and a state before any integration: types, shapes and the declared period."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._jax.closures import Lifting
from .._jax.jaxprs import Jaxpr, literal_indices
from .autonomous import NO_FORCING, Autonomous, with_any_period
from .inputs import as_real, require_known
from .periodicity import with_period_checked
from .perturbed import Perturbed, PerturbedHamiltonian
from .system import S, System, as_read, hidden_of, with_hidden
from .types import Input, Scalar, States


def require_system(system: object) -> None:
    if not isinstance(system, System):
        raise TypeError(f"The first argument must be a jaxpend System, got {system!r}.")


def require_forced(system: object) -> None:
    """Raise unless `system` is a `System` with a forcing period."""
    require_system(system)
    if isinstance(system, Autonomous):
        raise TypeError(NO_FORCING)


def prepare(system: S, x: Input, **options: Any) -> tuple[S, States]:
    """Check a forced `system` against the state `x`, and return both as `prepare_any` does."""
    require_forced(system)
    return prepare_any(system, x, **options)


def prepare_any(system: S, x: Input, *, batch: bool = False, name: str = "x") -> tuple[S, States]:
    """Check `system` against the state `x`, and return both as the compiled programs take them."""
    require_system(system)
    system = with_hidden(system, {}) if hidden_of(system) else system
    x = as_real(x, name)
    x = x.reshape(1) if x.ndim == 0 else x
    if x.ndim > 1 and not batch:
        raise ValueError(f"{name} must be one state, got shape {x.shape}. Use jax.vmap for many.")
    d = x.shape[-1]
    if d in vars(system).get("_checked", ()):
        return system, x
    checked = with_period_checked(checked_for(system, d, name), x)
    if checked is system:
        vars(system)["_checked"] = (*vars(system).get("_checked", ()), d)
    return checked, x


def checked_for(system: S, d: int, name: str = "x") -> S:
    """`system` with its functions traced for `d` coordinates. Raise if their shapes do not fit."""
    advice = f"The state is the last axis of {name}, which has size {d}."
    if isinstance(system, PerturbedHamiltonian):
        if d != 2:
            raise ValueError(f"Expected a state of shape (2,), got shape ({d},). {advice}")
        advice = "The state is x = (u, v), H is one number, and the perturbation has two."
    elif isinstance(system, Autonomous | Perturbed):
        advice += " This field is field(x, p), without t."
    with _explained(system, d, advice):
        read = as_read(system, d)
    for jaxpr in read._equation.jaxprs(d):
        _require_indices(jaxpr, advice)
    leaves, structure = jax.tree.flatten(read)
    lifting = Lifting.of(structure)
    _check_shapes(lifting.structure, tuple(map(jax.typeof, lifting.leaves(leaves))), d, advice)
    if isinstance(read, Autonomous) and read._equation.has_moving_impacts:
        raise ValueError(
            "An impact depends on t, so the motion is not free. Write its surface and its reset "
            "without t, or take a System with that period."
        )
    return read


def prepare_planar(system: System, x: Input, **options: Any) -> tuple[PerturbedHamiltonian, States]:
    """Require a `PerturbedHamiltonian`, then check and return it and `x` as `prepare` does."""
    if not isinstance(system, PerturbedHamiltonian):
        raise TypeError(
            f"This needs a PerturbedHamiltonian, for its energy, got {system!r}. For a "
            "Perturbed use backbone, melnikov or resonant_orbits, and for any other System "
            "find_orbit or search_orbits."
        )
    return prepare(system, x, **options)


def prepare_free(system: System, x: Input, **options: Any) -> tuple[Autonomous, States]:
    """Require an `Autonomous` system, then check and return it and `x` as `prepare_any` does."""
    if not isinstance(system, Autonomous):
        other = "system.free, or use " * isinstance(system, Perturbed)
        raise TypeError(
            f"A free oscillation needs an Autonomous system, got {system!r}. Pass "
            f"{other or 'one, or use '}find_orbit for a forced orbit."
        )
    return prepare_any(system, x, **options)


def require_perturbed(system: object) -> None:
    if not isinstance(system, Perturbed):
        other = "find_cycle" if isinstance(system, Autonomous) else "find_orbit or search_orbits"
        raise TypeError(
            f"Melnikov's method needs a PerturbedHamiltonian or a Perturbed, with its forcing "
            f"period, got {system!r}. For this one use {other}."
        )


@contextlib.contextmanager
def _explained(system: System, d: int, advice: str) -> Iterator[None]:
    """Turn an error in tracing the system into one that names the remedy."""
    try:
        yield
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


@functools.lru_cache(maxsize=256)
def _check_shapes(structure: PyTreeDef, types: tuple, d: int, advice: str) -> None:
    """Call `require_shapes` once for each structure of a system and types of its leaves."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types]
    require_shapes(jax.tree.unflatten(structure, shapes), d, advice)


def _require_indices(jaxpr: Jaxpr, advice: str) -> None:
    for index, size in literal_indices(jaxpr):
        if not -size <= index < size:
            raise ValueError(
                f"The field takes index {index} of an array of size {size}. Indices start at 0. "
                + advice
            )


def require_shapes(system: System, d: int, advice: str) -> None:
    """Raise unless the field, impacts, angles and scale all fit a state of `d` coordinates."""

    # JAX would keep the structure of an argument, and with it the equation, in its caches.
    leaves, structure = jax.tree.flatten(with_any_period(system))

    def everything(leaves: list, t: Scalar, x: States) -> tuple:
        s = jax.tree.unflatten(structure, leaves)
        if s.directions.size:
            s.surfaces(t, x), s.resets(t, x)
        return s.field(t, x), s.scale, s.period, s.jumps

    with _explained(system, d, advice):
        closed = jax.make_jaxpr(everything)(leaves, np.zeros(()), np.zeros(d))
    _require_indices(closed.jaxpr, advice)
    if (shape := closed.out_avals[0].shape) != (d,):
        raise ValueError(f"The field returns shape {shape} for a state of shape ({d},). {advice}")
    if any(index >= d for index in system.angles):
        raise ValueError(f"angles={system.angles} must be indices of the state. {advice}")
    # The outputs are the field, the scale unless that is None, the period and the jumps.
    if len(closed.out_avals) == 4 and (shape := closed.out_avals[1].shape) not in ((), (d,)):
        raise ValueError(f"scale must have one entry for each coordinate, got {shape}. {advice}")

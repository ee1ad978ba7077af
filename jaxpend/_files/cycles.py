"""Save and load the boundary-value problem of an orbit: parameters, period, winding, settings."""

from typing import NamedTuple

import jax
import numpy as np

from .._core.autonomous import CENTRE, FREQUENCY, GROWTH, PERIOD, is_free
from .._core.limits import MAX_BOUND, MAX_COUNT
from .._core.settings import MIN_TOL, Settings, Solver
from .._core.system import System, hidden_of, with_hidden, with_params
from .._core.types import Flags, Params
from .._jax.interrupt import flag
from .._orbits.conserved import Conserved
from .._orbits.problem import ShootingProblem
from .archive import Refusal
from .group import Group, Tree
from .solvers import name_of, solver_named

_HIDDEN = {"period": PERIOD, "frequency": FREQUENCY, "growth": GROWTH, "centre": CENTRE}


class LoadContext(NamedTuple):
    """What `load` is given: the system, traced for `d` coordinates, and any solver."""

    system: System
    d: int
    solver: Solver


def another_system(difference: str) -> Refusal:
    """The error for a file that was saved with another system, naming the `difference`."""
    return Refusal(f"it is of another system: {difference}. Pass the system that it was saved with")


def params_tree(params: Params) -> Tree:
    """The parameters as arrays to save, numbered because their names may be any text."""
    names = sorted(params)
    values = {str(k): np.asarray(params[name], float) for k, name in enumerate(names)}
    return {"names": np.array(names, str), **values}


def read_params(group: Group, system: System, batch: tuple[int, ...] = ()) -> Params:
    """The saved parameters, checked against the names and the shapes of those of `system`."""
    params: Params = {}
    for k, name in enumerate(group.texts("names")):
        if name not in system.params:
            raise another_system(f"this one has no parameter {name!r}")
        value, shape = group.array(str(k), None), np.shape(system.params[name])
        group.require(value.shape[: len(batch)] == batch, str(k), f"has the shape {value.shape}")
        if (saved := value.shape[len(batch) :]) != shape:
            raise another_system(f"its parameter {name!r} has the shape {saved}, and not {shape}")
        params[name] = value[()]
    return params


def _hidden_tree(system: System) -> Tree:
    """The hidden parameters of an autonomous system's cycle, such as its period, to save."""
    hidden = hidden_of(system)
    numbers = {
        key: np.asarray(hidden[name], float) for key, name in _HIDDEN.items() if name in hidden
    }
    return {"free_cycle": {"in_family": int(GROWTH in hidden), **numbers}} if hidden else {}


def _read_hidden(group: Group, batch: tuple[int, ...], d: int) -> Params:
    keys = list(_HIDDEN)[1:] if group.index("in_family", 2) else ["period"]
    return {_HIDDEN[key]: group.array(key, batch + (d,) * (key == "centre")) for key in keys}


def conserved_tree(cycle: ShootingProblem) -> Tree:
    """The conserved quantities of `cycle` as arrays to save, if it has any."""
    return {} if cycle.conserved is None else {"conserved": cycle.conserved._asdict()}


def read_conserved(group: Group, d: int, batch: tuple[int, ...] = ()) -> Conserved | None:
    """The conserved quantities that `conserved_tree` saved in `group`, if any."""
    if "anchor" not in (group := group["conserved"]):
        return None
    count = (leading := group.array("leading", (*batch, None, d))).shape[-2]
    group.require(0 < count < d, "leading", f"has {count} rows")
    others, phases = (
        group.array("others", (*batch, d - count, d)),
        group.array("phases", (*batch, None)),
    )
    group.require(phases.shape[-1] >= d, "phases", "are too few")
    states = group.array("states", (*phases.shape, d))
    return Conserved(group.array("anchor", (*batch, d)), leading, others, phases, states)


def cycle_tree(cycle: ShootingProblem) -> Tree:
    """The boundary-value problem `cycle` as arrays to save."""
    return _hidden_tree(cycle.system) | {
        "params": params_tree(cycle.system.params),
        "t0": np.asarray(cycle.t0, float),
        "m": np.asarray(cycle.m, np.int64),
        "winding": np.asarray(cycle.winding, np.int64),
        "tol": np.asarray(cycle.settings.tol, float),
        "max_steps": np.asarray(cycle.settings.max_steps, np.int64),
        "solver": name_of(cycle.settings.solver),
    }


def read_cycle(group: Group, given: LoadContext, batch: tuple[int, ...] = ()) -> ShootingProblem:
    """The saved boundary-value problem. In a batch each number has its axes, as after `vmap`."""
    system, halt = given.system, flag()
    params = read_params(group["params"], system, batch)
    if batch:
        system, halt = jax.tree.map(
            lambda a: np.broadcast_to(a, batch + np.shape(a)), (system, halt)
        )
    if is_free(system):
        system = with_hidden(system, _read_hidden(group["free_cycle"], batch, given.d))
    solver = solver_named(group.text("solver")) if given.solver is None else given.solver
    return ShootingProblem(
        with_params(system, params),
        group.array("t0", batch),
        group.array("m", batch, int),
        group.array("winding", (*batch, given.d), int),
        Settings(group.array("tol", batch), group.array("max_steps", batch, int), halt, solver),
    )


def require_usable(group: Group, cycle: ShootingProblem, has_failed: Flags = False) -> None:
    """Refuse numbers of `cycle` that no call could have had, unless the orbit `has_failed`."""
    settings, hidden = cycle.settings, hidden_of(cycle.system)
    periods = [hidden[name] for name in (PERIOD, FREQUENCY) if name in hidden]
    conditions: dict[str, list] = {
        "m": [(cycle.m >= 1) & (cycle.m <= MAX_COUNT)],
        "t0": [np.isfinite(cycle.t0)],
        "tol": [(settings.tol >= MIN_TOL) & (settings.tol < 1)],
        "max_steps": [(settings.max_steps >= 1) & (settings.max_steps <= MAX_BOUND)],
        "period": [(a > 0) & (a < np.inf) for a in periods],
        "params": [
            np.isfinite(a).reshape(*np.shape(has_failed), -1).all(axis=-1)
            for a in cycle.system.params.values()
        ],
    }
    for name, parts in conditions.items():
        group.require(all(np.all(part | has_failed) for part in parts), name, "is out of range")

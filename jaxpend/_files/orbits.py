"""Save and load an `Orbit`, or a batch of them."""

import jax
import numpy as np

from .._core.status import Status
from .._orbits.orbit import Orbit
from .cycles import (
    LoadContext,
    conserved_tree,
    cycle_tree,
    read_conserved,
    read_cycle,
    require_usable,
)
from .group import STATUSES, Group, Tree, known


def orbit_tree(orbit: Orbit) -> Tree:
    """An orbit or a batch as arrays to save. `status` indexes the names in `statuses`."""
    codes, status = np.unique(np.asarray(orbit.code), return_inverse=True)
    return cycle_tree(orbit.cycle) | {
        **conserved_tree(orbit.cycle),
        "statuses": np.array([Status(code).name for code in codes], str),
        "status": status.reshape(orbit.code.shape).astype(np.int64),
        "x": orbit.x,
        "nodes": orbit.nodes,
        "scale": orbit.scale,
        "monodromy": orbit.monodromy,
        "multipliers": orbit.multipliers,
        "uncertainty": orbit.uncertainty,
        "residual": orbit.residual,
        "errors": orbit.errors,
        "history": orbit.newton_points,
        "residuals": orbit.newton_residuals,
    }


def _codes(group: Group) -> np.ndarray:
    """The status code of each orbit, from the saved names of the statuses."""
    table = np.array([known(name, STATUSES, "status") for name in group.texts("statuses")], int)
    return np.asarray(table[group.indices("status", None, len(table))])


def read_orbit(group: Group, given: LoadContext) -> Orbit:
    """The `Orbit` that `orbit_tree` saved in `group`. Only a failed one may have NaN states."""
    code, d = _codes(group), given.d

    def take(name: str, *shape: int | None, dtype: type = float) -> np.ndarray:
        array = group.array(name, code.shape + shape, dtype)
        group.require(all(array.shape[code.ndim :]), name, "is empty")
        return array

    cycle = read_cycle(group, given, code.shape)
    cycle = cycle._replace(scale=take("scale", d), conserved=read_conserved(group, d, code.shape))
    errors, history = take("errors", d), take("history", None, d)
    numbers = {
        "code": code,
        "x": take("x", d),
        "nodes": take("nodes", None, d),
        "monodromy": take("monodromy", d, d),
        "multipliers": group.array("multipliers", (*code.shape, cycle.multiplier_count), complex),
        "uncertainty": take("uncertainty"),
        "residual": take("residual"),
        "error": np.asarray(errors.max(axis=-1)),
        "errors": errors,
        "newton_points": history,
        "newton_residuals": take("residuals", history.shape[-2]),
    }
    require_usable(group, cycle, code != 0)
    for name in ("x", "nodes", "errors"):
        group.require(not np.isnan(numbers[name][code == 0]).any(), name, "is not a number")
    group.require((numbers["x"] == numbers["nodes"][..., 0, :])[code == 0].all(), "x", "is no node")
    return Orbit(cycle=jax.device_put(cycle) if code.ndim else cycle, **jax.device_put(numbers))

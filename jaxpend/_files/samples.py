"""Save the values of a system at sample points, so that `load` can verify the system it is given.

A fingerprint would change with JAX, and with the order of a sum. Two values count as equal if they
differ by no more than their rounding can explain, a test that holds in any units.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autonomous import Autonomous, with_any_period
from .._core.checks import checked_for
from .._core.perturbed import Perturbed
from .._core.system import System, with_numbers, with_params
from .._core.types import Scalar, State, States, Times
from .._jax.programs import program
from .._jax.rounding import EPS, with_rounding
from .._maps.states import states_at
from .._orbits.orbit import Orbit
from .cycles import another_system, params_tree, read_params
from .group import Group, Tree

_COUNT = 48  # Sample points around each orbit, 16 at each of the distances below.
# The largest distance of each sample point from the orbit, in the orbit's typical sizes. The near
# ones test the field that the orbit meets, and the far ones that which a continuation may meet.
_DISTANCES = np.resize([1e-3, 1, 3], _COUNT)[:, None]
# Values may differ by so many times the bound on their rounding error. It is a margin for the
# constants, which that bound leaves out, and which an equivalent formula rounds differently.
_ROUNDINGS = 1000


def _states_along(orbit: Orbit, periods: Times) -> States:
    """The states of `orbit` at `periods` after t0. Where there are none, Newton's initial guess."""
    cycle, nodes = orbit.cycle.on_host(), np.asarray(orbit.nodes)
    states, length = np.full((len(periods), nodes.shape[1]), np.nan), cycle.m / len(nodes)
    segments = (periods // length).astype(int) if orbit.converged else np.zeros(0, int)
    for k in np.unique(segments):
        rest = (periods[segments == k] - k * length).clip(0)
        args = cycle.system, nodes[k][None], cycle.t0, rest, cycle.settings, k * length
        states[segments == k] = states_at(*args)[0][0]
    guess = np.asarray(orbit.newton_points)[0]
    return np.where(np.isfinite(states), states, np.where(np.isfinite(guess), guess, 0))


def _points(orbit: Orbit) -> tuple[Times, States]:
    """Sample times and states near `orbit`.

    None is on the orbit, which may slide on a switching surface, where rounding decides the field.
    """
    random = np.random.default_rng(0)
    periods = (np.arange(_COUNT) + random.random(_COUNT)) / _COUNT * orbit.m
    states, scale = _states_along(orbit, periods), np.asarray(orbit.scale)
    scale = np.where((scale > 0) & (scale < np.inf), scale, np.abs(states))
    # The nearest points keep their signs, so that a population stays in the field's domain.
    sizes = np.where(_DISTANCES < 1, np.minimum(scale, np.abs(states)), scale)
    times = orbit.t0 + periods * float(orbit.system.period)
    return times, states + _DISTANCES * sizes * random.uniform(-1, 1, states.shape)


@program("none")
def _evaluate(system: System, ts: Times, xs: States) -> tuple[Array, Array]:
    """The field, the surfaces and the resets in a row for each point, and their rounding."""

    def parts(t: Scalar, x: State) -> Array:
        return jnp.hstack([system.field(t, x), system.surfaces(t, x), system.resets(t, x).ravel()])

    return jax.vmap(lambda t, x: with_rounding(parts, t, x))(ts, xs)


def _values(system: System, ts: Times, xs: States) -> tuple[np.ndarray, np.ndarray]:
    """The values and the rounding bounds of `_evaluate`, without hidden parameters, in NumPy."""
    bare = with_any_period(with_numbers(system, is_periodic=None, together=None, hidden=None))
    bare = jax.tree.map(np.asarray, bare)  # So that all calls share one compiled program.
    return jax.device_get(_evaluate(bare, ts, xs))


def _sample_tree(orbit: Orbit) -> Tree:
    system, (t, x) = orbit.system, _points(orbit)
    values, rounding = _values(system, t, x)
    numbers = {"period": float(system.period), "t": t, "x": x}
    return {"params": params_tree(system.params), **numbers, "values": values, "rounding": rounding}


def system_tree(orbits: Sequence[Orbit]) -> Tree:
    """The system of `orbits`, sampled near each, as arrays to save. No orbit may be a batch.

    An empty result has no system, and gives only an empty list of samples.
    """
    if not orbits:
        return {"samples": []}
    system = orbits[0].system
    return {
        **({"autonomous": 1} if isinstance(system, Autonomous) else {}),
        "dimension": len(orbits[0].x),
        "angles": np.unique(np.array(system.angles, np.int64)),
        "directions": np.asarray(system.directions, np.int64),
        "samples": list(map(_sample_tree, orbits)),
    }


def _differs(saved: np.ndarray, found: np.ndarray, rounding: np.ndarray | float) -> np.ndarray:
    """Whether `found` differs from `saved` beyond rounding; never where `saved` is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = _ROUNDINGS * (rounding + EPS * np.abs(saved))
        return np.isfinite(saved) & ~(np.abs(found - saved) <= allowed)


def _column_name(column: int, d: int, impacts: int) -> str:
    """What a column of the sampled values holds, in words for an error message."""
    names = [f"component {i} of the field" for i in range(d)]
    names += [f"the surface of impact {k}" for k in range(impacts)]
    names += [f"component {i} of the reset of impact {k}" for k in range(impacts) for i in range(d)]
    return names[column]


def _require_values(sample: Group, system: System, d: int) -> None:
    """Refuse the file unless `system` has the period and the values of one saved `sample`."""
    system, impacts = with_params(system, read_params(sample["params"], system)), system.directions
    period = sample.array("period")
    if not isinstance(system, Autonomous) and _differs(period, np.asarray(system.period), 0):
        raise another_system(f"its period is {period:.16g}, and this one's {system.period:.16g}")
    t = sample.array("t", (None,))
    x, shape = sample.array("x", (len(t), d)), (len(t), d + impacts.size * (1 + d))
    saved, (found, rounding) = sample.array("values", shape), _values(system, t, x)
    for row, column in np.argwhere(
        _differs(saved, found, rounding + sample.array("rounding", shape))
    ):
        raise another_system(
            f"at t = {t[row]:.6g} and x = ({', '.join(f'{a:.6g}' for a in x[row])}), "
            f"{_column_name(column, d, impacts.size)} was {saved[row, column]:.16g} and is now "
            f"{found[row, column]:.16g}"
        )


def require_system(group: Group, system: System) -> tuple[System, int]:
    """Check `system` against the saved samples, and return it traced, with the dimension.

    Otherwise raise a `Refusal` that names the difference.
    """
    if not (samples := list(group.each("samples"))):
        return system, 0
    d, is_free = group.integer("dimension"), "autonomous" in group
    system = system.free if is_free and isinstance(system, Perturbed) else system
    if is_free != isinstance(system, Autonomous):
        kinds = ["forced", "autonomous"]
        raise another_system(f"it is {kinds[is_free]}, and this one is {kinds[not is_free]}")
    group.require(samples[0].array("x", (None, d)).size, "samples", "are empty")
    read_params(samples[0]["params"], system)  # Other names say more than the errors below.
    try:
        system = checked_for(with_numbers(system, is_periodic=None, together=None, hidden=None), d)
    except ValueError as error:
        cause = str(error).rstrip(".")
        raise another_system(f"its state has {d} coordinates, and with so many: {cause}") from None
    for name, saved, found in [
        ("angles", group.array("angles", (None,), int), sorted({*system.angles})),
        ("directions of impacts", group.array("directions", (None,), int), system.directions),
    ]:
        if not np.array_equal(saved, found):
            now = np.asarray(found, int).tolist()
            raise another_system(f"it has the {name} {saved.tolist()}, and this one {now}")
    for sample in samples:
        _require_values(sample, system, d)
    return system, d

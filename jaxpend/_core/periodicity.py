"""Check at sample points that a field has its declared period, and is 2π-periodic in its angles."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.parallel import in_batches
from .._jax.programs import program
from .._jax.rounding import with_rounding
from .._jax.tracing import eagerly, is_concrete, library, primal_of
from .autonomous import Autonomous, with_any_period
from .perturbed import Perturbed
from .system import S, System, turning_together, with_numbers, with_params
from .types import Flag, Matrix, Numbers, Params, States, Vector

# Sample times as fractions of the period, clear of those at which a forcing usually jumps.
_PHASES = np.array([0.1372, 0.3819, 0.6414, 0.8731])
_BATCH = 64  # Parameter values in one call.
_NEXT = np.tile([_PHASES, 1 + _PHASES], (_BATCH, 1, 1))  # For each value, those and a period later.
# The change allowed over a period is the sum of two terms, and neither depends on the units.
_VARIATION_RTOL = 1e-6  # Relative to the range of the field over the sample times.
_ROUNDINGS = 1e5  # In rounding errors, which matter where the field hardly varies in time.
# Sample times as fractions of a span, two in a row. The golden ratio keeps their phases irregular.
_INDICES = np.arange(2 * _BATCH).reshape(_BATCH, 2)
_SHARES = (_INDICES + (_INDICES + 1) * (5**0.5 - 1) / 2 % 1) / _INDICES.size
_TINY = 1e-40  # A size for a field in units so small that it overflows or saturates at 1.


def probes_near(x: States) -> np.ndarray:
    """Three sample states: the user's, where the field is defined, and two off any equilibrium.

    Those two move each coordinate by 10 to 30% of itself, or of 1 and of `_TINY` if it is 0. The
    field must be periodic everywhere, so the offsets need not suit its units.
    """
    d = x.shape[-1]
    x = np.nan_to_num(np.asarray(x).reshape(-1, d)[0]) if is_concrete(x) and x.size else np.zeros(d)
    nudge = 0.2 + 0.1 * np.cos(1 + np.arange(d))  # Unequal, to avoid symmetry.
    return np.stack([x, *(x + nudge * np.where(x, x, size) for size in (1, _TINY))])


def _changes(system: System, probes: States, pairs: Matrix, turns: Matrix) -> Array:
    """The largest change of the field over whole periods, then over each row of `turns`.

    The surfaces and resets of impacts count too, for the period. An entry is zero if the change is
    within the tolerance, which allows for the field's variation in time and for its rounding.

    Args:
        pairs: Two rows of times, in periods, that differ by whole numbers.
    """

    def field(t: Array, x: States) -> Array:
        if isinstance(system, Perturbed):  # Melnikov's method uses g even at eps = 0.
            return jnp.append(system.unperturbed(x), system.perturbation(t, x))
        return system.field(t, x)

    def parts(t: Array, x: States) -> Array:
        if not system.directions.size:
            return field(t, x)
        return jnp.hstack([field(t, x), system.surfaces(t, x), system.resets(t, x).ravel()])

    times = jnp.asarray(pairs)[np.eye(2 + len(turns), dtype=int)[1]]
    over_all = jax.vmap(jax.vmap(lambda t, x: with_rounding(parts, t, x), (0, None)), (None, 0))
    values, errors = jax.vmap(over_all)(
        times * system.period,
        probes + library(turns).pad(2 * np.pi * turns, [(2, 0), (0, 0)])[:, None],
    )
    change = jnp.abs(values[1:] - values[0])
    if impact_entries := system.directions.size * (1 + probes.shape[1]):
        # An impact may occur at just one value of an angle, so it need not be periodic in that.
        change = change.at[1:, ..., -impact_entries:].set(0)
    variation = jnp.ptp(values[0], axis=1, keepdims=True)
    laps = jnp.maximum(jnp.abs(times[1:] - times[0]), 1)[:, None, :, None]
    allowed = _VARIATION_RTOL * variation * laps + _ROUNDINGS * (errors[1:] + errors[0])
    return jnp.where(change > allowed, change, 0).max(axis=(1, 2, 3))


def _misfit(system: System, probes: States, pairs: Matrix) -> tuple[Array, Array | None]:
    """The `_changes` over the period and over a turn of each angle; and which turn together.

    Where several angles are not periodic by themselves, a joint turn of them counts for each. The
    mask of those is `None` if the system has fewer than two angles.
    """
    turns = np.eye(probes.shape[1])[list(system.angles)]
    alone = _changes(system, probes, pairs, turns)
    if len(turns) < 2:
        return alone, None
    together = (alone[1:] > 0) @ turns > 0
    jointly = _changes(system, probes, pairs, together[None])[1]
    return jnp.append(alone[0], jnp.where(alone[1:] > 0, jointly, 0)), together


@program("none")
def _misfits(system: System, params: Params, probes: States, pairs: Numbers) -> tuple:
    """`_misfit` for each row of `params` and of `pairs`."""

    def one(params: Params, pairs: Matrix) -> tuple:
        return _misfit(with_any_period(with_params(system, params)), probes, pairs)

    return jax.vmap(one)(params, pairs)


def with_period_checked(system: S, x: States) -> S:
    """Check the period and the angles. Return `system`, which then knows those that turn together.

    A concrete system that fails raises. A traced one cannot, so it carries the outcome to the
    integrator in `is_periodic`.
    """
    if not system._numbers.keys().isdisjoint(["is_periodic", "together"]):
        system = with_numbers(system, is_periodic=None, together=None)
    if is_concrete(system):
        return _with_joint_angles(system, require_periodic(system, x)[0])
    with eagerly():
        if known := primal_of((system, x)):
            found, joint = misfits(known[0], known[1], {})
            if not found.any():
                return _with_joint_angles(system, joint[0])
    misfit, together = _misfits(lax.stop_gradient(system), {}, probes_near(x), _NEXT[:1])
    together = None if together is None else together[0]
    return with_numbers(system, is_periodic=~misfit.any(), together=together)


def _with_joint_angles(system: S, together: np.ndarray) -> S:
    return with_numbers(system, together=together) if together.any() else system


def _is_symmetry(winding: Numbers, together: Numbers) -> Flag:
    """Whether all angles that turn only `together` have the same `winding`."""
    are_both = together[..., None] & together[..., None, :]
    return ~(are_both & (winding[:, None] != winding)).any()


def _require_symmetry(winding: Numbers, together: np.ndarray) -> None:
    if not _is_symmetry(winding, together):
        indices = np.flatnonzero(np.atleast_2d(together).any(axis=0))
        raise ValueError(
            f"The field is 2π-periodic in the angles {indices.tolist()} only together, "
            f"but they have the windings {np.asarray(winding)[indices].tolist()}. Make those equal."
        )


def with_winding_checked(system: S, winding: Numbers) -> S:
    """Check that `winding` is a symmetry of the field, as `with_period_checked` checks a period."""
    if (together := turning_together(system)) is None:
        return system
    if not is_concrete((winding, together)):
        is_periodic = system.is_periodic & _is_symmetry(winding, together)
        return with_numbers(system, is_periodic=is_periodic)
    _require_symmetry(winding, np.asarray(together))
    return system


def is_periodic_at(system: System, states: States) -> bool:
    """Whether the field has its declared period at each of these states."""
    return not np.asarray(_misfits(system, {}, states, _NEXT[:1])[0])[0, 0]


def _repeated(params: Params, count: int) -> Params:
    return {name: np.broadcast_to(a, (count, *np.shape(a))) for name, a in params.items()}


def misfits(
    system: System, x: States, values: Mapping[str, Vector]
) -> tuple[np.ndarray, np.ndarray]:
    """The defects of periodicity, and a mask of the angles that turn only together.

    Both have a row for each entry of the parameters' `values`. The columns of the first are the
    period, then each angle, and an entry is zero where the field is periodic.
    """
    count = len(next(iter(values.values()), np.zeros(1)))
    table = _repeated(system.params, count)
    table |= {k: np.asarray(column, float) for k, column in values.items() if k in table}
    probes, d = probes_near(x), x.shape[-1]

    def rows(indices: np.ndarray) -> np.ndarray:
        params = {name: a[indices] for name, a in table.items()}
        found, together = _misfits(system, params, probes, _NEXT)
        return np.hstack([found, np.zeros((_BATCH, d)) if together is None else together])

    with eagerly():
        both = in_batches(rows, np.arange(count), _BATCH)
    return both[:, :-d], both[:, -d:] > 0


def require_periodic(
    system: System,
    x: States,
    values: Mapping[str, Vector] | None = None,
    winding: Numbers | None = None,
) -> np.ndarray:
    """Raise unless the field has its declared period, and is 2π-periodic in its angles.

    The check is at the system's own parameters, or with each entry of `values` in their place.
    A `winding` must be a symmetry of the field there too.

    Returns:
        For each entry, a mask of the angles that turn only together.
    """
    if isinstance(system, Autonomous) and not system.angles:
        return np.zeros((1, x.shape[-1]), bool)
    found, together = misfits(system, x, values or {})
    if not found.any():
        if winding is not None:
            _require_symmetry(np.asarray(winding), together)
        return together
    row, column = np.argwhere(found)[0]
    point = {name: np.float64(column[row]) for name, column in (values or {}).items()}
    where = "".join(f" at {name} = {value:.10g}" for name, value in point.items())
    if column:
        index = system.angles[column - 1]
        raise ValueError(
            f"The field is not 2π-periodic in x[{index}]{where}: remove {index} from angles, or "
            "add the angles that turn with it."
        )
    raise ValueError(
        f"The field does not have the declared period {with_params(system, point).period:.10g}"
        f"{where}: over that time it changes by up to {found[row, 0]:.3g}. Give the period to full "
        "precision, and make it a function of the parameters if it depends on them, such as "
        'lambda p: 2 * jnp.pi / p["omega"]. Two tones need their common period. If they have none, '
        "no orbit is periodic: make the second phase a coordinate, with its frequency as its rate, "
        "list it in angles, and study the motion with iterate or lyapunov."
    )


def require_periodic_during(system: System, x: States, t0: float, periods: float) -> None:
    """Raise unless the field is periodic at the times that an integration from `t0` passes.

    The integrator takes whole periods off the time, so it would miss a forcing that is switched on
    or off, or that fades.
    """
    if isinstance(system, Autonomous) or vars(system).get("_span") == (t0, periods):
        return
    begin = t0 / (period := float(system.period))
    if not 1 < max(abs(begin), abs(periods)) < np.inf:
        return
    elapsed, times = periods * _SHARES, _NEXT.copy()
    # Two samples of each row keep their phases, and show how much the field varies in a period.
    times[:, :, 2:] = np.stack([np.fmod(begin, 1) + np.fmod(elapsed, 1), begin + elapsed], axis=1)
    params = _repeated(system.params, _BATCH)
    found = np.asarray(_misfits(system, params, probes_near(x), times)[0])[:, 0]
    if found.any():
        raise ValueError(
            f"The field does not have the declared period {period:.10g} near t = "
            f"{times[np.argmax(found > 0), 1, -1] * period:.3g}. If the forcing changes with time, "
            "integrate each stretch with a system of its own, or make t a coordinate of an "
            "Autonomous system."
        )
    vars(system)["_span"] = t0, periods

"""Check at sample points that a field has its declared period, and is 2π-periodic in its angles."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.parallel import in_batches
from .._jax.programs import program
from .._jax.rounding import with_rounding
from .._jax.tracing import eagerly, is_concrete
from .autonomous import Autonomous, with_any_period
from .perturbed import Perturbed
from .system import S, System, with_numbers, with_params
from .types import Params, States, Vector

# Sample times as fractions of the period, clear of those at which a forcing usually jumps.
_PHASES = np.array([0.1372, 0.3819, 0.6414, 0.8731])
_BATCH = 64  # Parameter values in one call.
# The change allowed over a period is the sum of two terms, and neither depends on the units.
_VARIATION_RTOL = 1e-6  # Relative to the range of the field over the sample times.
_ROUNDINGS = 1e5  # In rounding errors, which matter where the field hardly varies in time.
_TINY = 1e-40  # A size for a field in units so small that it overflows or saturates at 1.


def _probes(x: States) -> np.ndarray:
    """Three sample states: the user's, where the field is defined, and two off any equilibrium.

    Those two move each coordinate by 10 to 30% of itself, or of 1 and of `_TINY` if it is 0. The
    field must be periodic everywhere, so the offsets need not suit its units.
    """
    d = x.shape[-1]
    x = np.nan_to_num(np.asarray(x).reshape(-1, d)[0]) if is_concrete(x) and x.size else np.zeros(d)
    nudge = 0.2 + 0.1 * np.cos(1 + np.arange(d))  # Unequal, to avoid symmetry.
    return np.stack([x, *(x + nudge * np.where(x, x, size) for size in (1, _TINY))])


def _misfit(system: System, probes: States) -> Array:
    """The largest change of the field over one period, then over a turn of each angle.

    The surfaces and resets of impacts count too, for the period. An entry is zero if the change is
    within the tolerance, which allows for the field's variation in time and for its rounding.
    """

    def field(t: Array, x: States) -> Array:
        if isinstance(system, Perturbed):  # Melnikov's method uses g even at eps = 0.
            return jnp.append(system.unperturbed(x), system.perturbation(t, x))
        return system.field(t, x)

    def parts(t: Array, x: States) -> Array:
        if not system.directions.size:
            return field(t, x)
        return jnp.hstack([field(t, x), system.surfaces(t, x), system.resets(t, x).ravel()])

    angle_shifts = 2 * np.pi * np.eye(probes.shape[1])[list(system.angles)]
    time_shifts = np.eye(2 + len(angle_shifts))[1]
    over_all = jax.vmap(jax.vmap(lambda t, x: with_rounding(parts, t, x), (0, None)), (None, 0))
    values, errors = jax.vmap(over_all)(
        (time_shifts[:, None] + _PHASES) * system.period,
        probes + np.pad(angle_shifts, [(2, 0), (0, 0)])[:, None],
    )
    change = jnp.abs(values[1:] - values[0])
    if impact_entries := system.directions.size * (1 + probes.shape[1]):
        # An impact may occur at just one value of an angle, so it need not be periodic in that.
        change = change.at[1:, ..., -impact_entries:].set(0)
    variation = jnp.ptp(values[0], axis=1, keepdims=True)
    allowed = _VARIATION_RTOL * variation + _ROUNDINGS * (errors[1:] + errors[0])
    return jnp.where(change > allowed, change, 0).max(axis=(1, 2, 3))


@program("none")
def _misfits(system: System, params: Params, probes: States) -> Array:
    """`_misfit` for each of `_BATCH` rows of `params`; one row if `params` is empty."""

    def one(params: Params) -> Array:
        return _misfit(with_any_period(with_params(system, params)), probes)

    return jax.vmap(one, axis_size=_BATCH if params else 1)(params)


def with_period_checked(system: S, x: States) -> S:
    """Check the period and the angles, and return `system`.

    A concrete system that fails raises. A traced one cannot, so it carries the outcome to the
    integrator in `is_periodic`.
    """
    if "is_periodic" in system._numbers:
        system = with_numbers(system, is_periodic=None)
    if not is_concrete(system):
        misfit = _misfits(lax.stop_gradient(system), {}, _probes(x))
        return with_numbers(system, is_periodic=~misfit.any())
    require_periodic(system, x)
    return system


def is_periodic_at(system: System, states: States) -> bool:
    """Whether the field has its declared period at each of these states."""
    return not np.asarray(_misfits(system, {}, states))[0, 0]


def misfits(system: System, x: States, values: Mapping[str, Vector]) -> np.ndarray:
    """The defects of periodicity, in a row for each entry of the parameters' `values`.

    The columns are the period, then each angle. An entry is zero where the field is periodic.
    """
    count = len(next(iter(values.values()), np.zeros(1)))
    table = {k: np.broadcast_to(v, (count, *np.shape(v))) for k, v in system.params.items()}
    table |= {k: np.asarray(column, float) for k, column in values.items() if k in table}
    probes = _probes(x)

    def rows(indices: np.ndarray) -> np.ndarray:
        found = _misfits(system, {name: a[indices] for name, a in table.items()}, probes)
        return np.broadcast_to(np.asarray(found), (_BATCH, found.shape[1]))

    with eagerly():
        return in_batches(rows, np.arange(count), _BATCH)


def require_periodic(system: System, x: States, values: Mapping[str, Vector] | None = None) -> None:
    """Raise unless the field has its declared period, and is 2π-periodic in its angles.

    The check is at the system's own parameters, or with each entry of `values` in their place.
    """
    if isinstance(system, Autonomous) and not system.angles:
        return
    found = misfits(system, x, values or {})
    if not found.any():
        return
    row, column = np.argwhere(found)[0]
    point = {name: np.float64(column[row]) for name, column in (values or {}).items()}
    where = "".join(f" at {name} = {value:.10g}" for name, value in point.items())
    if column:
        index = system.angles[column - 1]
        raise ValueError(
            f"The field is not 2π-periodic in x[{index}]{where}: remove {index} from angles."
        )
    raise ValueError(
        f"The field does not have the declared period {with_params(system, point).period:.10g}"
        f"{where}: over that time it changes by up to {found[row, 0]:.3g}. Give the period to full "
        "precision, and make it a function of the parameters if it depends on them, such as "
        'lambda p: 2 * jnp.pi / p["omega"].'
    )

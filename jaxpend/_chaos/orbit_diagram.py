"""The brute-force bifurcation diagram: iterates after a transient, at each value of a parameter."""

from typing import NamedTuple, Unpack

import jax
import numpy as np
from jax import Array, lax

from .._core.checks import prepare
from .._core.inputs import as_count, as_finite, as_integer, as_scalar, require_known
from .._core.limits import require_memory
from .._core.periodicity import require_periodic, with_period_checked
from .._core.settings import Options, Settings, with_options
from .._core.status import report
from .._core.system import System, with_params
from .._core.types import Code, Input, Integer, Params, Scalar, State, Vector
from .._integrate.solve import solve
from .._jax.parallel import aligned
from .._jax.programs import on_device, program
from .._jax.progress import progress_bar
from .._jax.tracing import is_concrete, is_eager, library
from .._maps.states import states_at
from .._numerics.derivatives import isolated

_NAME = "orbit_diagram"


class _Run(NamedTuple):
    """The arguments of `solve` after the state, which are the same at every parameter value."""

    t0: Scalar
    periods: np.ndarray
    settings: Settings


def _sets_period(system: System, name: str) -> bool:
    """Whether the period changes with this parameter, which is tried at an arbitrary 10% more."""
    return bool(with_params(system, {name: 1.1 * system.params[name]}).period != system.period)


def _columns(system: System, parameter: str, values: Vector) -> Params:
    """An array of values for `parameter`, and a constant array for most other scalar parameters.

    So one program serves whichever parameter varies. Those that set the period are left out: when
    all points share the time, a block of them computes its forcing only once.
    """
    others = {
        name: np.broadcast_to(value, len(values))
        for name, value in system.params.items()
        if not np.ndim(value) and not _sets_period(system, name)
    }
    return others | {parameter: values}


def _in_parallel(
    system: System, x: State, parameter: str, values: Vector, run: _Run, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The iterates and the status at each value, all from `x`, integrated as one batch."""
    xs, columns = np.broadcast_to(x, (len(values), len(x))), _columns(system, parameter, values)
    images, code = states_at(system, xs, *run, params=columns, name=_NAME, progress=progress)
    images[code != 0] = np.nan
    return images, code


def _in_sequence(
    system: System, x: State, parameter: str, values: Vector, run: _Run, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The iterates and the status at each value, from where the last successful one ended."""
    images = aligned((len(values), len(run.periods), len(x)), x.dtype)
    code = np.zeros(len(values), int)
    with progress_bar(len(values), _NAME, progress) as bar:
        for k, value in enumerate(values):
            (row,), (code[k],) = states_at(with_params(system, {parameter: value}), x[None], *run)
            images[k], x = (np.nan, x) if code[k] else (row, row[-1])
            bar.update()
    return images, code


@program("full")
def _transformable(
    system: System, x: State, values: Vector, run: _Run, *, parameter: str, carry: bool
) -> tuple[Array, Array]:
    """The iterates and the status at each value, as one program that JAX can transform."""

    def row(x: State, value: Scalar) -> tuple[Array, Array]:
        moved = with_period_checked(with_params(system, {parameter: value}), x)
        images, code = solve(moved, x, *run)
        return isolated(lambda images: images, images, code.any()), code.max()

    def onward(x: State, value: Scalar) -> tuple[Array, tuple[Array, Array]]:
        images, code = row(x, value)
        return lax.select(code == 0, images[-1], x), (images, code)

    return lax.scan(onward, x, values)[1] if carry else jax.vmap(row, (None, 0))(x, values)


def _images(
    system: System, x: State, parameter: str, values: Vector, run: _Run, carry: bool, progress: bool
) -> tuple[Array, Code]:
    if not is_eager():
        return _transformable(system, x, values, run, parameter=parameter, carry=carry)
    drive = _in_sequence if carry else _in_parallel
    images, code = drive(system, x, parameter, values, run, progress)
    return on_device(images), code


def _as_values(system: System, parameter: str, given: Input) -> Vector:
    if not isinstance(parameter, str):
        raise TypeError(f"parameter must be the name of one, such as 'omega', got {parameter!r}.")
    require_known([parameter], system.params)
    if shape := np.shape(system.params[parameter]):
        raise ValueError(
            f"Parameter {parameter!r} must be one number, but it has shape {shape}. "
            "Make the entry that is to vary a parameter of its own."
        )
    values = as_finite(given, "values")
    if values.ndim != 1 or not values.size:
        raise ValueError(f"values must be a vector of at least one, got shape {values.shape}.")
    return values


def _check_periods(system: System, x: State, parameter: str, values: Vector) -> None:
    """Raise if the period is negative at either extreme of `values`, or is not that of the field.

    An infinite period, as at omega = 0, is no mistake. That value merely fails.
    """
    for value in values.min(), values.max():
        with np.errstate(all="ignore"):
            period = with_params(system, {parameter: value}).period
        if period < 0:
            raise ValueError(
                f"The period must be positive, but at {parameter} = {value:g} it is {period:g}."
            )
    require_periodic(system, x, {parameter: values})


@with_options
def orbit_diagram(
    system: System,
    x: Input,
    parameter: str,
    values: Input,
    count: int,
    skip: Integer,
    carry: bool = False,
    *,
    t0: Scalar = 0.0,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """The brute-force bifurcation diagram, with shape `(len(values), count, d)`.

    Row k holds s^skip(x) and the images after it, with `parameter` at `values[k]`. Angles are not
    wrapped. The row of a value that fails is NaN, and one `ConvergenceWarning` gives the cause.

    Args:
        x: One state, at time `t0`.
        count: How many points to keep at each value.
        skip: How many periods of transient to leave out at each value.
        carry: Whether each value starts from the last point of the last row that did not fail,
            as in a slow sweep. The order of `values` then matters, which shows hysteresis.
        progress: Whether long work shows a progress bar.
        options: `tol`, `solver` and `max_steps`; see `Options`.
    """
    system, x = prepare(system, x)
    values = _as_values(system, parameter, values)
    count, skip = as_count(count, "count", 1), as_integer(skip, "skip", 0)
    if not is_concrete(carry) or np.ndim(carry) or carry not in (False, True):
        raise TypeError(f"carry must be True or False, and static under jit, got {carry!r}.")
    what = f"orbit_diagram, with {count:.6g} states at each of {len(values)} values,"
    floats = count * (len(values) * (2 * len(x) + 1) + 4)  # With a copy, statuses and times.
    require_memory(floats, what, "Lower count, or take fewer values at once")
    periods = skip + library(skip).arange(count)
    run = _Run(as_scalar(t0, "t0"), periods, Settings.checked(**options))
    if is_concrete((system, values)):
        _check_periods(system, x, parameter, values)

    images, code = _images(system, x, parameter, values, run, bool(carry), progress)
    report(_NAME, code)
    return images

"""The subharmonic Melnikov function M(t0), and its zeros.

For a planar Hamiltonian it is that of Melnikov (1963), as in Guckenheimer and Holmes (1983, §4.6).
For a family of conservative orbits in any dimension it is that of Cenedese and Haller (2020), and
for a limit cycle it is the function of Malkin's theorem.
"""

import dataclasses
from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare, require_perturbed
from .._core.inputs import as_finite, as_integer
from .._core.perturbed import Perturbed, PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, first_failure, report
from .._core.system import wrap
from .._core.types import Input, Integer, Scalar, State, States
from .._integrate.error import UNDERFLOW
from .._integrate.solve import solve
from .._jax.programs import program
from .._jax.tracing import is_concrete
from .._numerics.zeros import periodic_zeros
from .loop import allowed_gap, loop_through, track_of
from .period import Unperturbed, orbit_period
from .quadrature import BATCH, NODES, SampledOrbit, calibrated, integrate_power

# A coordinate's extent counts as at least this share of its value. That of one that hardly moves,
# as the speed of a fast rotation, is only rounding.
_MIN_EXTENT = 1e-6
# Margins in the error of M: on the gap of the loop, and on the tolerance of an adaptive integral.
_GAP_SAFETY, _ADAPTIVE_SAFETY = 10, 100
_WINDOW = 1.5  # A return is sought for this many times mT, as a detuned cycle may take over mT.


def _gap(system: PerturbedHamiltonian, points: States) -> Scalar:
    """How far a path is from closing, relative to the extent of each coordinate."""
    size = jnp.abs(points - points[0]).max(axis=0) + _MIN_EXTENT * jnp.abs(points[0]) + UNDERFLOW
    return (jnp.abs(wrap(system, points[-1] - points[0])) / size).max()


@program("some", interprets=True)
def _sample(
    system: PerturbedHamiltonian, x: State, periods: Scalar, settings: Settings
) -> SampledOrbit:
    duration = periods * system.period
    points, codes = solve(Unperturbed(system, duration), x, 0.0, NODES, settings.tighter())
    is_open = (gap := lax.stop_gradient(_gap(system, points))) > allowed_gap(settings)
    code = first_failure((codes[-1] != 0, codes[-1]), (is_open, Status.NOT_CLOSED))
    return SampledOrbit.of(system, duration * NODES, points, code, settings)._replace(
        error=_GAP_SAFETY * gap
    )


def sample_loop(
    system: PerturbedHamiltonian, x: State, m: Integer, n: Integer, settings: Settings
) -> SampledOrbit:
    """Sample the unperturbed orbit through `x` over mT/n. Raise if it is known not to close."""
    loop = _sample(system, x, m / n, settings)
    if is_concrete((loop.code, system, x)) and np.asarray(loop.code) == Status.NOT_CLOSED:
        period = float(orbit_period(system, x, tol=settings.tol, solver=settings.solver))
        actual = f"its period is {period:.10g}" if np.isfinite(period) else "it is not periodic"
        raise ValueError(
            f"The unperturbed orbit through x does not close after {'mT' if n == 1 else 'mT/n'} = "
            f"{m / n * system.period:.10g}: {actual}. Take x from resonance(system, m, n).x."
        )
    return loop


def require_method(track: SampledOrbit) -> SampledOrbit:
    """Return `track`, but raise if its status says that Melnikov's method does not apply."""
    reasons = Status.NOT_HYPERBOLIC, Status.INTERNAL_RESONANCE
    if is_concrete(track.code) and (status := Status(int(track.code))) in reasons:
        raise ValueError(
            f"Melnikov's method does not apply: {status.message}. Change a parameter, or use "
            "find_orbit or search_orbits."
        )
    return track


def _track(
    system: Perturbed, x: Input, m: Integer, settings: Settings
) -> tuple[Perturbed, SampledOrbit]:
    """Check the system, and return it with its unperturbed orbit through `x`, sampled over mT."""
    require_perturbed(system)
    system, x = prepare(system, x)
    if isinstance(system, PerturbedHamiltonian):
        return system, sample_loop(system, x, m, 1, settings)
    loop = loop_through(system.free, x, _WINDOW * m * system.period, settings.tighter())
    track = require_method(track_of(system, loop, m, np.int64(0), settings))
    if is_concrete((track.code, system, x)) and np.asarray(track.code) == Status.NOT_CLOSED:
        actual = (
            "it has no such period" if loop.code else f"its period is {float(loop.period):.10g}"
        )
        raise ValueError(
            f"The unperturbed orbit through x does not close after mT = {m * system.period:.10g}: "
            f"{actual}. Take x from backbone(system, ...) or from find_cycle(system.free, ...)."
        )
    return system, track


@with_options
def melnikov(
    system: Perturbed,
    x: Input,
    m: Integer,
    t0: Input,
    **options: Unpack[Options],
) -> Array:
    """The subharmonic Melnikov function of the resonant orbit through `x`.

    M(t0) = ∫ z(t) · g(t + t0, φ(t)) dt over [0, mT], with φ the unperturbed flow from `x` and z the
    periodic solution of its adjoint equation. Each impact on the way adds z times the derivative
    in eps of its reset.

    In a conservative system z is the gradient of the energy, so that in the plane z · g is f ∧ g,
    and orbits survive at the zeros of M. On a limit cycle of period T0, z is the phase response,
    the integral runs over the n loops nearest to mT with the forcing slowed to fit them, and
    orbits lock where eps · M = n T0 − mT.

    Args:
        x: A point of a limit cycle, or one whose unperturbed orbit closes after `m` periods.
        t0: Initial times, of any shape; the result has the same shape.

    Raises:
        ValueError: If the orbit does not close, is in resonance with another mode, or is a cycle
            that is not hyperbolic. Under `jit` the result is NaN instead.
    """
    m, t0 = as_integer(m, "m", 1), as_finite(t0, "t0")
    settings = Settings.checked(**options)
    values, code = integrate_power(*_track(system, x, m, settings), t0, settings)
    report("melnikov", code)
    return values


@dataclasses.dataclass(frozen=True)
class MelnikovZeros:
    """The simple zeros of a Melnikov function.

    Attributes:
        t0: The zeros in [0, T), sorted. It is a single NaN if M could not be computed.
        slope: dM/dt0 at each zero.
        vanishes: Whether M is zero to within its own error. Then `t0` is empty.
        error: An estimate of the absolute error of M.
        function: M itself, as a function of t0.
        period: The forcing period T.
        status: `Status.SUCCESS`, or why M could not be computed.
    """

    t0: np.ndarray
    slope: np.ndarray
    vanishes: bool
    error: float
    function: Callable[[Input], Array] = dataclasses.field(repr=False)
    period: float = dataclasses.field(repr=False)
    status: Status = dataclasses.field(repr=False)


def noise_of(loop: SampledOrbit, settings: Settings) -> float:
    """An estimate of the absolute error of the Melnikov function along `loop`."""
    relative = settings.noise * (1 if loop.is_resolved else _ADAPTIVE_SAFETY) + float(loop.error)
    return float(relative * float(loop.size))


def find_zeros(system: Perturbed, loop: SampledOrbit, settings: Settings) -> MelnikovZeros:
    """The simple zeros in [0, T) of the Melnikov function along the sampled orbit `loop`."""
    codes = [0]

    def values_and_slopes(t0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both, code = jax.device_get(integrate_power(system, loop, t0, settings, with_slope=True))
        codes.append(code.max())
        return both

    def function(t0: Input) -> Array:
        return integrate_power(system, loop, as_finite(t0, "t0"), settings)[0]

    period, noise = float(system.period), noise_of(loop, settings)
    t0, slope, size = periodic_zeros(values_and_slopes, period, noise, BATCH)
    status = Status(max(codes))
    if status:
        t0 = slope = np.full(1, np.nan)
    return MelnikovZeros(t0, slope, not status and size <= noise, noise, function, period, status)


@with_options
def melnikov_zeros(
    system: Perturbed,
    x: Input,
    m: Integer,
    **options: Unpack[Options],
) -> MelnikovZeros:
    """The simple zeros in [0, T) of `melnikov(system, x, m, t0)`."""
    m, settings = as_integer(m, "m", 1), Settings.checked(**options)
    system, track = _track(system, x, m, settings)
    zeros = find_zeros(system, calibrated(system, track, settings), settings)
    report("melnikov_zeros", zeros.status)
    return zeros

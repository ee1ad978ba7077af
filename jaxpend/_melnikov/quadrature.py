"""Melnikov's integral of z · g along an unperturbed path, for many initial times.

z is the periodic solution of the adjoint equation. In the plane it is ∇H, and z · g is f ∧ g. The
path is sampled once, for the quadrature of Clenshaw and Curtis (1960). Where its nodes do not
resolve the integrand, or may miss a part of it, each initial time gets an adaptive integration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.perturbed import TIME_RESCALING, Perturbed, PerturbedHamiltonian
from .._core.settings import Settings
from .._core.status import first_failure
from .._core.system import with_hidden, with_params
from .._core.types import Flag, Scalar, State, States, Times
from .._integrate.derived import Derived
from .._integrate.modes import switches_of
from .._integrate.solve import solve
from .._jax.programs import program
from .._jax.tracing import branch
from .._numerics.chebyshev import clenshaw_curtis
from .._numerics.derivatives import isolated
from .._series.pulses import Movement
from .limit import Limit, first_order_gain, refuse_hard_impacts

BATCH = 256  # Values of t0 at a time, which bounds the memory.
_INTERVALS = 1024  # Of the quadrature. With fewer, more integrands take the slow adaptive method.
STRETCHES = 31  # The equal parts of a loop that is integrated adaptively; odd, to avoid symmetry.
# The phases at which the quadrature is tested, and the nodes from which a loop with impacts may
# start. The golden ratio and the prime stride avoid symmetry too.
_PROBES = np.arange(1, 6) * 0.618034 % 1
_STARTS = np.arange(0, _INTERVALS, 37)
# An adaptive integral is repeated so often, this many periods later each time: enough to change its
# rounding, and too little for its curvature to show. Its scatter counts with a margin.
_REPEATS, _NUDGE, _SCATTER_SAFETY = 8, 1e-10, 4

NODES, _WEIGHTS = clenshaw_curtis(_INTERVALS)
# The weights of the error estimate: those of the rule, less those of the rule on every other node.
_DIFFERENCE = _WEIGHTS.copy()
_DIFFERENCE[::2] -= clenshaw_curtis(_INTERVALS // 2)[1]


class Stretches(NamedTuple):
    """The times, states and adjoint solution z at the ends of equal parts of a loop.

    Attributes:
        time_rescaling: The factor on the field that makes the loops last exactly m forcing periods.
        in_family: Whether the orbit lies in a conservative family, and is not a limit cycle.
    """

    times: Times
    points: States
    z: States
    time_rescaling: Scalar
    in_family: Flag


def _terms(system: Perturbed, times: Times, points: States, z: States | None) -> Array:
    """The terms z_i g_i of the integrand, in a row for each point. If `z` is None it is ∇H."""
    if z is None:
        z = jax.vmap(system.unperturbed)(points)[:, ::-1] * np.array([-1, 1])
    return jax.vmap(system._first_order)(times, points) * z


class _Perturbation(Derived):
    """The perturbation alone as a field, so that its switches and its pulses can be read."""

    system: Perturbed

    def field(self, t: Scalar, x: State) -> Array:
        return self.system._first_order(t, x)


def may_hide_detail(system: Perturbed, times: Times, points: States) -> Flag:
    """Whether the perturbation may have a kick between two nodes, which no sample would show.

    A switch may make one anywhere. A smooth pulse is sought as it is in a step of the integrator,
    from parabolas through the arguments of the functions that can make one.
    """
    whole = switches_of(system, d := points.shape[1])
    if system.jumps.size or not (whole.count or whole.sharp):
        return bool(system.jumps.size)
    forcing = _Perturbation(system)
    if (switches := switches_of(forcing, d)).count or not switches.sharp:
        return bool(switches.count)

    def along(t0: Scalar) -> Array:
        operands = jax.vmap(lambda t, x: switches.sharp_operands((t + t0, x, forcing), None))
        skips = []
        for part, (u, other) in zip(switches.sharp, operands(times, points), strict=True):
            start, middle, end = u[:-2], u[1:-1], u[2:]
            speed, bend = 4 * middle - 3 * start - end, 2 * (start + end) - 4 * middle
            movement = Movement(start, end, speed, jnp.abs(speed) + jnp.abs(bend))
            skips.append(jax.vmap(part.are_skipped)(movement, other[:-2]).any())
        return jnp.array(skips)

    return jax.vmap(along)(_PROBES * system.period).any()


class SampledOrbit(NamedTuple):
    """An unperturbed path, sampled at the quadrature's `NODES` between two times.

    Attributes:
        size: The integral of |z| |g|, which sets the scale of every error.
        is_resolved: Whether the nodes suffice for the perturbation.
        z: The adjoint solution at the nodes. `None` for a planar Hamiltonian, where it is ∇H.
        error: The relative error of the path and of z.
        stretches: A coarse grid for adaptive integration. `None` for a planar Hamiltonian.
    """

    times: Array
    points: Array
    size: Array
    is_resolved: Flag
    code: Array
    z: Any = None
    error: Scalar = 0.0
    stretches: Any = None

    @classmethod
    def of(
        cls,
        system: Perturbed,
        times: Array,
        points: Array,
        code: Array,
        settings: Settings,
        z: Array | None = None,
    ) -> "SampledOrbit":
        """Collect the samples of a path, and test whether they resolve the integrand."""
        terms = lax.stop_gradient(
            jax.vmap(lambda t0: _terms(system, times + t0, points, z))(_PROBES * system.period)
        )
        size = jnp.max(jnp.abs(terms).sum(axis=-1) @ _WEIGHTS)
        error = jnp.max(jnp.abs(terms.sum(axis=-1) @ _DIFFERENCE))
        is_hidden = may_hide_detail(*lax.stop_gradient((system, times, points)))
        is_resolved = (error <= settings.noise * size) & jnp.logical_not(is_hidden)
        size *= lax.stop_gradient(jnp.abs(times[-1] - times[0]))
        return cls(times, points, size, is_resolved, code, z)


def off_the_surfaces(system: PerturbedHamiltonian, track: SampledOrbit, t0: Scalar) -> Array:
    """The index of a node that is far from every surface of impact."""
    nodes = track.times[_STARTS] + t0, track.points[_STARTS]
    heights = jnp.abs(jax.vmap(with_params(system, {"eps": 0.0}).surfaces)(*nodes))
    return jnp.asarray(_STARTS)[jnp.argmax(jnp.min(heights / heights.max(axis=0), axis=1))]


def _by_quadrature(system: Perturbed, track: SampledOrbit, settings: Settings, t0: Times) -> tuple:
    """Melnikov's integral at one `t0` by Clenshaw–Curtis quadrature; the status and the size."""

    def integral(args: tuple) -> Array:
        system, times, points, z, t0 = args
        integrand = sum(_terms(system, times + t0, points, z).T)
        return (times[-1] - times[0]) * (integrand @ _WEIGHTS)

    args = system, track.times, track.points, track.z, t0
    return isolated(integral, args, track.code != 0), (track.code, track.size)


def _by_variation(system: Perturbed, track: SampledOrbit, settings: Settings, t0: Times) -> tuple:
    """Melnikov's integral at one `t0` by the variational equation in eps; the status, the size.

    It is the sum over the parts of the loop of z · ∂x/∂eps at the end of each. That holds with
    jumps, kinks, impacts and detail too fine for the quadrature.
    """
    times, points, z, ratio, _ = cast(Stretches, track.stretches)
    times, points, z, ratio = isolated(lambda a: a, (times, points, z, ratio), track.code != 0)
    rescaled, periods = (
        with_hidden(system, {TIME_RESCALING: ratio}),
        (times[1] - times[0]) / system.period,
    )

    def sensitivity(t: Scalar, x: State) -> tuple[Array, Array]:
        def end(eps: Scalar) -> tuple[Array, Array]:
            return solve(with_params(rescaled, {"eps": eps}), x, t0 + t, periods, settings)

        return jax.jvp(end, (np.zeros(()),), (np.ones(()),), has_aux=True)[1:]

    moves, codes = jax.vmap(sensitivity)(times[:-1], points[:-1])
    code = first_failure((track.code != 0, track.code), (True, codes.max()))
    return jnp.sum(z[1:] * moves), (code, jnp.abs(z[1:] * moves).sum())


def _by_energy(
    system: PerturbedHamiltonian, track: SampledOrbit, settings: Settings, t0: Times
) -> tuple:
    """Melnikov's integral at one `t0` by an adaptive integration of f ∧ g; the status, the size.

    For a planar Hamiltonian this handles jumps, kinks, impacts and fine detail with no derivative.
    """
    first = off_the_surfaces(system, track, t0) if system.directions.size else 0
    start = isolated(lambda x: x, track.points[first], track.code != 0)
    periods = (track.times[-1] - track.times[0]) / system.period
    limit = Limit(system, lax.stop_gradient(periods * system.period))
    ends = periods * np.arange(1, STRETCHES + 1) / STRETCHES
    gains, code = first_order_gain(limit, start, t0 + track.times[first], ends, settings)
    code = first_failure((track.code != 0, track.code), (True, code))
    size = jnp.abs(jnp.diff(gains, prepend=0)).sum()
    return isolated(lambda a: a, gains[-1], code != 0), (code, size)


@program("full")
def _evaluate(args: tuple, t0: Times, *, method: Callable, with_slope: bool) -> tuple:
    def one(t0: Times) -> tuple:
        if not with_slope:
            return method(*args, t0)
        value, slope, rest = jax.jvp(lambda t: method(*args, t), (t0,), (1.0,), has_aux=True)
        return (value, slope), rest

    batches = -(-t0.size // BATCH)
    width = -(-t0.size // max(batches, 1))
    results = lax.map(jax.vmap(one), jnp.resize(t0, (batches, width)))
    return jax.tree.map(lambda a: a.ravel()[: t0.size].reshape(t0.shape), results)


def _integrate(
    system: Perturbed, track: SampledOrbit, t0: Times, settings: Settings, with_slope: bool
) -> tuple:
    args, adaptive = (system, track, settings), _by_energy if track.z is None else _by_variation
    return branch(
        False if system.directions.size else track.is_resolved,
        lambda: _evaluate(args, t0, method=_by_quadrature, with_slope=with_slope),
        lambda: _evaluate(args, t0, method=adaptive, with_slope=with_slope),
    )


def calibrated(system: Perturbed, track: SampledOrbit, settings: Settings) -> SampledOrbit:
    """`track`, with the `size` and the `error` of the kicks and impacts that its nodes cannot see.

    The error is measured, as that of a short kick is the rounding of the time over its duration.
    """
    if track.is_resolved and not system.directions.size:
        return track
    phases = np.arange(1, BATCH // _REPEATS + 1)[:, None] * _PROBES[0] % 1
    t0 = (phases + _NUDGE * np.arange(_REPEATS)).ravel() * float(system.period)
    # With the slopes, so that it is the program that finds the zeros.
    (values, _), (_, sizes) = jax.device_get(_integrate(system, track, t0, settings, True))
    scatter = np.fmax.reduce(np.abs(np.diff(values.reshape(-1, _REPEATS), 2)), None, initial=0)
    size = np.fmax.reduce(sizes, initial=float(track.size))
    error = float(track.error) + (_SCATTER_SAFETY * scatter / size if size else 0)
    return track._replace(size=jax.device_put(size), error=jax.device_put(np.float64(error)))


def integrate_power(
    system: Perturbed, track: SampledOrbit, t0: Times, settings: Settings, with_slope: bool = False
) -> tuple[PyTree, Array]:
    """∫ z · g(t + t0) dt along a sampled path, with its slope in t0 if asked, and the statuses."""
    values, (code, _) = _integrate(system, track, t0, settings, with_slope)
    refuse_hard_impacts(system, code)
    return values, code

"""Lyapunov exponents, by repeated QR factorization of the linearized flow.

The method is that of Benettin, Galgani, Giorgilli and Strelcyn (1980). In place of their plain mean
of the logarithmic growth rates, it takes the weighted Birkhoff average of Das, Saiki, Sander and
Yorke (2017), which converges much faster on regular motion.
"""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import is_free, with_period
from .._core.checks import prepare_any
from .._core.inputs import as_count, as_scalar, is_hopeless
from .._core.limits import MAX_COUNT, require_at_most
from .._core.scales import frequency, surroundings
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, first_failure, report
from .._core.system import System
from .._core.types import Input, Scalar, State
from .._integrate.modes import modes_of
from .._integrate.solve import solve_with_log
from .._jax.tracing import is_eager
from .._maps.points import for_each_point
from .._numerics.birkhoff import bump
from .._numerics.derivatives import isolated
from .._orbits.returns import loop_time

_SAFETY = 10  # A stretch below this many times the error of the largest one is not resolved.
_WORK = 1000  # The nominal cost of a point, in periods, which sizes the chunks of a batch.


def _spectrum(
    x: State,
    system: System,
    t0: Scalar,
    settings: Settings,
    counts: Array,
    unit: State | None,
    length: int | None,
) -> tuple:
    """The Lyapunov exponents of the trajectory of one state, and the status.

    Args:
        counts: The `count`, `skip` and `pieces` of `lyapunov`.
        unit: The typical size of each coordinate, or None to infer it.
        length: The static number of QR steps, which makes the loop differentiable. With None the
            loop ends at the first failure.
    """
    count, skip, pieces = counts
    code = zero = jnp.zeros((), int)
    if is_free(system):
        period, x, code = loop_time(system, x, settings)
        system = with_period(system, period)
    unit = surroundings(system, x, t0, frequency(system)) if unit is None else unit

    def piece(carry: tuple) -> tuple:
        k, x, frame, total, collapses, weights, code = carry

        def step(x: State) -> tuple[Array, tuple]:
            found = solve_with_log(system, x, t0, 1 / pieces, settings, k % pieces / pieces)
            return found[0], found

        jacobian, (y, failure, log) = jax.jacfwd(step, has_aux=True)(x)
        q, r = jnp.linalg.qr(jacobian * unit / unit[:, None] @ frame)
        stretch = jnp.abs(jnp.diag(r))
        floor = _SAFETY * settings.noise * jnp.maximum(1, stretch.max())
        if log is not None:  # Sliding contracts one direction to nothing.
            is_collapsed = (log.sticks > 0) & (stretch == stretch.min())
            stretch, collapses = (
                jnp.where(is_collapsed, 1, stretch),
                collapses | (is_collapsed & (k >= skip * pieces)),
            )
        is_unresolved = (k >= skip * pieces) & (stretch.min() < floor)
        code = first_failure(
            (code != 0, code), (failure != 0, failure), (is_unresolved, Status.UNRESOLVED)
        )
        weight = bump(k // pieces - skip, count)
        new = y, q, total + weight * jnp.log(jnp.where(weight > 0, stretch, 1))
        # A failed point stays where it was, so that no NaN enters its neighbours' gradients.
        x, frame, total = jax.tree.map(
            lambda a, b: jnp.where(code == 0, a, b), new, (x, frame, total)
        )
        return k + 1, x, frame, total, collapses, weights + weight, code

    d = len(x)
    # With events the frame starts in an arbitrary direction, as sliding might annul an axis.
    frame = (
        np.linalg.qr(np.cos(np.arange(d * d) ** 2).reshape(d, d))[0]
        if modes_of(system, d)
        else np.eye(d)
    )
    start = zero, x, frame, jnp.zeros(d), np.zeros(d, bool), jnp.zeros(()), code
    if length is None:
        end = lax.while_loop(
            lambda c: (c[0] < (skip + count) * pieces) & (c[-1] == 0), piece, start
        )
    else:
        end = lax.fori_loop(0, length, lambda _, carry: piece(carry), start)
    *_, total, collapses, weights, code = end
    exponents = -jnp.sort(jnp.where(collapses, np.inf, -total * pieces / (weights * system.period)))
    return isolated(lambda a: a, exponents, code != 0), code


@with_options
def lyapunov(
    system: System,
    x: Input,
    count: int,
    t0: Scalar = 0.0,
    skip: int = 0,
    *,
    pieces: int = 4,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """The Lyapunov exponents, largest first, per unit of time, with shape `(..., d)`.

    Multiply by the forcing period for those of the stroboscopic map. They are weighted Birkhoff
    averages over `count` periods, after `skip` periods, and take constant memory. Where the state
    sticks, the last is −∞. For an `Autonomous` system a period is the mean time of the first few
    loops from `x`. If it comes to rest before those, the exponents are those of that rest.

    Args:
        pieces: How often in a period the tangent vectors are made orthonormal again. A very
            dissipative system needs more, and says so. The other options are those of `flow`.
    """
    system, x = prepare_any(system, x, batch=True)
    counts = as_count(count, "count", 1), as_count(skip, "skip"), as_count(pieces, "pieces", 1)
    length = counts[2] * (counts[0] + counts[1])
    require_at_most(length, MAX_COUNT, "(skip + count) × pieces", "Lower them")
    t0, settings = as_scalar(t0, "t0"), Settings.checked(**options)
    if is_hopeless(x):
        report("lyapunov", np.full(x.shape[:-1], Status.NOT_FINITE))
        return jax.device_put(np.full(x.shape, np.nan))
    # For a single state the typical sizes come from a program that other calls share.
    is_single = is_eager() and x.ndim == 1 and not is_free(system)
    unit = surroundings(system, x, t0, frequency(system)) if is_single else None
    args = system, t0, settings, np.array(counts), unit
    static = (None if is_eager() else length,)
    exponents, code = for_each_point(
        _spectrum, x, *args, static=static, name="lyapunov", progress=progress, work=_WORK
    )
    report("lyapunov", code)
    return exponents

"""Find the linear quantities that a system conserves: near a trajectory, or by its equation.

The first way needs known numbers. It also finds what only some motions conserve, such as the offset
of a slider that never slips. The second works under JAX's transformations. Neither has the last
word: an orbit fails with `NOT_CONSERVED` if it does not conserve what it was solved for.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Forced, Matrix, Scalar, State, States, Vector
from .._integrate.modes import modes_of
from .._jax.programs import program
from .._jax.rounding import with_rounding
from .._jax.tracing import is_concrete
from .._maps.states import states_at
from .._series.record import record
from .._series.relations import dependent_rates
from .._series.tape import NoSeries
from .conserved import Conserved, change
from .events import events_of
from .problem import ShootingProblem

_GOLDEN = 0.618034  # Multiples of this irrational share spread evenly, and avoid every symmetry.
# A sample lies so many typical sizes beside the trajectory: the first that changes no switch.
_OFFSETS = np.array([0.3, 0.03, 0.003, 0])[:, None, None]
_ROUNDINGS = 100  # A margin: a combination of rates within so many rounding errors is zero.
_LEADS = 0.01  # A coordinate may lead a quantity if it has this share of the largest term.


def _samples(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of a period at which to sample, and a direction for each, in [0, 1)^d."""
    count = 16 + 4 * d  # Many more than coordinates, so that no relation holds by chance.
    return np.arange(1, count + 1) * _GOLDEN % 1, np.random.default_rng(0).random((count, d))


@program("none")
def _changes(system: Forced, phases: Vector, states: States) -> tuple[Array, Array, Array]:
    """For rows of samples: the `change`, its rounding error, and the outcomes of the switches."""
    modes = modes_of(system, states.shape[-1])

    def one(phase: Scalar, x: State) -> tuple:
        point = phase * system.period, x, system
        outcomes = modes.switches.outcomes(point) if modes else jnp.zeros(0)
        return *with_rounding(lambda phase, x: change(system, phase, x), phase, x), outcomes

    return jax.vmap(jax.vmap(one), (None, 0))(phases, states)


def _sample_times(cycle: ShootingProblem, x: State, shares: Vector) -> np.ndarray:
    """Times in periods after the first node: all over the orbit, and between near events."""
    periods = np.array(shares) * cycle.m
    if cycle.has_events:
        t0 = cycle.t0 + cycle.shifts(1)[0] * cycle.system.period
        events = events_of(cycle._replace(t0=t0, lead=None, conserved=None), np.asarray(x)[None])
        times = np.array([event.t - t0 for event in events]) / cycle.system.period
        briefest = np.argsort(np.diff(times))[: len(periods) // 2]
        periods[: len(briefest)] = (times[briefest] + times[briefest + 1]) / 2
    return np.sort(periods)


def _leading(null: Matrix) -> list[int]:
    """A pivot for each row of `null`: the first coordinates that are linearly independent."""
    leading = []
    for _ in null:
        sizes = np.linalg.norm(null, axis=0)
        leading.append(k := int(np.argmax(sizes > _LEADS * sizes.max())))
        null = null - np.outer(null[:, k], null[:, k] @ null) / sizes[k] ** 2
    return sorted(leading)


def conserved_along(cycle: ShootingProblem, x: State, anchor: State) -> Conserved | None:
    """What is conserved near the trajectory of the first node `x`, with its values at `anchor`.

    That is the null space of the sampled rates, each over its rounding error, by the SVD.
    """
    cycle, (shares, directions) = cycle.on_host(), _samples(d := len(x))
    system, shift, periods = cycle.system, cycle.shifts(1)[0], _sample_times(cycle, x, shares)
    path = states_at(system, x[None], cycle.t0, periods, cycle.settings, shift, may_interpret=True)
    if not np.isfinite(on_it := path[0][0]).all():
        return None
    sizes = np.fmax(np.ptp(on_it, axis=0), cycle.survey(x, shift, is_thorough=False).typical)
    phases, states = (
        cycle.t0 / system.period + shift + periods,
        on_it + _OFFSETS * sizes * directions,
    )
    changes, errors, outcomes = map(np.asarray, _changes(system, phases, states))
    is_usable = np.isfinite(changes).all(axis=-1) & (outcomes == outcomes[-1]).all(axis=-1)
    if not is_usable[-1].all():
        return None
    chosen = is_usable.argmax(axis=0), np.arange(len(phases))
    noise = (errors[chosen] + np.spacing(np.abs(changes[chosen]))).max(axis=0)
    _, values, rows = np.linalg.svd(changes[chosen] / noise)
    null = rows[values < _ROUNDINGS * np.sqrt(len(phases))]
    if not 0 < len(null) < d:
        return None
    return Conserved.of(anchor, _leading(null), phases, states[chosen])


def _field(t: Array, x: State, args: tuple[Vector, Forced]) -> Array:
    """The field, with the outcomes of any switches as further constants."""
    (outcomes, system), modes = args, modes_of(args[1], len(x))
    return modes.switches.field((t, x, system), outcomes) if modes else system.field(t, x)


def conserved_by_equation(cycle: ShootingProblem, anchor: State) -> Conserved | None:
    """What the equation conserves at all states, with its values at `anchor`. It may be traced.

    The rates must be linearly dependent as formulas, in which only known scalars count as numbers.
    """
    system, d = cycle.system, len(anchor)
    if system.directions.size:  # It has impacts, which the formulas of the rates do not show.
        return None
    outcomes = np.zeros(modes.switches.count if (modes := modes_of(system, d)) else 0)
    try:
        recording = record(_field, anchor, (outcomes, system))
    except NoSeries:
        return None
    leaves = zip(recording.constants, jax.tree.leaves((outcomes, system)), strict=True)
    known = {term: float(a) for term, a in leaves if is_concrete(a) and not np.ndim(a)}
    if not 0 < len(leading := dependent_rates(recording, known)) < d:
        return None
    (phases, directions), x = _samples(d), lax.stop_gradient(anchor)
    sizes = jnp.abs(x) + cycle.survey(x, is_thorough=False).typical
    # The samples lie further from zero than `anchor`, as a field may need positive coordinates.
    return Conserved.of(anchor, leading, phases, x + jnp.where(x < 0, -sizes, sizes) * directions)


def why_not_isolated(cycle: ShootingProblem, x: State) -> str | None:
    """If the equation conserves a quantity, the reason why a search finds nothing, and a remedy."""
    if (conserved := conserved_by_equation(cycle, x)) is None:
        return None
    return (
        f"The equation conserves a linear total with x[{np.argmax(conserved.leading[0])}] in it, "
        "so that each value of that has its own orbits. Eliminate that coordinate, or use "
        "find_orbit and continue_orbit, which keep the value at the guess."
    )

"""Backbone curves: the nonlinear normal modes of a conservative system.

Each is the family of periodic orbits that Lyapunov's centre theorem attaches to a linear mode,
continued in the frequency. An unfolding parameter (see `unfolded`) makes the shooting equations
regular without knowledge of the energy.
"""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from .._branches.branch import Branch
from .._branches.drivers import as_bounds, as_branch, as_step_limits, follow_and_report
from .._branches.starts import path_of
from .._continuation.follow import MAX_POINTS
from .._continuation.path import Path
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.autonomous import FREQUENCY, Autonomous, unfolded
from .._core.checks import prepare_free
from .._core.inputs import as_finite, as_index, as_positive
from .._core.limits import MAX_UNKNOWNS, require_at_most
from .._core.perturbed import Perturbed
from .._core.settings import Options, Settings, with_options
from .._core.status import Status
from .._core.types import Input, Nodes, Turns
from .._jax.tracing import is_eager
from .._orbits.problem import ShootingProblem
from .._problems.cycles import is_conservative
from .._problems.point import OrbitPoint
from .modes import Modes, NoMode

# The first orbit's amplitude, relative to that at which the mode stops being linear. The linear
# mode is a good guess there, while at amplitude 0 the shooting equations are singular.
_FIRST_AMPLITUDE = 1e-4


class NotConservative(NoMode):
    def __init__(self) -> None:
        super().__init__(
            f"There is no backbone: {Status.NOT_CONSERVATIVE.message}. Leave out the damping, or "
            "use find_cycle for a limit cycle."
        )


def family_path(
    system: Autonomous, winding: Turns, sizes: Nodes, to: float, settings: Settings
) -> Path:
    """Set up the continuation of an `unfolded` system from its own frequency toward `to`."""
    cycle = ShootingProblem(system, np.zeros(()), np.int64(1), winding, settings)
    frequency = 2 * np.pi / float(system.period)
    return path_of(cycle, sizes, {FREQUENCY: Range.toward(frequency, to)})


def first_of_mode(
    system: Autonomous, modes: Modes, mode: int, to: float, settings: Settings
) -> OrbitPoint:
    """Return a nearly linear orbit of `mode`, with its tangent toward larger amplitudes."""
    modes.require(mode)
    frequency, shape = modes.frequencies[mode], modes.shapes[mode]
    sizes = modes.span * np.abs(shape / modes.span).max() / 2
    family = unfolded(system, frequency, modes.centre)
    path = family_path(family, np.zeros(len(shape), np.int64), sizes[None], to, settings)
    # The unknowns are the state, the unfolding parameter and the frequency.
    outward = np.append(shape.real, [0, 0]) / path.scale
    w = np.append(modes.centre, [0, frequency]) / path.scale + _FIRST_AMPLITUDE * outward
    try:
        start = path.point(w, outward / np.linalg.norm(outward))
    except Rejected as rejection:
        raise NoMode(f"Mode {mode} could not be started: {rejection.cause.message}.") from None
    if not is_conservative(start):
        raise NotConservative()
    return start


@with_options
def backbone(
    system: Autonomous | Perturbed,
    x: Input,
    to: float,
    mode: int = 0,
    *,
    bounds: Sequence[float] | None = None,
    max_points: int = MAX_POINTS,
    max_step: float | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> Branch:
    """The backbone curve of a conservative system: the orbits that grow from a linear mode.

    The branch holds the orbits and their stability. Its `values` are the angular frequencies, and
    its folds are the turning points of the frequency. It goes toward larger amplitudes until the
    frequency is `to`, or ends with a `status` that says why not. The energy need not be known. A
    perturbed system is taken at eps = 0.

    Args:
        x: A state near the equilibrium.
        mode: The index of the linear mode, slowest first.
        bounds: `(lo, hi)` for the frequency. By default the branch ends once the frequency has
            changed by a factor of four in the direction away from `to`. The other arguments are
            those of `continue_orbit`.

    Raises:
        ValueError: If the system is damped or linear, or the mode is in resonance with another.
    """
    if not is_eager():
        raise TypeError("backbone returns a Branch, which JAX cannot trace. Call it outside.")
    system, x = prepare_free(
        system.free if isinstance(system, Perturbed) else system, as_finite(x, "x")
    )
    require_at_most(len(x), MAX_UNKNOWNS, "The dimension", "Reduce the model")
    to, settings = float(as_positive(to, "to")), Settings.checked(**options)
    steps = as_step_limits(max_points, max_step)
    modes = Modes.near(system, x, to)
    modes.require_any()
    index = as_index(mode, len(modes.frequencies), "mode")
    limits = as_bounds(bounds, FREQUENCY, modes.frequencies[index], to)
    start = first_of_mode(system, modes, index, to, settings)
    return as_branch(follow_and_report("backbone", start, to, limits, progress=progress, **steps))

"""Plot the phase portrait of the stroboscopic map."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import prepare, require_forced
from .._core.inputs import as_box, as_count, as_real, as_scalar
from .._core.scales import frequency, surroundings
from .._core.settings import Settings
from .._core.system import System
from .._core.types import Input, States
from .._jax.interrupt import interruptible
from .._maps.flow import require_room
from .._maps.states import states_at
from .._orbits.orbit import Orbit, require_orbit
from ._points import on_both_edges, sample, stroboscopic_points, wrapped
from ._style import PALETTE, legend, mark, plane, require_plane

_PIXELS = 2000  # Dots nearer than this part of the picture are one.
_SEEDS = 64  # Starting points come in multiples of this, so that portraits share compiled programs.
_DECAY_EFOLDS = 8  # A transient is over when it has shrunk by this many factors of e.
_LEAST_SKIP = 200  # Periods to skip: however strong the damping, one direction may be slow.
# Below this many iterates, compiling the batched integrator would cost more than it saves.
_MAX_UNBLOCKED = 2**18


def _frame(orbits: Sequence[Orbit]) -> np.ndarray:
    """A box that holds the orbits, with room around them."""
    angles = list(orbits[0].system.angles)
    paths = np.vstack([wrapped(sample(orbit)[1], angles) for orbit in orbits])
    lo, hi = paths.min(axis=0), paths.max(axis=0)
    scale = np.max([orbit.scale for orbit in orbits], axis=0)
    margin = np.where(hi - lo > 1e-6 * scale, 0.25 * (hi - lo), scale)
    box = np.column_stack([lo - margin, hi + margin])
    box[angles] = box[angles].clip(-np.pi, np.pi)
    return box


def _around_the_origin(system: System) -> np.ndarray:
    """Return a default box around the origin, sized from the vector field.

    For a pendulum it is one turn of the angle, and the speeds that go with it.
    """
    system, origin = prepare(system, np.zeros(2))
    return np.outer(surroundings(system, origin, 0.0, frequency(system) / 100), [-np.pi, np.pi])


def _seeds(box: np.ndarray, orbits: Sequence[Orbit], t0: float) -> np.ndarray:
    """Return initial states on one line across the box, and on short lines out of the orbits.

    The short lines show the islands and separatrices.
    """
    middle, half = box.mean(axis=1), np.diff(box)[:, 0] / 2
    up = np.eye(len(box))[1] * half
    lines = []
    for orbit in orbits:
        x = stroboscopic_points(orbit, t0)[0]
        distance = np.abs((x - middle) / half).max()
        outward = (x - middle) / distance if distance > 1e-9 else up
        # Beside a saddle, seeds trace its manifolds. Around a centre, they fill a tenth of the box.
        reach = [-1e-3, 1e-3] if orbit.kind == "saddle" else np.linspace(0.012, 0.11, 6)
        lines.append(x + np.outer(reach, outward))
    rest = _SEEDS // 2 + (_SEEDS // 2 - sum(map(len, lines))) % _SEEDS
    # The line is off centre, so that symmetry does not draw each curve twice.
    return np.vstack([middle + np.outer(np.linspace(-0.97, 1, rest), up), *lines])


@interruptible
def _iterates(system: System, seeds: States, count: int, t0: float, skip: int = 0) -> np.ndarray:
    """Return the stroboscopic iterates `skip` to `skip + count` of each seed.

    The user did not choose the seeds, so it is not reported if some of them escape.
    """
    system, seeds = prepare(system, seeds, batch=True)
    require_room(seeds, count + 1, "plot.portrait", "Lower count")
    args = system, seeds, as_scalar(t0, "t0"), skip + np.arange(count + 1), Settings.checked()
    in_blocks = len(seeds) * (skip + count) > _MAX_UNBLOCKED
    return states_at(*args, in_blocks=in_blocks, name="portrait", progress=True)[0]


def _damping(system: System, states: np.ndarray, box: np.ndarray, t0: float) -> float:
    """Return the contraction per period, −log |det Ds|, that three in four of `states` reach.

    The Jacobian Ds of the stroboscopic map comes from central differences, which include impacts
    and friction, and compile nothing.
    """
    states, d = wrapped(states[np.isfinite(states).all(axis=1)], system.angles), len(box)
    steps = 1e-5 * np.diff(box)[:, 0]
    starts = states[:, None, None] + np.stack([np.diag(steps), -np.diag(steps)])
    images = _iterates(system, starts.reshape(-1, d), 1, t0)[:, 1].reshape(starts.shape)
    jacobians = (images[:, 0] - images[:, 1]) / (2 * steps)
    sizes = np.abs(np.linalg.det(jacobians[np.isfinite(jacobians).all(axis=(1, 2))]))
    return -math.log(np.quantile(sizes, 0.75) + 1e-300) if len(sizes) else 0.0


def _trajectories(
    system: System, seeds: States, box: np.ndarray, t0: float, count: int, skip: int | None
) -> tuple[np.ndarray, bool]:
    """The iterates to draw, and whether a transient has been left out."""
    points = _iterates(system, seeds, count, t0, skip or 0)
    if skip is None and (damping := _damping(system, points[:, -1], box, t0)) * count > 1:
        # The contraction of volume is shared among all directions.
        skip = max(math.ceil(_DECAY_EFOLDS * len(box) / damping), _LEAST_SKIP, count)
        points = _iterates(system, points[:, -1], count, t0, skip - count)
    # The line of seeds is no part of the dynamics.
    return points[:, 1:] if count else points, bool(skip)


def _widened(box: np.ndarray, points: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    """Enlarge `box` to hold the `points` on the attractors too, with a margin."""
    points = points[np.isfinite(points).all(axis=-1)]
    margin = 0.05 * np.ptp(np.vstack([box.T, points]), axis=0)
    margin[list(angles)] = 0
    corners = np.vstack([box.T, points - margin, points + margin])
    return np.column_stack([corners.min(axis=0), corners.max(axis=0)])


def _count_distinct(points: np.ndarray, box: np.ndarray) -> int:
    """Count the dots that can be told apart in the picture: all iterates on a sink make one."""
    cells = (points[..., :2] / np.diff(box)[:2, 0] * _PIXELS).round().reshape(-1, 2)
    return len(np.unique(cells @ [1, 1j]))


def portrait(
    result: System | Orbit | Sequence[Orbit] | Input,
    ax: Axes | None = None,
    *,
    orbits: Sequence[Orbit] = (),
    t0: float = 0.0,
    box: Input | None = None,
    count: int = 1000,
    skip: int | None = None,
    angles: Sequence[int] | None = None,
    color: str | None = None,
    size: float | None = None,
) -> Axes:
    """Plot the stroboscopic portrait: a colour for each trajectory, and orbits marked by kind.

    Args:
        result: The array that `iterate` returns. Or a list of orbits, or a system: then starting
            points are chosen around the orbits or in `box`, and iterated `count` times.
        orbits: Orbits to mark, at the time `t0` of the portrait.
        box: The limits of the view.
        skip: The periods to leave out before those `count`. By default a damped system loses its
            transient, so that only its attractors show; `skip=0` shows the way there.
        angles: The coordinates to wrap into [−π, π); by default those of the system, if known.
        color: One colour for all trajectories, as suits an attractor.
        size: The diameter of the dots, in points; by default the more dots, the finer.
    """
    result = [result] if isinstance(result, Orbit) else result
    system = result if isinstance(result, System) else None
    are_orbits = isinstance(result, list | tuple) and all(isinstance(o, Orbit) for o in result)
    orbits = [*cast(list, result), *orbits] if are_orbits else list(orbits)
    for orbit in orbits:
        require_orbit(orbit, "plot.portrait")
        require_plane(len(orbit.x))
        system = system or orbit.system
    if system is not None:
        require_forced(system)
    if box is not None:
        box = as_box(box)
        require_plane(len(box))

    if angles is None:
        angles = system.angles if system else ()
    skip, dots = None if skip is None else as_count(skip, "skip"), None
    if are_orbits or isinstance(result, System):
        if system is None:
            raise ValueError("There are no orbits to draw. Pass the system, and a box, instead.")
        is_automatic = box is None and not orbits
        if box is None:
            box = _frame(orbits) if orbits else _around_the_origin(system)
        seeds, count = _seeds(box, orbits, t0), as_count(count, "count")
        result, has_settled = _trajectories(system, seeds, box, t0, count, skip)
        if has_settled:
            box = _widened(box, wrapped(result, angles), angles) if is_automatic else box
            dots = _count_distinct(wrapped(result, angles), box)
    elif skip:
        raise ValueError("skip is for a system or orbits. Of an array, pass points[..., skip:, :].")
    points = wrapped(np.atleast_2d(as_real(cast(Input, result), "The iterates")), angles)
    points = points.reshape(math.prod(points.shape[:-2]), *points.shape[-2:])

    ax = plane(ax, points.shape[-1])
    if size is None:  # From 6 points for a few dots down to 0.5 for millions, as looks best.
        size = float(np.clip(10 / ((dots or points[..., 0].size) + 1) ** 0.19, 0.5, 6))
    colors = PALETTE if color is None else [color]
    for first, shade in enumerate(colors[: len(points)]):  # Few artists draw millions quickly.
        x, y = points[first :: len(colors), :, :2].reshape(-1, 2).T
        ax.plot(x, y, "o", color=shade, markersize=size, markeredgewidth=0, rasterized=True)
    for orbit in orbits:
        x, y = on_both_edges(stroboscopic_points(orbit, t0), angles).T[:2]
        mark(ax, x, y, orbit.kind)
    if box is not None:
        ax.set(xlim=box[0], ylim=box[1])
    legend(ax, "upper right")
    return ax

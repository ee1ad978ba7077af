"""Stroboscopic portraits."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import prepare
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

_SEEDS = 64  # Starting points come in multiples of this, so that portraits share compiled programs.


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
    """For a pendulum, one turn of the angle and the speeds that go with it."""
    system, origin = prepare(system, np.zeros(2))
    return np.outer(surroundings(system, origin, 0.0, frequency(system) / 100), [-np.pi, np.pi])


def _seeds(box: np.ndarray, orbits: Sequence[Orbit], t0: float) -> np.ndarray:
    """Short lines out of the orbits, to show islands and separatrices, and one across the box."""
    middle, half = box.mean(axis=1), np.diff(box)[:, 0] / 2
    up = np.eye(len(box))[1] * half
    lines = []
    for orbit in orbits:
        x = stroboscopic_points(orbit, t0)[0]
        distance = np.abs((x - middle) / half).max()
        outward = (x - middle) / distance if distance > 1e-9 else up
        reach = [-1e-3, 1e-3] if orbit.kind == "saddle" else np.linspace(0.012, 0.11, 6)
        lines.append(x + np.outer(reach, outward))
    rest = _SEEDS // 2 + (_SEEDS // 2 - sum(map(len, lines))) % _SEEDS
    return np.vstack([middle + np.outer(np.linspace(-0.97, 1, rest), up), *lines])


@interruptible
def _iterates(system: System, seeds: States, count: int, t0: float) -> np.ndarray:
    """The seeds are ours, so it is no matter if some of them escape."""
    system, seeds = prepare(system, seeds, batch=True)
    count = as_count(count, "count")
    require_room(seeds, count + 1, "plot.portrait", "Lower count")
    args = system, seeds, as_scalar(t0, "t0"), np.arange(count + 1), Settings.checked()
    # A portrait is drawn once, and up to this size it is done before blocks would be compiled.
    in_blocks = len(seeds) * count > 2**18
    return states_at(*args, in_blocks=in_blocks, name="portrait", progress=True)[0]


def portrait(
    result: System | Orbit | Sequence[Orbit] | Input,
    ax: Axes | None = None,
    *,
    orbits: Sequence[Orbit] = (),
    t0: float = 0.0,
    box: Input | None = None,
    count: int = 1000,
    angles: Sequence[int] | None = None,
    color: str | None = None,
    size: float | None = None,
) -> Axes:
    """The stroboscopic portrait, with one colour for each trajectory and the orbits marked by kind.

    Args:
        result: The array that `iterate` returns. Or a list of orbits, or a system: then starting
            points are chosen around the orbits or in `box`, and iterated `count` times.
        orbits: Orbits to mark, at the time `t0` of the portrait.
        box: The limits of the view.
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
    if box is not None:
        box = as_box(box)
        require_plane(len(box))

    if are_orbits or isinstance(result, System):
        if system is None:
            raise ValueError("There are no orbits to draw. Pass the system, and a box, instead.")
        if box is None:
            box = _frame(orbits) if orbits else _around_the_origin(system)
        result = _iterates(system, _seeds(box, orbits, t0), count, t0)
        result = result[:, 1:] if count else result  # The line of seeds is no part of the dynamics.
    if angles is None:
        angles = system.angles if system else ()
    points = wrapped(np.atleast_2d(as_real(cast(Input, result), "The iterates")), angles)
    points = points.reshape(math.prod(points.shape[:-2]), *points.shape[-2:])

    ax = plane(ax, points.shape[-1])
    if size is None:
        size = float(np.clip(10 / (points[..., 0].size + 1) ** 0.19, 0.5, 6))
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

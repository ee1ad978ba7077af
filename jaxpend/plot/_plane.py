"""Plots in the phase plane: energy levels, orbits, Newton iterates, manifolds and basins."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .._core.inputs import as_box
from .._core.perturbed import PerturbedHamiltonian
from .._core.types import Input, Numbers, States
from .._melnikov.equilibria import equilibria
from .._orbits.orbit import Orbit, require_orbit
from ._points import on_both_edges, outline, stroboscopic_points, wrapped, wrapped_line
from ._style import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, legend, mark, mark_event, plane


def levels(
    system: PerturbedHamiltonian, box: Input, ax: Axes | None = None, *, count: int = 16
) -> Axes:
    """Plot about `count` level curves of the energy in `box`, with separatrices and equilibria."""
    found = equilibria(system, box)
    u, v = np.meshgrid(*(np.linspace(lo, hi, 401) for lo, hi in as_box(box)))
    energy = np.asarray(jax.jit(jax.vmap(jax.vmap(system.hamiltonian)))(np.stack([u, v], axis=-1)))
    ax = plane(ax)
    # Quantiles spread the curves evenly over the picture, however steep H is.
    heights = np.unique(np.nanquantile(energy, np.linspace(0.1, 0.98, count) ** 2))
    ax.contour(u, v, energy, heights, colors=BLUE, linewidths=0.8, linestyles="solid")
    saddles = np.sort([point.energy for point in found if point.kind == "saddle"])
    critical = saddles[np.diff(saddles, prepend=-np.inf) > 1e-10 * np.ptp(heights)]
    if len(critical):
        ax.contour(u, v, energy, critical, colors=ORANGE, linewidths=2, linestyles="solid")
        ax.plot([], [], color=ORANGE, linewidth=2, label="separatrix")
    for point in found:
        mark(ax, point.x[0], point.x[1], point.kind)
    legend(ax, "upper right")
    return ax


def orbit(orbit: Orbit, ax: Axes | None = None) -> Axes:
    """Plot an orbit in its first two coordinates, with its stroboscopic points and events.

    An unstable orbit is dashed.
    """
    require_orbit(orbit, "plot.orbit")
    ax, angles, events = plane(ax, len(orbit.x)), orbit.system.angles, orbit.events
    path, points = outline(orbit, events)[1], np.asarray(orbit.points())
    if np.any(orbit.winding):
        path, points = wrapped_line(path, angles), wrapped(points, angles)
    ax.plot(path[:, 0], path[:, 1], "-" if orbit.stable else "--", color=BLUE)
    for event in events:
        before, after = wrapped(
            np.array([event.x, event.after]), angles * bool(np.any(orbit.winding))
        )
        mark_event(ax, before[:2], after[:2], event.kind)
    mark(ax, points[:, 0], points[:, 1], orbit.kind)
    legend(ax)
    return ax


def newton(orbit: Orbit, ax: Axes | None = None) -> Axes:
    """Plot the path of Newton's iterates, numbered from the guess, converged or not."""
    path = np.asarray(orbit.history)
    ax, path = plane(ax, path.shape[1]), path[:, :2]
    ax.plot(*path.T, ".-", color=BLUE, linewidth=0.8, label="Newton's iterates")
    numbered: list[np.ndarray] = []
    for index, point in enumerate(path):
        if all((np.abs(point - other) > 0.05 * np.ptp(path, axis=0)).any() for other in numbered):
            ax.annotate(str(index), point, xytext=(5, 5), textcoords="offset points")
            numbered.append(point)
    if orbit.converged:
        mark(ax, path[-1, 0], path[-1, 1], orbit.kind)
    ax.margins(0.1)
    legend(ax)
    return ax


def manifold(
    branches: Sequence[States],
    ax: Axes | None = None,
    *,
    which: str = "unstable",
    angles: Sequence[int] = (),
) -> Axes:
    """Plot the branches of a stable or unstable manifold, as `jaxpend.manifold` returns them.

    Args:
        which: `"stable"` or `"unstable"`, which sets the colour and the label.
        angles: The coordinates to wrap into [−π, π).
    """
    if which not in ("stable", "unstable"):
        raise ValueError(f'which must be "stable" or "unstable", got {which!r}.')
    ax, color = plane(ax), BLUE if which == "stable" else RED
    for points in branches:
        ax.plot(
            *wrapped_line(points, angles).T, color=color, linewidth=0.9, label=f"{which} manifold"
        )
    saddle = on_both_edges(wrapped(branches[0][:1], angles), angles)
    mark(ax, saddle[:, 0], saddle[:, 1], "saddle")
    legend(ax, "upper right")
    return ax


def basins(
    labels: Numbers,
    x: States,
    ax: Axes | None = None,
    *,
    attractors: Sequence[Orbit] = (),
    t0: float = 0.0,
) -> Axes:
    """Plot basins of attraction, from the `labels` that `jaxpend.basins` gave to a mesh `x`.

    The mesh has the shape (rows, columns, 2). The label −1 is white.
    """
    labels, x = np.asarray(labels), np.asarray(x)
    if labels.ndim != 2 or x.shape != (*labels.shape, 2):
        raise ValueError(
            f"Expected a mesh (rows, columns, 2) and its labels, got {x.shape} and {labels.shape}."
        )
    ax, colors = plane(ax), np.resize([SKY, ORANGE, PINK, BLUE, GREEN, RED, GREY], labels.max() + 1)
    shades = ListedColormap(["white", *colors])
    ax.pcolormesh(
        x[..., 0],
        x[..., 1],
        labels,
        cmap=shades,
        vmin=-1.5,
        vmax=len(colors) - 0.5,
        rasterized=True,
    )
    for index, color in enumerate(colors):
        ax.plot([], [], "s", color=color, label=f"basin {index}")
    for sink in attractors:
        points = stroboscopic_points(sink, t0)
        mark(ax, points[:, 0], points[:, 1], sink.kind)
    legend(ax, "upper right")
    return ax

"""Bifurcation diagrams."""

import itertools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from .._continuation.branch import Branch
from .._continuation.curve import Curve
from .._orbits.orbit import Orbit, require_orbit
from ._points import outline
from ._style import BLUE, GREY, coordinate, legend, mark, new_axes, symbol


def _peak(orbit: Orbit) -> float:
    return float(np.nanmax(np.abs(outline(orbit)[1][:, 0])))


def _name(function: Callable) -> str:
    name = getattr(function, "__name__", "")
    return symbol(name) if name.isidentifier() else "measure"


def branch(
    branch: Branch,
    ax: Axes | None = None,
    *,
    measure: int | Callable[[Orbit], float] | None = None,
    color: str = BLUE,
) -> Axes:
    """A branch against its parameter: stable solid, unstable dashed, and its bifurcations marked.

    Args:
        measure: What to show of each orbit: the index of a coordinate at `t0`, or a function of
            the orbit, whose name labels the axis. By default it is the largest magnitude of the
            first coordinate.
    """
    if not isinstance(branch, Branch):
        raise TypeError("plot.branch takes one Branch. To add another, call it again with ax=.")
    d = branch.x.shape[1]
    if measure is None or callable(measure):
        label = _name(measure) if measure else rf"$\max\,|{coordinate(0, d)}|$"
        heights = np.array([(measure or _peak)(orbit) for orbit in branch.orbits])
    elif -d <= measure < d:
        label, heights = f"${coordinate(measure % d, d)}(t_0)$", branch.x[:, measure]
    else:
        raise ValueError(f"measure must be a function or an index below {d}, got {measure!r}.")
    ax, values = new_axes(ax, symbol(branch.parameter), label), branch.values

    # A bifurcation itself is neither stable nor unstable, so its neighbour decides.
    flags = branch.stable.astype(float)
    flags[[b.index for b in branch.bifurcations]] = 0.5
    for is_stable, group in itertools.groupby(
        range(len(branch) - 1), lambda i: flags[i] + flags[i + 1] > 1
    ):
        part = [*(run := list(group)), run[-1] + 1]
        style, name = ("-", "stable") if is_stable else ("--", "unstable")
        ax.plot(values[part], heights[part], style, color=color, label=name)
    for point in branch.bifurcations:
        mark(ax, point.value, heights[point.index], point.kind)
    legend(ax)
    return ax


def multipliers(result: Branch | Orbit, ax: Axes | None = None) -> Axes:
    """The multipliers of an orbit, or along a branch, beside the unit circle."""
    if not isinstance(result, Branch):
        require_orbit(result, "plot.multipliers")
    ax, values = new_axes(ax, r"Re $\mu$", r"Im $\mu$"), np.asarray(result.multipliers)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 256))
    ax.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
    if isinstance(result, Branch):
        shades = np.broadcast_to(result.values[:, None], values.shape)
        dots = ax.scatter(values.real, values.imag, c=shades, s=14, cmap="viridis", zorder=3)
        ax.figure.colorbar(dots, ax=ax, label=symbol(result.parameter))
    else:
        mark(ax, values.real, values.imag, result.kind)
        legend(ax, "upper right")
    if np.abs(values).max() > 4:  # Keep the circle in sight.
        ax.set(xlim=(-4, 4), ylim=(-3, 3))
    ax.set_aspect("equal")
    return ax


def curve(curve: Curve, ax: Axes | None = None, *, color: str = BLUE) -> Axes:
    """A curve of bifurcations in the plane of its two parameters."""
    (first, xs), (second, ys) = curve.params.items()
    ax = new_axes(ax, symbol(first), symbol(second))
    ax.plot(xs, ys, color=color, label=curve.kind)
    legend(ax)
    return ax

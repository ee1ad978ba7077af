"""Plots of Floquet multipliers, two-parameter bifurcation curves and Arnold tongues."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D

from .._branches.branch import Branch
from .._branches.curve import Curve
from .._continuation.arc import Corner
from .._orbits.orbit import Orbit, require_orbit
from ._style import BLUE, GREY, PALETTE, legend, mark, new_axes, plain, symbol


def _keep_the_circle_in_sight(ax: Axes, values: np.ndarray) -> None:
    """Crop the view, with an arrowhead on its edge toward each multiplier that lies beyond."""
    width, height = 4, 3
    excess = np.maximum(np.abs(values.real) / width, np.abs(values.imag) / height)
    edge = values[excess > 1] / excess[excess > 1] * 0.97
    label = rf"beyond the view, up to $|\mu|$ = {np.abs(values).max():.3g}"
    for z in np.unique(edge.round(1)):
        arrowhead = MarkerStyle(">", transform=Affine2D().rotate(np.angle(z)))
        ax.plot(z.real, z.imag, marker=arrowhead, ls="", color="black", zorder=5, label=label)
    ax.set(xlim=(-width, width), ylim=(-height, height))


def multipliers(result: Branch | Orbit, ax: Axes | None = None) -> Axes:
    """Plot the Floquet multipliers of an orbit, or along a branch, with the unit circle.

    If one is larger than 4 the view stays near the circle. Arrowheads on its edge then point to
    those that lie beyond, and the legend gives the largest modulus.
    """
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
    if np.abs(values).max(initial=0) > 4:
        _keep_the_circle_in_sight(ax, values)
    legend(ax, "upper right")
    ax.set_aspect("equal")
    return ax


def curve(curve: Curve, ax: Axes | None = None, *, color: str = BLUE) -> Axes:
    """Plot a curve of bifurcations in the plane of its two parameters."""
    (first, xs), (second, ys) = curve.params.items()
    ax = new_axes(ax, symbol(first), symbol(second))
    ax.plot(xs, ys, color=color, label=curve.kind)
    legend(ax)
    return ax


def _smooth(curve: Curve) -> np.ndarray:
    """Return rows of the two parameters along `curve`, with cubic interpolation between points."""
    parts = [curve._trail.start.z[None, -2:]]
    for arc in curve._trail.arcs:
        w = arc.b.w[None] if isinstance(arc, Corner) else arc.cubic(np.linspace(-0.75, 1, 8))
        parts.append((w * arc.b.path.scale)[:, -2:])
    return np.vstack(parts)


def tongue(
    edges: Sequence[Curve],
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Shade the Arnold tongue between the two curves of `jaxpend.tongue`. Add others with `ax=`.

    Args:
        label: The legend entry, such as "3:2". By default it gives m.
        color: By default each tongue on the axes takes the next colour of the palette.
    """
    if not isinstance(edges, Sequence) or [type(edge) for edge in edges] != [Curve, Curve]:
        raise TypeError(f"plot.tongue takes the two curves of jaxpend.tongue, got {edges!r}.")
    ax = new_axes(ax, *map(symbol, edges[0].params))
    color = color or PALETTE[len(ax.patches) % len(PALETTE)]
    lines = list(map(_smooth, edges))
    for line in lines:
        ax.plot(*line.T, color=color, linewidth=1.2)
    name = plain(f"m = {edges[0].m}" if label is None else label)
    outline = np.vstack([lines[0], lines[1][::-1]])
    ax.fill(*outline.T, color=color, alpha=0.35, linewidth=0, label=name)
    ax.margins(y=0)
    legend(ax)
    return ax

"""Multipliers, and curves of bifurcations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D

from .._continuation.branch import Branch
from .._continuation.curve import Curve
from .._orbits.orbit import Orbit, require_orbit
from ._style import BLUE, GREY, legend, mark, new_axes, symbol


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
    """The multipliers of an orbit, or along a branch, beside the unit circle.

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
    if np.abs(values).max() > 4:
        _keep_the_circle_in_sight(ax, values)
    legend(ax, "upper right")
    ax.set_aspect("equal")
    return ax


def curve(curve: Curve, ax: Axes | None = None, *, color: str = BLUE) -> Axes:
    """A curve of bifurcations in the plane of its two parameters."""
    (first, xs), (second, ys) = curve.params.items()
    ax = new_axes(ax, symbol(first), symbol(second))
    ax.plot(xs, ys, color=color, label=curve.kind)
    legend(ax)
    return ax

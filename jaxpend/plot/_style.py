"""What all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#777777"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY)

_MARKS = {
    "elliptic": ("o", RED),
    "saddle": ("X", "black"),
    "sink": ("s", GREEN),
    "source": ("^", PINK),
    "degenerate": ("D", GREY),
    "fold": ("o", RED),
    "period-doubling": ("s", ORANGE),
    "branch-point": ("D", GREEN),
    "torus": ("^", PINK),
    "zero": ("o", RED),
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi omega Omega"


def new_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def symbol(name: str) -> str:
    """A parameter's name as a label. Whatever is not a plain letter stays text."""
    if name == "eps":
        return r"$\varepsilon$"
    if name in _GREEK.split():
        return f"$\\{name}$"
    return f"${name}$" if len(name) == 1 and name.isascii() and name.isalpha() else plain(name)


def plain(text: str) -> str:
    return text.replace("$", r"\$")


def coordinate(index: int, d: int) -> str:
    """Its symbol, without the dollar signs."""
    return "uv"[index] if d == 2 else f"x_{{{index}}}"


def plane(ax: Axes | None, d: int = 2) -> Axes:
    """Axes for the first two coordinates."""
    if d < 2:
        raise ValueError("A state of one coordinate has no plane to draw. Use plot.time_series.")
    return new_axes(ax, f"${coordinate(0, d)}$", f"${coordinate(1, d)}$")


def mark(ax: Axes, x: Any, y: Any, kind: str) -> None:
    marker, color = _MARKS[kind]
    ax.plot(x, y, marker, color=color, markeredgecolor="white", markersize=8, zorder=5, label=kind)


def legend(ax: Axes, loc: Any = "best") -> None:
    """One entry for each label."""
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), loc=loc, fontsize="small", framealpha=0.9)


def wrapped(points: Any, angles: Sequence[int]) -> np.ndarray:
    points = np.array(points, float)
    points[..., list(angles)] = (points[..., list(angles)] + np.pi) % (2 * np.pi) - np.pi
    return points


def wrapped_line(points: Any, angles: Sequence[int]) -> np.ndarray:
    """The same, with a break wherever an angle jumps from one edge to the other."""
    points = wrapped(points, angles)
    jumps = (np.abs(np.diff(points[:, list(angles)], axis=0)) > np.pi).any(axis=1)
    return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def sample(orbit: Any, per_period: int = 128) -> tuple[np.ndarray, np.ndarray]:
    """Times and states over one period of an orbit."""
    ts = orbit.t0 + np.linspace(0, orbit.period, per_period * orbit.m + 1)
    return ts, np.asarray(orbit.at(ts))


def stroboscopic_points(orbit: Any, t0: float) -> np.ndarray:
    return wrapped(orbit.at(t0 + np.arange(orbit.m) * orbit.system.period), orbit.system.angles)

"""The colours, marks and labels that all plots share."""

from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from .._core.types import Numbers, Scalar

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#777777"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY)

_MARKS = {
    "elliptic": ("o", RED),
    "saddle": ("X", "black"),
    "sink": ("v", GREEN),
    "source": ("^", PINK),
    "degenerate": ("D", GREY),
    "fold": ("o", RED),
    "period-doubling": ("s", ORANGE),
    "branch-point": ("D", GREEN),
    "torus": ("^", PINK),
    "grazing": ("P", "black"),
    "border": ("p", SKY),
    "ended early": ("X", RED),
    "zero": ("o", RED),
    "switch": ("d", ORANGE),
    "impact": ("*", "black"),
    "stick": ("s", PINK),
    "slip": (">", SKY),
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi psi "
    "omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)


def new_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def symbol(name: str) -> str:
    """Return a parameter's name as a label: mathematics for a Greek or single letter, else text."""
    if name == "eps":
        return r"$\varepsilon$"
    if name in _GREEK.split():
        return f"$\\{name}$"
    return f"${name}$" if len(name) == 1 and name.isascii() and name.isalpha() else plain(name)


def plain(text: str) -> str:
    """Escape `text` so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def coordinate(index: int, d: int) -> str:
    """Return the TeX symbol of coordinate `index` of `d`, without the dollar signs."""
    return "uv"[index] if d == 2 else f"x_{{{index}}}"


def require_plane(d: int) -> None:
    if d < 2:
        raise ValueError("A state of one coordinate has no plane to draw. Use plot.time_series.")


def plane(ax: Axes | None, d: int = 2) -> Axes:
    """Return axes labelled with the first two of `d` coordinates."""
    require_plane(d)
    return new_axes(ax, f"${coordinate(0, d)}$", f"${coordinate(1, d)}$")


def mark(ax: Axes, x: Scalar | Numbers, y: Scalar | Numbers, kind: str, zoom: float = 1) -> None:
    marker, color = _MARKS[kind]
    size = zoom * {"X": 9, "P": 9, "*": 12}.get(marker, 7.5)
    ax.plot(x, y, marker, color=color, mec="white", mew=0.9, markersize=size, zorder=5, label=kind)


def mark_peak(ax: Axes, x: Scalar, y: Scalar) -> None:
    """Mark a peak with an arrowhead above it, because a fold's marker is often very near."""
    raised = offset_copy(ax.transData, ax.figure.figure, y=7, units="points")
    ax.plot(x, y, "v", color="black", ms=5, transform=raised, clip_on=False, label="peak")


def mark_event(ax: Axes, before: Sequence[float], after: Sequence[float], kind: str) -> None:
    """Mark an event. For an impact, also draw a dotted line to the state after the reset."""
    if kind == "impact":
        ax.plot(*zip(before, after), ":", color=GREY, label="reset")
    mark(ax, before[0], before[1], kind)


def legend(ax: Axes, loc: Literal["best", "upper right"] = "best") -> None:
    """Draw the legend, if anything is labelled, with one entry for each distinct label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(
            entries.values(), entries.keys(), loc=loc, fontsize="small", framealpha=0.92
        ).set_zorder(6)

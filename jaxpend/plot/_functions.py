"""Plots of Melnikov functions, residuals, time series, rotation numbers and Lyapunov exponents."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._core.types import Numbers
from .._melnikov.function import MelnikovZeros
from .._orbits.orbit import Orbit, require_orbit
from ._points import PER_PERIOD, outline
from ._style import BLUE, GREY, PALETTE, coordinate, legend, mark, mark_event, new_axes, symbol


def melnikov(result: MelnikovZeros | tuple[Numbers, Numbers], ax: Axes | None = None) -> Axes:
    """Plot a Melnikov function over one forcing period, with its zeros.

    Args:
        result: What `melnikov_zeros` returns, or a pair `(t0, values)`.
    """
    ax = new_axes(ax, "$t_0$", "$M(t_0)$")
    ax.axhline(0, color=GREY, linewidth=0.6)
    if not isinstance(result, MelnikovZeros):
        ax.plot(*result, color=BLUE)
        return ax
    t0 = np.linspace(0, result.period, 512)
    ax.plot(t0, result.function(t0), color=BLUE)
    if result.vanishes:
        ax.axhspan(-result.error, result.error, color=GREY, alpha=0.2, label="rounding error")
    if len(result.t0):
        mark(ax, result.t0, 0 * result.t0, "zero")
    legend(ax)
    return ax


def residuals(orbit: Orbit, ax: Axes | None = None) -> Axes:
    """Plot the residual of each Newton iterate that led to `orbit`, on a logarithmic scale."""
    ax = new_axes(ax, "iteration", r"$\|F\|_\infty$")
    ax.semilogy(np.maximum(orbit.residuals, 1e-17 * np.max(orbit.scale)), "o-", color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def time_series(orbit: Orbit, ax: Axes | None = None) -> Axes:
    """Plot each coordinate of an orbit over its period, with events and stroboscopic points.

    Coordinates of very different sizes are each divided by a power of ten, which the legend gives.
    """
    require_orbit(orbit, "plot.time_series")
    ax, events = new_axes(ax, "$t$", "state"), orbit.events
    ts, states = outline(orbit, events)
    periods = (ts - orbit.t0) / float(orbit.system.period)
    dots = np.flatnonzero(np.abs(periods - periods.round()) < 1e-9).tolist()
    sizes = np.maximum(np.nanmax(np.abs(states), axis=0), orbit.scale)
    powers = np.floor(np.log10(sizes)).astype(int) * (sizes.max() > 100 * sizes.min())
    for index, (values, power) in enumerate(zip(states.T, powers, strict=True)):
        name = coordinate(index, len(orbit.x)) + (f" / 10^{{{power}}}" if power else "")
        style: Any = {
            "markevery": dots if events else PER_PERIOD,
            "color": PALETTE[index % len(PALETTE)],
        }
        ax.plot(ts, values / 10.0**power, "-o", label=f"${name}$", **style)
        for event in events:
            before, after = ((event.t, x[index] / 10.0**power) for x in (event.x, event.after))
            mark_event(ax, before, after, event.kind)
    legend(ax)
    return ax


def rotation_number(
    numbers: Numbers, against: Numbers, ax: Axes | None = None, *, name: str = "v"
) -> Axes:
    """Plot rotation numbers over the values `against` of the coordinate or parameter `name`."""
    ax = new_axes(ax, symbol(name), r"rotation number $\rho$")
    ax.plot(against, numbers, ".", markersize=3, color=BLUE)
    return ax


def lyapunov(
    exponents: Numbers, against: Numbers, ax: Axes | None = None, *, name: str = "eps"
) -> Axes:
    """Plot Lyapunov spectra, one in each row, over the values `against` of the parameter `name`."""
    ax = new_axes(ax, symbol(name), "Lyapunov exponent")
    ax.axhline(0, color=GREY, linewidth=0.6)
    for index, values in enumerate(np.asarray(exponents).T):
        color = PALETTE[index % len(PALETTE)]
        ax.plot(against, values, color=color, linewidth=1, label=rf"$\lambda_{{{index + 1}}}$")
    legend(ax)
    return ax

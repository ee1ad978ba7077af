"""Plots of branches against their parameter: single branches, backbones and response diagrams."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes

from .._branches.branch import Branch
from .._branches.samples import samples
from .._chaos.orbit_diagram import orbit_diagram
from .._core.autonomous import FREQUENCY
from .._core.inputs import as_index, as_real
from .._core.types import Input
from .._orbits.measures import Loop, reported_ranges
from .._orbits.multipliers import is_stable
from .._orbits.orbit import Orbit
from .._problems.point import OrbitPoint
from .._search.diagram.region import is_away_from_early_ends
from .._search.diagram.result import Diagram
from ._points import wrapped, wrapped_line
from ._style import BLUE, GREY, PALETTE, legend, mark, mark_peak, new_axes, symbol
from ._style import coordinate as letter

Heights: TypeAlias = Callable[[list[OrbitPoint]], np.ndarray]  # A row of ordinates for each point.

_THIN = 0.7  # The relative line width of a backbone.
# The brute-force orbit diagram: its parameter values, and the periods shown and skipped at each.
_CLOUD = 400, 64, 256


class _Measure(NamedTuple):
    """What the vertical axis shows of each orbit, and its label."""

    label: str
    heights: Heights
    is_angle: bool = False


def _ranges(points: list[OrbitPoint], index: int) -> np.ndarray:
    return reported_ranges("plot", [Loop(*point.split()) for point in points])[..., index]


def _magnitude(d: int) -> _Measure:
    label = rf"$\max\,|{letter(0, d)}|$"
    return _Measure(label, lambda points: np.abs(_ranges(points, 0)).max(axis=1, keepdims=True))


def _amplitude(index: int, d: int) -> _Measure:
    label = f"amplitude of ${letter(index, d)}$"
    return _Measure(label, lambda points: np.diff(_ranges(points, index), axis=1) / 2)


def _at_t0(index: int, d: int) -> _Measure:
    label = f"${letter(index, d)}(t_0)$"
    return _Measure(label, lambda points: np.array([p.at_t0[0][:1, index] for p in points]))


def _stroboscopic(index: int, d: int, is_angle: bool) -> _Measure:
    def heights(points: list[OrbitPoint]) -> np.ndarray:
        return np.array([np.asarray(point.orbit().points())[:, index] for point in points])

    return _Measure(f"${letter(index, d)}(t_0 + kT)$", heights, is_angle)


def _of_function(function: Callable[[Orbit], float]) -> _Measure:
    name = getattr(function, "__name__", "")
    label = symbol(name) if name.isidentifier() else "measure"
    return _Measure(label, lambda points: np.array([[function(p.orbit())] for p in points], float))


def _stability_runs(
    points: list[OrbitPoint], is_special: np.ndarray
) -> Iterator[tuple[bool, list[int]]]:
    """Yield (stable, indices) for each run of points of one stability.

    A bifurcation point has no stability of its own, so its neighbour decides.
    """
    multipliers, uncertainty = map(np.array, zip(*((p.multipliers, p.uncertainty) for p in points)))
    flags, passed = (
        np.where(is_special, 0.5, is_stable(multipliers, uncertainty)),
        is_special.cumsum(),
    )
    steps = range(len(points) - 1)
    for (stable, _), group in itertools.groupby(
        steps, lambda i: (flags[i] + flags[i + 1] > 1, passed[i])
    ):
        yield stable, [*(run := list(group)), run[-1] + 1]


class _LineStyle(NamedTuple):
    """How a branch is drawn.

    Attributes:
        is_alone: False among other branches, as in a diagram. Lines then have no labels, early ends
            are marked, and all lines run one way: the dashes of a branch and of its mirror image
            would otherwise fill each other's gaps.
        zoom: A factor on the width of lines and the size of markers.
    """

    color: str
    is_alone: bool = True
    zoom: float = 1.0


def _draw(ax: Axes, branch: Branch, measure: _Measure, line_style: _LineStyle) -> np.ndarray:
    """Draw a branch and mark its bifurcations. Return rows of (parameter value, ordinate)."""
    points, is_special = map(list, zip(*samples(branch._trail, branch._specials)))
    values, heights = np.array([point.value for point in points]), measure.heights(points)
    angles, width = [1] * measure.is_angle, line_style.zoom * rcParams["lines.linewidth"]
    for stable, part in _stability_runs(points, np.array(is_special)):
        part = part if line_style.is_alone or values[part[0]] <= values[part[-1]] else part[::-1]
        style, name = ("-", "stable") if stable else ("--", "unstable")
        for column in heights[part].T:
            line = wrapped_line(np.column_stack([values[part], column]), angles)
            ax.plot(
                *line.T, style, color=line_style.color, lw=width, label=name * line_style.is_alone
            )
    marked = [(special.point, special.kind.name) for special in branch._specials]
    for point, kind in marked + [(end, "ended early") for end in branch._trail.early_ends] * (
        not line_style.is_alone
    ):
        column = wrapped(heights[points.index(point)][:, None], [0] * measure.is_angle)[:, 0]
        mark(ax, point.value + 0 * column, column, kind, line_style.zoom)
    return np.column_stack([values, heights[:, 0]])


def branch(
    branch: Branch,
    ax: Axes | None = None,
    *,
    measure: int | Callable[[Orbit], float] | None = None,
    color: str = BLUE,
) -> Axes:
    """Plot a branch against its parameter: stable solid, unstable dashed, bifurcations marked.

    Args:
        measure: What to show of each orbit: the index of a coordinate at `t0`, or a function of
            the orbit, whose name labels the axis. By default it is the largest magnitude of the
            first coordinate.
    """
    if not isinstance(branch, Branch):
        raise TypeError("plot.branch takes one Branch. To add another, call it again with ax=.")
    d = branch._points[0].sizes.shape[1]
    if measure is None or callable(measure):
        shown = _of_function(measure) if measure else _magnitude(d)
    elif -d <= measure < d:
        shown = _at_t0(measure % d, d)
    else:
        raise ValueError(f"measure must be a function or an index below {d}, got {measure!r}.")
    ax = new_axes(ax, symbol(branch.parameter), shown.label)
    _draw(ax, branch, shown, _LineStyle(color))
    legend(ax)
    return ax


def backbone(
    branch: Branch, ax: Axes | None = None, *, coordinate: int = 0, color: str = "black"
) -> Axes:
    """Plot a nonlinear mode's amplitude against its angular frequency, dashed where unstable.

    Given the axes of `plot.diagram` along the forcing's angular frequency, it lies over that
    response, and leaves the view and the labels as they are.
    """
    if not isinstance(branch, Branch) or branch.parameter != FREQUENCY:
        raise TypeError(f"plot.backbone takes what jaxpend.backbone returns, got {branch!r}.")
    d = branch._points[0].sizes.shape[1]
    shown = _amplitude(as_index(coordinate, d, "coordinate"), d)
    if ax is None or not ax.has_data():
        ax = new_axes(ax, symbol("omega"), shown.label)
    else:
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    ax.plot([], [], color=color, lw=_THIN * rcParams["lines.linewidth"], label="backbone")
    _draw(ax, branch, shown, _LineStyle(color, False, _THIN))
    legend(ax)
    return ax


def _sweep_up_and_down(diagram: Diagram) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and states of a brute-force sweep up and back, as in an experiment."""
    branches, (count, shown, skip) = diagram.branches, _CLOUD
    first = min((branch._points[k] for branch in branches for k in (0, -1)), key=lambda p: p.value)
    orbit, values = first.orbit(), np.linspace(*diagram.bounds, count)
    values = np.append(values, values[::-1])
    x = np.asarray(orbit.x) + 0.01 * np.asarray(orbit.scale)  # Off the orbit: it may be unstable.
    options: dict = {"t0": orbit.t0, "carry": True, "solver": orbit.cycle.settings.solver}
    states = orbit_diagram(
        orbit.system, x, diagram.parameter, values, shown, skip, tol=1e-9, **options
    )
    return values, np.asarray(states)


def _as_cloud(cloud: tuple[Input, Input], d: int) -> tuple[np.ndarray, np.ndarray]:
    is_pair = isinstance(cloud, tuple | list) and len(cloud) == 2
    values, states = (np.asarray(as_real(a, "cloud")) for a in (cloud if is_pair else (0, 0)))
    if states.ndim != 3 or values.shape != states.shape[:1] or states.shape[2] != d:
        raise ValueError(
            "cloud must be True, or (values, states) with the states that orbit_diagram gave for "
            "those values."
        )
    return values, states


def _add_legend_lines(ax: Axes, colors: dict[int, str], branches: list[Branch]) -> None:
    """Add the legend's lines: a style for each stability, and a colour for each period."""
    kinds = {flag for branch in branches for flag in branch.stable.tolist()}
    for flag in sorted(kinds, reverse=True):
        style, name = ("-", "stable") if flag else ("--", "unstable")
        ax.plot([], [], style, color=GREY if len(colors) > 1 else BLUE, label=name)
    for m, color in colors.items() if set(colors) != {1} else ():
        ax.plot([], [], color=color, label=f"period {m}")


def _keep_in_sight(ax: Axes, diagram: Diagram, drawn: list[np.ndarray]) -> None:
    """Crop the view if a branch runs off to infinity, as at an undamped resonance."""
    pairs = zip(diagram.branches, drawn, strict=True)
    bounded = [
        line[is_away_from_early_ends(one, line[:, 0], diagram.bounds), 1] for one, line in pairs
    ]
    (bottom, top), heights = ax.get_ylim(), np.concatenate([np.zeros(0), *bounded])
    if len(heights) and top - bottom > 100 * (span := np.ptp(heights)) > 0:
        ax.set_ylim(heights.min() - span / 20, heights.max() + span / 20)


def diagram(
    diagram: Diagram,
    ax: Axes | None = None,
    *,
    coordinate: int = 0,
    measure: Callable[[Orbit], float] | None = None,
    cloud: bool | tuple[Input, Input] = False,
) -> Axes:
    """Plot a response diagram: the amplitude of each branch against the parameter.

    Stable parts are solid and unstable ones dashed, with a colour for each period. Bifurcations and
    peaks are marked, and a cross marks where a branch ended early.

    Args:
        coordinate: The index of the coordinate to show.
        measure: A function of the orbit to show instead, whose name labels the axis.
        cloud: `True`, or `(values, states)` from `orbit_diagram`, to draw a brute-force orbit
            diagram beneath. The branches then show their stroboscopic points too.
    """
    if not isinstance(diagram, Diagram):
        raise TypeError(f"plot.diagram takes what jaxpend.diagram returns, got {diagram!r}.")
    d, branches = len(diagram.searched.box), diagram.branches
    index, has_cloud = (
        as_index(coordinate, d, "coordinate"),
        cloud is not False and cloud is not None,
    )
    if measure is not None and (has_cloud or not callable(measure)):
        raise ValueError("measure must be a function of an orbit, and cannot go with a cloud.")
    is_angle = any(index in branch._trail.start.cycle.system.angles for branch in branches)
    shown = _of_function(measure) if measure else _amplitude(index, d)
    shown = _stroboscopic(index, d, is_angle) if has_cloud else shown
    dots = None if isinstance(cloud, bool | None) else _as_cloud(cloud, d)
    dots = _sweep_up_and_down(diagram) if cloud is True and branches else dots

    ax = new_axes(ax, symbol(diagram.parameter), shown.label)
    colors = dict(zip(sorted({branch.m for branch in branches}), itertools.cycle(PALETTE)))
    if dots is not None:
        values, heights = dots[0].repeat(dots[1].shape[1]), dots[1][..., [index]]
        heights = wrapped(heights, [0] * is_angle).ravel()
        ax.plot(values, heights, ".", ms=1.2, mew=0, color="0.45", zorder=0, rasterized=True)
    _add_legend_lines(ax, colors, branches)
    line_styles = {
        m: _LineStyle(color, False, 0.65 if has_cloud else 1) for m, color in colors.items()
    }
    drawn = [_draw(ax, one, shown, line_styles[one.m]) for one in branches]
    for orbit in [] if has_cloud or measure else diagram.peaks(index):
        mark_peak(ax, orbit.system.params[diagram.parameter], np.asarray(orbit.amplitude)[index])
    ax.set_xlim(diagram.bounds)
    ax.margins(y=0.07)  # Room for the mark of the highest peak.
    _keep_in_sight(ax, diagram, drawn)
    legend(ax)
    return ax

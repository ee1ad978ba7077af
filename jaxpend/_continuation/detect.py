"""Finding the bifurcations on a path."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from .._core.status import warn
from .._core.system import System
from .._jax.programs import program
from .._numerics.chebyshev import evaluate, real_roots
from .arc import Arc, Model
from .follow import changes_sign
from .path import TESTS, Point, Rejected, has_torus_pair


class Event(NamedTuple):
    """A bifurcation on the arc with this index, at `distance` along its chord."""

    arc: int
    distance: float
    kind: str
    point: Point


class _Sample(NamedTuple):
    value: float
    noise: float
    arc: int
    model: Model | None = None
    s: float = 1.0


def _suspects(arcs: list[Arc], test: int) -> set[int]:
    """The arcs on which a test changes sign, or dips toward zero and so might twice."""
    found = {i for i, arc in enumerate(arcs) if changes_sign(arc, test) or len(arcs) == 1}
    for i, (first, second) in enumerate(itertools.pairwise(arcs)):
        a, b, c = first.a.tests[test], first.b.tests[test], second.b.tests[test]
        h0, h1 = first.length, second.length
        if first.b is not second.a:  # The equations changed here.
            if len(first.b.w) != len(second.a.w) or b * second.a.tests[test] <= 0:
                continue
            ratio = second.a.path.scale / first.b.path.scale
            c, h1 = c * b / second.a.tests[test], h1 * float(np.linalg.norm(second.chord * ratio))
        if max(abs(a), abs(b), abs(c)) <= first.b.noise:
            continue
        # The parabola b + slope · s + curve · s² through the three points.
        curve = ((c - b) / h1 - (b - a) / h0) / (h0 + h1)
        slope = (c - b) / h1 - curve * h1
        if not curve:
            continue
        s = -slope / (2 * curve)
        if (
            np.sign(curve) * (b + slope * s / 2) < 0.25 * abs(curve) * (h0 + h1) ** 2
            and curve * (a + c) > 0
        ):
            found |= {
                j
                for j, lo, hi in ((i, -h0, 0), (i + 1, 0, h1))
                if abs(2 * s - lo - hi) < 1.5 * (hi - lo)
            }
    return found


def _samples(arcs: list[Arc], test: int) -> Iterator[_Sample]:
    """Values of a test along the path, between which it is monotonic wherever that matters."""
    suspects = _suspects(arcs, test)
    for i, arc in enumerate(arcs):
        for model in _models(arc) if i in suspects else ():
            series = model.tests[:, test]
            noise = model.noise + (model.fold_noise if test == 0 else 0)
            for s in (-1.0, *real_roots(chebyshev.chebder(series)), 1.0):
                end = {-1.0: model.arc.a, 1.0: model.arc.b}.get(s)
                yield _Sample(
                    float(evaluate(series, s)), max(noise, end.noise if end else 0), i, model, s
                )
        if i not in suspects:
            yield _Sample(arc.b.tests[test], arc.b.noise, i)


def _models(arc: Arc) -> list[Model]:
    try:
        return arc.sketch()
    except Rejected as rejection:
        warn(
            f"Bifurcations between {arc.a.value:.10g} and {arc.b.value:.10g} may have been "
            f"missed: {rejection.cause.message}."
        )
        return []


def _zeros(arcs: list[Arc], test: int) -> Iterator[tuple[int, Model, float]]:
    """Where a test passes from clearly one sign to clearly the other. Touching is not passing."""
    samples = list(_samples(arcs, test))
    clear = [i for i, sample in enumerate(samples) if abs(sample.value) > sample.noise]
    for i, j in itertools.pairwise(clear):
        if samples[i].value * samples[j].value > 0:
            continue
        between = [pair for pair in itertools.pairwise(samples[i : j + 1]) if pair[1].model]
        for a, b in between:
            if a.value * b.value <= 0 and b.model:
                roots = real_roots(b.model.tests[:, test], a.s, b.s) if a.model is b.model else []
                yield b.arc, b.model, roots[0] if roots else b.s
                break


def _refine(model: Model, s: float, test: int) -> Point:
    """Newton's method on the true test, with the slope of the model, removes the model's error."""
    iterate, slope = TESTS[test] != "branch-point", chebyshev.chebder(model.tests[:, test])
    try:
        point, last = model.point(s, iterate), 0.1
        while 1e-10 < abs(step := point.tests[test] / evaluate(slope, s)) < last:
            s, last = s - step, abs(step) / 4
            point = model.point(s, iterate)
    except Rejected:  # Two singularities coincide.
        return model.point(s, iterate=False)
    return point


@program("none")
def _forcing(system: System, xs: jax.Array) -> jax.Array:
    """How much each entry of the field at the states `xs` depends on time."""
    times = np.arange(1, 8) * 0.618034 % 1 * system.period
    over_time = jax.vmap(system.field, (0, None))
    return jax.numpy.ptp(jax.vmap(over_time, (None, 0))(times, xs), axis=1)


def _is_unforced(point: Point, arc: Arc) -> bool:
    """Whether the forcing vanishes just here, as at eps = 0.

    Every shift in time of the orbit is then an orbit too, which is not a bifurcation of it.
    """

    def strength(point: Point) -> float:
        cycle, nodes = point.path.form.split(point.path.cycle, point.z)
        # Also beside the orbit, because a parametric forcing vanishes on one that is at rest.
        size = arc.a.path.sizes[0]
        states = nodes[0] + np.array([[0], [0.05]]) * size
        return float(np.nanmax(np.asarray(_forcing(cycle.system, states)) / size))

    return strength(point) < 1e-4 * max(strength(arc.a), strength(arc.b))


def bifurcations(arcs: list[Arc]) -> list[Event]:
    """In the order in which the path meets them."""
    events = []
    for test, kind in enumerate(TESTS):
        for i, model, s in _zeros(arcs, test):
            point = _refine(model, s, test)
            is_neutral_saddle = kind == "torus" and not has_torus_pair(point.multipliers)
            if not is_neutral_saddle and not _is_unforced(point, arcs[i]):
                events.append(Event(i, float((point.w - arcs[i].a.w) @ arcs[i].chord), kind, point))
    # A branch that comes into a pitchfork from the side turns there, but that is no fold.
    forks = [event.point.z for event in events if event.kind == "branch-point"]

    def is_fork(point: Point) -> bool:
        others = (z / point.path.scale for z in forks if len(z) == len(point.w))
        return any(np.abs(point.w - w).max() < 1e-5 for w in others)

    return sorted(
        (e for e in events if e.kind != "fold" or not is_fork(e.point)), key=lambda e: e[:2]
    )

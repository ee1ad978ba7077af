"""The follower on algebraic curves with known features. Those in the plane share one program."""

import dataclasses
import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp
from jaxpend._continuation.branch_data import joined
from jaxpend._continuation.follow import follow
from jaxpend._continuation.locate import special_points, zeros
from jaxpend._continuation.monitors import (
    BRANCH_POINT,
    FOLD,
    DeferredTest,
    Monitor,
    TestFunction,
)
from jaxpend._continuation.path import Path
from jaxpend._continuation.point import Rejected
from jaxpend._continuation.problem import Problem
from jaxpend._continuation.switching import switch
from jaxpend._continuation.units import Range


class Polynomial(Problem):
    """Σ c[i, j] u^i p^j, where (u, p) = z / units."""

    c: np.ndarray
    units: np.ndarray

    def residual(self, z):
        u, p = (jnp.array([a**k for k in range(5)]) for a in z / self.units)
        return jnp.sum(u[:, None] * self.c * p)[None]


def path_of(terms, start, to, units=(1.0, 1.0)):
    """`terms` has the coefficient of u^i p^j at (i, j)."""
    c = np.zeros((5, 5))
    c[tuple(zip(*terms))] = list(terms.values())
    ranges = {"p": Range.toward(start * units[1], to * units[1], units[1])}
    return Path.of(Polynomial(c, np.array(units)), [units[0]], ranges)


def trace(terms, u, start, to, units=(1.0, 1.0), **options):
    first = path_of(terms, start, to, units).start([u * units[0]], math.copysign(1, to - start))
    return follow(first, to * units[1], **options)


def found(trail):
    points = special_points(trail.arcs)
    return [one.kind.name for one in points], np.array([one.point.z for one in points])


def root(terms, p, guess):
    """The u nearest to `guess` at this p, by NumPy's companion matrix."""
    c = [sum(a * p**j for (i, j), a in terms.items() if i == k) for k in range(4, -1, -1)]
    return min(np.roots(c), key=lambda u: abs(u - guess)).real


def hysteresis(a):
    """u³ − 3a²u = p, which has folds at u = ∓a, p = ±2a³."""
    return {(3, 0): 1, (1, 0): -3 * a * a, (0, 1): -1}


PARABOLA = {(2, 0): 1, (0, 1): 1, (0, 0): -1}  # u² = 1 − p
CIRCLE = {(2, 0): 1, (0, 2): 1, (0, 0): -1}
PITCHFORK = {(1, 1): 1, (3, 0): -1}
TRANSCRITICAL = {(1, 1): 1, (2, 0): -1}


def test_a_path_passes_a_fold_and_ends_exactly_at_its_bound():
    trail = trace(PARABOLA, 1, 0, 2, bounds=(-3, 2))
    assert (trail.status, trail.end.value) == (jp.Status.BOUND, -3)
    close(trail.end.z[0], -2, 1e-13)
    names, z = found(trail)
    assert names == ["fold"]
    close(z, [[0, 1]], 1e-10)


def test_a_path_stops_at_a_fold_on_request():
    trail = trace(PARABOLA, 1, 0, 2, stop_at_fold=True)
    assert trail.status == jp.Status.FOLD
    close(trail.end.z, [0, 1], 1e-8)


@pytest.mark.parametrize("short", [1e-3, 1e-6, 1e-9])
def test_a_target_just_short_of_a_fold_is_reached(short):
    trail = trace(PARABOLA, 1, 0, 1 - short)
    assert trail.status == jp.Status.SUCCESS
    close(trail.end.z[0] ** 2, short, 1e-14)


def test_a_path_can_start_at_a_fold():
    start = path_of(PARABOLA, 1, -3).start([0], -1)
    close(abs(follow(start, -3).end.z), [2, 3], 1e-13)


@given(st.floats(-0.95, 0.95), st.sampled_from([1, -1]))
def test_an_isola_closes_once_from_anywhere(p, side):
    trail = trace(CIRCLE, side * math.sqrt(1 - p * p), p, 2)
    assert trail.status == jp.Status.CLOSED
    close(trail.end.z, trail.start.z, 1e-7)
    names, z = found(trail)
    assert names == ["fold", "fold"]
    close(z, [[0, 1], [0, -1]], 1e-9)


@pytest.mark.parametrize("a", [0.5, 0.1, 1e-2, 1e-3])
@pytest.mark.parametrize("start", [-1, -0.77, -2.3])
def test_both_of_two_close_folds_are_found(a, start):
    names, z = found(trace(hysteresis(a), root(hysteresis(a), start, -1), start, 1))
    assert names == ["fold", "fold"]
    close(z[:, 0] / a, [-1, 1], 1e-6)
    close(z[:, 1], [2 * a**3, -2 * a**3], 1e-14)


def test_a_test_that_only_touches_zero_has_no_zero():
    trail = trace(hysteresis(0), -1, -1, 1)
    assert (trail.status, found(trail)[0]) == (jp.Status.SUCCESS, [])


@given(st.integers(-30, 30), st.integers(-30, 30))
def test_units_do_not_matter(of_state, of_parameter):
    units, terms = (10.0**of_state, 10.0**of_parameter), hysteresis(0.5)
    trail = trace(terms, root(terms, -1, -1), -1, 1, units)
    close(found(trail)[1] / units, [[-0.5, 0.25], [0.5, -0.25]], 1e-9)
    assert len(trail.arcs) < 100


def test_the_unit_of_the_parameter_follows_it_over_many_decades():
    trail = trace({(1, 1): 1, (0, 0): -1}, 1, 1, 1e9)
    assert len({arc.b.path for arc in trail.arcs}) > 5 and len(trail.arcs) < 400
    close(trail.end.z / [1e-9, 1e9], [1, 1], 1e-12)


def switched(terms, to):
    """The old path from p = −1 along u = 0, and the start of the new one with its first step."""
    old = trace(terms, 0, -1, 1)
    (fork,) = special_points(old.arcs)
    assert fork.kind is BRANCH_POINT
    close(fork.point.z, [0, 0], 1e-10)
    heading = old.arcs[fork.arc].direction_at(fork.point) * fork.point.path.scale
    return switch(path_of(terms, fork.point.value, to), fork.point.z, heading)


def test_both_halves_of_a_pitchfork_are_followed_from_its_branch_point():
    start, step = switched(PITCHFORK, 4)
    assert start.is_singular
    halves = [follow(first, 4, step=step) for first in (start, start.turned())]
    close([half.end.z for half in halves], [[2, 4], [-2, 4]], 1e-13)
    assert found(joined(*halves))[0] in ([], ["branch-point"])


def test_the_other_branch_of_a_transcritical_point_is_followed():
    start, step = switched(TRANSCRITICAL, 3)
    close(follow(start, 3, step=step).end.z, [3, 3], 1e-13)


@pytest.mark.parametrize("angle", [0.1, 1e-2, 1e-3])
def test_a_bent_path_is_not_taken_for_another_that_crosses_it_at_a_small_angle(angle):
    """The paths are u = p² and u = p² + angle · p."""
    terms = {(2, 0): 1, (1, 2): -2, (0, 4): 1, (1, 1): -angle, (0, 3): angle}
    start, step = switch(path_of(terms, 0, 1), np.zeros(2), np.array([0.0, 1]))
    start = start if start.tangent[-1] > 0 else start.turned()
    close(follow(start, 1, step=step).end.z, [1 + angle, 1], 1e-10)


class Crossing(Problem):
    """The paths u = sin² 2p + slope · p and the same plus angle · p."""

    angle: np.ndarray
    slope: np.ndarray

    def offset(self, z):
        return z[0] - jnp.sin(2 * z[1]) ** 2 - self.slope * z[1]

    def residual(self, z):
        return (self.offset(z) * (self.angle * z[1] - self.offset(z)))[None]


def through_crossing(angle, slope, start):
    """The offset of the end from the path on which the trail began, and the kinds of its points."""
    problem = Crossing(np.array(angle), np.array(slope))
    path = Path.of(problem, [1], {"p": Range.toward(start, 1)})
    trail = follow(path.start([math.sin(2 * start) ** 2 + slope * start], 1), 1)
    return problem.offset(trail.end.z), found(trail)[0]


@pytest.mark.parametrize("angle", [1e-2, 1e-3])
@pytest.mark.parametrize("slope", [0.0, 1.0])
@pytest.mark.parametrize("start", [-1.3, -1.03, -0.77, -0.5])
def test_a_wavy_path_goes_straight_through_a_narrow_crossing(angle, slope, start):
    offset, names = through_crossing(angle, slope, start)
    assert names == ["branch-point"]
    close(offset, 0, 1e-10)


def test_a_change_of_path_where_two_blur_is_warned_of_and_a_right_passage_is_not():
    offsets = []
    for start in np.linspace(-1.3, -0.5, 10):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            offset, _ = through_crossing(1e-4, 1.0, start)
        offsets += [offset for one in caught if "too near to tell apart" in str(one.message)]
    assert offsets
    close(offsets, 1e-4, 1e-10)


def test_a_path_that_another_touches_is_not_warned_of():
    trail = trace({(2, 0): 1, (1, 2): -1}, 0, -1, 1)  # u = 0 and u = p²
    assert found(trail)[0] == []
    close(trail.end.z, [0, 1], 1e-13)


@given(st.floats(0.3, 2))
def test_the_turn_at_the_tip_of_a_pitchfork_is_no_fold(p):
    trail = trace(PITCHFORK, math.sqrt(p), p, -1, bounds=(-1, 4))
    names, z = found(trail)
    assert names == ["branch-point"]
    close([*z, trail.end.z], [[0, 0], [-2, 4]], 1e-7)


def test_no_branch_is_born_at_a_regular_point():
    with pytest.raises(Rejected):
        switch(path_of(PARABOLA, 0, 2), np.array([1.0, 0]), np.array([-1.0, 2]))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_path_does_not_jump_the_gap_of_a_broken_pitchfork(gap):
    terms = PITCHFORK | {(0, 0): gap}
    trail = trace(terms, gap, -1, 1)
    assert found(trail)[0] == []
    close(trail.end.z, [root(terms, 1, 1), 1], 1e-13)


@pytest.mark.parametrize("max_step", [0.3, 0.01])
def test_no_step_changes_the_parameter_by_more_than_max_step(max_step):
    trail = trace(CIRCLE, 1, 0, 2, max_step=max_step)
    steps = [abs(arc.b.value - arc.a.value) for arc in trail.arcs]
    assert trail.status == jp.Status.CLOSED and max(steps) <= max_step
    assert len(steps) < 1.2 * 4 / max_step + 60


def test_a_path_that_is_cut_short_says_so():
    trail = trace(CIRCLE, 1, 0, 2, max_points=5)
    assert (trail.status, len(trail.arcs), trail.is_complete) == (jp.Status.MAX_POINTS, 5, False)


def test_a_path_stalls_at_a_spike_and_does_not_report_success():
    trail = trace({(2, 0): 1, (0, 3): -1}, 1, 1, -1, max_points=300)  # u² = p³
    assert trail.status == jp.Status.MIN_STEP
    close(trail.end.z, [0, 0], 1e-4)  # There p³ is lost in the rounding of numbers near 1.


def test_a_start_off_the_curve_is_rejected():
    with pytest.raises(Rejected):
        path_of(CIRCLE | {(0, 0): 1}, 0, 1).start([1], 1)


@dataclasses.dataclass(eq=False)
class Between(DeferredTest):
    """It is negative where u lies within `radius` of 0.3."""

    radius: float
    name = "between"

    def test(self, point):
        return math.sinh(point.z[0] - 0.3) ** 2 - math.sinh(self.radius) ** 2


@pytest.mark.parametrize("radius", [0.3, 1e-2, 1e-3])
def test_a_deferred_test_has_its_close_pair_of_zeros(radius):
    pair = zeros(trace(PARABOLA, 1, 0, 2, bounds=(-3, 2)).arcs, [Between(radius)])
    close([one.point.z[0] for one in pair], [0.3 + radius, 0.3 - radius], 1e-9)


def test_a_test_that_cannot_be_evaluated_warns_and_keeps_the_zeros_before():
    class Failing(Between):
        def test(self, point):
            if point.z[0] < -0.5:
                raise Rejected(jp.Status.BLOW_UP)
            return super().test(point)

    with pytest.warns(jp.ConvergenceWarning, match="may have been missed: the solution blew up"):
        pair = zeros(trace(PARABOLA, 1, 0, 2, bounds=(-3, 2)).arcs, [Failing(0.3)])
    assert len(pair) == 2


class Cusp(TestFunction):
    name = "cusp"

    def test(self, point):
        return point.z[0]  # The second derivative of the cubic, over 6.


class ShortInU(Monitor):
    def difficulty(self, before, a, b):
        return jnp.abs(b.z[0] - a.z[0]) / 0.01

    def status(self, follower):
        return jp.Status.RUNAWAY if follower.trail.end.z[0] < -0.5 else None


class Folds(Problem):
    """The defining system of the folds of u³ − a u = b, which lie at a = 3u², b = −2u³."""

    @property
    def monitors(self):
        return (ShortInU(),)

    def residual(self, z):
        u, a, b = z
        return jnp.array([u**3 - a * u - b, 3 * u * u - a])


def test_a_curve_of_folds_passes_its_cusp_in_steps_that_a_monitor_limits_and_ends():
    ranges = {"a": Range.fixed(3.0, 2.0), "b": Range.toward(-2, 2)}
    trail = follow(Path.of(Folds(tests=(FOLD, BRANCH_POINT, Cusp())), [1], ranges).start([1], 1), 2)
    u, a, b = np.array([arc.b.z for arc in trail.arcs]).T
    close([a, b], [3 * u**2, -2 * u**3], 1e-13)
    assert trail.status == jp.Status.RUNAWAY and u[-1] < -0.5 < u[-2]
    assert np.abs(np.diff(u)).max() <= 0.02
    names, z = found(trail)
    assert names == ["cusp"]
    close(z, [[0, 0, 0]], 1e-10)

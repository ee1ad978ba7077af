"""Branches, curves and the rest that stands on a flow with events."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from nonsmooth import (
    BILINEAR,
    BUCK,
    FRICTION,
    ORBITS,
    WALL,
    by_modes,
    differences,
)
from scipy.optimize import brentq
from written_out import to

import jaxpend as jp


def _backlash(t, x, p):
    mesh = p["k"] * (x[0] - jnp.clip(x[0], -1, 1))
    return [x[1], p["a"] * p["w"] ** 2 * jnp.cos(p["w"] * t) - 0.04 * x[1] - mesh]


BACKLASH = jp.System(_backlash, lambda p: 2 * np.pi / p["w"], {"w": 2.5, "a": 0.1, "k": 1})


def test_a_soft_stop_and_the_onset_of_sticking_are_no_bifurcations():
    branch = jp.continue_orbit(jp.find_orbit(BILINEAR.replace(A=0.1), [0, 0]), "A", 0.4)
    assert [point.kind for point in branch.bifurcations] == ["fold", "fold"]
    close(branch.x[-1], ORBITS["bilinear"][1], 1e-10)
    branch = jp.continue_orbit(jp.find_orbit(FRICTION, [2.5, 0.8]), "f", 0.99)
    assert not branch.bifurcations
    assert [event.kind for event in branch.orbits[-1].events] == ["stick", "slip"] * 2


def _stop(t, x, p):
    spring = x[0] + p["k"] * jnp.maximum(x[0] - 1, 0)
    return [x[1], p["A"] * jnp.cos(p["w"] * t) - p["c"] * x[1] - spring]


@pytest.mark.parametrize(("A", "c", "k"), [(0.86, 0.019, 6668), (0.74, 0.012, 4099)])
def test_at_a_stiff_stop_each_change_of_stability_is_a_true_bifurcation(A, c, k):
    """Folds and doublings lie within 1e-9 of the first touch, where the multipliers are steep."""
    system = jp.System(_stop, lambda p: 2 * np.pi / p["w"], {"A": A, "w": 2, "c": c, "k": k})
    branch = jp.continue_orbit(jp.find_orbit(system, [0, 0]), "w", 0.45, bounds=(0.45, 2.5))
    changes = np.flatnonzero(np.diff(branch.stable))
    marked = np.array([point.index for point in branch.bifurcations])
    assert len(changes) > 5
    assert np.abs(changes[:, None] + 0.5 - marked).min(axis=1).max() < 2
    doublings = [point for point in branch.bifurcations if point.kind == "period-doubling"]
    assert len(doublings) >= 4
    close([np.abs(point.orbit.multipliers + 1).min() for point in doublings], 0, 1e-4)


@pytest.mark.parametrize("stiffness", [0.01, 1, 1e4])
def test_no_branch_runs_along_the_edge_of_a_clearance(stiffness):
    """Every offset of the free motion is an orbit, and Newton's method ends on the outermost."""
    orbit = jp.find_orbit(BACKLASH.replace(k=stiffness), [0.801, 0.004])
    assert orbit.kind == "degenerate"
    with pytest.warns(jp.ConvergenceWarning, match="continuum"):
        branch = jp.continue_orbit(orbit, "w", 2)
    assert (branch.status, len(branch)) == (jp.Status.NOT_ISOLATED, 1)


def test_a_branch_ends_where_the_free_motion_fits_into_the_clearance():
    orbit = jp.find_orbit(BACKLASH.replace(w=0.8, a=1.02), [-1, 0.04])
    with pytest.warns(jp.ConvergenceWarning):
        branch = jp.continue_orbit(orbit, "a", 0.9)
    close(branch.values[-1], np.hypot(1, 0.04 / 0.8), 1e-6)


@pytest.mark.unoptimised
def test_a_yield_limit_that_is_left_tangentially_is_no_edge_of_a_continuum():
    """Bilinear hysteresis (Caughey, 1960). The multipliers are from SciPy's events."""

    def field(t, x, p):
        u, v, z = x
        yields = (z >= 1) & (v > 0) | (z <= -1) & (v < 0)
        force = 0.6 * jnp.cos(p["w"] * t) - 0.02 * v - 0.3 * u - 0.7 * z
        return [v, force, jnp.where(yields, 0, v)]

    system = jp.System(field, lambda p: 2 * np.pi / p["w"], {"w": 0.8})
    branch = jp.continue_orbit(jp.find_orbit(system, [0, 0, 0]), "w", 0.7)
    assert branch.status == jp.Status.SUCCESS
    close(np.abs(branch.multipliers[0, 0]), 0.2137566, 1e-7)


def test_the_converters_doublings_have_a_multiplier_of_minus_one_in_scipy():
    def above(t, x):
        return 8.4 * (x[0] - 11.3) - 3.8 - 4.4 * t / 400e-6

    def image(supply, m, x):
        def field(on):
            return lambda t, x: [(x[1] - x[0] / 22) / 47e-6, (on * supply - x[0]) / 0.02]

        modes = {0: (field(0), (above, to(1))), 1: (field(1), (lambda t, x: -above(t, x), to(0)))}
        for _ in range(m):
            x = by_modes(modes, int(above(0, x) < 0), x, 400e-6)[0]
        return x

    branch = jp.continue_orbit(jp.find_orbit(BUCK, [12, 0.6]), "E", 33)
    for m in (2, 4):
        branch = jp.switch_branch(branch.bifurcations[0], 33)
        point = branch.bifurcations[0]
        jacobian = differences(functools.partial(image, point.value, m), point.orbit.x)
        close(np.linalg.eigvals(jacobian).min(), -1, 1e-6)


def test_a_branch_ends_where_the_neuron_grazes_its_threshold():
    fire = jp.Impact(lambda t, x, p: x[0] - 1, lambda t, x, p: 0, direction=1)
    system = jp.System(
        lambda t, x, p: p["I"] + 0.5 * jnp.cos(2 * t) - x, np.pi, {"I": 1}, impacts=[fire]
    )
    orbit = jp.find_orbit(system, jp.strobe(system, [0], 100))
    with pytest.warns(jp.ConvergenceWarning, match="no orbit continues"):
        branch = jp.continue_orbit(orbit, "I", 0.5)
    assert branch.status == jp.Status.BORDER
    assert [point.kind for point in branch.bifurcations] == ["fold", "grazing"]
    # It fires at the phase 2t at which I + 0.5 (cos 2t + 2 sin 2t) / 5 is this, and has no speed.
    level = 1 / (1 - np.exp(-np.pi))
    close(branch.bifurcations[0].value, level - 0.5 / 5**0.5, 1e-10)
    phase = brentq(lambda a: 1 - 0.4 * np.cos(a) + 0.2 * np.sin(a) - level, 0, 3)
    close(branch.bifurcations[1].value, 1 - 0.5 * np.cos(phase), 1e-8)


def test_a_curve_of_the_balls_doubling_has_its_closed_form():
    def reset(t, x, p):
        return [x[0], (1 + p["r"]) * p["G"] * jnp.cos(t) - p["r"] * x[1]]

    table = jp.Impact(lambda t, x, p: x[0] - p["G"] * jnp.sin(t), reset)
    ball = jp.System(lambda t, x, p: [x[1], -1], 2 * np.pi, {"G": 1.2, "r": 0.5}, impacts=[table])
    (doubling,) = jp.continue_orbit(jp.find_orbit(ball, [2, -2.6]), "G", 1.6).bifurcations
    g, r = jp.continue_bifurcation(doubling, "r", 0.9).params.values()
    close(g, np.hypot(np.pi * (1 - r) / (1 + r), 2 * (1 + r**2) / (1 + r) ** 2), 1e-9)


def test_basins_exponents_rotation_and_sweeps_count_the_impacts():
    system = WALL.replace(A=1)
    sinks = [jp.find_orbit(system, x) for x in ([-0.8, 0.1], [-0.3, 2.8])]
    assert [len(sink.events) for sink in sinks] == [0, 1]
    points = np.random.default_rng(0).uniform([-2, -3], [0.9, 3], (300, 2))
    ends = np.asarray(jp.strobe(system, points, 400))
    settled = [np.abs(ends - sink.x).max(axis=1) < 1e-6 for sink in sinks]
    assert (jp.basins(system, points, sinks) == np.select(settled, [0, 1], -1)).all()

    _, x, _, determinant, _ = ORBITS["wall"]
    close(jp.lyapunov(WALL, x, 300), np.log(determinant) / 2 / WALL.period, 1e-7)
    close(jp.rotation_number(WALL, x, 50), 1, 1e-10)
    traces = jp.sweep(lambda s: jp.find_orbit(s, x).trace, WALL, {"A": [1.4, 1.5]})
    close(traces["value"][1], ORBITS["wall"][2], 2e-8)


@pytest.mark.parametrize(
    ("mu", "folds"), [(3.98, [0.709616371, 0.063250910]), (4.01, [0.554542869, 0.050907229])]
)
def test_two_switches_on_one_surface_make_no_border(mu, folds):
    """Lazer and McKenna's bridge. The folds are those of the same force written with one switch."""

    def field(t, x, p):
        spring = 17 * jnp.maximum(x[0], 0) - 13 * jnp.maximum(-x[0], 0)
        return [x[1], 10 + p["load"] * jnp.sin(p["mu"] * t) - 0.01 * x[1] - spring]

    bridge = jp.System(field, lambda p: 2 * np.pi / p["mu"], {"load": 0.1, "mu": mu})
    branch = jp.continue_orbit(jp.find_orbit(bridge, [0.6, 0]), "load", 2, (0, 2))
    assert branch.status == jp.Status.SUCCESS
    close([point.value for point in branch.bifurcations], folds, 1e-9)

"""Whole diagrams of the literature's systems, with no orbit to start from."""

import itertools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, dop853, forcing_period
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from nonsmooth import BALL, FRICTION

import jaxpend as jp

W = 3 * np.pi
CASCADE = [1.0663728625, 1.0793139059, 1.0820843842, 1.0826783518]
DRIVEN = jp.System(
    lambda t, x, p: [
        x[1],
        W**2 * (p["gamma"] * jnp.cos(2 * np.pi * t) - jnp.sin(x[0])) - W / 2 * x[1],
    ],
    1,
    {"gamma": 1.06},
    angles=[0],
)
PARAMETRIC = jp.System(
    lambda t, x, p: [x[1], -0.1 * x[1] - (1 + 0.4 * jnp.cos(p["omega"] * t)) * x[0] - x[0] ** 3],
    forcing_period,
    {"omega": 1.5},
)


def assert_distinct(orbits):
    for a, b in itertools.combinations(orbits, 2):
        gaps = np.array(a.points() - b.x)
        gaps[:, list(a.system.angles)] = np.sin(gaps[:, list(a.system.angles)] / 2)
        assert np.abs(gaps).max(axis=1).min() > 1e-6


def test_the_pendulums_cascade_has_its_first_four_doublings():
    found = jp.diagram(DRIVEN, "gamma", (1.06, 1.083))
    assert {point.kind for point in found.bifurcations} == {"period-doubling"}
    # The attractor and its mirror image each have them.
    close([point.value for point in found.bifurcations], np.repeat(CASCADE, 2), 1e-9)
    assert [point.orbit.m for point in found.bifurcations[::2]] == [1, 2, 4, 8]
    assert "2 period doublings to m > 8 not followed" in found.message
    assert_distinct(found.at(1.0829))


@pytest.mark.parametrize("to", [1.0663, 1.065, 1.06, 1.05, 1])
def test_a_doubled_orbit_ends_where_it_collapses(to):
    orbit = jp.find_orbit(DRIVEN, jp.strobe(DRIVEN, [-np.pi / 2, 0], 100))
    doubled = jp.switch_branch(jp.continue_orbit(orbit, "gamma", 1.07).bifurcations[0], 1.07)
    back = jp.continue_orbit(doubled.orbits[-1], "gamma", to)
    assert (back.status, back.bifurcations[-1].kind) == (jp.Status.COLLAPSED, "branch-point")
    close(back.values[-1], CASCADE[0], 1e-9)


@pytest.mark.parametrize("m", [1, 2])
def test_the_parametric_resonance_joins_its_two_doublings(m):
    """From the subharmonic alone, it finds the orbit at rest onto which that collapses."""
    found = jp.diagram(PARAMETRIC, "omega", (1.5, 5), m=m)
    rest, swing = found.branches
    doublings = [1.8201405529, 2.1654112939]
    close([point.value for point in found.bifurcations[:2]], doublings, 1e-9)
    assert [point.criticality for point in found.bifurcations] == [
        "supercritical",
        "subcritical",
        None,
    ]
    close(np.sort(swing.values[[0, -1]]), doublings, 1e-8)
    assert (swing.m, swing.status, len(swing.at(3))) == (2, jp.Status.COLLAPSED, 2)
    assert (rest.amplitude.max(), rest.peaks()) == (0, [])


@pytest.mark.compiled
def test_a_branch_leaves_a_fork_near_a_separatrix():
    found = jp.diagram(
        DUFFING.replace(damping=0.05, amplitude=0.1, beta=-0.2), "omega", (0.54, 0.6)
    )
    assert {branch.m for branch in found.branches} == {1, 2, 4, 8}
    assert_distinct(found.at(0.55))


@pytest.mark.compiled
def test_an_undamped_resonance_ends_early_and_leaves_the_picture():
    with pytest.warns(jp.ConvergenceWarning, match="omega = 1 "):
        found = jp.diagram(FRICTION, "omega", (0.7, 1.5))
    assert len(found.shortfalls) == len(found.branches) == 2
    assert np.abs(found.searched.box).max() < 1e3
    assert jp.plot.diagram(found).get_ylim()[1] < 1e3


@pytest.mark.compiled
def test_the_amplitudes_of_a_ball_near_grazing_take_few_steps():
    """Its simplest orbit is a parabola of height π²/2, whatever the table's stroke."""
    with pytest.warns(jp.ConvergenceWarning, match="max_points"):
        found = jp.diagram(BALL, "G", (0.9, 2), max_m=4, max_points=150, max_steps=500)
    assert_distinct(found.at(1.7))  # Also where periods 2 and 4 collapse onto one grazing.
    close(found.branches[0].amplitude, [[np.pi**2 / 4, np.pi]] * len(found.branches[0]), 1e-9)
    assert all(np.isfinite(branch.amplitude).all() for branch in found.branches)


def _with_sink(t, x, p):
    link = 0.02 * (x[1] - x[3]) + 0.4 / 3 * (x[0] - x[2]) ** 3
    return [x[1], 0.04 * jnp.cos(p["omega"] * t) - x[0] - link, x[3], link / 0.1]


def assert_scipy_closes(orbit):
    field = jax.jit(orbit.system.field)
    turn = dop853(field, orbit.x, 0, orbit.period, events=lambda t, x: x[1])
    close(turn.y[:, -1], orbit.x, 1e-10)
    close(np.ptp(turn.y_events[0][:, 0]) / 2, orbit.amplitude[0], 1e-10)


@pytest.mark.parametrize("bounds", [(0.6, 1.4), (0.3, 2)])
@pytest.mark.compiled
def test_an_energy_sink_has_an_isola_far_above_its_main_branch(bounds):
    system = jp.System(_with_sink, forcing_period, {"omega": 1})
    found = jp.diagram(system, "omega", bounds, max_m=1)
    highest = max(found.peaks(), key=lambda orbit: orbit.amplitude[0])
    assert highest.amplitude[0] > 20 * found.branches[0].amplitude[:, 0].max()
    assert_scipy_closes(highest)


@pytest.mark.compiled
def test_mirror_images_have_the_same_peaks_however_near_their_forks():
    system = jp.System(_with_sink, forcing_period, {"omega": 1})
    fours = [b for b in jp.diagram(system, "omega", (0.7, 1.3), max_m=4).branches if b.m == 4]
    heights = sorted(float(orbit.amplitude[0]) for branch in fours for orbit in branch.peaks())
    close(heights, np.repeat([9.283279761, 9.309185108], 2), 1e-9)


def test_nonlinear_damping_makes_two_isolas_and_one_is_wholly_unstable():
    def field(t, x, p):
        damping = 0.1 * x[1] - 0.8 * x[1] ** 3 + x[1] ** 5
        return [x[1], 0.012 * jnp.cos(p["omega"] * t) - x[0] - damping]

    found = jp.diagram(jp.System(field, forcing_period, {"omega": 1}), "omega", (0.8, 1.2))
    low, middle, high = sorted(found.peaks(), key=lambda orbit: orbit.amplitude[0])
    assert (low.stable, middle.stable, high.stable) == (True, False, True)
    assert_scipy_closes(middle)


@pytest.mark.compiled
def test_a_bubble_is_found_though_its_field_is_singular_at_the_origin():
    bubble = runpy.run_path(str(Path(__file__).parents[2] / "examples/bubble.py"))["bubble"]
    (branch,) = jp.diagram(bubble, "drive", (0.1, 1.2)).branches
    close(branch.x[:, 0], 2e-6, 1e-9)  # Between the pulses it rests at its radius in still water.


def test_at_a_bifurcation_its_orbit_is_listed_once():
    found = jp.diagram(PARAMETRIC, "omega", (1.5, 5))
    kinds = [[orbit.kind for orbit in found.at(point.value)] for point in found.bifurcations]
    assert kinds == [["degenerate"], ["degenerate", "sink"], ["sink", "degenerate"]]


def _scaled(t, x, p):
    u, v = x[0] / p["a"], x[1] / p["b"]
    force = 0.4 * jnp.cos(p["omega"] * t) - 0.1 * v - u - 0.5 * u**3
    return [p["a"] * v / p["t"], p["b"] * force / p["t"]]


@settings(max_examples=6, phases=[Phase.generate])
@given(st.tuples(*[st.floats(-30, 30).map(lambda power: 10.0**power)] * 3))
def test_units_do_not_matter(units):
    a, b, t = units
    system = jp.System(_scaled, forcing_period, {"a": a, "b": b, "t": t, "omega": 1 / t})
    found = jp.diagram(system, "omega", (0.8 / t, 3 / t))
    (branch,), (peak,) = found.branches, found.peaks()
    close(
        [point.value * t for point in branch.bifurcations[::-1]], [1.3128100851, 1.737971779], 1e-9
    )
    close(peak.amplitude[0] / a, 2.354380656, 1e-9)
    close(abs(peak.harmonics(1)[1, 0]) / a, 2.285087, 1e-6)
    close(found.searched.box / [[a], [b]], [[-6, 6], [-8, 8]], 1.5)

import numpy as np
import pytest
from cases import DUFFING, T3, close, third, third_orbits
from references import ELLIPTIC, PURE_SINE, SADDLES, TWO_THIRDS, pure_sine

import jaxpend as jp


@pytest.mark.parametrize("eps", [1e-6, 1e-3, 0.2, -0.2, 1, 2.9])
def test_one_third_leaves_one_saddle_and_one_elliptic_orbit(eps):
    assert sorted(orbit.kind for orbit in third_orbits(eps)) == ["elliptic", "saddle"]


@pytest.mark.parametrize(
    ("n", "index", "row"),
    [
        *((1, 0, row) for row in SADDLES),
        *((1, 1, row) for row in ELLIPTIC),
        *((2, 0, row) for row in TWO_THIRDS),
    ],
)
def test_the_reference_orbits_need_no_guess(n, index, row):
    system, t0, x, trace = row
    orbits = jp.resonant_orbits(system, 3, n)
    assert len(orbits) == 2
    close([orbits[index].t0, *orbits[index].x], [t0, *x], 1e-10)
    close(orbits[index].trace, trace, 1e-7 if system.params["eps"] == 0.5 else 1e-9)
    assert np.abs(np.asarray(orbits[index].x) - x).max() <= 100 * orbits[index].error


def test_orbits_that_fold_on_the_way_are_left_out_with_the_place():
    with pytest.warns(jp.ConvergenceWarning, match=r"fold at eps = 6\.982238"):
        assert jp.resonant_orbits(third(7.5), 3) == []


def test_damping_turns_the_island_into_a_sink_and_then_removes_both():
    kinds = [orbit.kind for orbit in jp.resonant_orbits(third(damping=0.02), 3)]
    assert kinds == ["saddle", "sink"]
    assert jp.resonant_orbits(third(damping=0.1), 3) == []


def test_a_resonance_of_rotations_winds():
    orbits = jp.resonant_orbits(third(), 1, near=[0, 3])
    assert sorted(orbit.kind for orbit in orbits) == ["elliptic", "saddle"]
    for orbit in orbits:
        close(jp.strobe(third(), orbit.x, 1, orbit.t0) - orbit.x, [2 * np.pi, 0], 1e-11)


@pytest.mark.slow
def test_the_pure_sine_has_four_orbits_that_melnikovs_function_cannot_see():
    orbits = jp.resonant_orbits(pure_sine(0.01), 3, 2)
    assert [orbit.kind for orbit in orbits] == ["elliptic", "saddle"] * 2
    close([abs(orbit.trace - 2) for orbit in orbits], [5.67e-6] * 4, 5e-9)
    for orbit, (_, t0, x, _) in zip(orbits[::2], PURE_SINE[::2]):
        close(orbit.at(t0), x, 100 * orbit.error)


@pytest.mark.parametrize(("m", "eps", "count"), [(4, 0.005, 4), (7, 4e-5, 2)])
@pytest.mark.slow
def test_resonances_near_the_separatrix_keep_all_their_orbits(m, eps, count):
    orbits = jp.resonant_orbits(jp.systems.pendulum(eps=eps, omega=1.5), m)
    assert len(orbits) == count
    for orbit in orbits:
        close(jp.strobe(orbit.system, orbit.x, m, orbit.t0), orbit.x, 1e-6)


def test_a_resonance_lost_in_rounding_is_undecided():
    with pytest.warns(jp.ConvergenceWarning, match="cannot be decided at eps = 1e-05"):
        assert jp.resonant_orbits(pure_sine(1e-5), 3, 2) == []


def test_a_search_returns_each_orbit_once_and_only_of_minimal_period():
    found = jp.search_orbits(third(), [(-2, 2), (-1.8, 1.8)], 3, T3 / 2)
    traces = [float(orbit.trace) for orbit in found if np.abs(orbit.x).max() < 2.1]
    close(sorted(traces), [1.5425207149809035, 2.4602241518405004], 1e-9)


def test_a_search_finds_duffings_three_responses():
    found = jp.search_orbits(DUFFING.replace(omega=1.5), [(-3, 3), (-3, 3)])
    assert sorted(orbit.kind for orbit in found) == ["saddle", "sink", "sink"]


def test_a_search_finds_a_saddle_whose_multiplier_is_near_1e8():
    well = jp.systems.duffing(omega=0.3, damping=0.2, amplitude=0.1, alpha=-1)
    found = jp.search_orbits(well, [(-1.5, 1.5), (-1, 1)])
    assert [orbit.kind for orbit in found] == ["sink", "saddle", "sink"]
    close(found[1].x, [-0.1 / 1.09, 0], 2e-3)  # The linear response.
    assert 5e7 < found[1].multipliers[0].real < 5e8


@pytest.mark.parametrize(("m", "omega"), [(3, 1.0), (3, 1.9), (5, 1.3)])
def test_at_eps_zero_no_verdict_is_given(m, omega):
    orbits = jp.resonant_orbits(jp.systems.pendulum(omega=omega), m)
    assert [orbit.kind for orbit in orbits] == ["degenerate"] * 2

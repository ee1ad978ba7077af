"""One planar oscillator, whose cycles, phase response and locked orbits have closed forms."""

import numpy as np
import pytest
from cases import close
from oscillators import rotor
from saved import assert_same_between_the_points, reloaded

import jaxpend as jp

pytestmark = pytest.mark.compiled


def cycle_of(system, x=(1, 0)):
    return jp.find_cycle(system.free, x)


def radius_squared(x):
    return np.square(x).sum(axis=-1)


def test_the_phase_response_is_at_right_angles_to_the_radius():
    cycle, t = cycle_of(rotor()), np.linspace(-3, 9, 300).reshape(2, -1)
    close(jp.phase_response(cycle, t), cycle.at(t)[..., ::-1] * np.array([-1, 1]), 1e-12)


def test_a_twist_tilts_the_phase_response_of_a_cycle_that_repels():
    """The phase θ − twist · log r turns evenly."""
    cycle = cycle_of(rotor(mu=-1, cubic=1.0, twist=0.05), (1, 0))
    x = np.asarray(cycle.at(np.arange(5)))
    assert cycle.kind == "source"
    expected = (x[:, ::-1] * [-1, 1] - 0.05 * x) / 1.05
    close(jp.phase_response(cycle, np.arange(5)), expected, 1e-9)


def test_a_branch_passes_its_fold_and_ends_at_the_hopf_point(tmp_path):
    """mu + R − R² = 0."""
    system = rotor(cubic=1.0, quintic=-1.0)
    branch = jp.continue_orbit(cycle_of(system), "mu", -1)
    (fold,) = branch.bifurcations
    assert fold.kind == "fold" and branch.status == jp.Status.EQUILIBRIUM
    r = radius_squared(branch.x)
    close([fold.value, *(branch.values + r - r**2)], [-0.25, *0 * r], 1e-10)
    close(branch.multipliers[:, 0], np.exp(4 * np.pi * r * (1 - 2 * r)), 1e-9)
    assert -1e-7 < branch.values[-1] < 0 < r[-1]
    assert [orbit.kind for orbit in branch.at(-0.1)] == ["sink", "source"]
    assert_same_between_the_points(reloaded(branch, system, tmp_path), branch, 2)


def test_at_a_loose_tolerance_it_ends_there_too():
    cycle = jp.find_cycle(rotor(cubic=1.0, quintic=-1.0).free, [1, 0], tol=1e-6)
    branch = jp.continue_orbit(cycle, "mu", -1)
    assert branch.status == jp.Status.EQUILIBRIUM and len(branch) < 200
    assert -1e-4 < branch.values[-1] < 0


def test_an_isola_closes_though_its_phase_has_drifted():
    """(R − 1)² + q² = 1/4, and k makes the motion uneven."""
    system = rotor(mu=-0.75, cubic=2.0, quintic=-1.0, k=0.3)
    branch = jp.continue_orbit(cycle_of(system, (1.2, 0)), "q", 1)
    assert branch.status == jp.Status.CLOSED and len(branch.at(0)) == 2
    close([point.value for point in branch.bifurcations], [0.5, -0.5], 1e-10)


def test_a_period_that_grows_without_bound_ends_the_branch():
    """θ' = 1 − k sin θ."""
    cycle = cycle_of(rotor())
    branch = jp.continue_orbit(cycle, "k", 2)
    assert branch.status == jp.Status.INFINITE_PERIOD and 1 - 1e-4 < branch.values[-1] < 1
    close(branch.period * np.sqrt(1 - branch.values**2), 2 * np.pi, 1e-6)
    assert jp.continue_orbit(cycle, "k", 0.9999).status == jp.Status.SUCCESS


@pytest.mark.parametrize("omega", [0.81, 1, 1.1, 1.2005])
def test_locked_orbits_lie_on_the_cubic(omega):
    """The last is outside the tongue of first order, and inside the true one."""
    orbits = jp.resonant_orbits(rotor(omega=omega), 1)
    r = radius_squared([orbit.x for orbit in orbits])
    assert [orbit.kind for orbit in orbits] == ["sink", "saddle"]
    close(r * ((1 - r) ** 2 + (omega - 1) ** 2), 0.04, 1e-12)


def test_a_detuning_outside_the_tongue_is_told():
    with pytest.warns(jp.ConvergenceWarning, match=r"outside the 1:1 tongue.* 5\.2\d+ to 7\.8"):
        assert jp.resonant_orbits(rotor(omega=1.21), 1) == []


def test_a_cycle_that_is_not_hyperbolic_is_refused():
    with pytest.raises(ValueError, match="not hyperbolic"):
        jp.resonant_orbits(rotor(mu=-1, cubic=2.0, quintic=-1.0), 1, near=[1, 0])


def test_the_columns_of_a_branch_stay_apart_in_any_units():
    mu, unit = -1.234567891e10, 1.234567e-11
    cycle = jp.find_cycle(rotor().free.replace(t=unit, c=mu, mu=mu), [1, 0])
    head, start, _ = map(str.split, repr(jp.continue_orbit(cycle, "mu", 1.1 * mu)).splitlines()[1:])
    assert head == ["mu", "period", "multipliers"]
    close(np.array(start[1:3], float) / [mu, 2 * np.pi * unit], 1, 1e-9)

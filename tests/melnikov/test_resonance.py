import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, forcing_period, third, two_thirds
from scipy.special import ellipe, ellipk

import jaxpend as jp


@pytest.mark.parametrize(
    ("v0", "period"),
    [
        (0.001, 6.283185699878723),
        (0.5, 6.384968888527134),
        (1.6, 7.981211110658918),
        (1.7, 8.439741870504433),
        (1.99, 14.787500329574817),
        (1.9999, 23.966407351423253),
        (2.5, 3.192484444263567),
    ],
)
def test_pendulum_periods_match_the_reference(v0, period):
    assert jp.orbit_period(third(), [0, v0]) == pytest.approx(period, rel=1e-11)


def test_the_period_from_a_turning_point_is_the_elliptic_integral():
    close(jp.orbit_period(third(), [2, 0]), 4 * ellipk(np.sin(1) ** 2), 1e-12)


@pytest.mark.parametrize("v0", [10, 100, 1e3, 1e5])
def test_a_fast_rotation_returns_after_one_turn_and_not_several(v0):
    assert jp.orbit_period(third(), [0, v0]) == pytest.approx(4 / v0 * ellipk(4 / v0**2), rel=1e-12)


def test_an_equilibrium_has_no_period():
    with pytest.warns(jp.ConvergenceWarning, match="equilibrium"):
        assert np.isnan(jp.orbit_period(third(), [0, 0]))


def test_the_pendulum_has_a_centre_between_two_saddles():
    found = jp.equilibria(third(), [(-4, 4), (-1, 1)])
    assert [point.kind for point in found] == ["saddle", "elliptic", "saddle"]
    close([point.x for point in found], [[-np.pi, 0], [0, 0], [np.pi, 0]], 1e-14)


@pytest.mark.parametrize(("system", "n", "v0"), [(third(), 1, 1.6), (two_thirds(0), 2, 1.7)])
def test_the_resonant_level_and_its_twist_are_those_of_the_elliptic_integral(system, n, v0):
    level, k2 = jp.resonance(jp.systems.pendulum(omega=system.params["omega"]), 3, n), v0**2 / 4
    close([*level.x, level.energy], [0, v0, v0**2 / 2 - 1], 1e-12)
    close(level.twist, (ellipe(k2) / (1 - k2) - ellipk(k2)) / k2, 1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_near_selects_a_family_of_rotations(sign):
    system = jp.systems.pendulum(omega=2 * np.pi / 3.192484444263567)
    close(jp.resonance(system, 1, near=[1, 3 * sign]).x, [0, 2.5 * sign], 1e-12)


def test_a_resonance_that_does_not_exist_is_refused_with_the_periods_that_do():
    with pytest.raises(ValueError, match=r"period mT/n = 5\.236.*run from 6\.283"):
        jp.resonance(jp.systems.pendulum(omega=1.2), 1)


@pytest.mark.slow
def test_a_period_that_lies_within_the_noise_is_not_said_to_be_out_of_range():
    """The period falls from 2π far out to 2π (1 − 1e-5) at the centre."""
    system = jp.PerturbedHamiltonian(
        lambda x, p: (x[0] ** 2 + x[1] ** 2) / 2 + 1e-5 * jnp.log1p(x[0] ** 2),
        lambda t, x, p: [0, jnp.sin(p["omega"] * t)],
        forcing_period,
        {"eps": 0.01, "omega": 1 + 5e-6},
    )
    with pytest.raises(ValueError, match=r"vary too little.*Lower tol"):
        jp.resonance(system, 1, tol=1e-7)
    close(jp.orbit_period(system, jp.resonance(system, 1).x), system.period, 1e-11)


@pytest.mark.slow
def test_a_hamiltonian_that_is_not_separable_and_is_centred_elsewhere():
    """H = I + I², in the action I around (2, −1), turns at the rate 1 + 2I."""

    def energy(x, p):
        action = ((x[0] - 2) ** 2 + (x[1] + 1) ** 2) / 2
        return action + action**2

    def push(t, x, p):
        return [jnp.cos(p["omega"] * t), 0]

    system = jp.PerturbedHamiltonian(energy, push, forcing_period, {"eps": 0.01, "omega": 2})
    orbits = jp.resonant_orbits(system, 1)
    assert sorted(orbit.kind for orbit in orbits) == ["elliptic", "saddle"]
    close([orbit.t0 for orbit in orbits], [0, np.pi / 2], 1e-11)
    close([orbit.x for orbit in orbits], [[2, 0]] * 2, 0.01)


@pytest.mark.parametrize(
    ("potential", "reach"), [(lambda u: -jnp.exp(-(u**2)), 12), (jnp.cosh, 1000)]
)
def test_neither_a_decaying_tail_nor_an_overflow_is_an_equilibrium(potential, reach):
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 + potential(x[0]),
        lambda t, x, p: [0, jnp.sin(t)],
        2 * np.pi,
        {"eps": 0},
    )
    (centre,) = jp.equilibria(system, [(-reach, reach), (-1, 1)])
    assert centre.kind == "elliptic"
    close(centre.x, 0, 1e-14)


def test_a_point_that_is_already_resonant_selects_its_own_level():
    for omega in np.linspace(1.5, 2.9, 15):
        system = jp.systems.pendulum(omega=omega)
        x = jp.resonance(system, 3).x
        close(jp.resonance(system, 3, near=x).x, x, 1e-11)


def _stops(x, p):
    """A spring, softened by `soft`, between stops of the stiffness `k` at ±1."""
    u, v = x
    return (v**2 + u**2 - p["soft"] * u**4 / 2 + p["k"] * jnp.maximum(jnp.abs(u) - 1, 0) ** 2) / 2


STOPS = jp.PerturbedHamiltonian(
    _stops,
    lambda t, x, p: [0, jnp.sin(p["omega"] * t)],
    forcing_period,
    {"eps": 0.01, "omega": 1.0, "soft": 0.0, "k": 1.0},
)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1e2, 1e6, 1e8])
@pytest.mark.parametrize("v0", [1 + 1e-7, 1 + 1e-4, 1.01, 1.5])
def test_the_level_just_past_a_stiff_stop_is_that_of_the_closed_form(k, v0):
    rate, speed = np.sqrt(1 + k), np.sqrt(v0**2 - 1)
    period = 4 * (np.arctan2(1, speed) + np.arctan(speed * rate) / rate)
    close(jp.resonance(STOPS.replace(k=k, omega=2 * np.pi / period), 1).x, [0, v0], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1.0, 1e6])
@pytest.mark.parametrize("soft", [0.05, 0.2, 0.5])
@pytest.mark.parametrize("reach", [0.8, 0.95, 0.9999])
def test_the_first_level_is_found_just_below_a_peak_of_the_period(k, soft, reach):
    """The period rises with the amplitude until the stops are met, and falls soon after."""
    b = soft * reach**2
    period = 4 * ellipk(b / (2 - b)) / np.sqrt(1 - b / 2)
    level = jp.resonance(STOPS.replace(k=k, soft=soft, omega=2 * np.pi / period), 1)
    close(level.x, [0, reach * np.sqrt(1 - b / 2)], 1e-10)


@pytest.mark.parametrize(("near", "tol"), [(None, 1e-3), ([0, 0.5], 1e-6)])
def test_a_loose_tolerance_does_not_hide_the_twist(near, tol):
    system = jp.systems.pendulum(omega=2 * np.pi / 6.384968888527134)
    close(jp.resonance(system, 1, near=near, tol=tol).x, [0, 0.5], tol)


@pytest.mark.slow
def test_a_level_within_1e_12_of_the_separatrix_is_found():
    """There the pendulum's period is 2 log(32 / (1 − c))."""
    system = third().replace(omega=1)
    gap = jp.systems.pendulum().hamiltonian(np.array([np.pi, 0])) - jp.resonance(system, 10).energy
    assert gap == pytest.approx(32 * np.exp(-10 * np.pi), rel=1e-2, abs=0)

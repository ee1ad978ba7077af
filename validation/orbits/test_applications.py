"""The equations of `examples/`, in their own units, against independent values."""

import jax.numpy as jnp
import numpy as np
import pytest
from bubble import bubble
from cases import close, forcing_period
from epidemic import epidemic
from mems_beam import beam
from scipy.integrate import solve_ivp
from torsion_pendulum import pendulum

import jaxpend as jp


def kinds(branch):
    return [point.kind for point in branch.bifurcations]


def values(branch):
    return np.array([point.value for point in branch.bifurcations])


def resonator(length, rate, mass, omega, **changes):
    """x'' + 0.1 x' + x + 0.5 x³ = 0.4 cos ωt in these units."""
    k = mass * rate**2
    params = dict(m=mass, k=k, c=0.1 * mass * rate, k3=0.5 * k / length**2, F=0.4 * k * length)
    return beam.replace(**params | changes, omega=omega * rate)


UNITS = pytest.mark.parametrize("units", [(1e-8, 6.3e6, 1e-12), (1e-12, 1, 1), (1e9, 2e-7, 1)])


@UNITS
def test_the_beam_has_its_two_folds_and_nothing_else(units):
    rate = units[1]
    branch = jp.continue_orbit(jp.find_orbit(resonator(*units, 3), [0, 0]), "omega", 0.5 * rate)
    assert kinds(branch) == ["fold", "fold"] and len(branch) < 80
    close(values(branch) / rate, [1.3128100851, 1.7379717790], 1e-9)


@UNITS
def test_the_beam_has_three_orbits_between_its_folds(units):
    system, size = resonator(*units, 1.5), units[0] * np.array([1, units[1]])
    orbit = jp.find_orbit(system, [1.5, 2] * size)
    close(orbit.x / size, [1.28517961, 2.20403168], 1e-8)
    close(orbit.trace, 1.149112251026, 1e-11)
    found = jp.search_orbits(system, np.outer(size, [-3, 3]))
    assert sorted(orbit.kind for orbit in found) == ["saddle", "sink", "sink"]


@pytest.mark.parametrize("quality", [1e4, 1e6, 1e8])
def test_a_sharp_resonance_is_passed_once_and_folds_where_averaging_says(quality):
    """With the detuning s and z = 3a²/16 in units of 1/Q, z ((s − z)² + 1/4) = 3/4 here."""
    changes = dict(c=6.3e-6 / quality, F=39.69e-8 * 4 * quality**-1.5)
    start = jp.find_orbit(resonator(1e-8, 6.3e6, 1e-12, 0.9, **changes), [0, 0])
    branch = jp.continue_orbit(start, "omega", 1.1 * 6.3e6)
    z = np.linspace(0.1, 2.9999, 10**6)
    detuning = z + np.sqrt(0.75 / z - 0.25)
    assert kinds(branch) == ["fold", "fold"]
    close((values(branch) / 6.3e6 - 1) * quality, [detuning[z > 1].max(), detuning.min()], 5e-3)
    linear = jp.find_orbit(resonator(1e-8, 6.3e6, 1e-12, 1, **changes, k3=0), [0, 0])
    assert linear.x[1] == pytest.approx(changes["F"] / changes["c"], rel=1e-6)


@pytest.mark.parametrize("length", [1e-30, 1e30])
def test_an_orbit_far_smaller_than_its_guess_keeps_its_digits(length):
    system = resonator(length, 1, 1, 1.5, F=1e-15 * length)
    response = 1e-15 * length / (1 - 1.5**2 + 0.15j)
    orbit = jp.find_orbit(system, [0.3 * length] * 2)
    np.testing.assert_allclose(orbit.x, [response.real, -1.5 * response.imag], rtol=1e-11)
    close(jp.find_orbit(system.replace(F=0), [0.3 * length] * 2).x / length, 0, 1e-20)


@pytest.mark.parametrize(
    ("inertia", "rate"), [(1e-9, 1e3), (1e-22, 1e10), (1e9, 0.5), (1e30, 1e-6)]
)
def test_the_torsion_pendulum_has_the_orbits_of_the_readme(inertia, rate):
    system = pendulum.replace(I=inertia, K=inertia * rate**2, omega=2.361741302189733 * rate)
    close(
        [orbit.trace for orbit in jp.resonant_orbits(system, 3)], [2.460224152, 1.542520715], 1e-9
    )


def test_the_epidemic_keeps_its_multipliers_and_doubles_once():
    branch = jp.continue_orbit(jp.find_orbit(epidemic, [0.04424, 2.609e-6, 9.47e-7], 3), "b", 0.1)
    (orbit,) = branch.at(0.19)
    close(orbit.multipliers, [-2.817728818, -0.139169230, 0], 1e-9)
    assert (orbit.kind, kinds(branch)) == ("saddle", ["period-doubling"])
    close(values(branch), [0.136938440056], 1e-11)


def test_the_epidemic_keeps_its_digits_in_any_trough():
    system, x = epidemic.replace(b=0.9), [0.0658, 7e-4, 2e-4]
    assert jp.strobe(system, x, 3)[2] == pytest.approx(5.726949998e-13, rel=1e-9, abs=0)

    def of_logarithms(t, y):
        return np.asarray(field(t, np.exp(y))) / np.exp(y)

    field, deep = jp.jit(system.field), np.array([0.01, 3e-9, 1e-9])
    expected = solve_ivp(of_logarithms, (0, 3), np.log(deep), "DOP853", rtol=1e-12, atol=1e-12)
    assert expected.y[2, -1] < np.log(1e-20)
    close(np.log(jp.strobe(system, deep, 3)), expected.y[:, -1], 1e-8)


def test_the_bubble_is_found_from_rest():
    orbit = jp.find_orbit(bubble, [2e-6, 0])
    np.testing.assert_allclose(orbit.x, [1.999550192918e-6, 0.0589714333577], rtol=2e-12)
    assert orbit.kind == "sink"


def nonlinear_damping(t, x, p):
    return [x[1], 0.02 * jnp.cos(p["w"] * t) - (0.01 + 0.3 * x[0] ** 2) * x[1] - x[0] - x[0] ** 3]


@pytest.mark.parametrize("to", [1.3, 1.6])  # At 1.6 the period is right again.
def test_a_period_typed_as_a_number_cannot_follow_its_frequency(to):
    orbit = jp.find_orbit(jp.System(nonlinear_damping, 2 * np.pi / 0.8, {"w": 0.8}), [0, 0])
    with pytest.raises(ValueError, match=r"at w = .* function of the parameters"):
        jp.continue_orbit(orbit, "w", to)


def test_with_the_period_as_a_function_that_branch_has_two_folds():
    system = jp.System(nonlinear_damping, lambda p: forcing_period({"omega": p["w"]}), {"w": 0.8})
    branch = jp.continue_orbit(jp.find_orbit(system, [0, 0]), "w", 1.3)
    close(values(branch), [1.108460359874, 1.060753594082], 1e-11)

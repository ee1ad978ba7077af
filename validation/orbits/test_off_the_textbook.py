"""Small vibrations on an offset, orbits at rest and degenerate centres, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import beta, mathieu_b

import jaxpend as jp


def found(branch):
    return [point.kind for point in branch.bifurcations], [p.value for p in branch.bifurcations]


def hill_trace(stiffness, damping, period):
    """Of x'' + damping x' + stiffness(t) x = 0, by SciPy."""

    def rate(t, y):
        return [*y[2:], *(-damping * y[2:] - stiffness(t) * y[:2])]

    y = solve_ivp(rate, (0, period), [1, 0, 0, 1.0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return y[0] + y[3]


def tank(t, x, p):
    """The exothermic stirred tank of Seborg et al., Process Dynamics and Control, example 2.5."""
    reaction = 7.2e10 * jnp.exp(-8750 / x[1]) * x[0]
    coolant = p["coolant"] + p["ripple"] * jnp.cos(2 * jnp.pi * t)
    heat = 350 - x[1] + 5e4 / 239 * reaction + 5e4 / 23900 * (coolant - x[1])
    return [1 - x[0] - reaction, heat]


def folds_of_the_steady_tank():
    def slope(T):  # Of the coolant's temperature against the tank's, but for a factor.
        k = 7.2e10 * np.exp(-8750 / T)
        return 1 + 5e4 / 23900 - 5e4 / 239 * k * 8750 / T**2 / (1 + k) ** 2

    T = np.array([brentq(slope, 320, 345), brentq(slope, 345, 380)])
    k = 7.2e10 * np.exp(-8750 / T)
    return T - (350 - T + 5e4 / 239 * k / (1 + k)) * 23900 / 5e4


@pytest.mark.parametrize("ripple", [0, 1e-9, 1e-4])
def test_a_faint_ripple_on_a_moving_offset_takes_no_more_points(ripple):
    system = jp.System(tank, 1, {"coolant": 290, "ripple": ripple})
    branch = jp.continue_orbit(jp.find_orbit(system, [0.95, 312]), "coolant", 315)
    kinds, values = found(branch)
    assert kinds == ["fold", "fold", "torus"] and len(branch) < 100
    np.testing.assert_allclose(values[:2], folds_of_the_steady_tank(), rtol=1e-10)


def actuator(t, x, p):
    pull = (p["V"] + p["ripple"] * jnp.cos(0.5 * t)) ** 2 / (1 - x[0]) ** 2
    return [x[1], pull - 0.1 * x[1] - x[0]]


@pytest.mark.parametrize("ripple", [0, 1e-12, 1e-7])
def test_a_parallel_plate_pulls_in_at_a_third_of_its_gap(ripple):
    start = jp.find_orbit(jp.System(actuator, 4 * np.pi, {"V": 0.3, "ripple": ripple}), [0, 0])
    branch = jp.continue_orbit(start, "V", 0.5, bounds=(0.29, 0.5))
    fold = branch.bifurcations[0]
    assert (start.kind, fold.kind) == ("sink", "fold") and start.uncertainty < 1e-11
    np.testing.assert_allclose([fold.value, fold.orbit.x[0]], [2 / 27**0.5, 1 / 3], atol=1e-6)


@pytest.mark.parametrize("guess", [(np.pi + 1e-9, 0), (np.pi, 1e-10), (np.pi, 0)])
def test_an_orbit_at_rest_has_its_verdict_from_any_guess(guess):
    def kapitza(t, x, p):
        return [x[1], -0.1 * x[1] - (1 + 5 * jnp.cos(10 * t)) * jnp.sin(x[0])]

    orbit = jp.find_orbit(jp.System(kapitza, np.pi / 5, {}), guess)
    expected = hill_trace(lambda t: -1 - 5 * np.cos(10 * t), 0.1, np.pi / 5)
    assert orbit.kind == "saddle" and orbit.trace == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("guess", [(0, 0), (1e-6, 0), (0.3, 1)])
def test_the_paul_trap_loses_its_ions_at_mathieus_b1(guess):
    trap = jp.System(lambda t, x, p: [x[1], 2 * p["q"] * jnp.cos(2 * t) * x[0]], np.pi, {"q": 0.3})
    kinds, values = found(jp.continue_orbit(jp.find_orbit(trap, guess), "q", 1.2))
    assert kinds == ["period-doubling"]
    assert values[0] == pytest.approx(brentq(lambda q: mathieu_b(1, q), 0.5, 1), rel=1e-10)


def test_an_extinct_population_has_its_branch_point_where_the_mean_rate_vanishes():
    def logistic(t, x, p):
        return x * (p["r"] + 0.3 * jnp.cos(t) - x)

    for guess in (0, 1):
        orbit = jp.find_orbit(jp.System(logistic, 2 * np.pi, {"r": 1}), [guess])
        kinds, values = found(jp.continue_orbit(orbit, "r", -0.1))
        assert kinds == ["branch-point"] and abs(values[0]) < 1e-9


@pytest.mark.parametrize("power", [4, 6])
@pytest.mark.parametrize("omega", [1e-3, 1, 1e3])
def test_a_centre_without_a_linear_part_has_its_resonance(power, omega):
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 + x[0] ** power / power,
        lambda t, x, p: [0, jnp.cos(p["omega"] * t)],
        lambda p: 2 * jnp.pi / p["omega"],
        {"eps": 0, "omega": omega},
    )
    energy = jp.resonance(system, 1).energy
    period = (
        4 * (power * energy) ** (1 / power) * beta(1 / power, 0.5) / power / (2 * energy) ** 0.5
    )
    assert period == pytest.approx(2 * np.pi / omega, rel=1e-10)


def biased(t, x, p):
    force = p["F"] * jnp.cos(1.3 * t) + p["g"]
    return [x[1], force - p["c"] * x[1] - x[0] - 0.5 * x[0] ** 3]


def test_a_sharp_resonance_that_a_bias_tunes_is_not_stepped_over():
    system = jp.System(biased, 2 * np.pi / 1.3, {"c": 1e-6, "F": 8e-9, "g": 0.1})
    kinds, values = found(jp.continue_orbit(jp.find_orbit(system, [0.1, 0]), "g", 2))
    offset = (0.69 / 1.5) ** 0.5  # There the stiffness is 1.3².
    assert kinds == ["fold", "fold"]
    np.testing.assert_allclose(values, offset + 0.5 * offset**3, atol=1e-5)

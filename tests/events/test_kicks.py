"""Impacts at given times: each acts once, wherever an integration starts, stops or is cut."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp

T = 2 * np.pi
DECAY = np.exp(-0.1 * T)


def dosed(direction):
    """x' = −x / 10, to which a dose is added wherever sin(t − c) passes through 0."""
    dose = jp.Impact(
        lambda t, x, p: jnp.sin(t - p["c"]), lambda t, x, p: x + p["dose"], direction=direction
    )
    return jp.System(lambda t, x, p: -0.1 * x, T, {"c": 0, "dose": 1}, impacts=[dose])


ONCE, TWICE = dosed(1), dosed(None)


def test_the_map_goes_from_before_one_kick_to_before_the_next():
    exact = DECAY * (1 - DECAY ** np.arange(400)) / (1 - DECAY)
    close(jp.iterate(ONCE, [0], 399)[:, 0], exact, 1e-12)
    close(jp.trajectory(ONCE, [0], T * np.arange(400))[:, 0], exact, 1e-11)
    close(jp.trajectory(ONCE, [0], [0, T, T, 2 * T])[:, 0], exact[[0, 1, 1, 2]], 1e-12)


@given(
    st.sampled_from([ONCE, TWICE]), st.integers(-3000, 3000), st.integers(0, 300), st.floats(0, T)
)
def test_a_flow_may_be_cut_at_a_kick(system, lap, laps, c):
    system, cut = system.replace(c=c), c + lap * T
    start = cut - 1 - laps * T
    whole = jp.flow(system, [0], start, cut + 1)
    close(jp.flow(system, jp.flow(system, [0], start, cut), cut, cut + 1), whole, 1e-10)


@pytest.mark.parametrize("c", [0, 0.7])
@pytest.mark.parametrize(("system", "gain"), [(ONCE, DECAY), (TWICE, 1 + DECAY**0.5)])
def test_a_loop_over_the_periods_counts_each_kick_once(system, gain, c):
    system = system.replace(c=c)
    for k in range(0, 3000, 13):
        close(jp.strobe(system, [0], 1, c + k * T), gain, 1e-10)
        close(jp.flow(system, [0], c + k * T, c + (k + 1) * T), gain, 1e-10)


@pytest.mark.parametrize("tol", [1e-13, 1e-5])
def test_an_orbit_may_be_kicked_at_t0(tol):
    orbit, least = jp.find_orbit(ONCE, [1], tol=tol), DECAY / (1 - DECAY)
    (event,) = orbit.events
    found = [orbit.x, event.x, orbit.minimum, orbit.maximum - 1]
    close([*found, *orbit.at(T * np.arange(1000))], least, 30 * tol)
    close([orbit.multipliers[0], orbit.trace], DECAY, 30 * tol)
    close(np.sin(event.t / 2), 0, 30 * tol)


def test_a_kick_from_rest_is_seen_in_any_unit():
    orbit = jp.find_orbit(ONCE.replace(c=1, dose=1e-30), [0])
    close(orbit.x / 1e-30, np.exp(0.1) * DECAY / (1 - DECAY), 1e-12)
    assert orbit.error < 1e-40


@pytest.mark.slow
def test_a_branch_goes_on_while_the_kick_passes_t0():
    branch = jp.continue_orbit(jp.find_orbit(ONCE.replace(c=-0.5), [1]), "c", to=0.5)
    assert not branch.bifurcations
    close(branch.orbits[-1].x, np.exp(0.05) * DECAY / (1 - DECAY), 1e-11)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_kick_on_a_cut_of_the_orbit_enters_the_multipliers_once():
    rates = np.array([-0.1, -0.2, -0.3])
    harvest = jp.Impact(lambda t, x, p: jnp.sin(t - p["c"]), lambda t, x, p: x / 2 + 1, direction=1)
    system = jp.System(lambda t, x, p: rates * x, T, {"c": 0}, impacts=[harvest])
    for c in (0, T / 7):
        orbit = jp.find_orbit(system.replace(c=c), [1, 1, 1])
        close(orbit.multipliers, np.exp(rates * T) / 2, 1e-12)


def test_a_firing_map_goes_on_from_the_threshold():
    fire = jp.Impact(lambda t, x, p: x[0] - 1, lambda t, x, p: 0 * x, direction=1)
    neuron = jp.System(lambda t, x, p: 2 - x, T, impacts=[fire])
    threshold = jp.Section(lambda x: x[0] - 1)
    first = jp.poincare(neuron, [0], section=threshold)
    third = jp.poincare(neuron, first.x, 2, first.t, threshold)
    close([first.t, third.t], np.log([2, 8]), 1e-12)


def test_a_kick_may_fall_on_a_declared_jump():
    kick = jp.Impact(lambda t, x, p: jnp.sin(t), lambda t, x, p: x + 1, direction=1)
    counter = jp.System(lambda t, x, p: 0 * x, T, impacts=[kick], jumps=[0, 2])
    close(jp.iterate(counter, [0], 5)[:, 0], np.arange(6), 0)
    close(jp.flow(counter, [0], 0, 1), 1, 0)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_pulse_vaccination_leaves_a_population_without_infection():
    """The model of Shulgin, Stone and Agur (1998), whose orbit has a closed form."""

    def field(t, x, p):
        cases = 1800 * x[0] * x[1]
        return [0.02 * (1 - x[0]) - cases, cases - 100.02 * x[1]]

    pulse = jp.Impact(lambda t, x, p: jnp.sin(np.pi * t), lambda t, x, p: [x[0] / 2, x[1]], 1)
    orbit = jp.find_orbit(jp.System(field, 2, impacts=[pulse]), [0.075, 0])
    close(orbit.x, [(1 - np.exp(-0.04)) / (1 - np.exp(-0.04) / 2), 0], 1e-12)

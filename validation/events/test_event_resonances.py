"""Melnikov's method with kinks and impacts."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, T3, close
from nonsmooth import (
    BLOCK,
)
from scipy.special import ellipk

import jaxpend as jp


@pytest.mark.unoptimised
def test_the_rocking_block_needs_no_guess_in_any_units():
    def energy(x, p):
        u, v = x[0] / p["L"], x[1] / p["V"]
        return p["L"] * p["V"] * p["W"] * (v**2 / 2 - u**2 / 2 + u * jnp.sign(u))

    block = jp.PerturbedHamiltonian(
        energy,
        lambda t, x, p: [0, -p["V"] * p["W"] * jnp.cos(5 * p["W"] * t)],
        lambda p: 2 * np.pi / 5 / p["W"],
        {"eps": 0.01, "L": 1, "V": 1, "W": 1},
        impacts=[
            jp.Impact(lambda t, x, p: x[0], lambda t, x, p: [0, (1 - p["eps"] / 20) * x[1]], None)
        ],
    )
    for length, speed, rate in 10 ** np.random.default_rng(2).uniform(-30, 30, (6, 3)):
        orbits = jp.resonant_orbits(block.replace(L=length, V=speed, W=rate), 5)
        close(sorted(orbit.trace for orbit in orbits), [1.82359826, 2.17692993], 2e-8)


def test_the_blocks_melnikov_function_counts_each_impact_once():
    x = jp.resonance(BLOCK, 5).x
    close(x, [0, 0.9171523356672744], 1e-12)
    values = jp.melnikov(BLOCK, x, 5, np.arange(4) * BLOCK.period / 4)
    loss = 2 * 0.05 * x[1] ** 2
    close(values, -loss - loss * 0.09144789117067176 / 0.05 * np.array([1, 0, -1, 0]), 1e-11)
    kinds = [point.kind for point in jp.equilibria(BLOCK, [(-2, 2), (-1, 1)])]
    assert kinds == ["saddle", "elliptic", "saddle"]


def test_melnikovs_method_refuses_a_reset_that_stays_at_zero_eps():
    stop = jp.Impact(lambda t, x, p: x[0], lambda t, x, p: [x[0], 0.9 * x[1]])
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
        lambda t, x, p: [0, jnp.sin(2.36 * t)],
        2 * np.pi / 2.36,
        {"eps": 0.1},
        impacts=[stop],
    )
    with pytest.raises(ValueError, match="even at eps = 0"):
        jp.resonant_orbits(system, 3)


@pytest.mark.unoptimised
def test_a_hamiltonian_with_backlash_has_a_saddle_and_a_sink():
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 + jnp.maximum(jnp.abs(x[0] - 3) - 1, 0) ** 2 / 2,
        lambda t, x, p: [0, jnp.cos(0.7 * t) - 0.2 * x[1]],
        2 * np.pi / 0.7,
        {"eps": 0.02},
    )
    close(jp.resonance(system, 1).x[1], 4 / (system.period - 2 * np.pi), 1e-11)
    orbits = jp.resonant_orbits(system, 1)
    assert sorted(orbit.kind for orbit in orbits) == ["saddle", "sink"]
    for orbit in orbits:
        close(jp.strobe(system, orbit.x, 1, orbit.t0), orbit.x, 1e-11)
        close(np.linalg.det(orbit.monodromy), np.exp(-0.004 * system.period), 1e-10)


WALLED = jp.PerturbedHamiltonian(
    lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
    lambda t, x, p: [0, jnp.sin(OMEGA3 * t)],
    T3,
    {"eps": 0.1, "wall": 1.0, "r": -1.0},
    impacts=[
        jp.Impact(
            lambda t, x, p: p["wall"] - x[0],
            lambda t, x, p: [p["wall"], (p["r"] - p["eps"]) * x[1]],
        )
    ],
)


def test_only_an_orbit_that_stays_clear_of_a_hard_wall_has_a_period():
    swings = np.array([0.5, 1 - 1e-9, 1 + 1e-9, 2])
    points = np.column_stack([0 * swings, 2 * np.sin(swings / 2)])
    periods = 4 * ellipk(np.sin(swings / 2) ** 2)
    with pytest.warns(jp.ConvergenceWarning, match="2 of 4.*even at eps = 0"):
        found = jp.orbit_period(WALLED, points)
    close(found[:2], periods[:2], 1e-11)
    assert np.isnan(found[2:]).all()
    close(jp.orbit_period(WALLED.replace(r=1), points), periods, 1e-11)


def test_a_resonant_level_must_stay_clear_of_a_hard_wall():
    close(jp.resonance(WALLED.replace(wall=1.9), 3).x, [0, 1.6], 1e-11)
    with pytest.raises(ValueError, match="even at eps = 0"):
        jp.resonance(WALLED, 3)
    with pytest.raises(ValueError, match="even at eps = 0"):
        jp.bifurcation_function(WALLED.replace(r=0.99), [0, 1.6], 3, 1, 0.4)


@pytest.mark.parametrize("tol", [1e-13, 1e-2])
def test_the_tolerance_does_not_decide_whether_an_impact_is_hard(tol):
    """The impact takes v² = 1.6² − 4 sin²(½) from the energy, for each unit of eps."""
    expected = 0.402157176846744 * np.sin(0.4 * OMEGA3) - (1.6**2 - 4 * np.sin(0.5) ** 2)
    close(jp.melnikov(WALLED.replace(r=1), [0, 1.6], 3, 0.4, tol=tol), expected, 100 * tol)
    with pytest.raises(ValueError, match="even at eps = 0"):
        jp.melnikov(WALLED.replace(r=1 - 1e-6), [0, 1.6], 3, 0.4, tol=tol)

"""Melnikov's method with kinks and impacts."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from nonsmooth import (
    BLOCK,
)

import jaxpend as jp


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

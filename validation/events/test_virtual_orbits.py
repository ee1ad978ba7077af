"""Orbits behind a wall or above a threshold solve the equations, and are no answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close

import jaxpend as jp

PRELOADED = jp.System(
    lambda t, x, p: [x[1], jnp.cos(p["w"] * t) - 0.05 * x[1] - x[0]],
    lambda p: 2 * jnp.pi / p["w"],
    {"w": 3.2, "gap": -0.2},
    impacts=[jp.Impact(lambda t, x, p: p["gap"] - x[0], lambda t, x, p: [x[0], -0.8 * x[1]])],
)
FREE = 1 / (1 - 3.2**2 + 0.16j) * np.array([1, 3.2j])


def test_a_search_leaves_out_the_free_response_behind_a_stop():
    (orbit,) = jp.search_orbits(PRELOADED, [(-2, -0.2), (-2, 2)], guesses=32)
    close(orbit.maximum[0], -0.2, 1e-12)
    (orbit,) = jp.search_orbits(PRELOADED.replace(gap=2), [(-1, 1), (-1, 1)], guesses=8)
    close(orbit.x, FREE.real, 1e-12)


def test_a_diagram_leaves_it_out_too():
    found = jp.diagram(PRELOADED, "w", (3.15, 3.3)).at(3.2)
    assert len(found) > 0
    close([orbit.maximum[0] for orbit in found], -0.2, 1e-12)


def test_newton_may_not_go_through_a_threshold_unless_it_starts_there():
    fire = jp.Impact(lambda t, x, p: x[0] - 1, lambda t, x, p: 0 * x, direction=1)
    neuron = jp.System(lambda t, x, p: 2 + jnp.cos(20 * t) - x, np.pi / 10, impacts=[fire])
    with pytest.warns(jp.ConvergenceWarning, match="behind the surface"):
        assert jp.find_orbit(neuron, [0], damped=False).status == jp.Status.VIRTUAL
    close(jp.find_orbit(neuron, [2]).x, 2 + 1 / 401, 1e-12)


def test_an_inverted_pendulum_is_not_behind_the_wall_that_it_passes_over():
    wall = jp.Impact(lambda t, x, p: x[0] + 0.5, lambda t, x, p: [x[0], -0.8 * x[1]])
    pendulum = jp.System(
        lambda t, x, p: [x[1], 0.2 * jnp.cos(2 * t) - 0.1 * x[1] - jnp.sin(x[0])],
        np.pi,
        angles=[0],
        impacts=[wall],
    )
    (saddle,) = jp.search_orbits(pendulum, [(-3.15, -3.05), (-0.05, 0.05)], guesses=4)
    close(saddle.x[0], -np.pi - 0.2 * 5 / 25.04, 1e-4)  # The linear response.

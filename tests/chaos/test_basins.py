import functools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, T3, third
from scipy.integrate import solve_ivp

import jaxpend as jp

SYSTEM = third(1.0, damping=0.02)
POINTS = np.stack(np.meshgrid(np.linspace(-1.5, 1.5, 4), np.linspace(-1.2, 2.1, 4)), -1)


@functools.cache
def sinks():
    """The small oscillation, and the 1/3 subharmonic at another `t0`."""
    return [jp.find_orbit(SYSTEM, [0, -0.5]), jp.find_orbit(SYSTEM, [0, 2.1], 3, t0=T3 / 2)]


def scipy_labels(points, t0):
    """0 for a final motion of period T, 1 for 3T, and −1 for one that rotates."""

    def field(t, y):
        u, v = y.reshape(2, -1)
        return np.concatenate([v, np.sin(OMEGA3 * t) - 0.02 * v - np.sin(u)])

    ts = t0 + T3 * np.array([400, 401, 403])
    end = solve_ivp(field, (t0, ts[-1]), points.T.ravel(), "DOP853", ts, rtol=1e-8, atol=1e-8)
    first, second, fourth = end.y.reshape(2, -1, 3).T
    repeats = [np.abs(later - first).max(axis=1) < 0.05 for later in (second, fourth)]
    return np.select(repeats, [0, 1], -1)


@pytest.mark.parametrize("t0", [0.0, 1.0])
def test_labels_agree_with_a_long_integration_by_scipy(t0):
    nearby = POINTS.reshape(-1, 2) + np.array(
        [[[0, 0]], [[1e-3, 0]], [[0, 1e-3]], [[-1e-3, -1e-3]]]
    )
    expected = scipy_labels(nearby.reshape(-1, 2), t0).reshape(4, 4, 4)
    is_inside = (expected == expected[0]).all(axis=0)
    labels = np.asarray(jp.basins(SYSTEM, POINTS, sinks(), t0))
    assert is_inside.sum() >= 10 and {0, 1} <= set(expected[0][is_inside])
    np.testing.assert_array_equal(labels[is_inside], expected[0][is_inside])


def test_angles_count_modulo_a_turn():
    labels = jp.basins(SYSTEM, POINTS + np.array([6 * np.pi, 0]), sinks())
    np.testing.assert_array_equal(labels, jp.basins(SYSTEM, POINTS, sinks()))


def test_an_attractor_listed_twice_gets_its_first_index_and_one_left_out_gets_none():
    small, _ = sinks()
    both = np.asarray(jp.basins(SYSTEM, POINTS, sinks()))
    again = jp.find_orbit(SYSTEM, small.x, 3, t0=T3)
    labels = jp.basins(SYSTEM, POINTS, [small, again])
    np.testing.assert_array_equal(labels, np.where(both == 0, 0, -1))


def test_a_point_that_has_not_settled_has_no_label():
    assert (np.asarray(jp.basins(SYSTEM, POINTS, sinks(), count=32)) == -1).all()


def test_running_out_of_steps_is_not_passed_off_as_an_escape():
    with pytest.warns(jp.ConvergenceWarning, match="16 of 16.*max_steps") as caught:
        labels = jp.basins(SYSTEM, POINTS, sinks(), max_steps=1)
    assert (np.asarray(labels) == -1).all() and len(caught) == 1


def _cubic(t, x, p):
    return -(1 + jnp.cos(t) / 2) * x * (1 - x * x)


def test_under_jit_points_that_blow_up_have_no_label():
    """The basin of 0 is the open interval (−1, 1)."""
    system = jp.System(_cubic, 2 * np.pi)
    sink = jp.find_orbit(system, [0.1])
    x = np.array([[-3], [-1], [-0.999], [0], [0.5], [1.001], [np.nan]])
    labels = jp.jit(lambda x: jp.basins(system, x, sink))(x)
    assert labels.tolist() == [-1, -1, 0, 0, 0, -1, -1]


@pytest.mark.parametrize("other", [{"eps": 0.9}, {"forcing": jnp.cos}])
def test_attractors_of_another_equation_are_refused(other):
    with pytest.raises(ValueError, match=r"Attractor 0 .* another equation"):
        jp.basins(third(**{"eps": 1.0, "damping": 0.02, **other}), POINTS, sinks())


@pytest.mark.slow
def test_the_attractor_of_another_restitution_is_refused():
    def against_a_wall(restitution):
        wall = jp.Impact(lambda t, x, p: x[0], lambda t, x, p: [x[0], -restitution * x[1]], -1)
        return jp.System(lambda t, x, p: [x[1], jnp.cos(2 * t) - x[0]], np.pi, impacts=[wall])

    sink = jp.find_orbit(against_a_wall(0.7), jp.strobe(against_a_wall(0.7), [1, 0], 100))
    assert jp.basins(against_a_wall(0.7), sink.x, sink) == 0
    with pytest.raises(ValueError, match="another equation"):
        jp.basins(against_a_wall(0.8), sink.x, sink)


def test_attractors_must_be_sinks():
    with pytest.raises(ValueError, match="Attractor 1 is of the kind 'saddle'"):
        jp.basins(SYSTEM, POINTS, [sinks()[0], jp.find_orbit(SYSTEM, [np.pi, 0])])
    with pytest.raises(ValueError, match="attractors is empty"):
        jp.basins(SYSTEM, POINTS, [])
    with pytest.raises(TypeError, match="needs one Orbit"):
        jp.basins(SYSTEM, POINTS, [[0, 0]])

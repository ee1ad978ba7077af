import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import T3, close, third
from scipy.special import ellipk

import jaxpend as jp

ISLAND = np.array([0, 1.7068783099509202])  # The elliptic 1/3 orbit at eps = 0.2 and t0 = T / 2.


def pendulum_period(v0):
    k = abs(v0) / 2
    return 4 * ellipk(k**2) if k < 1 else 2 * ellipk(1 / k**2) / k


def rotation(system, xs, **options):
    """Of four states and 1000 periods, which is one compiled program."""
    return np.asarray(jp.rotation_number(system, np.resize(xs, (4, 2)), 1000, **options))


def test_unforced_rotation_number_is_the_ratio_of_the_periods():
    speeds = [0.5, 1.6, 1.7, -1.9]
    expected = [T3 / pendulum_period(v) for v in speeds]
    close(rotation(third(0), [[0, v] for v in speeds]), expected, 1e-10)


def test_turns_of_an_angle_count_as_loops():
    speeds = [2.5, -2.5, 2.1, 6.0]
    expected = [T3 / pendulum_period(v) for v in speeds]
    close(rotation(third(0), [[0, v] for v in speeds]), expected, 1e-10)


def test_whole_loops_between_two_iterates_are_counted():
    expected = 2 * np.pi / 0.3 / pendulum_period(1.0)
    assert expected > 3
    close(rotation(jp.systems.pendulum(omega=0.3), [0, 1.0]), expected, 1e-10)


def test_rotation_number_is_the_same_around_every_copy_of_the_centre():
    number = rotation(third(0), [[2 * np.pi * turns, 1.0] for turns in (1, -1, 2, 50)], t0=7.3)
    close(number, T3 / pendulum_period(1.0), 1e-10)


def test_rotation_number_is_one_third_inside_the_islands():
    points = ISLAND + np.array([[0, 0], [0, 0.02], [0.1, 0], [0, -0.04]])
    close(rotation(third(), points, t0=T3 / 2), 1 / 3, 1e-8)


def test_only_loops_around_the_given_centre_count():
    numbers = rotation(third(0), [[0, 0.5], [0, 1.6]], center=[0, 1])
    close(numbers[:2], [0, 1 / 3], 1e-10)


def test_a_point_that_sits_on_the_centre_is_nan_beside_the_others():
    with pytest.warns(jp.ConvergenceWarning, match="1 of 4") as caught:
        numbers = rotation(third(0), [[0, 0], [0, 1.6], [0, 1.6], [0, 1.6]])
    assert np.isnan(numbers[0]) and len(caught) == 1
    close(numbers[1:], 1 / 3, 1e-10)


def test_gradient_is_that_of_the_ratio_of_periods_beside_a_failed_point():
    def number(omega):
        system = jp.systems.pendulum(omega=omega)
        return jp.rotation_number(system, [[[0, 1.0]], [[np.nan, 0]]], 1000)[0, 0]

    close(jp.jit(jax.grad(number))(2.0), -2 * np.pi / 4 / pendulum_period(1.0), 1e-8)


def test_wrong_input_is_refused():
    with pytest.raises(ValueError, match="planar state and center"):
        jp.rotation_number(third(), [0, 1], 10, center=[0, 0, 0])
    with pytest.raises(ValueError, match="count must be an integer of at least 1"):
        jp.rotation_number(third(), [0, 1], 0)


def _torus(t, x, p):
    """With c = 1 the angles lock, a radian apart. With h = 1 they circle as H = −cos u − cos v."""
    pull = p["c"] * jnp.sin(x[1] - x[0] - 1)
    return [p["c"] + pull + p["h"] * jnp.sin(x[1]), p["c"] - pull - p["h"] * jnp.sin(x[0])]


def test_two_angles_count_either_their_turns_or_their_loops():
    torus = jp.System(_torus, 2 * np.pi, {"c": 1.0, "h": 0.0}, angles=[0, 1])
    close(jp.rotation_number(torus, [0.3, 1.0], 200), 2, 1e-9)
    loops = jp.rotation_number(torus.replace(c=0, h=1), [0.0, 1.0], 1000)
    close(loops, 2 * np.pi / (4 * ellipk(1 - np.cos(0.5) ** 4)), 1e-9)

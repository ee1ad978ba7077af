"""`find_cycle` with a period, in a conservative system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853
from scipy.special import ellipk

import jaxpend as jp

PENDULUM = jp.Autonomous(lambda x, p: [x[1], -jnp.sin(x[0])], angles=[0])


@pytest.mark.parametrize(("x", "period"), [([1, 0], 6.7), ([1, 0], 13.4), ([0, 2.5], 3)])
def test_the_pendulum_has_the_period_of_the_elliptic_integral(x, period):
    """From its guess, 13.4 is the time of two swings."""
    u, v = jp.find_cycle(PENDULUM, x, period).x
    m = (v**2 / 2 - np.cos(u) + 1) / 2
    close(4 * ellipk(m) if m < 1 else 2 * ellipk(1 / m) / m**0.5, period, 1e-10)


def test_a_period_that_no_member_has_fails():
    with pytest.warns(jp.ConvergenceWarning, match="give a period= near"):
        assert not jp.find_cycle(PENDULUM, [1, 0], 5).converged


def test_a_damping_that_opens_the_orbit_by_more_than_its_error_leaves_none():
    def field(x, p):
        return [x[1], -jnp.sin(x[0]) - 1e-11 * x[1]]

    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.find_cycle(jp.Autonomous(field, angles=[0]), [1, 0], 6.7).converged


def test_a_family_need_not_preserve_volume():
    def field(x, p):
        return [x[0] * (1 - x[1]), x[1] * (x[0] - 1)]

    orbit = jp.find_cycle(jp.Autonomous(field), [2, 1], 7)
    close(dop853(lambda t, x: field(x, {}), orbit.x, 0, 7).y[:, -1], orbit.x, 1e-11)
    assert orbit.amplitude[0] > 1


def henon_heiles(x, p):
    u, v, du, dv = x
    return [du, dv, -u - 2 * u * v, -v - u**2 + v**2]


def test_a_rough_guess_is_followed_to_a_far_period():
    system = jp.Autonomous(henon_heiles)
    orbit = jp.find_cycle(system, [0, 0.25, 0.42, 0], 5.5)
    end = dop853(lambda t, x: henon_heiles(x, system.params), orbit.x, 0, 5.5).y[:, -1]
    close(end, orbit.x, 1e-10)


def three_bodies(x, p):
    """The circular restricted problem, in the rotating frame."""
    q, v, mu = x[:3], x[3:], 0.01215057
    pull = 0
    for mass, place in ((1 - mu, -mu), (mu, 1 - mu)):
        r = q - np.array([place, 0, 0])
        pull -= mass * r / jnp.sqrt(r @ r) ** 3
    return jnp.concatenate([v, pull + jnp.array([q[0] + 2 * v[1], q[1] - 2 * v[0], 0])])


EARTH_MOON = jp.Autonomous(three_bodies)


def gap(orbit):
    field = jax.jit(lambda t, x: three_bodies(x, {}))
    return np.abs(dop853(field, orbit.x, 0, orbit.period).y[:, -1] - orbit.x).max()


def test_a_halo_orbit_is_found_from_four_digits_and_followed():
    halo = jp.find_cycle(EARTH_MOON, [1.0221, 0, -0.1821, 0, -0.1033, 0], 1.511)
    close(halo.x, [1.02201308, 0, -0.1820909, 0, -0.10323794, 0], 1e-8)
    last = jp.continue_orbit(halo, "frequency", 2 * np.pi / 2.5).orbits[-1]
    close([last.period, gap(last)], [2.5, 0], 1e-10)


def test_so_is_one_with_a_multiplier_of_thousands():
    halo = jp.find_cycle(EARTH_MOON, [0.8234, 0, 0.0224, 0, 0.1343, 0], 2.7464)
    assert abs(halo.multipliers[0]) > 2000 and gap(halo) < 1e-9

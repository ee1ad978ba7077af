"""`find_orbit` with its defaults, from where people start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beams import beam, rayleigh
from cases import DUFFING, close, dop853

import jaxpend as jp


def masses(t, x, p):
    u, v = x[:10], x[10:]
    force = 0.5 * jnp.cos(t) * np.eye(10)[0] + 0.05 * jnp.diff(jnp.pad(u, 1), 2)
    return jnp.concatenate([v, force - u - 0.3 * v - 0.2 * u**3])


def laser(t, x, p):
    """The rate equations of a diode laser, in SI."""
    carriers, photons = x
    gain = 1.5e-5 * (carriers - 1e18) * photons / (1 + 1.5e-17 * photons)
    pump = p["current"] * (1 + 0.5 * jnp.sin(1e10 * jnp.pi * t)) / 3.2e-30
    return [pump - 1e9 * carriers - gain, 0.2 * gain - 1e12 * photons + 2e4 * carriers]


LASER = jp.System(laser, 2e-10, {"current": 0.02})


@pytest.mark.parametrize(
    ("system", "d"), [(beam(2, rayleigh, 6e8), 8), (jp.System(masses, 2 * np.pi), 20)]
)
def test_a_structure_has_its_sink(system, d):
    orbit = jp.find_orbit(system, np.zeros(d))
    assert orbit.kind == "sink"
    image = dop853(jax.jit(system.field), orbit.x, 0, system.period).y[:, -1]
    close(image, orbit.x, 1e-10 * np.abs(orbit.x).max())


def test_a_laser_has_its_orbit_and_the_derivative_of_that():
    np.testing.assert_allclose(jp.find_orbit(LASER, [0, 0]).x, [1.35283531e18, 1.19347679e15], 1e-8)

    def carriers(current):
        return jp.find_orbit(LASER.replace(current=current), [0, 0]).x[0]

    expected = (carriers(0.02 + 1e-7) - carriers(0.02 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.grad(carriers)(0.02), expected, 1e-6)


def test_a_lower_budget_of_iterations_gets_one_start():
    with pytest.warns(jp.ConvergenceWarning):
        orbit = jp.find_orbit(LASER, [0, 0], max_iterations=30)
    assert (orbit.status, len(orbit.history)) == (jp.Status.MAX_ITERATIONS, 31)


def test_a_strongly_unstable_orbit_gets_its_segments():
    orbit = jp.find_orbit(jp.systems.pendulum(eps=0.1, omega=0.1), [np.pi, 0])
    close(orbit.x, [np.pi, -0.009901872534698], 1e-10)
    close(np.log(np.abs(orbit.multipliers)), [62.7546496396, -62.7546496396], 1e-7)


def test_a_wrong_derivative_rule_fails_under_grad_too():
    @jax.custom_jvp
    def damping(u):
        return u

    damping.defjvp(lambda primals, tangents: (primals[0], 1.1 * tangents[0]))

    def state(force):
        system = jp.System(
            lambda t, x, p: p["f"] * jnp.cos(t) - 0.2 * damping(x), 2 * np.pi, {"f": force}
        )
        return jp.find_orbit(system, [0]).x[0]

    with pytest.warns(jp.ConvergenceWarning, match="disagrees"):
        assert np.isnan(jax.value_and_grad(state)(1.0)).all()


def test_multipliers_that_only_rotate_do_not_shorten_the_step():
    """The second mode of the beam turns its multipliers by 15 radians over this band."""
    params = beam(2, rayleigh, 6e8).params | {"omega": 200}

    def field(t, x, p):
        q, v = jnp.split(x, 2)
        force = 0.2 * jnp.cos(p["omega"] * t) - p["cubic"] * q[-2] ** 3
        return jnp.concatenate([v, p["tip"] * force - p["C"] @ v - p["K"] @ q])

    system = jp.System(field, lambda p: 2 * jnp.pi / p["omega"], params)
    branch = jp.continue_orbit(jp.find_orbit(system, np.zeros(8)), "omega", 400)
    assert branch.status == jp.Status.SUCCESS
    assert len(branch) < 40


def test_a_bounded_trajectory_is_not_said_to_blow_up():
    """The slope of the cube root is infinite at the state of rest."""
    system = jp.System(lambda t, x, p: jnp.cbrt(x) * jnp.cos(t), 2 * np.pi)
    with pytest.warns(jp.ConvergenceWarning, match="is bounded, but its derivative is not finite"):
        assert jp.find_orbit(system, 0).status == jp.Status.INFINITE_SLOPE


def test_a_message_names_no_remedy_that_the_call_has_used_or_lacks():
    drift = jp.Autonomous(lambda x, p: [1.0, 2 + jnp.tanh(x[0])])
    for period, advises in [(None, True), (3, False)]:
        with pytest.warns(jp.ConvergenceWarning, match="no near return") as caught:
            jp.find_cycle(drift, [0, 0], period)
        assert ("period" in str(caught[0].message)) == advises
    orbit = jp.find_orbit(DUFFING, [0, 0])
    for bounds, advises in [(None, True), ((1, 4), False)]:
        with pytest.warns(jp.ConvergenceWarning, match="raise max_points") as caught:
            jp.continue_orbit(orbit, "omega", 1, bounds, max_points=2)
        assert ("bounds" in str(caught[0].message)) == advises

"""What the field is on a surface itself: frozen zeros, static friction, kinks at rest, cuts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, quick_jit
from jax import lax
from nonsmooth import by_modes, differences

import jaxpend as jp
from jaxpend._core.system import as_read
from jaxpend._integrate.modes import switches_of

TAU = 2 * np.pi


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_contact_force_is_zero_out_of_contact():
    def field(t, x, p):
        u, v = x
        force = 10 * jnp.maximum(u - 1, 0) ** 1.5
        return [v, 0.3 * jnp.cos(t) - 1.2 * u - 0.1 * v - jnp.where(force > 0, force + 0.5 * v, 0)]

    orbit = jp.find_orbit(jp.System(field, TAU), [0, 0])
    close(orbit.x, [1.01151, 0.51485], 1e-5)
    close(dop853(jax.jit(orbit.system.field), orbit.x, 0, TAU).y[:, -1], orbit.x, 1e-9)


@pytest.mark.parametrize("damping", [1.5, pytest.param(0.25, marks=pytest.mark.slow)])
@pytest.mark.unoptimised
def test_a_contact_that_cannot_pull_is_entered_and_left(damping):
    """Hunt and Crossley's law, and Tsuji's."""

    def field(t, x, p):
        depth = jnp.maximum(x[0] - 1, 0)
        force = jnp.maximum(10 * depth**1.5 + 4 * depth**damping * x[1], 0)
        return [x[1], jnp.cos(t) - x[0] - force]

    system = jp.System(field, TAU)
    for x in ([1, 0.5], [0, 2]):
        expected = dop853(jax.jit(system.field), x, 0, TAU, max_step=0.01).y[:, -1]
        close(jp.strobe(system, x), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_narrow_stribeck_peak_lengthens_the_cycle():
    def field(x, p):
        friction = 9.81 * (0.2 + 0.1 * jnp.exp(-((x[1] / p["s"]) ** 2)))
        return [0.01 - x[1], 400 * x[0] - friction * jnp.sign(x[1])]

    for s, period in ((8e-4, 0.6861639566), (2e-4, 0.6754042417)):
        close(jp.find_cycle(jp.Autonomous(field, {"s": s}), [0, 0]).period, period, 1e-10)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_static_friction_holds_until_its_limit():
    def field(x, p):
        u, v = x
        friction = jnp.where(v == 0, jnp.clip(400 * u, -2.943, 2.943), 1.962 * jnp.sign(v))
        return [0.01 - v, 400 * u - friction]

    cycle = jp.find_cycle(jp.Autonomous(field), [0, 0])
    close(cycle.period, 0.6676913711, 1e-10)
    assert sorted(event.kind for event in cycle.events if event.kind != "switch") == [
        "slip",
        "stick",
    ]
    assert cycle.multipliers == 0


def on_a_belt(t, x, p):
    """The slip is written twice, and each force is divided by a mass, so rounding remains."""
    u, v = x
    force = jnp.cos(0.5 * t) - u - 0.1 * v
    friction = jnp.where(v == 0.1, jnp.clip(force, -0.8, 0.8), 0.5 * jnp.sign(v - 0.1))
    return [v, force / 1.3 - friction / 1.3]


BELT = jp.System(on_a_belt, 2 * TAU)


def belt_by_scipy(x, t1):
    def force(t, x):
        return np.cos(0.5 * t) - x[0] - 0.1 * x[1]

    def slipping(way):
        def arrive(t, x):
            return (0 if abs(force(t, x)) < 0.8 else -way), [x[0], 0.1]

        exit = (lambda t, x: way * (x[1] - 0.1)), arrive
        return lambda t, x: [x[1], (force(t, x) - 0.5 * way) / 1.3], exit

    release = (lambda t, x: 0.8 - abs(force(t, x))), lambda t, x: (np.sign(force(t, x)), x)
    modes = {1: slipping(1), -1: slipping(-1), 0: (lambda t, x: [0.1, 0], release)}
    return by_modes(modes, np.sign(x[1] - 0.1), x, t1)[0]


@pytest.mark.parametrize("x", [[0.3, 1], [0.9, 0.1], [0.3, 0.1], [-2, -1]])
def test_static_friction_on_a_belt_agrees_with_scipy(x):
    """Two start stuck, and one of those under more than the kinetic force."""
    close(jp.flow(BELT, x, 0, 40), belt_by_scipy(x, 40), 1e-10)


@pytest.mark.parametrize(
    "is_at_rest",
    [
        lambda v: v == 0,
        lambda v: jnp.sign(v) == 0,
        lambda v: 1 - jnp.abs(jnp.sign(v)),
        lambda v: 1 - jnp.sign(v) * jnp.sign(v),
        lambda v: 1 - (v > 0) - (v < 0),
        lambda v: 1 - (v**2 > 0),
        lambda v: jnp.where(jnp.linalg.norm(v[None]) == 0, jnp.abs(v + 1), 0),
    ],
)
def test_static_friction_is_known_however_it_is_written(is_at_rest):
    def holds(law):
        system = jp.System(lambda t, x, p: [x[1], law(x[1]) * x[0] - jnp.sign(x[1])], 1)
        return switches_of(as_read(system, 2), 2).holds.any()

    assert holds(is_at_rest)
    assert not holds(lambda v: 2 * jnp.sign(v) + (v > 0))


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_hertzian_contact_sets_a_body_at_rest_in_motion():
    def field(t, x, p):
        force = 1e3 * jnp.maximum(x[0] - x[1] - 0.3, 0) ** 1.5
        return [x[2], x[3], jnp.cos(t) - x[0] - 0.1 * x[2] - force, force - 2 * x[1] - 0.1 * x[3]]

    end = jp.strobe(jp.System(field, TAU), [-1, 0, 1, 0])
    close(end, [0.48430049, 1.02775697, 2.42490115, 0.28264634], 1e-8)  # By SciPy's DOP853.


@pytest.mark.slow
def test_an_orbit_with_static_friction_has_its_monodromy():
    orbit = jp.find_orbit(BELT, jp.strobe(BELT, [0, 0], 8))
    close(belt_by_scipy(orbit.x, 2 * TAU), orbit.x, 1e-10)
    slope = jax.jacfwd(lambda x: jp.flow(BELT, x, 0, 9))(np.array([0.3, 1]))
    close(slope, differences(lambda x: belt_by_scipy(x, 9), [0.3, 1]), 1e-7)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_smooth_function_that_is_written_with_kinks_has_its_slope_on_them():
    def field(t, x, p):
        return (0.75 * x - jax.nn.softplus(x) + jax.nn.softplus(0.0)) * (1 + 0.5 * jnp.cos(t))

    orbit = jp.find_orbit(jp.System(field, TAU), [0])
    assert orbit.kind == "source"
    close(orbit.multipliers, np.exp(np.pi / 2), 1e-11)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_rest_on_a_kink_leaves_no_derivative_but_does_not_stop_newton():
    system = jp.System(lambda t, x, p: -jnp.abs(x) + jnp.maximum(-jnp.sin(t), 0), TAU)
    with pytest.warns(jp.ConvergenceWarning, match="no derivative"):
        assert np.isnan(jax.jacfwd(lambda x: jp.strobe(system, x))(np.zeros(1))).all()
    close(jp.find_orbit(system, [0]).multipliers, np.exp(-TAU), 1e-13)


SAWS = {
    "arctan2": lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x)),
    "angle": lambda x: jnp.angle(jnp.exp(1j * x)),
    "arctan": lambda x: 2 * jnp.arctan(jnp.sin(x / 2) / jnp.cos(x / 2)),
    "top_k": lambda x: x % TAU - TAU * lax.top_k(jnp.hstack([jnp.sin(x), -jnp.sin(x)]), 1)[1],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAWS)
@pytest.mark.unoptimised
def test_the_cut_of_an_angle_is_a_switch(name):
    system = jp.System(lambda t, x, p: 1 + 0.5 * jnp.cos(t) - 0.1 * SAWS[name](x), TAU, angles=[0])
    close(jp.find_orbit(system, [2.40689], winding=1).multipliers, 0.83999, 1e-5)
    unstable = jp.find_orbit(system, [0.98], winding=1)
    assert not unstable.stable
    close(unstable.x, 0.98336, 1e-5)


@pytest.mark.unoptimised
def test_an_argument_that_stays_on_a_step_has_the_value_there():
    def field(t, x, p):
        u = x[0]
        tie = jnp.searchsorted(np.array([0.0, 1.5]), jnp.minimum(u, 1.5))
        rounded, whole = jnp.round(jnp.clip(u, -2.5, 2.5)), jnp.clip(-u, -2, 2).astype(int)
        return [1, rounded, whole, tie, jnp.signbit(-jnp.maximum(1 - u, 0))]

    system = jp.System(field, 5)
    close(jp.strobe(system, [5, 0, 0, 0, 0]), [10, 10, -10, 5, 5], 1e-13)
    close(jp.strobe(system, np.zeros(5)), [5, 8, -7, 5, 5], 1e-12)


def test_a_spike_that_outruns_the_clock_has_its_saltation():
    """In one dimension the derivative of the flow is the ratio of the speeds at its ends."""

    def field(x, p):
        return 2 - x + jnp.exp(x)

    reset = jp.Impact(lambda t, x, p: p["cut"] - x[0], lambda t, x, p: [-10])
    neuron, start = jp.Autonomous(field, {"cut": 20}, impacts=[reset]), np.array([-10.0])

    @quick_jit
    def end_and_slope(cut):
        return jax.jvp(lambda x: jp.flow(neuron.replace(cut=cut), x, 0, 3), (start,), (np.ones(1),))

    for cut in (20.0, 30.0, 35.0, 40.0, 60.0):
        end, slope = end_and_slope(cut)
        close(slope, field(end, {}) / field(start, {}), 1e-10)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_pole_under_a_bounded_function_is_a_hidden_jump():
    system = jp.System(lambda t, x, p: 2 + jnp.tanh(1 / x), 1)
    with pytest.warns(jp.ConvergenceWarning, match="no derivative can follow"):
        assert np.isnan(jax.jacfwd(lambda x: jp.strobe(system, x))(np.array([-0.5]))).all()

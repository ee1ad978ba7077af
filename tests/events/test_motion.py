"""The flow through events, its derivatives, and what it refuses."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, quick_jit
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from nonsmooth import BALL, FRICTION, ORBITS, STICKING, WALL, differences

import jaxpend as jp

TIMES = np.linspace(0, 2 * np.pi, 1001)
TABLE = np.sin(TIMES) + 0.3 * np.sin(17 * TIMES)


def oscillator(force, **options):
    return jp.System(
        lambda t, x, p: [x[1], force(t, *x, p) - x[0] - 0.1 * x[1]], 2 * np.pi, **options
    )


def every_switch(t, u, v, p):
    steps = [jnp.floor(2 * u), jnp.heaviside(u - 0.2, 0.5), jnp.round(u), jnp.ceil(u + 0.3)]
    remainders = [jnp.trunc(u), u % 0.7, jnp.fmod(u, 0.9), u // 1.1, jnp.copysign(1.0, u - 0.1)]
    kinks = [jnp.max(jnp.array([u, v, 0.1])), jax.nn.relu(v - 0.3), jnp.sqrt(v**2)]
    others = [
        lax.cond(u > 0.4, lambda: jnp.abs(v), lambda: u * u),
        jnp.where(jnp.abs(u) > 1, u - jnp.clip(u, -1, 1), 0),
        jnp.where(u > 1.2, jnp.log(u - 0.9) > -1, 0),  # Where it is not taken it has no value.
        jnp.interp(u, jnp.array([-1, 0, 0.6]), jnp.array([0, 1, -1.0])),
        jnp.array([1.0, 2, 4])[(t / 2 / np.pi % 1 * 3).astype(int)],
        jax.grad(lambda u: jnp.maximum(u, -0.3) ** 2)(u),
        lax.fori_loop(0, 2, lambda k, total: total + jnp.sign(u - k - 0.15), 0.0),
    ]
    return jnp.cos(t) + 0.1 * sum(steps + remainders + kinks + others)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_every_kind_of_switch_has_a_series_and_agrees_with_scipy():
    system = oscillator(every_switch)
    expected = dop853(jax.jit(system.field), [0.33, 1.5], 0, 2 * np.pi, max_step=0.01).y[:, -1]
    close(jp.strobe(system, [0.33, 1.5], solver=jp.Taylor(), max_steps=200), expected, 1e-9)


def test_a_table_of_a_thousand_samples_is_an_ordinary_forcing():
    system = jp.System(lambda t, x, p: jnp.interp(t, TIMES, TABLE, period=2 * np.pi), 2 * np.pi)
    exact = np.cumsum((TABLE[1:] + TABLE[:-1]) / 2 * np.diff(TIMES))
    close(jp.trajectory(system, [0], TIMES, max_steps=1100)[1:, 0], exact, 1e-13)


def test_a_hertzian_contact_is_left_and_entered_even_from_rest():
    system = oscillator(lambda t, u, v, p: jnp.cos(t) - 20 * jnp.maximum(u, 0) ** 1.5)
    for x in ([0, 0], [-0.2, 1]):
        expected = dop853(jax.jit(system.field), x, 0, 2 * np.pi, max_step=0.01).y[:, -1]
        close(jp.strobe(system, x), expected, 1e-9)


@given(st.floats(1e-13, 1e-3))
def test_a_surface_that_one_step_enters_and_leaves_is_found(depth):
    """The free orbit reaches just beyond the wall, or stops just short of it."""
    free = np.array([1, 1.5j]) / (1 - 1.5**2 + 0.15j)
    for sign in (1, -1):
        amplitude = (1 + sign * depth) / abs(free[0])
        x = amplitude * free.real
        moved = np.abs(jp.strobe(WALL.replace(A=amplitude), x, tol=1e-15) - x).max()
        assert 1 < moved / depth**0.5 < 5 if sign > 0 else moved < 1e-13


@given(st.lists(st.floats(0, 30), max_size=8), st.sampled_from([STICKING, WALL]))
def test_output_times_do_not_change_the_trajectory(times, system):
    end = jp.flow(system, [0.3, 1], 0, 30)
    assert (jp.trajectory(system, [0.3, 1], [0, *sorted(times), 30])[-1] == end).all()


def test_a_start_on_the_surface_stays_until_it_is_released():
    release = np.arccos(0.6) / 0.5  # Where cos 0.5t − 1.2 reaches −0.6.
    states = jp.trajectory(STICKING, [1.2, 0], [0, 1, release, release + 0.1])
    close(states[:3], [[1.2, 0]] * 3, 1e-14)
    assert states[3, 1] < -1e-3


def test_a_start_on_a_wall_strikes_it_only_on_the_way_in():
    close(jp.flow(WALL, [1, 2], 0, 0.5), jp.flow(WALL, [1, -1.6], 0, 0.5), 1e-14)


@pytest.mark.slow
def test_the_explicit_saltation_agrees_on_a_moving_surface():
    x = np.array([[2, -2.6], [1.5, -2]])
    derivative = jp.variational.strobe(BALL, x, 2)[1]
    close(quick_jit(jax.vmap(jax.jacfwd(lambda x: jp.strobe(BALL, x, 2))))(x), derivative, 1e-11)
    close(derivative[0], differences(lambda x: jp.strobe(BALL, x, 2), x[0]), 1e-8)


def test_a_section_may_be_the_wall_itself():
    _, x, _, _, (t,) = ORBITS["wall"]
    wall = jp.Section(lambda x: x[0] - 1)
    first = jp.poincare(WALL, x, section=wall)
    second = jp.poincare(WALL, first.x, t0=first.t, section=wall)
    close([first.t, second.t - WALL.period], t, 1e-10)
    close(second.x, first.x, 1e-10)
    assert first.x[1] > 0


@pytest.mark.slow
def test_sticking_makes_the_last_exponent_infinite():
    first, last = jp.lyapunov(STICKING, [1, 0], 200, skip=20)
    close(first, np.log(ORBITS["sticking"][2]) / STICKING.period, 1e-7)
    assert last == -np.inf


@pytest.mark.slow
def test_a_start_with_no_speed_and_no_force_sticks_as_its_neighbours_do():
    jacobian = quick_jit(jax.jacfwd(lambda x: jp.flow(STICKING, x, 0, 1)))
    close(jacobian(np.array([1.0, 0])), [[1, 0], [0, 0]], 1e-12)


def test_another_solver_meets_the_same_events():
    x = ORBITS["sticking"][1]
    close(jp.strobe(STICKING, x, solver=diffrax.Dopri8()), x, 1e-10)


@pytest.mark.parametrize("shaking", [0, 0.1])
def test_chatter_is_told_within_a_few_steps(shaking):
    with pytest.warns(jp.ConvergenceWarning, match="accumulate"):
        assert np.isnan(jp.strobe(BALL.replace(G=shaking), [0.5, 0], max_steps=100)).all()


def test_backward_in_time_it_is_right_or_refused():
    close(jp.flow(FRICTION, jp.flow(FRICTION, [2, 1], 0, 9), 9, 0), [2, 1], 1e-12)
    for system, t in ((STICKING, 1), (STICKING, 3), (WALL, 1)):
        with pytest.warns(jp.ConvergenceWarning, match="backward in time"):
            assert np.isnan(jp.flow(system, jp.flow(system, [0.9, 0.3], 0, t), t, 0)).all()


def test_a_jump_within_a_loop_gives_the_state_but_no_derivative():
    def sign(u):
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.sign(u)), (0, 0.0))[1]

    system = oscillator(lambda t, u, v, p: jnp.cos(t) - 0.3 * sign(u))
    expected = dop853(jax.jit(system.field), [0.3, 1], 0, 2 * np.pi).y[:, -1]
    close(jp.strobe(system, [0.3, 1]), expected, 1e-10)
    with pytest.warns(jp.ConvergenceWarning, match="within a loop"):
        assert np.isnan(jp.variational.strobe(system, [0.3, 1])[1]).all()


def same(t, x, p):
    return x


@pytest.mark.parametrize(
    ("impact", "error", "words"),
    [
        (lambda: (same, same), TypeError, "list of jaxpend.Impact"),
        (lambda: jp.Impact(same, [0, 0]), TypeError, "reset"),
        (lambda: jp.Impact(same, same, 0), ValueError, "direction"),
        (lambda: jp.Impact(same, same), ValueError, "surface of an impact must return shape"),
        (lambda: jp.Impact(lambda t, x, p: x[0] < 1, same), ValueError, "not a comparison"),
        (lambda: jp.Impact(lambda t, x, p: x[0], lambda t, x, p: 0), ValueError, "reset of an"),
        (lambda: jp.Impact(lambda t, x, p: x[0] - jnp.sin(t / 3), same), ValueError, "period"),
    ],
)
def test_a_wrong_impact_is_refused_with_the_remedy(impact, error, words):
    with pytest.raises(error, match=words):
        jp.strobe(oscillator(lambda t, u, v, p: 0, impacts=[impact()]), [0, 1])


@pytest.mark.slow
def test_a_wall_that_is_not_met_leaves_the_derivative_of_a_return_alone():
    def time(x, tol):
        return jp.poincare(WALL.replace(A=0.1), x, tol=tol).t

    slope, x = quick_jit(jax.jacfwd(time)), np.array([0, 0.5])
    close(slope(x, 1e-6), slope(x, 1e-13), 1e-5)


@pytest.mark.slow
def test_an_extreme_after_an_impact_depends_on_that_impact_alone():
    """Two kicks are alike, but each has its own parameter."""
    kicks = [
        jp.Impact(lambda t, x, p: jnp.sin(t - 1), lambda t, x, p: x + p["k"][0], direction=1),
        jp.Impact(lambda t, x, p: jnp.sin(t - 2), lambda t, x, p: x + p["k"][1], direction=1),
    ]
    system = jp.System(lambda t, x, p: -x, 2 * np.pi, {"k": np.ones(2)}, impacts=kicks)
    slopes = quick_jit(jax.jacfwd(lambda k: jp.find_orbit(system.replace(k=k), [0]).maximum[0]))
    close(slopes(np.ones(2)), np.exp([-1, 0]) / (1 - np.exp(-2 * np.pi)), 1e-10)

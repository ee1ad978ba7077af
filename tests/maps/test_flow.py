import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, DUFFING, T3, close, dop853, forcing_period, third
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp

numbers = st.floats(-2, 2)
states = st.tuples(numbers, numbers)


@pytest.mark.parametrize(
    ("x", "t0", "m", "image"),
    [
        ([0.3, 1.2], 0.0, 1, [0.8925611872013244, -1.1007374354181048]),
        ([0.3, 1.2], 1.0, 3, [1.1256761251329646, 0.5189828288091348]),
        ([-2.0, 0.4], 0.5, 5, [1.3200405609351897, -1.1402455566209633]),
    ],
)
def test_images_match_the_reference(x, t0, m, image):
    close(jp.strobe(third(), x, m, t0), image, 1e-11)
    close(jp.flow(third(), x, t0, t0 + m * T3), image, 1e-11)


@pytest.mark.parametrize(
    ("system", "x"),
    [(DUFFING, [1, 0.5]), (jp.systems.mathieu(2, 1), [1, 0]), (CHAIN, [1, -0.5, 0, 0.3])],
)
def test_other_systems_agree_with_scipy(system, x):
    expected = dop853(jax.jit(system.field), x, 0.4, 0.4 + 2 * system.period).y[:, -1]
    close(jp.strobe(system, x, 2, 0.4), expected, 1e-11)


@given(states, numbers, st.integers(-2, 2), st.integers(-2, 2))
def test_the_powers_of_the_map_form_a_group(x, t0, j, k):
    twice = jp.strobe(third(), jp.strobe(third(), x, j, t0), k, t0)
    close(twice, jp.strobe(third(), x, j + k, t0), 1e-9)


@given(states, numbers, st.floats(-20, 20))
def test_the_unperturbed_flow_keeps_its_energy(x, t0, t1):
    u, v = np.asarray(jp.flow(third(0), x, t0, t1))
    close(v**2 / 2 - np.cos(u), x[1] ** 2 / 2 - np.cos(x[0]), 1e-12)


def test_a_start_many_periods_later_loses_no_more_than_its_rounding():
    close(jp.strobe(third(), [0.3, 1.2], 1, 1000 * T3), jp.strobe(third(), [0.3, 1.2]), 1e-12)


@pytest.mark.parametrize("end", [9.0, -9.0])
def test_more_output_times_never_change_the_trajectory(end):
    ts = np.linspace(0.3, end, 41)
    states = np.asarray(jp.trajectory(third(), [0.3, 1.2], ts))
    close(states, [jp.flow(third(), [0.3, 1.2], 0.3, t) for t in ts], 1e-14)  # The rounding of t.
    only_ends = np.append(np.full(40, 0.3), end)
    assert jp.trajectory(third(), [0.3, 1.2], only_ends)[-1].tolist() == states[-1].tolist()


def test_a_batch_keeps_its_axes_and_matches_single_points():
    x = np.random.default_rng(0).uniform(-2, 3, (3, 100, 2))
    images = np.asarray(jp.iterate(third(), x, 2, t0=0.5, skip=1))
    assert images.shape == (3, 100, 3, 2)
    for k in range(3):
        close(images[:, 7, k], [jp.strobe(third(), p, k + 1, 0.5) for p in x[:, 7]], 1e-11)
    assert np.abs(images[..., 0]).max() > 2 * np.pi  # Angles are not wrapped.
    assert jp.strobe(third(), np.zeros((0, 2))).shape == (0, 2)


def test_a_point_that_blows_up_leaves_its_neighbours_and_their_gradients_intact():
    system, x = jp.System(lambda t, x, p: x**2, 1), np.linspace(-1, 0.5, 600)[:, None]
    x[[3, 20]] = [[2], [np.nan]]
    exact = np.where(x < 1, x / (1 - x), np.nan)
    with pytest.warns(jp.ConvergenceWarning, match="2 of 600.*blew up") as caught:
        np.testing.assert_allclose(jp.strobe(system, x), exact, atol=1e-12)
    assert [w.filename for w in caught] == [__file__]
    slopes = jp.jit(jax.vmap(jax.grad(lambda x: jp.strobe(system, x)[0])))(x)
    np.testing.assert_allclose(slopes, (1 + exact) ** 2, atol=1e-11)


def test_running_out_of_steps_gives_nan_and_names_the_bound():
    with pytest.warns(jp.ConvergenceWarning, match="raise max_steps"):
        assert np.isnan(jp.strobe(third(), [0, 1], max_steps=2)).all()


def square_wave(t, x, p):
    return jnp.sign(jnp.sin(p["omega"] * t)) - x


@pytest.mark.slow
def test_a_square_wave_and_its_derivatives_follow_the_closed_form():
    def jumps(p):
        return [0, jnp.pi / p["omega"]]

    def image(z):
        system = jp.System(square_wave, forcing_period, {"omega": z[2]}, jumps=jumps)
        return jp.strobe(system, z[:1], 1, z[1], max_steps=60)[0]

    def exact(z):
        x, t0, half = z[0], z[1], jnp.pi / z[2]
        for level, duration in ((1, half - t0), (-1, half), (1, t0)):
            x = level + (x - level) * jnp.exp(-duration)
        return x

    z = np.array([0.2, 0.4, 3.0])
    value, gradient = jp.jit(jax.value_and_grad(image))(z)
    close(value, exact(z), 1e-13)
    close(gradient, jax.grad(exact)(z), 1e-12)

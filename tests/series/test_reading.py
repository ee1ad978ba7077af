"""Fields that are easily misread, from the user's function to the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853
from jax import lax

import jaxpend as jp


def test_a_mapped_function_is_not_taken_for_the_plain_one():
    def field(t, x, p):
        u = x[0] + np.array([[-3, 3], [-1, 0.4]])
        return jnp.append(0, jax.vmap(jnp.remainder)(u, np.array([2.1, 2.7])))

    close(jp.strobe(jp.System(field, 1), np.zeros(5))[1:], [1.2, 0.9, 1.7, 0.4], 1e-14)


def test_constants_that_print_alike_stay_apart():
    def field(t, x, p):
        return jnp.stack([jnp.array(0.101) * jnp.sign(x[0]), jnp.array(0.104) * jnp.sign(x[0])])

    with np.printoptions(precision=2):
        close(jp.strobe(jp.System(field, 1), [1, 1]), [1.101, 1.104], 1e-15)


def test_stop_gradient_does_not_change_the_stability():
    helper = jax.jit(lambda x: lax.stop_gradient(x))
    system = jp.System(
        lambda t, x, p: helper(x) + lax.stop_gradient(x) - 1.9 * x + jnp.cos(t), 2 * np.pi
    )
    orbit = jp.find_orbit(system, [0])
    assert orbit.kind == "source"
    close(orbit.multipliers, np.exp(0.2 * np.pi), 1e-12)


@pytest.mark.slow
def test_a_sum_over_pairs_may_put_infinity_on_its_diagonal():
    def field(t, x, p):
        gaps = x[:, None] - x[None, :]
        r2 = jnp.fill_diagonal(gaps**2, np.inf, inplace=False)
        return jnp.sum(gaps / r2**1.5, axis=1) - x + 0.1 * jnp.cos(t)

    system = jp.System(field, 2 * np.pi)
    assert jp.solver_for(system, [-1, 1]).name == "Taylor"
    orbit = jp.find_orbit(system, [-1, 1])
    side = 0.25 ** (1 / 3)
    close(orbit.x, np.array([-side, side]) + 0.05, 1e-12)
    close(orbit.multipliers[0], np.exp(-2 * np.pi), 1e-12)


def test_a_slice_of_the_state_may_be_empty():
    def field(t, x, p):
        grid = x.reshape(1, 2)
        flux = jnp.diff(grid, axis=0)
        inner = (
            jnp.pad(flux, [(1, 0), (0, 0)]) + grid[1:].sum(axis=0) + grid[:, :0] @ np.ones((0, 2))
        )
        return (inner - grid.at[1:].add(flux) + jnp.cos(t)).ravel()

    system = jp.System(field, 2 * np.pi)
    close(jp.strobe(system, [1, 2]), dop853(system.field, [1, 2], 0, 2 * np.pi).y[:, -1], 1e-12)


def test_parameters_may_pass_through_complex_numbers():
    system = jp.System(lambda t, x, p: -jnp.abs(3 + 1j * p["L"]) * x, 1, {"L": 4})
    assert jp.solver_for(system, [1]).name == "Taylor"
    close(jp.strobe(system, [1]), np.exp(-5), 1e-14)


@pytest.mark.slow
def test_isnan_is_true_outside_a_domain():
    system = jp.System(
        lambda t, x, p: [1, jnp.where(jnp.isnan(jnp.log(x[0])), 1, jnp.abs(x[0]))], 2
    )
    close(jp.strobe(system, [-0.7, 0]), [1.3, 0.7 + 1.3**2 / 2], 1e-11)


def test_a_table_that_changes_in_place_leaves_a_system_as_it_was_read():
    table, gain = np.array([1.0, 2.0]), np.array(1.0)
    helper = jax.jit(lambda x: x * table * gain)
    system = jp.System(lambda t, x, p: -helper(x), 1)
    jp.solver_for(system, [1, 1])
    table[:], gain[...] = 5, 3
    close(jp.strobe(system, [1, 1]), np.exp([-1, -2]), 1e-13)
    close(jp.strobe(jp.System(lambda t, x, p: -helper(x), 1), [1, 1]), np.exp(-15), 1e-13)

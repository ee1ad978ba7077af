"""Newton's driver and the derivatives of its roots, on algebraic equations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st

from jaxpend import Status
from jaxpend._numerics.derivatives import implicit
from jaxpend._numerics.newton import Linearization, Units, newton

EQUATIONS = {
    "circle": lambda x, y: [x * x + y * y - 2, x - y],
    "valley": lambda x, y: [10 * (y - x * x), 1 - x],  # Rosenbrock's.
    "arctan": lambda x, y: [jnp.arctan(x - 1), y - 1],
    "log": lambda x, y: [jnp.log(x), y - 1],
    "triple": lambda x, y: [(x - 1) ** 3, y - 1],
    "no root": lambda x, y: [x * x + 1, y - 1],
    "a line of roots": lambda x, y: [x - y, 2 * (x - y)],
}
ONES = np.ones(2)
PLAIN = Units(ONES, ONES)


def _linearize(z, args):
    which, (columns, rows) = args

    def residual(z):
        branches = [lambda w, f=f: jnp.array(f(*w)) for f in EQUATIONS.values()]
        return rows * jax.lax.switch(which, branches, z / columns)

    value = residual(z)
    code = jnp.where(jnp.isfinite(value).all(), 0, Status.BLOW_UP.value)
    return Linearization(value, jax.jacfwd(residual)(z), 1e-14 * rows, code, size=columns)


@functools.cache
def _solver(damped):
    """One program for all the equations."""
    return quick_jit(
        lambda z, which, units, budget: newton(
            _linearize, z, (which, units), 1e-13, units, damped=damped, budget=budget
        )
    )


def solve(name, guess, units=PLAIN, damped=True, budget=60):
    arguments = np.asarray(guess, float), list(EQUATIONS).index(name), units, budget
    return jax.device_get(_solver(damped)(*arguments))


def test_plain_steps_converge_quadratically():
    root = solve("circle", [2, 2], damped=False)
    close(root.history[:4, 0], [2, 5 / 4, 41 / 40, 3281 / 3280], 1e-15)
    close(root.z, ONES, 1e-13)
    assert (root.code, root.is_multiple) == (Status.SUCCESS, False)


@pytest.mark.parametrize(
    ("name", "guess"), [("valley", [-1.2, 1]), ("arctan", [5, 0]), ("log", [20, 0])]
)
def test_damping_finds_the_root_from_afar(name, guess):
    root = solve(name, guess)
    assert root.code == Status.SUCCESS
    assert np.all(np.abs(root.z - 1) <= root.error)
    assert root.error.max() < 1e-12


@given(st.lists(st.integers(-100, 100), min_size=4, max_size=4))
def test_units_change_no_iterate(powers):
    units = Units(*2.0 ** np.reshape(powers, (2, 2)))
    plain, scaled = solve("valley", [-1.2, 1]), solve("valley", [-1.2, 1] * units.unknowns, units)
    np.testing.assert_array_equal(scaled.history / units.unknowns, plain.history)


def test_a_multiple_root_is_known_as_one():
    root = solve("triple", [2, 0])
    assert (root.code, root.is_multiple) == (Status.SUCCESS, True)
    assert abs(root.z[0] - 1) < 3 * root.error[0]


@pytest.mark.parametrize(
    ("name", "guess", "options", "status"),
    [
        ("a line of roots", [2, 0], {}, Status.SINGULAR),
        ("valley", [-1.2, 1], {"budget": 2}, Status.MAX_ITERATIONS),
        ("log", [-1, 0], {}, Status.BLOW_UP),
        ("log", [20, 0], {"damped": False}, Status.BLOW_UP),
    ],
)
def test_a_failure_names_its_cause(name, guess, options, status):
    assert solve(name, guess, **options).code == status


def test_a_minimum_of_the_residual_is_no_root():
    assert solve("no root", [0.7, 0]).code in (Status.STALLED, Status.MAX_ITERATIONS)


def _cube_root(a):
    known = jnp.cbrt(jax.lax.stop_gradient(a))[None]
    return implicit(lambda z, a: z**3 - a, known, a, a <= 0)[0][0]


def test_a_root_has_derivatives_of_every_order_in_both_modes():
    derivatives = jax.grad(_cube_root), jax.jacfwd(jax.grad(_cube_root))
    close([quick_jit(f)(8.0) for f in derivatives], [1 / 12, -1 / 144], 1e-15)


def test_a_failed_root_leaves_the_gradients_of_the_others():
    slopes = quick_jit(jax.vmap(jax.grad(_cube_root)))(np.array([8.0, 0, 27]))
    np.testing.assert_allclose(slopes, [1 / 12, np.nan, 1 / 27], 1e-14)

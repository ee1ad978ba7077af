"""Forward mode, reverse mode, the variational equations and finite differences agree."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, DUFFING, close, quick_jit, third
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp

SOLVERS = {"Taylor": None, "Dopri8": diffrax.Dopri8()}
SYSTEMS = {"pendulum": (third(), [0.3, 1.2]), "chain": (CHAIN, [1, -0.5, 0, 0.3])}
GRID = [
    pytest.param(name, solver, marks=[pytest.mark.slow] * (name == "chain"))
    for name in SYSTEMS
    for solver in SOLVERS
]

numbers = st.floats(-1.5, 1.5)
states = st.tuples(numbers, numbers).map(np.array)


def both_modes(function):
    """The value, and the derivative in the first argument by each mode, as one program."""
    forward = jax.jacfwd(lambda *args: (function(*args),) * 2, has_aux=True)
    return quick_jit(lambda *args: (*forward(*args)[::-1], jax.jacrev(function)(*args)))


@functools.cache
def strobe(solver):
    return both_modes(lambda x, system, m, t0: jp.strobe(system, x, m, t0, solver=SOLVERS[solver]))


@functools.cache
def poincare(solver):
    def function(z, system, n):
        crossing = jp.poincare(system, z[:-1], n, z[-1], solver=SOLVERS[solver])
        return jnp.append(crossing.x, crossing.t)

    return both_modes(function)


def differences(function, z, h=1e-6):
    return np.array([(function(z + e) - function(z - e)) / (2 * h) for e in h * np.eye(len(z))]).T


@pytest.mark.parametrize(("name", "solver"), GRID)
def test_all_routes_to_the_stroboscopic_derivative_agree(name, solver):
    system, x = SYSTEMS[name][0], np.array(SYSTEMS[name][1], float)
    image, forward, reverse = strobe(solver)(x, system, 3, 1.0)
    other, explicit = jp.variational.strobe(system, x, 3, 1.0, solver=SOLVERS[solver])
    close(other, image, 1e-11)
    close(forward, explicit, 1e-10)
    close(reverse, explicit, 1e-10)
    close(differences(lambda x: strobe(solver)(x, system, 3, 1.0)[0], x), explicit, 1e-6)


@pytest.mark.parametrize(("name", "solver"), GRID)
def test_all_routes_to_the_poincare_derivative_agree(name, solver):
    system, z = SYSTEMS[name][0], np.append(SYSTEMS[name][1], 0.7)
    image, forward, reverse = poincare(solver)(z, system, 2)
    crossing, explicit = jp.variational.poincare(system, z[:-1], 2, 0.7, solver=SOLVERS[solver])
    close([*crossing.x, crossing.t], image, 1e-11)
    close(forward, explicit, 1e-10)
    close(reverse, explicit, 1e-10)
    close(differences(lambda z: poincare(solver)(z, system, 2)[0], z), explicit, 1e-6)


# fmt: off
DS = [
    ([0.3, 1.2], 0.0, 1, [[-0.4037844817501724, 1.8168514602789092],
                          [-0.583229893038426, 0.1477077142406819]]),
    ([0.3, 1.2], 1.0, 3, [[0.431974906412704, 0.28122652636189577],
                          [-0.2265055108787229, 2.1674885000825]]),
    ([-2.0, 0.4], 0.5, 5, [[-7.2343758604851605, 1.1248636631905415],
                           [-5.006862725717276, 0.6402816270637999]]),
]
DP = [
    (1.6, 0.0, 1, [[2.5781352300038716, 0.3825534447783049],
                   [5.9771239752192145, 1.2519851748540536]]),
    (1.2, 0.7, 2, [[0.8932890409744121, -0.20700020950634243],
                   [3.12325050500586, 0.3250173895268783]]),
]
# fmt: on


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("x", "t0", "m", "expected"), DS)
def test_the_stroboscopic_derivative_matches_the_reference(solver, x, t0, m, expected):
    explicit = jp.variational.strobe(third(), x, m, t0, solver=SOLVERS[solver])[1]
    for derivative in (explicit, *strobe(solver)(np.array(x), third(), m, t0)[1:]):
        close(derivative, expected, 1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("v0", "t0", "n", "expected"), DP)
def test_the_poincare_derivative_matches_the_reference(solver, v0, t0, n, expected):
    explicit = jp.variational.poincare(third(), [0, v0], n, t0, solver=SOLVERS[solver])[1]
    for derivative in (explicit, *poincare(solver)(np.array([0, v0, t0]), third(), n)[1:]):
        close(np.asarray(derivative)[1:, 1:], expected, 1e-10)


PUMPED = jp.System(lambda t, x, p: [x[1], -(1 + 0.5 * jnp.cos(t)) * jnp.sin(x[0])], 2 * np.pi)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_derivative_at_an_equilibrium_is_under_error_control(solver):
    expected = [[1.0106571987084207, 0.04746381775537257], [0.4514591180084099, 1.0106571987084207]]
    close(strobe(solver)(np.zeros(2), PUMPED, 1, 0.0)[1], expected, 1e-10)


@given(states, numbers, st.integers(-2, 2), st.integers(-2, 2))
def test_the_chain_rule_holds_and_area_is_preserved(x, t0, j, k):
    y, first, _ = jax.device_get(strobe("Taylor")(x, third(), j, t0))
    second, whole = (strobe("Taylor")(z, third(), m, t0)[1] for z, m in ((y, k), (x, j + k)))
    close(np.asarray(second) @ first, whole, 1e-9 * np.abs(whole).max())
    close(np.linalg.det(first), 1, 1e-10)


@given(states, numbers, st.floats(0, 2))
def test_liouvilles_formula_holds_with_damping(x, t0, damping):
    system = third(damping=damping)
    derivative = strobe("Taylor")(x, system, 2, t0)[1]
    close(np.linalg.det(derivative), np.exp(-0.2 * damping * 2 * system.period), 1e-10)


def test_a_field_may_close_over_the_value_that_is_differentiated():
    def image(rate):
        return jp.strobe(jp.System(lambda t, x, p: rate * x, DUFFING.period), 1.0)[0]

    close(quick_jit(jax.grad(image))(0.3), DUFFING.period * np.exp(0.3 * DUFFING.period), 1e-12)

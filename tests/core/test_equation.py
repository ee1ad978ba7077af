"""An equation is what it computes, and it has the period that it declares."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, compilations, third

import jaxpend as jp

RATE = 1.0


def decay(t, x, p):
    return -RATE * x


@contextlib.contextmanager
def rate(value):
    globals()["RATE"] = value
    try:
        yield
    finally:
        globals()["RATE"] = 1.0


def test_a_new_system_gets_a_changed_global_and_an_old_one_keeps_its_own():
    old, jitted = jp.System(decay, 1), jax.jit(lambda system: jp.strobe(system, [1]))
    close([jp.strobe(old, [1]), jitted(old)], np.exp(-1), 1e-13)
    with rate(2.0):
        close(jitted(jp.System(decay, 1)), np.exp(-2), 1e-13)
        close(jp.strobe(jp.System(decay, 1), [1]), np.exp(-2), 1e-13)
        close([jp.strobe(old, [1]), -old.field(0, [np.exp(-1)])], np.exp(-1), 1e-13)


def test_an_array_that_changed_in_place_is_another_equation():
    rates = np.array([1.0, 2.0])

    def field(t, x, p):
        return -rates * x

    old = jp.System(field, 1)
    jp.solver_for(old, [1, 1])
    rates[1] = 3
    close(jp.strobe(jp.System(field, 1), [1, 1]), np.exp([-1, -3]), 1e-13)
    close(jp.strobe(old, [1, 1]), np.exp([-1, -2]), 1e-13)


def test_changed_constants_reach_the_hamiltonian_and_the_period():
    def make():
        return jp.PerturbedHamiltonian(energy, lambda t, x, p: [0, 0], period, {"eps": 0})

    def energy(x, p):
        return RATE * (x @ x) / 2

    def period(p):
        return RATE

    for value in (1.0, 2.0):
        with rate(value):
            close(jp.strobe(make(), [0, 1]), [np.sin(value**2), np.cos(value**2)], 1e-12)


def test_a_changed_constant_reaches_the_section():
    section = jp.Section(lambda x: x[0] - RATE / 4)
    for value in (1.0, 2.0):
        with rate(value):
            close(jp.poincare(third(), [0, 1.6], section=section).x[0], value / 4, 1e-14)


def test_the_same_equation_from_a_fresh_lambda_compiles_nothing():
    def image():
        def field(t, x, p):
            spring = jnp.array([[0, 1], [-1, 0]]) @ x
            return spring.at[1].add(p["drive"] * jnp.cos(t)) - jax.nn.softplus(x)

        return jp.strobe(jp.System(field, lambda p: 2 * jnp.pi, {"drive": 1}), [0, 1])

    first = image()
    with compilations() as compiled:
        assert image().tolist() == first.tolist()
    assert not compiled


def read(field):
    system = jp.System(field, 1)
    jp.solver_for(system, [1])
    return jax.tree.structure(system)


def test_equations_differ_by_their_derivative_rules_and_by_their_callbacks():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return read(lambda t, x, p: identity(x))

    def with_callback(function):
        return read(lambda t, x, p: jax.pure_callback(function, x, x, vmap_method="expand_dims"))

    assert with_slope(2.0) == with_slope(2.0) != with_slope(3.0)
    assert with_callback(np.sin) == with_callback(np.sin) != with_callback(np.cos)


def test_a_system_in_use_can_be_pickled():
    system = DUFFING
    image = jp.strobe(system, [0, 1])
    assert jp.strobe(pickle.loads(pickle.dumps(system)), [0, 1]).tolist() == image.tolist()


def driven(t, x, p):
    return [x[1], p["F"] * jnp.cos(p["w"] * t) - x[0]]


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_the_period_is_checked_again_after_replace_in_any_units(size):
    system = jp.System(driven, np.pi, {"w": 2, "F": size})
    jp.solver_for(system, [0, 0])
    with pytest.raises(ValueError, match="function of the parameters"):
        jp.strobe(system.replace(w=2.001), [0, 0])


def test_a_wrong_period_under_vmap_gives_nan_and_its_own_status():
    system = jp.System(driven, np.pi, {"w": 2, "F": 1})
    crossings = jax.vmap(lambda w: jp.poincare(system.replace(w=w), [0, 1]))(np.array([2, 2.5, 4]))
    assert crossings.status.tolist() == [0, jp.Status.WRONG_PERIOD, 0]
    assert np.isnan(crossings.t).tolist() == [False, True, False]

"""Each check of a result sees a fault that is planted for it."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close
from jax import lax

import jaxpend as jp
from jaxpend._integrate.tangents import Tangents
from jaxpend._jax import store
from jaxpend._orbits.check import checked
from jaxpend._series import rules, steps

TAU = 2 * np.pi


@pytest.fixture
def planted(monkeypatch):
    """A faulty program must reach neither the disk nor another test, so each has its own system."""
    with store.turned_off():
        yield monkeypatch


def mismatch():
    return pytest.warns(jp.ConvergenceWarning, match="disagrees with the field")


def test_a_misread_tape_gives_way_to_a_solver_that_needs_none(planted):
    planted.setitem(rules.ELEMENTWISE, "square", lambda u: 1.00001 * u * u)
    system = jp.System(lambda t, x, p: -lax.square(x), 1.25)
    close(jp.strobe(system, [1]), 1 / 2.25, 1e-13)
    close(jp.iterate(system, [[1], [1], [1]], 1)[:, 1], 1 / 2.25, 1e-13)
    with mismatch():
        assert np.isnan(jp.strobe(system, [1], solver=jp.Taylor(), tol=1e-16)).all()


@pytest.mark.slow
def test_a_misread_switch_fails_the_trajectory_and_the_orbit(planted):
    planted.setattr(steps, "FLOOR", steps.NEAREST[lax.RoundingMethod.AWAY_FROM_ZERO])
    system = jp.System(lambda t, x, p: jnp.floor(2 * jnp.cos(t)) / 7 - x, TAU)
    with mismatch():
        assert np.isnan(jp.trajectory(system, [0], [0, 3, 6])).all()
    with mismatch():
        assert jp.find_orbit(system, [0]).status == jp.Status.MISMATCH


@pytest.mark.slow
def test_a_missing_saltation_fails_the_orbit(planted):
    planted.setattr(Tangents, "jump", lambda self, s, y, start, event: y.at[0].add(event.push[1]))
    system = jp.System(lambda t, x, p: 2 * jnp.cos(t) - 0.3 * x - jnp.sign(x) / 9, TAU)
    with mismatch():
        assert jp.find_orbit(system, [0.3]).status == jp.Status.MISMATCH


@jax.custom_jvp
def loss(x, a):
    return x


@loss.defjvp
def _(primals, tangents):
    """It goes wrong from a = 1 on."""
    (x, a), (dx, _) = primals, tangents
    return x, dx * (1 + 0.005 * (1 + jnp.tanh(200 * (a - 1))))


RULED = jp.System(lambda t, x, p: p["a"] * jnp.cos(t) - 0.1 * loss(x, p["a"]), TAU, {"a": 0.5})


def test_a_wrong_derivative_rule_fails_the_orbit_and_leaves_no_verdict():
    assert jp.find_orbit(RULED, [0]).kind == "sink"
    with mismatch():
        orbit = jp.find_orbit(RULED.replace(a=2), [0])
    assert (orbit.status, orbit.kind, orbit.stable) == (jp.Status.MISMATCH, "failed", False)
    assert np.isnan([*orbit.x, *orbit.multipliers]).all()
    assert str(orbit).startswith("Orbit(failed, m=1: the result disagrees")
    with mismatch():
        assert jp.search_orbits(RULED.replace(a=2), [(-1, 1)], guesses=2) == []


def test_a_branch_ends_before_its_first_wrong_orbit():
    with mismatch():
        branch = jp.continue_orbit(jp.find_orbit(RULED, [0]), "a", 2)
    assert branch.status == jp.Status.MISMATCH
    assert 0.5 < branch.values[-1] < 1
    close(branch.multipliers, np.exp(-0.1 * TAU), 1e-4)


def test_an_orbit_that_does_not_close_fails():
    orbit = jp.find_orbit(DUFFING, [0, 0])
    assert checked(orbit) is orbit
    assert (
        checked(dataclasses.replace(orbit, nodes=orbit.nodes + 1e-7)).status == jp.Status.MISMATCH
    )


def test_a_solver_that_is_wrong_fails_the_trajectory():
    class Slow(diffrax.Dopri8):
        def step(self, terms, t0, t1, *rest):
            return super().step(terms, t0, t0 + 0.999 * (t1 - t0), *rest)

    with mismatch():
        assert np.isnan(jp.strobe(DUFFING, [1, 0], solver=Slow())).all()


@pytest.mark.slow
def test_a_wrong_period_that_acts_only_in_contact_fails_the_orbit_and_ends_the_branch():
    def field(t, x, p):
        return p["a"] * jnp.cos(t) - x - (2 + jnp.cos(1.3 * t)) * jnp.maximum(x - 1, 0)

    system = jp.System(field, TAU, {"a": 1})
    with pytest.warns(jp.ConvergenceWarning, match="declared period"):
        assert jp.find_orbit(system.replace(a=3), [0]).status == jp.Status.WRONG_PERIOD
    with pytest.warns(jp.ConvergenceWarning, match="declared period"):
        branch = jp.continue_orbit(jp.find_orbit(system, [0]), "a", 3)
    assert branch.status == jp.Status.WRONG_PERIOD
    assert branch.values[-1] == pytest.approx(np.sqrt(2), rel=0.01)  # The first contact.

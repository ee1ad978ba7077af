"""Derivatives of extremes and harmonics, batches of orbits, and orbits that wind."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, quick_jit
from nonsmooth import ORBITS, differences

import jaxpend as jp


def measures(orbit):
    c = orbit.harmonics(1)
    return jnp.hstack([orbit.minimum, orbit.maximum, c.real.ravel(), c.imag.ravel()])


def test_first_and_second_derivatives_match_the_linear_response():
    def found(omega):
        orbit = jp.find_orbit(DUFFING.replace(beta=0, omega=omega), [0, 0], t0=0.4)
        return jnp.append(orbit.amplitude, orbit.harmonics(1)[1, 0].imag)

    def exact(omega):
        response = 0.4 / (1 - omega**2 + 0.1j * omega)
        return jnp.array([abs(response), omega * abs(response), response.imag])

    def both(function):
        return lambda omega: (jax.jacrev(function)(omega), jax.hessian(function)(omega))

    close(quick_jit(both(found))(1.3), both(exact)(1.3), 1e-9)


@pytest.mark.parametrize(("name", "parameter"), [("wall", "A"), ("sticking", "f")])
def test_the_gradient_moves_with_the_events(name, parameter):
    """The orbit's own derivative comes from differences, which saves compiling Newton's."""
    system, x = ORBITS[name][:2]
    value = float(system.params[parameter])

    def at(values):
        return jp.find_orbit(system.replace(**{parameter: values[0]}), x)

    orbit, slope = at([value]), differences(lambda v: at(v).nodes, [value], 1e-4)[..., 0]

    def moved(change):
        new = system.replace(**{parameter: value + change})
        changed = eqx.tree_at(lambda o: o.nodes, orbit, orbit.nodes + change * slope)
        return measures(dataclasses.replace(changed, cycle=orbit.cycle._replace(system=new)))

    expected = differences(lambda v: measures(at(v)), [value], 1e-4)[:, 0]
    close(quick_jit(jax.jacrev(moved))(0.0), expected, 1e-8)


def test_a_batch_keeps_its_failure_to_itself():
    guesses = jnp.array([[0.0, 0.0], [np.nan, 0.0]])

    def batch(force):
        return jax.vmap(lambda x: jp.find_orbit(DUFFING.replace(amplitude=force), x))(guesses)

    with pytest.warns(jp.ConvergenceWarning, match="1 of 2"):
        good, bad = batch(0.4).amplitude
    close(good, jp.find_orbit(DUFFING, [0, 0]).amplitude, 1e-13)
    assert np.isnan(bad).all()
    slope = quick_jit(jax.grad(lambda force: batch(force).amplitude[0, 0]))(0.4)
    close(slope, good[0] / 0.4, 1e-4)  # So far from resonance it is almost linear.


@pytest.mark.parametrize("segments", [1, 3])
def test_an_angle_that_winds_keeps_its_rotation_out_of_the_harmonics(segments):
    """θ = t + sin t / 2 + 0.3 solves it."""
    system = jp.System(
        lambda t, x, p: 1 + jnp.cos(t) / 2 - jnp.sin(x - t - jnp.sin(t) / 2 - 0.3),
        2 * np.pi,
        angles=[0],
    )
    orbit = jp.find_orbit(system, [1.7], m=2, t0=1, winding=2, segments=segments)
    start = 1.3 + np.sin(1) / 2
    close([orbit.minimum, orbit.maximum], [[start], [start + 4 * np.pi]], 1e-11)
    close(orbit.harmonics(3)[:, 0], [0.3, 0, -0.5j, 0], 1e-11)


def test_an_extreme_at_a_declared_jump_moves_with_it():
    """x' = −x + a square wave, whose duty d gives the maximum (1 − exp(−d)) / (1 − exp(−1))."""
    system = jp.System(
        lambda t, x, p: jnp.where(t % 1 < p["d"], 1, 0) - x,
        1,
        {"d": 0.3},
        jumps=lambda p: [0, p["d"]],
    )

    def highest(duty):
        return jp.find_orbit(system.replace(d=duty), [0.3], t0=0.1).maximum[0]

    expected = np.array([1 - np.exp(-0.3), np.exp(-0.3)]) / (1 - np.exp(-1))
    close(quick_jit(jax.value_and_grad(highest))(0.3), expected, 1e-10)

"""First and second derivatives in the state, the time and every parameter, under jit and vmap."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, T3, close, compilations, forcing_period, quick_jit, third
from scipy.special import ellipk

import jaxpend as jp

DOPRI8 = diffrax.Dopri8()


def pendulum(z):
    return jp.systems.pendulum(eps=z[2], omega=z[3])


def image(z, solver):
    return jp.strobe(pendulum(z), [0.3, z[0]], 3, z[1], solver=solver)[0]


def return_time(z, solver):
    return jp.poincare(pendulum(z), [0, z[0]], 1, z[1], solver=solver).t


def orbit(z, solver):
    found = jp.find_orbit(pendulum(z), [0, z[0]], 3, z[1], solver=solver)
    return found.x[1] + found.trace


def orbit_on_section(z, solver):
    found = jp.find_orbit_on_section(pendulum(z), [0, z[0]], 3, 1, z[1], solver=solver)
    return found.x[1] + found.t0


@pytest.mark.parametrize(
    ("function", "solver"),
    [
        (image, None),
        (orbit, None),
        pytest.param(return_time, DOPRI8, marks=pytest.mark.slow),
        pytest.param(orbit_on_section, DOPRI8, marks=pytest.mark.slow),
    ],
)
def test_two_derivatives_agree_with_differences(function, solver):
    """Along one direction that moves the state, t0, eps and the period at once."""
    z, way = np.array([1.7, T3 / 2 + 0.01, 0.2, OMEGA3]), np.array([0.3, -0.5, 0.7, 0.4])

    def derivatives(s):
        first = jax.value_and_grad(lambda s: function(z + s * way, solver))
        (value, slope), (_, curvature) = jax.jvp(first, (s,), (1.0,))
        return jnp.stack([value, slope, curvature])

    h = 1e-5
    before, here, after = np.asarray(quick_jit(jax.vmap(derivatives))(np.array([-h, 0, h])))
    np.testing.assert_allclose((after - before)[:2] / (2 * h), here[1:], rtol=1e-6, equal_nan=False)


def test_second_derivatives_pass_through_a_users_scan():
    growth = jp.System(lambda t, x, p: p["rate"] * x, 1, {"rate": 0})

    def total(rate):
        def step(x, _):
            return jp.strobe(growth.replace(rate=rate), x), None

        return jax.lax.scan(step, jnp.array([[1.0], [2.0]]), length=2)[0].sum()

    close(quick_jit(jax.hessian(total))(0.3), 12 * np.exp(0.6), 1e-11)


def period(v0):
    return 4 * ellipk(v0**2 / 4)


def test_the_period_has_the_derivatives_of_the_elliptic_integral():
    first = jax.grad(lambda v0: jp.orbit_period(third(), [0, v0]))
    slope, curvature = quick_jit(lambda v0: jax.jvp(first, (v0,), (1.0,)))(1.6)
    fit = np.polynomial.Chebyshev.interpolate(period, 20, [1.5, 1.7])
    close([slope, curvature], [fit.deriv()(1.6), fit.deriv(2)(1.6)], 1e-8)


@pytest.mark.slow
def test_melnikovs_function_moves_with_the_resonance_as_its_closed_form_does():
    def value(z):
        system = jp.systems.pendulum(omega=z[0])
        return jp.melnikov(system, jp.resonance(system, 3).x, 3, z[1])

    v0 = np.linspace(1.55, 1.65, 15)
    omega = 6 * np.pi / period(v0)
    amplitude = np.polynomial.Chebyshev.fit(
        omega, 4 * np.pi / np.cosh(omega * ellipk(1 - v0**2 / 4)), 12
    )
    a, da, phase = amplitude(OMEGA3), amplitude.deriv()(OMEGA3), OMEGA3 * 0.4
    expected = [da * np.sin(phase) + a * 0.4 * np.cos(phase), a * OMEGA3 * np.cos(phase)]
    close(quick_jit(jax.grad(value))(np.array([OMEGA3, 0.4])), expected, 1e-9)


def test_a_hopeless_guess_leaves_the_other_gradients_finite_and_right():
    def speed(eps, guess):
        return jp.find_orbit(third(eps), guess, 3, max_steps=300).x[1]

    guesses = np.array([[0, 1.49], [0, 1e9], [0, 1.5], [np.nan, 0]])
    slopes = np.asarray(quick_jit(jax.vmap(jax.grad(speed), (None, 0)))(0.2, guesses))
    expected = (speed(0.2 + 1e-5, guesses[0]) - speed(0.2 - 1e-5, guesses[0])) / 2e-5
    close(slopes[::2], [expected] * 2, 1e-8)
    assert np.isnan(slopes[1::2]).all()


def _oscillator(z):
    def field(t, x, p):
        return [x[1], jnp.cos(p["omega"] * t) - p["damping"] * x[1] - 2 * x[0]]

    return jp.System(field, forcing_period, {"omega": z[0], "damping": z[1]})


def test_grad_without_jit_has_the_closed_form_and_compiles_only_once():
    def value(z):
        orbit = jp.find_orbit(_oscillator(z), [0, 0])
        return orbit.x[0] + jnp.abs(orbit.multipliers[0])

    def exact(z):
        omega, damping = z
        return jnp.real(1 / (2 - omega**2 + 1j * damping * omega)) + jnp.exp(-np.pi * z[1] / z[0])

    jax.grad(value)(np.array([1.0, 0.1]))
    with compilations() as compiled:
        slopes = jax.grad(value)(z := np.array([1.2, 0.3]))
    assert compiled == []
    close(slopes, jax.grad(exact)(z), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_a_derivative_without_jit_passes_a_stop(transform):
    def value(gap):
        def field(t, x, p):
            return [x[1], jnp.cos(t) - 0.2 * x[1] - 2 * x[0] - jnp.maximum(x[0] - p["gap"], 0)]

        orbit = jp.find_orbit(jp.System(field, 2 * np.pi, {"gap": gap}), [1, 0])
        return orbit.x[0] + orbit.trace

    close(transform(value)(0.3), (value(0.3 + 1e-5) - value(0.3 - 1e-5)) / 2e-5, 1e-7)

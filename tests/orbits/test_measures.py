"""Extremes and harmonics, against closed forms, Urabe's orbit and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, dop853
from hypothesis import given, settings
from hypothesis import strategies as st
from nonsmooth import ORBITS

import jaxpend as jp


def scipy_range(orbit):
    """From the zeros of the field, and both ends."""
    field = jax.jit(orbit.system.field)
    turns = [lambda t, x, i=i: field(t, x)[i] for i in range(2)]
    found = dop853(field, orbit.x, orbit.t0, orbit.t0 + orbit.period, events=turns)
    states = np.vstack([found.y.T, *(y.reshape(-1, 2) for y in found.y_events)])
    return states.min(axis=0), states.max(axis=0)


@settings(max_examples=10)
@given(st.floats(0.2, 5), st.floats(-20, 20), st.integers(1, 3))
def test_a_linear_oscillator_has_one_harmonic_in_absolute_time(omega, t0, m):
    orbit = jp.find_orbit(DUFFING.replace(beta=0, omega=omega), [0, 0], m, t0)
    response = 0.4 / (1 - omega**2 + 0.1j * omega) * np.array([1, 1j * omega])
    close([-orbit.minimum, orbit.maximum, orbit.amplitude], [np.abs(response)] * 3, 1e-11)
    close(orbit.harmonics(4), np.outer(np.arange(5) == m, response), 1e-11)


def test_the_highest_of_several_maxima_is_located():
    orbit = jp.find_orbit(DUFFING.replace(omega=0.25, amplitude=3), [1.5, 0], t0=0.3)
    close([orbit.minimum, orbit.maximum], scipy_range(orbit), 1e-11)


def test_urabes_orbit_has_his_coefficients():
    """x'' + x³ = sin t. Duffing's cosine is that sine a quarter of a period later."""
    system = DUFFING.replace(alpha=0, beta=1, damping=0, amplitude=1, omega=1)
    c = jp.find_orbit(system, [0, 1.09], t0=-np.pi / 2).harmonics(7)[:, 0]
    sines = 1j * np.asarray(c) * (-1j) ** np.arange(8)
    close(sines[1::2], [1.431189037, -0.1269155302, 0.0097547335, -0.0007636012], 1e-9)
    close(sines[::2], 0, 1e-11)


def test_an_impact_counts_on_both_sides():
    orbit = jp.find_orbit(*ORBITS["wall"][:2])
    (impact,) = orbit.events
    close(orbit.maximum[0], 1, 1e-12)
    dense = np.vstack([orbit.at(np.linspace(0, orbit.period, 20001)), impact.x, impact.after])
    for beyond in (orbit.maximum - dense.max(axis=0), dense.min(axis=0) - orbit.minimum):
        assert (beyond > -1e-12).all()
        assert (beyond < 1e-7).all()


def test_a_failed_orbit_has_none_and_says_so():
    with pytest.warns(jp.ConvergenceWarning):
        orbit = jp.find_orbit(DUFFING, [np.nan, 0])
    for name in ("minimum", "amplitude"):
        with pytest.warns(jp.ConvergenceWarning, match=f"Orbit.{name} failed"):
            assert np.isnan(getattr(orbit, name)).all()
    with pytest.warns(jp.ConvergenceWarning, match="harmonics failed"):
        assert np.isnan(orbit.harmonics(2)).all()


@pytest.mark.parametrize("count", [-1, 1.5, 10**6])
def test_a_bad_count_is_refused(count):
    with pytest.raises(ValueError, match="count"):
        jp.find_orbit(DUFFING, [0, 0]).harmonics(count)


@pytest.mark.slow
def test_a_very_unstable_orbit_is_traced_in_full_or_not_at_all():
    system = jp.System(lambda t, x, p: p["a"] * x + jnp.cos(t), 2 * np.pi, {"a": 6})
    for a in (6, 8):
        orbit, t = jp.find_orbit(system.replace(a=a), [0]), np.arange(7.0)
        close(orbit.amplitude, 1 / np.hypot(a, 1), 1e-13)
        close(orbit.at(t)[:, 0], (np.sin(t) - a * np.cos(t)) / (a**2 + 1), 1e-13)
    early, late = jax.jit(lambda orbit: orbit.at(np.array([0.0, 6])))(orbit)
    assert early == orbit.x and np.isnan(late)
    close(jp.find_orbit(system.replace(a=1.2), [0], tol=1e-3).amplitude, 1 / np.hypot(1.2, 1), 1e-3)

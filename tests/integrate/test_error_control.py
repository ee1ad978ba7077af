"""An integration has the promised accuracy or fails, however stiff or sharp the field is."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beams import beam, modal, rayleigh, tip_from_rest
from cases import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.linalg import block_diag, expm

import jaxpend as jp


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_a_beam_from_rest_has_its_deflection(solver):
    tip = jp.strobe(beam(10), np.zeros(40), solver=solver)[18]
    assert tip == pytest.approx(8.733463e-4, rel=1e-7)
    assert tip == pytest.approx(tip_from_rest(10, modal), rel=1e-9)


def test_a_beam_with_a_cubic_spring_has_its_deflection():
    """The value is that of SciPy's DOP853 in modal coordinates."""
    assert jp.strobe(beam(10, cubic=6e8), np.zeros(40))[18] == pytest.approx(
        9.245317564e-4, rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(("elements", "damping"), [(7, modal), (10, rayleigh), (25, modal)])
def test_other_beams_have_theirs_too(elements, damping):
    tip = jp.strobe(beam(elements, damping), np.zeros(4 * elements))[2 * elements - 2]
    assert tip == pytest.approx(tip_from_rest(elements, damping), rel=1e-8)


def test_a_beam_that_is_too_stiff_says_so():
    with pytest.warns(jp.ConvergenceWarning, match="stiff"):
        assert np.isnan(jp.strobe(beam(10, rayleigh), np.zeros(40), max_steps=2000)).all()


def linear(t, x, p):
    return p["A"] @ x


def random_system(seed, d, decades):
    """x' = A x in random units, with decays and ringing from the rate 1 up; a start; its image.

    The image comes from `expm` of each mode, which loses no digits to the others.
    """
    random = np.random.default_rng(seed)
    rates = 10 ** (decades * np.append([0, 1], random.random(d))[: d // 2])
    angles = random.uniform(0, 1.56, d // 2)
    modes = [
        r * np.array([[0, 1], [-1, -2 * np.cos(a)]]) if a > 0.4 else -np.diag([r, r / 2])
        for r, a in zip(rates, angles)
    ]
    mixing = np.linalg.qr(random.normal(size=(d, d)))[0] if seed % 3 else np.eye(d)
    units, start = 10 ** random.uniform(-12, 12, d), random.normal(size=d)
    matrix = units[:, None] * (mixing @ block_diag(*modes) @ mixing.T) / units
    image = mixing @ block_diag(*map(expm, modes)) @ mixing.T @ start
    return jp.System(linear, 1, {"A": matrix}), units, start, image


@pytest.mark.parametrize(
    ("solver", "d"),
    [
        *((solver, 2) for solver in (None, diffrax.Dopri8(), diffrax.Kvaerno5())),
        *((solver, 12) for solver in (None, diffrax.Tsit5(), diffrax.Kvaerno5())),
        *((solver, 60) for solver in (None, diffrax.Dopri5())),
    ],
)
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(0, 8), st.sampled_from([1e-13, 1e-8]))
def test_a_random_linear_system_agrees_with_expm_or_fails(solver, d, seed, decades, tol):
    system, units, start, image = random_system(seed, d, decades)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        end = jp.strobe(system, units * start, solver=solver, tol=tol, max_steps=3000) / units
    if told:
        assert decades > 1
        assert "stiff" in str(told[0].message)
        assert np.isnan(end).all()
    else:  # Rounding the matrix alone moves the slowest rate by its share of the fastest.
        close(end, image, 300 * tol + 1e-15 * 10**decades)


def test_a_pulse_in_time_is_found_at_any_width():
    def field(t, x, p):
        pulse = jnp.exp((jnp.cos(t - 2) - 1) / p["w"] ** 2) / (p["w"] * np.sqrt(2 * np.pi))
        return pulse + jnp.cos(t) - x

    system = jp.System(field, 2 * np.pi, {"w": 1e-3})
    close(jp.find_orbit(system, [0]).x, 0.5138244641, 1e-10)
    close(jp.find_orbit(system.replace(w=1e-5), [0]).x, 0.5 + np.exp(2) / np.expm1(2 * np.pi), 1e-7)


PULSES = [
    lambda u: jnp.exp(-(u**2)),
    lambda u: 1 / (1 + u**8),
    lambda u: 1 / (1 + u**2) ** 4,
    lambda u: (1 + u**2) ** -4.5,
    lambda u: 1 - jnp.tanh(u) ** 2,
    lambda u: jnp.tanh(u + 1) - jnp.tanh(u - 1),
    lambda u: 0.3 ** (u * u),
]


def passes_pulses(t, x, p):
    """A clock x[0], and the area of each pulse in its own place along it."""
    places = (x[0] - np.linspace(0.23, 0.81, len(PULSES))) / p["w"]
    return [1, x[0] + sum(pulse(u) for pulse, u in zip(PULSES, places)) / p["w"]]


@pytest.mark.parametrize(("solver", "count"), [(None, 1), (None, 300), (diffrax.Dopri8(), 1)])
def test_a_pulse_in_the_state_is_found_whatever_its_shape(solver, count):
    area = sum(quad(lambda u, f=f: float(f(u)), -60, 60, points=[-3, 0, 3])[0] for f in PULSES)
    starts = np.column_stack([shifts := np.linspace(0, 0.1, count), np.zeros(count)])
    for width in (1e-3, 1e-5):
        ends = jp.strobe(jp.System(passes_pulses, 1, {"w": width}), starts, solver=solver)
        close(ends[:, 1], area + 0.5 + shifts, 1e-9)


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
def test_a_high_power_is_a_pulse_too(solver):
    system = jp.System(lambda t, x, p: [1, 1 + jnp.cos(x[0]) ** 1_000_000], 3)
    close(
        jp.strobe(system, [1.1, 0], solver=solver)[1],
        3 + np.sqrt(2e-6 * np.pi) * (1 - 2.5e-7),
        1e-11,
    )


def test_a_pulse_is_found_within_a_loop():
    def field(t, x, p):
        def add(k, total):
            return total + jnp.exp(-(((x[0] - 0.3 * k) / 1e-4) ** 2)) / 1e-4

        return [1, jax.lax.fori_loop(1, 3, add, 1.0)]

    close(jp.strobe(jp.System(field, 1), [0, 0])[1], 1 + 2 * np.sqrt(np.pi), 1e-10)


def _goodwin(t, x, p):
    return jnp.append(1 / (1 + x[-1] ** p["n"]), x[:-1]) - 0.1 * x


@pytest.mark.parametrize("n", [4, 4.5, 0.5])
def test_a_chain_rises_from_zero_through_a_power_that_has_no_series_there(n):
    def field(t, x):
        return np.append(1 / (1 + abs(x[-1]) ** n), x[:-1]) - 0.1 * x

    options = {"rtol": 3e-14, "atol": 1e-50, "first_step": 1e-4, "max_step": 0.01}
    expected = solve_ivp(field, (0, 1), np.zeros(10), "DOP853", **options).y[:, -1]
    found = jp.flow(jp.System(_goodwin, 1, {"n": n}), np.zeros(10), 0, 1)
    np.testing.assert_allclose(found, expected, rtol=1e-12)

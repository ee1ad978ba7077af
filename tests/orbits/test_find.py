import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, DUFFING, T3, close, quick_jit, third, variational_dop853
from hypothesis import example, given
from hypothesis import strategies as st
from references import ORBITS

import jaxpend as jp
from jaxpend._jax.jaxprs import equations


@pytest.mark.parametrize(("system", "t0", "x", "trace"), ORBITS)
def test_reference_orbits_are_found_with_an_honest_error(system, t0, x, trace):
    orbit = jp.find_orbit(system, np.round(x, 4), 3, t0)
    assert orbit.converged
    assert np.abs(np.asarray(orbit.x) - x).max() <= orbit.error < 1e-5
    close(orbit.trace, trace, 1e-7 if system.params["eps"] == 0.5 else 1e-9)
    assert orbit.kind == ("elliptic" if abs(trace) < 2 else "saddle")


@pytest.mark.parametrize(("row", "n"), [(3, 1), (6, 1), (11, 2)])
@pytest.mark.slow
def test_newton_on_the_poincare_map_finds_the_same_orbits(row, n):
    system, t0, x, trace = ORBITS[row]
    orbit = jp.find_orbit_on_section(system, [0, round(x[1], 2)], 3, n, t0 - x[0] / x[1] + 0.01)
    close(orbit.x[0], 0, 1e-13)
    close(orbit.at(t0), x, 1e-10)
    close(orbit.trace, trace, 1e-9)


def test_damping_finds_the_nearby_orbit_where_plain_newton_leaves():
    plain = jp.find_orbit(third(0.04), [0, 1.6], 3, damped=False)
    close(plain.x, [-1.64304615, 0.63219903], 1e-8)
    close(plain.history[0], [0, 1.6], 0)
    close(jp.find_orbit(third(0.05), [0, 1.6], 3).x, [0, 1.5730168742859503], 1e-11)


def test_a_singular_newton_matrix_gives_nan_and_its_cause():
    with pytest.warns(jp.ConvergenceWarning, match="singular") as caught:
        orbit = jp.find_orbit(third(0), [0, 1.6], 3)
    assert len(caught) == 1
    assert (orbit.status, orbit.converged, orbit.stable) == (jp.Status.SINGULAR, False, False)
    assert np.isnan([*orbit.x, *orbit.multipliers, orbit.error]).all()
    close(orbit.history[0], [0, 1.6], 0)
    assert "failed" in repr(orbit)


def test_a_strongly_unstable_orbit_keeps_both_multipliers():
    system = jp.systems.pendulum(eps=0.1, omega=0.1)
    orbit = jp.find_orbit(system, np.tile([np.pi, 0], (16, 1)), segments=16)
    assert np.abs(np.asarray(orbit.x) - [np.pi, -0.009901872534698]).max() <= orbit.error < 1e-10
    close(np.log(np.abs(orbit.multipliers)), [62.7546496396, -62.7546496396], 1e-7)
    assert np.abs(np.asarray(orbit.at(np.linspace(0, 200, 9)))[:, 0] - np.pi).max() < 0.11


@pytest.mark.slow
def test_small_multipliers_in_four_dimensions_do_not_depend_on_the_segments():
    system, guess = CHAIN.replace(damping=9.0), np.zeros(4)
    one, three = (jp.find_orbit(system, guess, segments=k) for k in (1, 3))
    logs = np.log(np.abs([one.multipliers, three.multipliers]))
    close(logs[0], logs[1], 1e-8)
    close(logs.sum(axis=1), [-18 * np.pi] * 2, 1e-8)  # Liouville's formula.


@pytest.mark.slow
def test_an_orbit_in_four_dimensions_agrees_with_scipy():
    orbit = jp.find_orbit(CHAIN, np.zeros(4))
    image, monodromy = variational_dop853(CHAIN, orbit.x, 0, np.pi)
    close(orbit.x, image, 1e-12)
    close(orbit.monodromy, monodromy, 1e-11)
    close(np.poly(orbit.multipliers), np.poly(monodromy), 1e-11)
    assert orbit.kind == "sink"


def with_rates(rates, seed):
    """x' = A x + cos 2πt, where A has these eigenvalues and is far from diagonal."""
    basis = np.eye(3) + np.random.default_rng(seed).uniform(-0.4, 0.4, (3, 3))
    return MATRIX.replace(A=basis @ jnp.diag(jnp.asarray(rates)) @ np.linalg.inv(basis))


MATRIX = jp.System(lambda t, x, p: p["A"] @ x + jnp.cos(2 * np.pi * t), 1, {"A": np.eye(3)})


@pytest.mark.slow
@given(st.floats(200, 1000), st.integers(0, 100))
@example(40, 0)
def test_multipliers_hold_at_any_contraction(k, seed):
    multipliers = jp.find_orbit(with_rates([0.1, -1, -k], seed), np.zeros(3)).multipliers
    np.testing.assert_allclose(multipliers, np.exp([0.1, -1, -k]), rtol=1e-9, atol=1e-80)


@pytest.mark.slow
def test_multipliers_have_their_derivatives_beside_one_that_is_lost():
    def multipliers(rate):
        orbit = jp.find_orbit(with_rates([0.1, rate, -900], 0), np.zeros(3), segments=8)
        return orbit.multipliers.real

    close(quick_jit(jax.jacrev(multipliers))(-1.0), [0, np.exp(-1), 0], 1e-10)


def test_memory_is_linear_in_the_segments():
    def size(segments):
        def find(x):
            return jp.find_orbit(LINEAR, x, segments=segments).x

        program = jax.make_jaxpr(jax.jacfwd(find))(np.zeros(1))
        return max(v.aval.size for eqn in equations(program.jaxpr) for v in eqn.outvars)

    assert size(10**4) < 10 * 10**4


def test_a_given_scale_overrides_the_inferred_one():
    def system(scale):
        return jp.System(lambda t, x, p: jnp.cos(t) - x, 2 * np.pi, scale=scale)

    orbit = jp.find_orbit(system(1e6), 0)
    assert orbit.scale == 1e6 and abs(orbit.x[0] - 0.5) <= orbit.error and orbit.error > 1e-8
    for scale, message in ((0, "must be positive"), ([1, 2], "one entry for each coordinate")):
        with pytest.raises(ValueError, match=message):
            jp.find_orbit(system(scale), 0)


@pytest.mark.parametrize(("rate", "kind"), [(1.0, "source"), (-1.0, "sink")])
def test_an_orbit_in_one_dimension_is_the_closed_form(rate, kind):
    orbit = jp.find_orbit(LINEAR.replace(rate=rate), 0)
    close(orbit.x, [-rate / 2], 1e-12)
    close(np.log(orbit.multipliers), [2 * np.pi * rate], 1e-11)
    assert orbit.kind == kind


LINEAR = jp.System(lambda t, x, p: p["rate"] * x + jnp.cos(t), 2 * np.pi, {"rate": 1})


def test_a_rotating_orbit_gains_its_winding():
    orbit = jp.find_orbit(third(), [0, 2.7], winding=1)
    close(jp.strobe(third(), orbit.x) - orbit.x, [2 * np.pi, 0], 1e-12)
    times = np.array([3.3, -2.2, 0, 0.1, 1, 2, 5, 6, 7]) * T3
    close(orbit.at(times), [jp.flow(third(), orbit.x, 0, t) for t in times], 1e-10)


def test_an_orbit_prints_as_one_line():
    text = repr(jp.find_orbit(DUFFING, [0, 0]))
    assert text.startswith("Orbit(sink, m=1, t0=0, x=(-0.0499")
    assert "\n" not in text

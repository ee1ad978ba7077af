import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import T3, close, dop853, quick_jit, third
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp


def spectra(system, xs, **options):
    """Of two states and one length, which is one compiled program for each system."""
    return np.asarray(jp.lyapunov(system, np.resize(xs, (2, 2)), 600, skip=300, **options))


@given(st.floats(0, 1), st.floats(-3, 3), st.floats(-2, 2))
def test_exponents_sum_to_the_divergence_and_come_largest_first(damping, u, v):
    exponents = spectra(third(0.5, damping=damping), [[u, v], [v, u]])
    close(exponents.sum(axis=1), -0.5 * damping, 1e-11)
    assert (exponents[:, 0] >= exponents[:, 1]).all()


def scipy_exponents(orbit):
    p = orbit.system.params

    def field(t, y):
        (u, v), frame, friction = y[:2], y[2:].reshape(2, 2), p["eps"] * p["damping"]
        force = p["eps"] * np.sin(p["omega"] * t) - friction * v - np.sin(u)
        return [v, force, *np.ravel([[0, 1], [-np.cos(u), -friction]] @ frame)]

    end = dop853(field, [*orbit.x, 1, 0, 0, 1], orbit.t0, orbit.t0 + orbit.period).y[:, -1]
    return np.sort(np.log(abs(np.linalg.eigvals(end[2:].reshape(2, 2)))))[::-1] / orbit.period


@pytest.mark.parametrize(
    ("damping", "guess", "m"), [(15, [0, 0], 1), (1, [0, 0], 1), (0.01, [0, 1.7], 3)]
)
def test_exponents_of_a_sink_are_its_log_multipliers_per_unit_of_time(damping, guess, m):
    orbit = jp.find_orbit(third(damping=damping), guess, m, t0=T3 / 2)
    assert orbit.kind == "sink"
    close(spectra(orbit.system, orbit.x, t0=T3 / 2)[0], scipy_exponents(orbit), 1e-7)


def test_a_chaotic_attractor_has_a_positive_exponent():
    """The driven pendulum with quality 2, drive 1.5 and frequency 2/3."""
    system = jp.systems.pendulum(eps=1.5, omega=2 / 3, damping=1 / 3)
    assert (spectra(system, [[0.2, 0], [1, 0.5]])[:, 0] > 0.05).all()


def test_an_exponent_lost_in_rounding_is_nan_and_names_the_remedy():
    with pytest.warns(jp.ConvergenceWarning, match="raise pieces"):
        assert np.isnan(spectra(third(1.0, damping=60), [0, 0])).all()


def test_a_failed_point_is_nan_beside_the_others():
    with pytest.warns(jp.ConvergenceWarning, match="1 of 2") as caught:
        exponents = spectra(third(damping=1), [[np.nan, 0], [0, 1]])
    assert np.isnan(exponents[0]).all() and len(caught) == 1
    close(exponents[1], -0.1, 1e-7)


def _triangular(t, x, p):
    """Its exponents are the means of the diagonal: −2, a, and −1/2 as x[2] tends to 0."""
    return [(jnp.cos(t) - 2) * x[0], x[0] + p["a"] * x[1], -x[2] / 2 + x[2] ** 2]


def test_spectrum_in_three_dimensions_and_its_gradient_beside_a_blow_up():
    def weighted(a):
        system = jp.System(_triangular, 2 * np.pi, {"a": a})
        exponents = jp.lyapunov(system, [[1, 1, 0.1], [1, 1, 5]], 20, skip=10, pieces=1)
        return exponents[0] @ np.array([3, 2, 1]), exponents

    gradient, exponents = quick_jit(jax.grad(weighted, has_aux=True))(-0.1)
    close(exponents[0], [-0.1, -0.5, -2], 1e-8)
    close(gradient, 3, 1e-7)
    assert np.isnan(exponents[1]).all()


def test_no_array_grows_with_the_number_of_periods():
    program = jax.make_jaxpr(lambda x: jp.lyapunov(third(), x, 10**12, pieces=1))(
        np.ones((5, 3, 2))
    )

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (np.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
            for inner in equation.params.values():
                yield from sizes(inner) if hasattr(inner, "eqns") else ()

    assert program.out_avals[0].shape == (5, 3, 2)
    assert max(sizes(program)) < 10**6


@pytest.mark.parametrize("options", [{"count": 0}, {"skip": -1}, {"pieces": 0.5}])
def test_wrong_counts_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be an integer"):
        jp.lyapunov(third(), [0, 1], **{"count": 10, **options})


@pytest.mark.slow
def test_a_stiff_free_system_has_the_exponents_of_its_end_or_none():
    """FitzHugh and Nagumo's neuron rests at u = −a if a > 1, and else it fires."""
    neuron = jp.Autonomous(
        lambda x, p: [1e3 * (x[0] - x[0] ** 3 / 3 - x[1]), x[0] + p["a"]], {"a": 1.3}
    )
    rates = np.linalg.eigvals([[1e3 * (1 - 1.3**2), -1e3], [1, 0]])
    close(jp.lyapunov(neuron, [2, 0], 200, skip=50), np.sort(rates)[::-1], 1e-6)
    with pytest.warns(jp.ConvergenceWarning, match="too many steps"):
        assert np.isnan(jp.lyapunov(neuron.replace(a=0), [2, 0], 200, max_steps=100)).all()


@pytest.mark.slow
def test_a_free_system_may_drift_for_ever():
    """Two locked phases, which are not declared as angles. Their lag has the sine 0.6."""
    pair = jp.Autonomous(lambda x, p: np.array([1.3, 0.7]) + 0.5 * jnp.sin(x[::-1] - x))
    close(jp.lyapunov(pair, [0, 1], 200, skip=50, max_steps=1000), [0, -0.8], 1e-9)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import jaxpend as jp

T0 = np.array([0.0, 0.7, 1.9, 4.0])
PENDULUM = jp.systems.pendulum(omega=1.3, damping=0.2)


def sech(x):
    return 1 / np.cosh(x)


def pendulum_melnikov(omega, damping, t0=T0):
    return 2 * np.pi * sech(np.pi * omega / 2) * np.sin(omega * t0) - 8 * damping


@given(st.floats(0.05, 12), st.floats(0, 1))
def test_pendulum_has_the_closed_form(omega, damping):
    system = jp.systems.pendulum(eps=0.3, omega=omega, damping=damping)
    close(jp.homoclinic_melnikov(system, [0, 2], T0), pendulum_melnikov(omega, damping), 1e-11)


@given(st.floats(-12, 12), st.integers(-3, 3))
def test_another_point_of_the_separatrix_shifts_the_time(delay, turns):
    x = [2 * np.arctan(np.sinh(delay)) + 2 * np.pi * turns, 2 * sech(delay)]
    close(jp.homoclinic_melnikov(PENDULUM, x, T0), pendulum_melnikov(1.3, 0.2, T0 - delay), 1e-9)


def test_the_lower_separatrix_feels_the_forcing_with_the_other_sign():
    close(jp.homoclinic_melnikov(PENDULUM, (0, -2), T0), pendulum_melnikov(1.3, 0.2, -T0), 1e-12)


def test_result_has_the_shape_of_t0():
    result = jp.homoclinic_melnikov(PENDULUM, np.float32([0, 2]), [[0, 1], [2, 3]])
    close(result, pendulum_melnikov(1.3, 0.2, np.array([[0, 1], [2, 3]])), 1e-12)
    assert result.shape == (2, 2)


@pytest.mark.parametrize("rate", [1.0, 100.0, 0.01])
def test_double_well_has_the_closed_form_in_any_unit_of_time(rate):
    omega, gamma, delta = 1.3 * rate, 0.7 * rate**2, 0.2 * rate
    well = jp.systems.duffing(1, omega, delta, gamma, alpha=-(rate**2), beta=rate**2)
    expected = np.sqrt(2) * np.pi * 0.7 * 1.3 * sech(np.pi * 1.3 / 2) * np.sin(1.3 * T0) - 0.8 / 3
    close(jp.homoclinic_melnikov(well, [np.sqrt(2), 0], T0 / rate) / rate**2, expected, 1e-11)


def _cells(x, p):
    return jnp.sin(x[0]) * jnp.sin(x[1])


def _sway(t, x, p):
    return [2 * jnp.cos(t), jnp.cos(t)]


@pytest.mark.parametrize(("x", "factor"), [([np.pi / 2, 0], 1), ([np.pi, np.pi / 2], -2)])
@pytest.mark.slow
def test_heteroclinic_orbits_of_a_non_separable_hamiltonian_have_the_closed_form(x, factor):
    """Along each side of a cell the speed is sech t."""
    flow = jp.PerturbedHamiltonian(_cells, _sway, 2 * np.pi, {"eps": 0.0})
    close(jp.homoclinic_melnikov(flow, x, T0), factor * np.pi * sech(np.pi / 2) * np.cos(T0), 1e-11)


@pytest.mark.parametrize("x", [[0, 1.9], [0, 2.1], [0, 2 + 1e-5], [0, 0], [np.pi, 0]])
def test_a_point_on_no_separatrix_is_refused(x):
    with pytest.raises(ValueError, match=r"no separatrix.*energy of a saddle"):
        jp.homoclinic_melnikov(PENDULUM, x, T0)


def test_running_out_of_steps_is_nan_with_its_own_cause():
    with pytest.warns(jp.ConvergenceWarning, match="raise max_steps") as caught:
        result = jp.homoclinic_melnikov(PENDULUM, [0, 2], T0, max_steps=2)
    assert np.isnan(result).all() and len(caught) == 1


def test_wrong_input_is_refused():
    with pytest.raises(TypeError, match="PerturbedHamiltonian"):
        jp.homoclinic_melnikov(jp.systems.mathieu(), [0, 2], T0)
    with pytest.raises(ValueError, match="t0 must be finite"):
        jp.homoclinic_melnikov(PENDULUM, [0, 2], np.nan)
    with pytest.raises(ValueError, match="one state"):
        jp.homoclinic_melnikov(PENDULUM, [[0, 2], [0, -2]], T0)


@jp.jit
@jax.value_and_grad
def _peak(numbers, reach):
    """M at its maximum in t0, for a double well whose separatrix moves with beta."""
    omega, damping, beta = numbers
    well = jp.systems.duffing(omega=omega, damping=damping, alpha=-1, beta=beta)
    return jp.homoclinic_melnikov(well, [reach * jnp.sqrt(2 / beta), 0], np.pi / (2 * omega))


@pytest.mark.slow
def test_gradient_is_that_of_the_closed_form():
    def peak(numbers):
        omega, damping, beta = numbers
        forcing = jnp.sqrt(2 / beta) * np.pi * omega / jnp.cosh(np.pi * omega / 2)
        return forcing - 4 * damping / (3 * beta)

    numbers = np.array([1.3, 0.2, 0.8])
    close(_peak(numbers, 1.0)[1], quick_jit(jax.grad(peak))(numbers), 1e-8)


@pytest.mark.slow
def test_newton_finds_the_threshold_of_chaos():
    numbers = np.array([1.3, 0.2, 1.0])
    for _ in range(2):
        value, gradient = jax.device_get(_peak(numbers, 1.0))
        numbers[1] -= value / gradient[1]
    close(numbers[1], 0.75 * np.sqrt(2) * np.pi * 1.3 * sech(np.pi * 1.3 / 2), 1e-10)


@pytest.mark.slow
def test_under_jit_a_point_on_no_separatrix_is_nan():
    assert np.isnan(_peak(np.array([1.3, 0.2, 1.0]), 0.9)[0])


def _gap(eps, t0):
    """The unstable manifold's height above the stable one, on the upper separatrix at u = 0."""
    heights = []
    for u, which, side in [(-np.pi, "unstable", 0), (np.pi, "stable", 1)]:
        saddle = jp.find_orbit(PENDULUM.replace(eps=eps), [u, 0], t0=t0)
        points = jp.manifold(saddle, which, 4.5)[side]
        points = points[np.abs(points[:, 0]) < 0.3]
        heights.append(CubicSpline(*points[np.argsort(points[:, 0])].T)(0))
    return heights[0] - heights[1]


@pytest.mark.parametrize("t0", [0.7, 4.0])
def test_gap_between_the_manifolds_is_eps_m_over_f_to_second_order(t0):
    predicted = jp.homoclinic_melnikov(PENDULUM, [0, 2], T0)[list(T0).index(t0)] / 2
    errors = [_gap(eps, t0) - eps * predicted for eps in (1e-3, 2e-3)]
    assert abs(errors[0]) < 1e-3**2
    assert errors[1] / errors[0] == pytest.approx(4, rel=0.05)

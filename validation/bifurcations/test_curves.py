"""Curves of bifurcations: in four dimensions against SciPy's multipliers, and their plot."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, DUFFING, close, variational_dop853
from matplotlib.figure import Figure

import jaxpend as jp


@pytest.mark.parametrize("kind", ["fold", "torus"])
def test_a_curve_ends_where_scipy_finds_a_critical_multiplier(kind):
    branch = jp.continue_orbit(jp.find_orbit(CHAIN.replace(drive=0.6), np.zeros(4)), "omega", 0.5)
    point = next(point for point in branch.bifurcations if point.kind == kind)
    curve = jp.continue_bifurcation(point, "damping", 0.095)
    assert curve.status == jp.Status.SUCCESS
    orbit = curve.orbits[-1]
    multipliers = np.linalg.eigvals(variational_dop853(orbit.system, orbit.x, 0, orbit.period)[1])
    close(np.abs((abs(multipliers) if kind == "torus" else multipliers) - 1).min(), 0, 1e-7)


def test_a_curve_is_drawn_in_the_plane_of_its_parameters():
    fold = jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", 0.5).bifurcations[0]
    ax = jp.plot.curve(jp.continue_bifurcation(fold, "amplitude", 0.2), Figure().subplots())
    (line,) = (line for line in ax.lines if line.get_label() == "fold")
    close(line.get_xydata()[[0, -1]], [[1.3128100851, 0.4], [1.200968524, 0.2]], 1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\omega$", "amplitude")
    ax.figure.draw_without_rendering()


def test_a_doubling_is_found_though_its_test_is_within_the_noise_for_several_steps():
    def field(t, x, p):
        reaction = x[0] ** 2 * x[1] - 1.2 * x[0]
        return [0.4 - x[0] + reaction + p["a"] * jnp.cos(0.8 * t), -reaction]

    brusselator = jp.System(field, 2 * np.pi / 0.8, {"a": 0.001})
    rough, fine = (
        jp.continue_orbit(jp.find_orbit(brusselator, [0.4, 3], tol=tol), "a", 0.02).bifurcations
        for tol in (1e-4, 1e-13)
    )
    assert [point.kind for point in rough + fine] == ["period-doubling"] * 2
    close(rough[0].value, fine[0].value, 1e-5)

"""Branches beside a very unstable mode, which needs more segments and blurs the multipliers."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close

import jaxpend as jp

pytestmark = pytest.mark.slow


def _saddle(t, x, p):
    """u' = a + mu u − u³ and v' = rate v, in a frame that makes `turn` turns in a period."""
    cos, sin = jnp.cos(p["turn"] * t), jnp.sin(p["turn"] * t)
    u, v = cos * x[0] + sin * x[1], cos * x[1] - sin * x[0]
    du, dv = p["a"] + p["mu"] * u - u**3 - p["turn"] * v, p["rate"] * v + p["turn"] * u
    return [cos * du - sin * dv, sin * du + cos * dv]


SADDLE = jp.System(_saddle, 2 * np.pi, {"a": 0, "mu": -0.1, "rate": 1.5, "turn": 0})


@pytest.mark.parametrize("tol", [1e-13, 1e-6])
def test_a_branch_leaves_its_bound_though_its_mesh_is_refined_at_the_start(tol):
    start = jp.find_orbit(SADDLE.replace(a=0.011), [0.1, 0], tol=tol)
    branch = jp.continue_orbit(start, "a", 0.145, bounds=(0.011, 1))
    assert (branch.status, len(start.nodes), len(branch.orbits[1].nodes)) == (
        jp.Status.SUCCESS,
        1,
        4,
    )
    close(branch.x[-1], [np.roots([1, 0, 0.1, -0.145])[-1].real, 0], 10 * tol)


@pytest.mark.parametrize("tol", [1e-13, 1e-5])
def test_an_orbit_doubles_though_twice_its_period_needs_more_segments(tol):
    start = jp.find_orbit(SADDLE.replace(rate=0.8, turn=0.5), [0, 0], tol=tol)
    (doubling,) = jp.continue_orbit(start, "mu", 0.09).bifurcations
    doubled = jp.switch_branch(doubling, 0.09)
    assert (doubled.status, doubled.m) == (jp.Status.SUCCESS, 2)
    close(np.abs(doubled.x[-1]), [0.3, 0], 10 * tol)


@pytest.mark.parametrize("tol", [1e-8, 1e-6])
def test_folds_and_branch_points_are_found_though_the_multipliers_are_blurred(tol):
    start = jp.find_orbit(SADDLE.replace(rate=2.5, mu=0.3, a=0.1), [0.67, 0], tol=tol, segments=4)
    folds = jp.continue_orbit(start, "a", -0.1).bifurcations
    start = jp.find_orbit(SADDLE.replace(rate=2.5), [0, 0], tol=tol, segments=4)
    points = folds + jp.continue_orbit(start, "mu", 0.1).bifurcations
    assert [point.kind for point in points] == ["fold", "fold", "branch-point"]
    close([point.value for point in points], [-2 * 0.1**1.5, 2 * 0.1**1.5, 0], 10 * tol)


def test_a_period_doubling_that_blurred_multipliers_hide_is_warned_of():
    start = jp.find_orbit(SADDLE.replace(rate=2.5, turn=0.5), [0, 0], tol=1e-6, segments=4)
    with pytest.warns(jp.ConvergenceWarning, match="may have been missed: .* lower tol"):
        jp.continue_orbit(start, "mu", 0.1)

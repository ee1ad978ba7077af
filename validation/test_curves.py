"""Curves of bifurcations in four dimensions, against SciPy's multipliers."""

import numpy as np
import pytest
from cases import CHAIN, close, variational_dop853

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

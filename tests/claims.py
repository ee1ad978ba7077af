"""For the tests of proofs: orbits that are merely claimed, which need no compilation."""

import mpmath
import numpy as np

import jaxpend as jp
from jaxpend._core.autonomous import with_period
from jaxpend._core.settings import Settings
from jaxpend._core.system import as_read
from jaxpend._orbits.problem import ShootingProblem

mp = mpmath.mp.clone()
mp.dps = 40


def claimed(system, x, m=1, t0=0.0, winding=None, period=None, scale=1.0):
    """An `Orbit` that says that it has converged at `x`, or at a row of it for each segment."""
    nodes = np.atleast_2d(np.asarray(x, float))
    d = nodes.shape[1]
    system = as_read(system if period is None else with_period(system, np.float64(period)), d)
    turns = np.zeros(d, int) if winding is None else np.array(winding)
    cycle = ShootingProblem(
        system, np.float64(t0), np.int64(m), turns, Settings.checked(), scale * np.ones(d)
    )
    zero, code = np.zeros(()), np.zeros((), int)
    spectrum, record = (np.eye(d), np.ones(d, complex), zero), (nodes[:1], np.zeros(1))
    return jp.Orbit(code, cycle, nodes[0], nodes, *spectrum, zero, zero, *record, np.zeros(d))


def holds(bounds, values):
    """Whether each pair of floats encloses its value, which may have 40 digits."""
    pairs = zip(np.reshape(bounds, (-1, 2)).tolist(), np.ravel(values), strict=True)
    return all(low <= value <= high for (low, high), value in pairs)


def width(bounds):
    return np.diff(bounds)[..., 0]

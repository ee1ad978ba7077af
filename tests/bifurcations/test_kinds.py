"""The tests of the kinds of bifurcation, on multipliers alone."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxpend._bifurcations.kinds import named


def torus_test(multipliers):
    return named("torus").test(SimpleNamespace(multipliers=multipliers))


@pytest.mark.parametrize("pairs", [1, 3, 60])
def test_the_torus_test_changes_sign_with_a_slope_near_one_in_any_dimension(pairs):
    random = np.random.default_rng(pairs)
    upper = random.uniform(0.1, 0.8, pairs) * np.exp(1j * random.uniform(0.2, 3, pairs))
    values = []
    for modulus in (0.999, 1.001):
        upper[0] *= modulus / abs(upper[0])
        values.append(float(jax.jit(torus_test)(np.append(upper, upper.conj()))))
    assert values[0] * values[1] < 0
    assert all(1e-4 < abs(value) < 1e-2 for value in values)

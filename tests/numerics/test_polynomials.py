"""Zeros, bounds and quadrature of polynomials and of periodic functions."""

import numpy as np
import pytest
from cases import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev, polynomial

from jaxpend._numerics import bernstein, hermite
from jaxpend._numerics.chebyshev import clenshaw_curtis, real_roots
from jaxpend._numerics.zeros import periodic_zeros

RANDOM = st.integers(0, 2**32).map(np.random.default_rng)
LOWEST, CONTROL_POINTS = quick_jit(bernstein.lowest), quick_jit(bernstein.control_points)


@pytest.mark.parametrize("power", range(9))
def test_clenshaw_curtis_is_exact_up_to_its_degree(power):
    nodes, weights = clenshaw_curtis(8)
    close(weights @ nodes**power, 1 / (power + 1), 1e-15)


def test_a_close_pair_of_roots_is_found_and_a_complex_pair_is_not():
    series = chebyshev.chebfromroots([-0.5, 0.3, 0.3 + 1e-5, 2, 0.7 + 1e-3j, 0.7 - 1e-3j]).real
    close(real_roots(series), [-0.5, 0.3, 0.3 + 1e-5], 1e-8)


@given(RANDOM)
def test_the_bounds_lie_below_the_polynomial(random):
    series = random.normal(size=(12, 1))
    least = polynomial.polyval(np.linspace(0, 1, 1001), series).min() + 1e-14
    assert np.asarray(LOWEST(series)) <= least
    assert np.asarray(CONTROL_POINTS(series)).min() <= least


def test_the_briefest_dip_changes_the_signs_of_the_control_points():
    series = np.pad(polynomial.polyfromroots([0.4, 0.4 + 1e-6]), (0, 9))
    assert bernstein.sign_changes(CONTROL_POINTS(series[:, None])) == 2


def test_hermites_cubic_turns_where_the_true_one_does():
    cubic = polynomial.Polynomial.fromroots([0.2, 0.9]).integ()
    places, values = hermite.turns(*cubic(np.arange(2)), *cubic.deriv()(np.arange(2)))
    close(np.sort(places), [0.2, 0.9], 1e-15)
    close(values, cubic(places), 1e-15)


@pytest.mark.parametrize("gap", [1, 1e-2, 1e-4])
def test_two_zeros_between_the_points_of_the_grid_are_both_found(gap):
    def function(t):
        return np.cos(t - 2) - np.cos(gap), -np.sin(t - 2)

    zeros, slopes, _ = periodic_zeros(function, 2 * np.pi, 1e-14, 32)
    close(zeros, [2 - gap, 2 + gap], 1e-9)
    close(slopes, [np.sin(gap), -np.sin(gap)], 1e-9)

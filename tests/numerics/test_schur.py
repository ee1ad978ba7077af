"""The eigenvalues of products whose factors are similar to known block-triangular matrices."""

import jax
import numpy as np
import pytest
import scipy.linalg
from cases import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st

from jaxpend._numerics.schur import eigenvalues_of_product

FACTORS = 8
EIGENVALUES = quick_jit(eigenvalues_of_product)


def turn(modulus, angle):
    return modulus * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def hidden(diagonal, seed):
    """Factors whose product has the eigenvalues of `diagonal` to the power of their count."""
    random, core = np.random.default_rng(seed), scipy.linalg.block_diag(*diagonal)
    frames = np.linalg.qr(random.normal(size=(FACTORS, 4, 4)))[0]
    frames = frames @ (np.eye(4) + 0.5 * np.triu(random.uniform(-1, 1, frames.shape), 1))
    expected = np.linalg.eigvals(core) ** FACTORS
    return np.roll(frames, -1, axis=0) @ core @ np.linalg.inv(frames), expected


@pytest.mark.parametrize(
    "diagonal",
    [
        [100, 1, 0.1, 0.001],
        [1e3, 1e-2, 1e-3, 1e-4],
        [30, turn(1, 0.3), 0.01],
        [turn(1, 0.2), turn(1, 0.5)],
        [turn(10, 0.2), turn(0.01, 0.5)],
        [1.2, 1.1, 1, 0.001],
    ],
    ids=[
        "forty decades",
        "fifty-six",
        "a pair between",
        "one modulus",
        "two pairs",
        "close moduli",
    ],
)
@given(st.integers(0, 2**32))
def test_each_eigenvalue_has_its_own_digits(diagonal, seed):
    blocks, expected = hidden(diagonal, seed)
    found = np.asarray(EIGENVALUES(blocks, 1e-15))
    assert np.all(np.diff(np.abs(found)) <= 0)
    close(np.abs(found[:, None] / expected - 1).min(axis=0), np.zeros(4), 1e-8)


def test_one_that_a_single_factor_loses_is_zero():
    blocks, expected = hidden([2, 1, 0.5, 1e-17], 0)
    found = np.asarray(EIGENVALUES(blocks, 1e-15))
    close(found[:3], expected[:3], 1e-11)
    assert found[3] == 0


def test_the_derivative_of_a_tiny_eigenvalue_has_its_digits():
    blocks, expected = hidden([100, 1, 0.1, 0.01], 0)
    slopes = quick_jit(jax.jacfwd(lambda a: eigenvalues_of_product(a * blocks, 1e-15).real))(1.0)
    close(np.asarray(slopes) / expected, np.full(4, FACTORS), 1e-8)


@pytest.mark.parametrize("scale", [1e-22, 1e22])
def test_a_product_may_be_of_any_size(scale):
    blocks, expected = hidden([4, 2, 1, 0.5], 0)
    close(EIGENVALUES(scale * blocks, 1e-15) / scale**FACTORS / expected, 1, 1e-10)


def test_a_direction_that_is_lost_beside_a_huge_one_is_not_called_zero():
    values = EIGENVALUES(hidden([1e16, 1.1, 1, 0.9], 0)[0], 1e-15)
    assert values[0] == pytest.approx(1e128) and np.isnan(values[1:]).all()

"""The linear solvers, on plain matrices, against LAPACK."""

import jax
import numpy as np
import pytest
from cases import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st

from jaxpend._numerics.linear import Cyclic, Dense, across, inverse, null_vector

RANDOM = st.integers(0, 2**32).map(np.random.default_rng)
INVERSE, NULL_VECTOR = quick_jit(inverse), quick_jit(null_vector)
SOLVE = quick_jit(Cyclic.solve)
DAMPED = {kind: quick_jit(kind.damped) for kind in (Cyclic, Dense)}


def written_out(blocks):
    """The matrix of multiple shooting."""
    count, d, _ = blocks.shape
    matrix = -np.roll(np.eye(count * d), d, axis=1)
    for k, block in enumerate(blocks):
        matrix[k * d : (k + 1) * d, k * d : (k + 1) * d] += block
    return matrix


def well_conditioned(random, *shape):
    u, _, v = np.linalg.svd(random.normal(size=shape), full_matrices=False)
    return u * random.uniform(0.5, 2, u.shape[-1]) @ v


@pytest.mark.parametrize("n", [1, 2, 3, 7])
@given(RANDOM)
def test_an_inverse_keeps_its_digits_in_any_units(n, random):
    matrix, (rows, columns) = well_conditioned(random, n, n), 10 ** random.uniform(-30, 30, (2, n))
    found = INVERSE(rows[:, None] * matrix * columns)
    close(columns[:, None] * found * rows, np.linalg.inv(matrix), 1e-10)


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_a_singular_matrix_has_no_finite_inverse(n):
    assert not np.isfinite(INVERSE(np.diag(np.arange(n, dtype=float)))).all()


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@given(RANDOM)
def test_the_null_vector_has_the_side_and_the_determinant_asked_for(n, random):
    matrix, side = well_conditioned(random, n - 1, n), random.normal(size=n)
    vector, determinant = map(np.asarray, NULL_VECTOR(matrix, side))
    close([*matrix @ vector, vector @ vector], np.eye(n)[-1], 1e-14)
    assert vector @ side > 0
    close(determinant, np.linalg.det(np.vstack([matrix, vector])), 1e-12)


@given(RANDOM, st.sampled_from([1.0, 1e3, 1e8]))
def test_a_cycle_is_solved_however_much_it_grows(random, growth):
    """The product of the blocks has the condition growth¹⁰, but the whole matrix is benign."""
    frames = np.linalg.qr(random.normal(size=(5, 3, 3)))[0]
    blocks = np.roll(frames, -1, axis=0) * [2 * growth, 0.5, 0.3 / growth] @ frames.swapaxes(1, 2)
    u = random.normal(size=15)
    close(SOLVE(Cyclic(blocks), written_out(blocks) @ u), u, 1e-13 * growth)


def test_the_transpose_and_the_amplification_of_a_cycle_are_those_of_its_matrix():
    random = np.random.default_rng(0)
    cycle, f = Cyclic(random.normal(size=(5, 3, 3))), random.normal(size=15)
    expected = np.linalg.inv(written_out(cycle.blocks))
    close(quick_jit(jax.jacrev(Cyclic.solve, 1))(cycle, f), expected, 1e-11)
    close(quick_jit(Cyclic.amplification)(cycle), np.abs(expected[:3]), 1e-11)


@given(RANDOM, st.floats(1e-3, 1e3))
def test_a_damped_step_solves_the_regularised_least_squares(random, weight):
    blocks, f = random.normal(size=(4, 2, 2)), random.normal(size=8)
    matrix = written_out(blocks)
    expected = np.linalg.lstsq(np.vstack([matrix, weight * np.eye(8)]), np.append(f, 0 * f))[0]
    close(DAMPED[Cyclic](Cyclic(blocks), f, weight), expected, 1e-9)
    close(DAMPED[Dense](Dense(matrix), f, weight), expected, 1e-9)


def test_the_maps_across_a_flow_have_all_multipliers_but_the_trivial_one():
    frames = np.random.default_rng(0).normal(size=(3, 3, 3))
    following = np.roll(frames, -1, axis=0)
    blocks = following * [1, 0.5, -2] @ np.linalg.inv(frames)
    a, b, c = quick_jit(across)(blocks, following[:, None, :, 0])
    close(
        np.sort(np.linalg.eigvals(np.asarray(c) @ np.asarray(b) @ np.asarray(a))),
        [-8, 1 / 8],
        1e-10,
    )

"""Linear relations among the rates of a field, found without integrating it."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpend._series.record import record
from jaxpend._series.relations import dependent_rates


def dependent(field, d, **known):
    recording = record(lambda t, x, p: jnp.stack(field(t, x, *p)), np.zeros(d), [0.0, 0.0])
    values = {recording.constants["ab".index(name)]: value for name, value in known.items()}
    return dependent_rates(recording, values)


def exchange(t, x, a, b):
    flux = jnp.tanh(x[0] - x[1]) * jnp.cos(t) / (1 + x[0] ** 2)
    return [-flux / a - b * x[0], flux / 3]


def test_a_leak_counts_unless_it_is_known_to_be_zero():
    assert dependent(exchange, 2) == dependent(exchange, 2, b=1e-200) == []
    assert dependent(exchange, 2, b=0.0) == [0]


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (lambda t, x, a, b: [a * x[0] * x[1], -x[1] * (x[0] * a), x[2]], [0]),
        (lambda t, x, a, b: [-(0.1 + 0.2) * x[0], 0.1 * x[0] + x[1], 0.2 * x[0] - x[1]], [0]),
        (lambda t, x, a, b: [x[1], 0 * x[0], a * x[1]], [0, 1]),
        (lambda t, x, a, b: [x[0], t * x[0], x[1] * x[0]], []),
        (lambda t, x, a, b: [jnp.sin(x[0]), jnp.sin(x[1]), 1 + x[2] * 0], []),
    ],
)
def test_only_a_relation_with_constant_coefficients_counts(field, expected):
    assert dependent(field, 3) == expected


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_a_reaction_network_conserves_what_its_stoichiometry_does(seed, reactions):
    random = np.random.default_rng(seed)
    net, pairs = random.integers(-1, 2, (5, reactions)), random.integers(5, size=(reactions, 2))

    def field(t, x, a, b):
        return list(
            net @ jnp.stack([x[i] * x[j] / (k + x[i]) for k, (i, j) in enumerate(pairs, 1)])
        )

    assert len(dependent(field, 5)) == 5 - np.linalg.matrix_rank(net)

"""Complex arithmetic within a field is taken apart, and computes what JAX does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpend as jp
from jaxpend._jax.complex_parts import in_real_arithmetic

X, MATRIX = np.array([0.3, -1.2, 0.7, 0.4]), np.array([[1, 2j], [0.5 - 1j, 3]])
TAKEN_APART = {
    "rational": lambda z: (1 + 2j) * z**3 / (z.conj() - 0.5j) - z**-2 + jnp.square(z) + z**0,
    "waves": lambda z: jnp.exp(1j * z[0].real) * jnp.sin(z) + jnp.cos(z) - jnp.exp(z),
    "even powers": lambda z: (abs(z) ** 2 - 1j * abs(z) ** 4.0 + jnp.square(abs(z))) * z,
    "matrices": lambda z: MATRIX @ z + MATRIX.real @ z + jnp.vdot(z, z) + z.sum(),
    "indices": lambda z: jnp.roll(z, 1).at[0].add(z[1]) + jnp.cumsum(z[::-1]) + z[np.array([1, 1])],
    "a clearance": lambda z: jnp.where(abs(z) > 1, z * (1 - 1 / abs(z)), 0),
}
KEPT = {
    "a root": lambda z: jnp.sqrt(z) + jnp.log(z) * z + z**1.5,
    "a modulus": lambda z: abs(z) * z + jnp.angle(z),
    "a loop": lambda z: jax.lax.fori_loop(0, 3, lambda _, w: w * z + 1j, z),
    "an entry": lambda z: z.at[0].set(2j * z[1]),
}


def on_parts(function):
    def field(x):
        w = function(x[:2] + 1j * x[2:])
        return jnp.concatenate([w.real, w.imag])

    return field


@pytest.mark.parametrize("name", TAKEN_APART | KEPT)
def test_the_real_form_has_the_same_values(name):
    field = on_parts((TAKEN_APART | KEPT)[name])
    real = in_real_arithmetic(jax.make_jaxpr(field)(X))
    (found,) = jax.jit(lambda x: jax.core.eval_jaxpr(real.jaxpr, real.consts, x))(X)
    np.testing.assert_allclose(found, jax.jit(field)(X), 1e-13)
    assert name in KEPT or "c128" not in str(real.jaxpr)


@pytest.mark.parametrize(("name", "solver"), [("even powers", "Taylor"), ("a modulus", "Dopri8")])
def test_a_modulus_has_a_series_only_in_an_even_power(name, solver):
    field = on_parts((TAKEN_APART | KEPT)[name])
    assert jp.solver_for(jp.Autonomous(lambda x, p: field(x)), X).name == solver

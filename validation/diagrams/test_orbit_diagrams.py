"""`orbit_diagram` in batches, among events, and under JAX's transformations."""

import gc
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, compilations

import jaxpend as jp

X = np.array([0.3, 0.1])
OMEGAS = jnp.array([1.0, 0.0, 1.2])  # The second fails.


def by_iterate(system, name, values, count, skip):
    return [jp.iterate(system.replace(**{name: v}), X, count - 1, skip=skip) for v in values]


def test_a_cascade_has_its_periods():
    system = jp.System(
        lambda t, x, p: [x[1], p["F"] * jnp.cos(2 * t / 3) - x[1] / 2 - jnp.sin(x[0])],
        3 * np.pi,
        {"F": 1.0},
    )
    found = jp.orbit_diagram(system, [-np.pi / 2, 0], "F", [1.06, 1.07, 1.081], 16, 2000)
    speeds = np.asarray(found)[..., 1]
    assert [len(np.unique(row.round(6))) for row in speeds] == [1, 2, 4]


@pytest.mark.parametrize("name", ["omega", "amplitude"])
def test_a_batch_agrees_with_iterate(name):
    values = np.linspace(1, 2, 300)
    found = np.asarray(jp.orbit_diagram(DUFFING, X, name, values, 70, 3))
    close(found[::23], by_iterate(DUFFING, name, values[::23], 70, 3), 1e-10)


@pytest.mark.parametrize("size", [2, 300])
def test_another_name_and_other_counts_compile_nothing(size):
    jp.orbit_diagram(DUFFING, X, "amplitude", np.linspace(0, 1, size), 3, 0)
    with compilations() as compiled:
        jp.orbit_diagram(DUFFING, X, "beta", np.linspace(0, 1, 3 * size), 100, 7)
    assert not compiled


def test_a_failed_value_leaves_the_others_of_its_block():
    betas = np.where(np.arange(300) == 17, -50, 0.5)
    with pytest.warns(jp.ConvergenceWarning, match="1 of 300 inputs.*blew up") as caught:
        found = np.asarray(jp.orbit_diagram(DUFFING, X, "beta", betas, 3, 0))
    assert len(caught) == 1 and np.isnan(found[17]).all()
    close(np.delete(found, 17, 0) - np.asarray(jp.iterate(DUFFING, X, 2)), 0, 1e-12)


def test_ctrl_c_ends_a_batch():
    def run(skip):
        return jp.orbit_diagram(DUFFING, X, "beta", np.linspace(0, 1, 2000), 1, skip)

    before = run(1)
    gc.collect()  # Python drops a KeyboardInterrupt that comes in a callback of the collector.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            run(10**11)
    finally:
        signal.signal(signal.SIGINT, handler)
    close(run(1), before, 0)


WALL = jp.System(
    lambda t, x, p: [x[1], p["force"][0] * jnp.cos(1.5 * t) - p["force"][1] * x[1] - x[0]],
    2 * np.pi / 1.5,
    {"gap": 1.0, "force": [1.5, 0.1]},
    impacts=[jp.Impact(lambda t, x, p: p["gap"] - x[0], lambda t, x, p: [x[0], -0.8 * x[1]])],
)


@pytest.mark.parametrize("size", [3, 300])
def test_the_parameter_may_move_a_wall(size):
    gaps = np.linspace(0.5, 1, size)
    found = np.asarray(jp.orbit_diagram(WALL, X, "gap", gaps, 3, 1))
    close(found[[0, -1]], by_iterate(WALL, "gap", gaps[[0, -1]], 3, 1), 1e-10)
    with pytest.raises(ValueError, match=r"'force' must be one number"):
        jp.orbit_diagram(WALL, X, "force", gaps, 3, 1)


def test_a_wrong_period_raises_and_under_jit_fails_at_its_value():
    system = jp.System(lambda t, x, p: jnp.cos(p["omega"] * t) - x, 2 * np.pi, {"omega": 1.0})

    def images(omegas):
        return jp.orbit_diagram(system, [0], "omega", omegas, 1, 1).ravel()

    omegas = np.array([1, 1.5, 2])
    with pytest.raises(ValueError, match=r"declared period.* at omega = 1\.5"):
        images(omegas)
    exact = np.where(omegas % 1, np.nan, (1 - np.exp(-2 * np.pi)) / (1 + omegas**2))
    np.testing.assert_allclose(jax.jit(images)(omegas), exact, atol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxpend.ConvergenceWarning")
@pytest.mark.parametrize("carry", [False, True])
def test_under_jit_and_vmap_it_is_the_same(carry):
    def images(x, omegas, skip):
        return jp.orbit_diagram(DUFFING, x, "omega", omegas, 3, skip, carry, t0=0.4)

    found = jax.jit(jax.vmap(images, (0, None, None)))(np.array([X, -X]), OMEGAS, 2)
    np.testing.assert_allclose(found, [images(x, OMEGAS, 2) for x in (X, -X)], atol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxpend.ConvergenceWarning")
@pytest.mark.parametrize("carry", [False, True])
def test_gradients_agree_with_differences_beside_a_failed_value(carry):
    def total(z):
        system, betas = DUFFING.replace(omega=z[0]), z[1] * jnp.array([1, -100, 2])
        return jp.orbit_diagram(system, z[2:4], "beta", betas, 2, 1, carry, t0=z[4])[::2].sum()

    z = np.array([1.3, 0.5, 0.8, 0.1, 0.4])
    differences = [(total(z + h) - total(z - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    close(jax.grad(total)(z), differences, 1e-6)


@pytest.mark.filterwarnings("ignore::jaxpend.ConvergenceWarning")
@pytest.mark.parametrize("carry", [False, True])
def test_an_infinite_period_spoils_no_gradient(carry):
    def total(x, omegas):
        return jnp.nansum(jp.orbit_diagram(DUFFING, x, "omega", omegas, 2, 1, carry))

    by_x, by_omega = jax.grad(total, (0, 1))(X, OMEGAS)
    expected = jax.grad(total, (0, 1))(X, OMEGAS[::2])
    close(by_x, expected[0], 1e-10)
    close(by_omega[::2], expected[1], 1e-10)

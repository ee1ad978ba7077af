"""Proofs on problems from the literature, against SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import third_orbits, variational_dop853
from claims import claimed, holds, width
from epidemic import epidemic
from neuron import neuron
from nonsmooth import ORBITS
from oscillators import MASSES

import jaxpend as jp


def brusselator(t, x, p):
    reaction = x[0] ** 2 * x[1] - 1.2 * x[0]
    return [0.4 + reaction - x[0] + 0.08 * jnp.cos(0.6 * t), -reaction]


def double_pendulum(t, x, p):
    """In SI, with a mass matrix that depends on the state."""
    a, b, u, v = x
    mass = jnp.array([[2, jnp.cos(a - b)], [jnp.cos(a - b), 1]])
    swirl = jnp.sin(a - b) * jnp.array([-(v**2), u**2])
    torque = swirl - 9.81 * jnp.array([2, 1]) * jnp.sin(x[:2]) - 0.3 * x[2:]
    return jnp.concatenate([x[2:], jnp.linalg.solve(mass, torque.at[0].add(3 * jnp.cos(4 * t)))])


def by_scipy(system, x, m=1):
    """Newton's method from `x`, and the monodromy."""
    x = np.array(x, float)
    for _ in range(6):
        end, monodromy = variational_dop853(system, x, 0, m * float(system.period))
        x -= np.linalg.solve(monodromy - np.eye(len(x)), end - x)
    return x, monodromy


def kind_of(monodromy):
    outside = np.abs(np.linalg.eigvals(monodromy)) > 1
    return "source" if outside.all() else "saddle" if outside.any() else "sink"


@pytest.mark.parametrize(
    ("system", "guess", "m"),
    [
        (jp.System(brusselator, 2 * np.pi / 0.6), [0.45, 2.7], 1),
        (jp.System(double_pendulum, np.pi / 2), [0, 0, 0, 0], 1),
        (
            jp.System(double_pendulum, np.pi / 2),
            [3.06992543, 3.1856781, 0.01129091, -0.01510723],
            1,
        ),
        (epidemic, [0.04424, 2.609e-6, 9.47e-7], 3),
    ],
    ids=["brusselator", "hanging", "inverted", "epidemic"],
)
def test_a_forced_orbit_is_where_scipy_has_it(system, guess, m):
    x, monodromy = by_scipy(system, guess, m)
    proof = jp.prove(claimed(system, x, m, scale=np.abs(x)))
    assert proof.kind == kind_of(monodromy)
    np.testing.assert_allclose(proof.box, np.column_stack([x, x]), rtol=1e-7)
    np.testing.assert_allclose(proof.monodromy, np.dstack([monodromy] * 2), rtol=1e-4)
    assert (width(proof.box) < 1e-9 * np.abs(x)).all()


def test_morris_and_lecars_neuron_spikes():
    cycle = jp.find_cycle(neuron.free, [-60, 0])
    proof = jp.prove(cycle)
    end, monodromy = variational_dop853(cycle.system, proof.box[:, 0], 0, proof.period[0])
    assert proof.kind == "sink"
    np.testing.assert_allclose(end, proof.box[:, 0], rtol=1e-10)
    np.testing.assert_allclose(proof.monodromy, np.dstack([monodromy] * 2), rtol=1e-6)


def test_a_long_orbit_has_the_power_of_its_monodromy():
    saddle, laps = third_orbits()[0], 32
    short = jp.prove(saddle)
    long = jp.prove(claimed(saddle.system, np.tile(saddle.x, (laps, 1)), 3 * laps))
    assert long.kind == "saddle"
    assert holds(long.box, short.box.mean(axis=1))
    assert holds(long.monodromy, np.linalg.matrix_power(short.monodromy.mean(axis=2), laps))
    assert width(long.box).max() < 1e-9


def test_an_orbit_of_a_backbone_and_one_with_events_are_refused():
    mode = jp.backbone(MASSES.free, [0, 0, 0, 0], 1.2).at(1.1)[0]
    with pytest.warns(jp.ConvergenceWarning, match="family"):
        assert not jp.prove(mode).verified
    with pytest.warns(jp.ConvergenceWarning, match="events"):
        assert not jp.prove(jp.find_orbit(*ORBITS["bilinear"][:2])).verified

"""Proofs of the orbits that jaxpend finds, beside SciPy and published values."""

import numpy as np
import pytest
from cases import DUFFING, close, compilations, third_orbits, variational_dop853
from claims import holds, width
from mems_beam import beam
from oscillators import AB, AB_PERIOD, LORENZ, MULTIPLIER, PERIOD, van_der_pol

import jaxpend as jp


def assert_agrees_with_scipy(proof):
    """SciPy closes the middle of the box, and has the monodromy, both to its own accuracy."""
    orbit, x = proof.orbit, proof.box.mean(axis=1)
    end, monodromy = variational_dop853(orbit.system, x, orbit.t0, orbit.t0 + proof.period.mean())
    close(end, x, 1e-10)
    close(proof.monodromy, np.dstack([monodromy] * 2), 1e-7 * np.abs(monodromy).max())
    assert width(proof.box).max() < 1e-9


def test_both_orbits_of_the_pendulums_resonance_are_proved_without_a_compilation():
    orbits = third_orbits()
    with compilations() as compiled:
        saddle, island = map(jp.prove, orbits)
    assert (saddle.kind, island.kind, compiled) == ("saddle", None, [])
    for proof, trace in ((saddle, 2.4602241518405004), (island, 1.5425207149809035)):
        assert_agrees_with_scipy(proof)
        assert holds(proof.monodromy.trace(), [trace])
        assert holds(proof.box[0], [0])  # By the symmetry of the forcing.


def test_a_saddle_with_a_multiplier_of_1e27_is_proved_a_saddle():
    system = jp.systems.pendulum(eps=0.1, omega=0.1)
    proof = jp.prove(jp.find_orbit(system, np.tile([np.pi, 0], (16, 1)), segments=16))
    assert proof.kind == "saddle"
    close(proof.box, [[np.pi] * 2, [-0.009901872534698] * 2], 1e-12)
    close(np.log(proof.monodromy.trace()), [62.7546496396] * 2, 1e-9)


@pytest.mark.parametrize(
    ("guess", "kind"), [([-0.3, 0.06], "sink"), ([-1.3, 1.7], "saddle"), ([1.3, 2.1], "sink")]
)
def test_duffings_three_orbits_are_proved_also_in_si(guess, kind):
    proof = jp.prove(jp.find_orbit(DUFFING.replace(omega=1.5), guess))
    assert_agrees_with_scipy(proof)
    units = np.array([1e-8, 6.3e-2])
    in_si = jp.prove(jp.find_orbit(beam.replace(omega=9.45e6), units * proof.box[:, 0]))
    assert proof.kind == in_si.kind == kind
    close(in_si.box / units[:, None], proof.box, 1e-11)


def test_orbits_of_a_branch_are_proved_up_to_its_fold_and_from_a_file(tmp_path):
    branch = jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", to=0.8)
    fold = min(branch.bifurcations, key=lambda point: point.value)
    with pytest.warns(jp.ConvergenceWarning, match="too near 1"):
        assert not jp.prove(fold.orbit).verified
    jp.save(branch.at(fold.value + 1e-10), tmp_path / "orbits.npz")
    proofs = map(jp.prove, jp.load(tmp_path / "orbits.npz", DUFFING))
    assert sorted(proof.kind for proof in proofs) == ["saddle", "sink", "sink"]


def test_urabes_orbit_is_proved():
    system = DUFFING.replace(alpha=0, beta=1, damping=0, amplitude=1, omega=1)
    proof = jp.prove(jp.find_orbit(system, [0, 1.09], t0=-np.pi / 2))
    assert_agrees_with_scipy(proof)
    assert holds(proof.box[0], [0])  # It is a sum of sines.


def test_van_der_pols_cycle_is_proved_with_its_period():
    proof = jp.prove(van_der_pol())
    assert proof.kind == "sink"
    assert_agrees_with_scipy(proof)
    assert holds(proof.period, [PERIOD])
    assert holds(proof.monodromy.trace(), [1 + MULTIPLIER])
    assert width(proof.period) < 1e-12


def test_lorenzs_cycle_is_proved_a_saddle():
    proof = jp.prove(jp.find_cycle(LORENZ, AB))
    assert proof.kind == "saddle"
    assert_agrees_with_scipy(proof)
    assert holds(proof.period, [AB_PERIOD])
    assert width(proof.period) < 1e-10

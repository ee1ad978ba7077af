"""The files in `version2/` stand for those that users have. Never write them anew."""

from pathlib import Path

import numpy as np
import pytest
from cases import close
from oscillators import MULTIPLIER, PERIOD, VAN_DER_POL, rotor

import jaxpend as jp

FOLDER = Path(__file__).parent / "version2"


def test_a_cycle_and_a_failure():
    cycle, failed = jp.load(FOLDER / "cycles.npz", VAN_DER_POL.replace(mu=3))
    close([cycle.period, *cycle.multipliers], [PERIOD, MULTIPLIER], 1e-11)
    close(cycle.at(PERIOD / 2), -cycle.x, 1e-11)
    assert failed.status == jp.Status.EQUILIBRIUM
    with pytest.raises(ValueError, match="it is autonomous, and this one is forced"):
        jp.load(FOLDER / "cycles.npz", jp.systems.van_der_pol())


@pytest.mark.slow
def test_a_branch_of_cycles_and_a_backbone():
    """R = mu on the one, and ω = 1 + R on the other."""
    branch, backbone = (jp.load(FOLDER / f"{name}.npz", rotor()) for name in ("branch", "backbone"))
    (cycle,), (mode,) = branch.at(1.5), backbone.at(1.5)
    close([cycle.x @ cycle.x, cycle.period], [1.5, 2 * np.pi], 1e-11)
    close([mode.x @ mode.x, mode.period], [0.5, 2 * np.pi / 1.5], 1e-11)
    assert (cycle.kind, mode.kind) == ("sink", "elliptic")

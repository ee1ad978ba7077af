"""The file in `version3/` stands for those that users have. Never write it anew."""

from pathlib import Path

from cases import close
from closed import EPIDEMIC, EPIDEMIC_ORBIT

import jaxpend as jp


def test_an_orbit_with_a_conserved_total():
    orbit = jp.load(Path(__file__).parent / "version3" / "conserved.npz", EPIDEMIC)
    assert (orbit.kind, len(orbit.multipliers)) == ("sink", 2)
    close(orbit.x, EPIDEMIC_ORBIT, 1e-12)
    close(orbit.conserved, [[1, 1, 1]], 1e-13)

"""Angles in which a field is periodic only together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853

import jaxpend as jp


def junctions(x, p):
    """Two Josephson junctions, coupled by an inductance."""
    phases, rates = x[:2], x[2:]
    pull = p["coupling"] * (phases[::-1] - phases)
    return jnp.concatenate([rates, p["I"] + pull - 0.1 * rates - jnp.sin(phases)])


PARAMS = {"I": 0.4, "coupling": 0.175}
DRIVEN = jp.System(
    lambda t, x, p: junctions(x, p).at[2].add(2 * jnp.cos(4 * t)), np.pi / 2, PARAMS, angles=[0, 1]
)


def test_two_junctions_rotate_together_until_their_period_doubles():
    cycle = jp.find_cycle(jp.Autonomous(junctions, PARAMS, angles=[0, 1]), [0, 0, 4, 4])
    assert (cycle.kind, cycle.winding.tolist()) == ("sink", [1, 1, 0, 0])
    close(cycle.period, 1.573879696, 1e-9)
    (point,) = jp.continue_orbit(cycle, "I", 0.15).bifurcations
    assert point.kind == "period-doubling"
    close(point.value, 0.1791637763, 1e-9)


def test_a_winding_must_be_a_symmetry():
    def find(system, winding):
        return jp.find_orbit(system, [0, 0, 4, 4], winding=winding)

    orbit = find(DRIVEN, 1)
    image = dop853(DRIVEN.field, orbit.x, 0, np.pi / 2).y[:, -1]
    close(image - orbit.x, 2 * np.pi * orbit.winding, 1e-10)
    with pytest.raises(ValueError, match=r"angles \[0, 1\] only together.*windings \[1, 0\]"):
        find(DRIVEN, [1, 0])
    traced = jax.jit(find)
    close(traced(DRIVEN, np.array([1, 1])).x, orbit.x, 1e-11)
    assert traced(DRIVEN, np.array([1, 0])).status == jp.Status.WRONG_PERIOD
    apart = jp.find_orbit(DRIVEN.replace(coupling=0), [0, 0.4, 4, 0], winding=[1, 0])
    with pytest.raises(ValueError, match="only together"):
        jp.continue_orbit(apart, "coupling", 0.1)


def test_one_of_them_alone_is_no_angle():
    with pytest.raises(ValueError, match="add the angles that turn with it"):
        jp.find_cycle(jp.Autonomous(junctions, PARAMS, angles=[0]), [0, 0, 4, 4])

"""Every change of stability has a bifurcation, also where multipliers cross together."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close

import jaxpend as jp

TWINS = jp.System(lambda t, x, p: p["self"] * x - np.array([1, 2]) * x**3, 1, {"self": -1})


def test_two_multipliers_that_pass_1_together_are_a_branch_point():
    branch = jp.continue_orbit(jp.find_orbit(TWINS.replace(self=-0.7), [0, 0]), "self", 0.6)
    (point,) = branch.bifurcations
    assert (point.kind, point.criticality) == ("branch-point", None)
    close(point.value, 0, 1e-10)
    assert branch.stable[: point.index].all()
    assert not branch.stable[point.index + 1 :].any()


def _rotors(t, x, p):
    """Two like rotors, each turning by `turn` in a period; `twist` makes them a Krein pair."""
    z = x.reshape(2, 2)
    turned = p["turn"] * z[:, ::-1] * np.array([-1, 1])
    coupled = jnp.stack([z[1], p["twist"] * z[0]]) * p["link"]
    return (p["a"] * z + turned + coupled).ravel()


ROTORS = jp.System(_rotors, 1, {"a": 0, "turn": 1, "link": 0, "twist": 0})


@pytest.mark.parametrize(
    ("params", "name", "kind"),
    [
        ({"a": -0.3}, "a", "torus"),
        ({"a": -0.3, "turn": np.pi}, "a", "period-doubling"),
        ({"link": 1, "twist": -0.3}, "twist", "torus"),
    ],
)
def test_so_are_pairs_on_the_circle(params, name, kind):
    branch = jp.continue_orbit(jp.find_orbit(ROTORS.replace(**params), np.zeros(4)), name, 0.4)
    assert [point.kind for point in branch.bifurcations] == [kind]
    close(branch.bifurcations[0].value, 0, 1e-9)

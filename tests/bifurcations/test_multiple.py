"""Every change of stability has a bifurcation, also where multipliers cross together."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close

import jaxpend as jp

TWINS = jp.System(lambda t, x, p: p["self"] * x - np.array([1, 2]) * x**3, 1, {"self": -1})

CUBIC = jp.System(
    lambda t, x, p: jnp.cos(t) - p["a"] * (x - jnp.sin(t)) - (x - jnp.sin(t)) ** 3,
    2 * np.pi,
    {"a": 0},
)


def test_two_multipliers_that_pass_1_together_are_a_branch_point():
    branch = jp.continue_orbit(jp.find_orbit(TWINS.replace(self=-0.7), [0, 0]), "self", 0.6)
    (point,) = branch.bifurcations
    assert (point.kind, point.criticality) == ("branch-point", None)
    close(point.value, 0, 1e-10)
    assert branch.stable[: point.index].all()
    assert not branch.stable[point.index + 1 :].any()


def test_a_loose_tolerance_does_not_move_it():
    """A double multiplier is then uncertain enough to seem on the circle over several arcs."""
    branch = jp.continue_orbit(
        jp.find_orbit(TWINS.replace(self=-0.02), [0, 0], tol=1e-6), "self", 1
    )
    close([point.value for point in branch.bifurcations], [0], 1e-6)
    beyond = jp.find_orbit(TWINS.replace(self=0.02), [0, 0], tol=1e-6)
    assert not jp.continue_orbit(beyond, "self", 1).bifurcations


@pytest.mark.slow
def test_a_multiple_root_is_no_sink():
    """Newton's method stops short of it, where the multiplier is not yet 1."""
    orbit = jp.find_orbit(CUBIC, [0.5])
    assert orbit.kind == "degenerate"
    assert jp.find_orbit(CUBIC.replace(a=1e-6), [0.5]).kind == "sink"


def _rotors(t, x, p):
    """Two like rotors, each turning by `turn` in a period; `twist` makes them a Krein pair.

    `pump` stretches each along an axis that makes half a turn in a period, as Mathieu's does.
    """
    z = x.reshape(2, 2)
    turned = p["turn"] * z[:, ::-1] * np.array([-1, 1])
    coupled = jnp.stack([z[1], p["twist"] * z[0]]) * p["link"]
    pumped = z * np.array([1, -1]) * jnp.cos(2 * np.pi * t) + z[:, ::-1] * jnp.sin(2 * np.pi * t)
    return (p["a"] * z + turned + coupled + p["pump"] * pumped).ravel()


ROTORS = jp.System(_rotors, 1, {"a": 0, "turn": 1, "link": 0, "twist": 0, "pump": 0})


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


@pytest.mark.parametrize("pump", [0.5, 0.05, 1e-2, 1e-3])
@pytest.mark.parametrize("loss", [0, 0.5, 1, 2])
def test_like_oscillators_have_both_edges_of_a_tongue_once_however_narrow(pump, loss):
    """Their rates are a ± √(pump² − (turn − π)²)."""
    start = jp.find_orbit(ROTORS.replace(pump=pump, a=-loss * pump, turn=2), np.zeros(4))
    edges = jp.continue_orbit(start, "turn", 4.5).bifurcations
    expected = np.pi + np.array([-1, 1]) * pump * np.sqrt(1 - loss**2) if loss < 1 else []
    assert [edge.kind for edge in edges] == ["period-doubling"] * len(expected)
    close([edge.value for edge in edges], expected, 1e-9)

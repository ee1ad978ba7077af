"""Systems with linear conserved quantities, which keep the values that they have at the guess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close
from closed import EPIDEMIC, EPIDEMIC_ORBIT, START
from oscillators import MULTIPLIER, PERIOD, VAN_DER_POL

import jaxpend as jp


def test_a_closed_epidemic_has_a_sink():
    orbit = jp.find_orbit(EPIDEMIC, START)
    assert orbit.kind == "sink"
    close(orbit.x, EPIDEMIC_ORBIT, 1e-12)
    close(orbit.conserved, [[1, 1, 1]], 1e-13)
    expected = np.sort_complex(np.linalg.eigvals(orbit.monodromy))
    close(np.sort_complex(np.append(orbit.multipliers, 1)), expected, 1e-11)


def test_an_ordinary_orbit_conserves_nothing():
    assert jp.find_orbit(DUFFING, [0, 0]).conserved.shape == (0, 2)


def test_the_total_stays_along_a_branch_and_in_its_file(tmp_path):
    branch = jp.continue_orbit(jp.find_orbit(EPIDEMIC, 2 * START), "season", 0.5)
    assert branch.status == jp.Status.SUCCESS
    close(branch.x.sum(axis=1), 2, 1e-12)
    assert branch.multipliers.shape == (len(branch), 2)
    jp.save(branch, tmp_path / "branch.npz")
    (orbit,) = jp.load(tmp_path / "branch.npz", EPIDEMIC).at(0.3)
    close(orbit.x, jp.find_orbit(EPIDEMIC.replace(season=0.3), 2 * START).x, 1e-11)


def test_a_branch_ends_where_the_total_starts_to_leak():
    with pytest.warns(jp.ConvergenceWarning, match="not conserved any more"):
        branch = jp.continue_orbit(jp.find_orbit(EPIDEMIC, START), "deaths", 0.1)
    assert branch.values.max() < 1e-6


def test_there_is_no_derivative_in_a_parameter_that_would_start_a_leak():
    def infected(params):
        return jp.find_orbit(EPIDEMIC.replace(**params), START).x[1]

    at = {"deaths": 0.0, "season": float(EPIDEMIC.params["season"])}
    slopes = jax.grad(infected)(at)
    ends = [infected(at | {"season": at["season"] + h}) for h in (-1e-5, 1e-5)]
    close(slopes["season"], (ends[1] - ends[0]) / 2e-5, 1e-8)
    assert np.isnan(slopes["deaths"])
    np.testing.assert_allclose([*jax.jacfwd(infected)(at).values()], [*slopes.values()], 1e-10)


def tanks(t, x, p):
    """A pump moves liquid between two tanks, whose levels are x. The volume is conserved."""
    flux = (x[0] - x[1] + p["head"] * jnp.cos(t)) / 2
    return [-flux / p["area"], flux / 3]


def level(area, x):
    rate = (1 / area + 1 / 3) / 2
    return (area * x[0] + 3 * x[1] - 3 * 0.4 * rate**2 / (1 + rate**2)) / (area + 3)


def found_level(area, x):
    return jp.find_orbit(jp.System(tanks, 2 * np.pi, {"area": area, "head": 0.4}), x).x[0]


@pytest.mark.parametrize("outside", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_derivatives_allow_for_coefficients_that_are_parameters(outside):
    both = outside(jax.value_and_grad(found_level, (0, 1)))(2.0, np.array([1.0, 0.2]))
    expected = jax.value_and_grad(level, (0, 1))(2.0, np.array([1.0, 0.2]))
    close(np.hstack(jax.tree.leaves(both)), np.hstack(jax.tree.leaves(expected)), 1e-11)


def test_so_does_a_branch():
    orbit = jp.find_orbit(jp.System(tanks, 2 * np.pi, {"area": 2, "head": 0.4}), [1, 0.2])
    branch = jp.continue_orbit(orbit, "area", 9)
    close(branch.x[:, 0], level(branch.values, [1, 0.2]), 1e-11)
    close(branch.multipliers[:, 0], np.exp(-np.pi * (1 / branch.values + 1 / 3)), 1e-11)
    close(branch.orbits[-1].conserved, [[1, 1 / 3]], 1e-12)


def test_a_batch_keeps_the_total_of_each_guess():
    orbits = jax.vmap(lambda total: jp.find_orbit(EPIDEMIC, total * START))(np.array([1, 1.1]))
    assert orbits.stable.all()
    close(orbits.x.sum(axis=1), [1, 1.1], 1e-12)
    close(orbits.conserved, np.ones((2, 1, 3)), 1e-12)


@pytest.mark.parametrize(
    "search",
    [
        lambda system, box: jp.search_orbits(system, box, guesses=4),
        lambda system, box: jp.diagram(system, "area", (2, 3), box, values=2, guesses=2).branches,
    ],
)
def test_a_search_says_that_a_total_leaves_no_orbit_isolated(search):
    system = jp.System(tanks, 2 * np.pi, {"area": 2, "head": 0.4})
    with pytest.warns(jp.ConvergenceWarning, match=r"conserves a linear total with x\[0\]"):
        assert search(system, [(0, 1), (0, 1)]) == []


def test_the_units_do_not_matter():
    units = np.array([1e20, 1e-9, 3.0])

    def field(t, x, p):
        return units * EPIDEMIC.field(t * 1e12, x / units) * 1e12

    orbit = jp.find_orbit(jp.System(field, 1e-12), START * units)
    close(orbit.x / units, EPIDEMIC_ORBIT, 1e-11)
    close(orbit.conserved * units / units[0], [[1, 1, 1]], 1e-12)


def test_a_period_doubling_has_its_place_and_its_criticality():
    """Mathieu's equation with a cubic spring, beside a coordinate that only copies u."""

    def field(t, x, p):
        u, v, *copy = x
        return [v, -0.1 * v - (0.3 + p["q"] * jnp.cos(t)) * u - u**3, *[v] * len(copy)]

    system = jp.System(field, 2 * np.pi, {"q": 0.0})
    plain, copied = (
        jp.continue_orbit(jp.find_orbit(system, x), "q", 0.3).bifurcations[0]
        for x in ([0.01, 0], [0.01, 0, 1])
    )
    close(copied.value, plain.value, 1e-10)
    assert (copied.kind, copied.criticality) == ("period-doubling", plain.criticality)
    assert plain.criticality is not None
    close(jp.switch_branch(copied, 0.3).x @ [1, 0, -1], -0.99, 1e-10)


def test_a_cycle_has_its_phase_response_within_the_level_of_its_total():
    """Van der Pol's oscillator, with a reservoir from which u is drawn."""

    def field(x, p):
        reservoir, u, v = x
        return [-v, v, (reservoir + u) * (1 - u * u) * v - u]

    cycle = jp.find_cycle(jp.Autonomous(field), [0, 1, 1])
    close([cycle.period, *cycle.multipliers], [PERIOD, MULTIPLIER], 1e-10)
    close(cycle.conserved, [[1, 1, 0]], 1e-12)
    plain = jp.find_cycle(VAN_DER_POL, cycle.x[1:])
    close(plain.x, cycle.x[1:], 1e-9)
    close(jp.phase_response(cycle, 1.0), [0, *jp.phase_response(plain, 1.0)], 1e-8)

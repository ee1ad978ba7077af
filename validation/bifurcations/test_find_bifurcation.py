"""`find_bifurcation`: its failures, its derivatives, and its use among events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, quick_jit
from nonsmooth import BALL, differences
from references import TWO_THIRDS
from scipy.optimize import brentq

import jaxpend as jp
from jaxpend._bifurcations.jets import CriticalOrbit, Jets

SUPER, SUB = "supercritical", "subcritical"


def _scalar(t, x, p):
    z = x / p["size"] - jnp.sin(t / p["time"])
    rate = (p["a"] + p["b"] * z) / p["per"] - z**3 + jnp.cos(t / p["time"])
    return rate * p["size"] / p["time"]


def scalar(a, b, time=1.0, size=1.0, per=1.0):
    """z' = a + b z − z³, in one dimension."""
    params = dict(a=a * per, b=b * per, time=time, size=size, per=per)
    return jp.System(_scalar, lambda p: 2 * jnp.pi * p["time"], params)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-30, 1e30, 1e-30), (1e30, 1e-30, 1e30)])
def test_a_fold_and_a_pitchfork_are_found_in_one_dimension(units):
    _, size, per = units
    fold = jp.find_bifurcation(scalar(0, 0.3, *units), [0.4 * size], "a", "fold")
    close([fold.value / per, fold.orbit.x[0] / size], [-2 * 0.1**1.5, 0.1**0.5], 1e-11)
    fork = jp.find_bifurcation(scalar(0, 0.05, *units), [0.02 * size], "b", "branch-point")
    close([fork.value / per, fork.orbit.x[0] / size], 0, 1e-11)
    assert (fold.criticality, fork.criticality) == (None, SUPER)


@pytest.mark.parametrize(
    ("system", "x", "name", "kind", "status"),
    [
        (scalar(1e-6, 0.05), [0.02], "b", "branch-point", jp.Status.IMPERFECT),
        (scalar(0.01, 0), [0.1], "a", "fold", jp.Status.DEGENERATE),
        (DUFFING.replace(alpha=0), [0, 0], "alpha", "fold", jp.Status.DEGENERATE),
        (scalar(0, 0.3), [np.nan], "a", "fold", jp.Status.NOT_FINITE),
    ],
    ids=["broken symmetry", "cusp", "pitchfork", "NaN"],
)
def test_what_only_resembles_the_bifurcation_is_a_failure(system, x, name, kind, status):
    with pytest.warns(jp.ConvergenceWarning, match="find_bifurcation failed"):
        point = jp.find_bifurcation(system, x, name, kind)
    assert (point.status, point.criticality) == (status, None)
    assert np.isnan([point.value, *point.orbit.x, *point.orbit.multipliers]).all()


def test_a_fold_beside_a_multiplier_of_1e16_needs_segments():
    def field(t, x, p):
        return [p["a"] - (x[0] - jnp.sin(t)) ** 2 + jnp.cos(t), 6 * x[1] + x[0] + jnp.cos(t)]

    system = jp.System(field, 2 * np.pi, {"a": 0.01})
    fold = jp.find_bifurcation(system, [0.1, 0], "a", "fold", segments=8)
    close([fold.value, *fold.orbit.x], [0, 0, -7 / 37], 1e-10)


def test_one_coordinate_has_no_torus_point():
    with pytest.raises(ValueError, match="a pair of multipliers"):
        jp.find_bifurcation(scalar(0, 0.3), [0], "a", "torus")


def test_a_fold_has_its_second_derivative_too():
    """a = −2 (b / 3)^(3/2)."""
    value = jax.jacfwd(lambda b: jp.find_bifurcation(scalar(0, b), [0.4], "a", "fold").value)
    close(
        quick_jit(lambda b: jax.jvp(value, (b,), (1.0,)))(0.3),
        [-(0.1**0.5), -(0.1**-0.5) / 6],
        1e-9,
    )


def test_the_gradient_of_a_fold_agrees_with_differences_beside_a_failure():
    def value(numbers):
        system = DUFFING.replace(**dict(zip(("amplitude", "damping", "omega"), numbers)))
        return jp.find_bifurcation(system, [-0.7, 0.2], "omega", "fold").value

    batch = np.array([[0.4, 0.1, 1.35], [0.01, 0.1, 1.35]])  # The second is below the cusp.
    values, gradients = quick_jit(jax.vmap(jax.value_and_grad(value)))(batch)
    close(values[0], 1.3128100851, 1e-10)
    close(gradients[0], differences(value, batch[0], 1e-4), 1e-9)
    assert np.isnan([values[1], *gradients[1, :2]]).all()


def test_a_subharmonic_without_damping_in_several_segments():
    """The verdicts are those of the branches: a supercritical one is stable."""
    (system, t0, x, _), *_ = TWO_THIRDS
    points = jp.continue_orbit(jp.find_orbit(system, x, 3, t0), "eps", 0.3).bifurcations
    assert [point.criticality for point in points] == [SUPER, SUB, SUPER]
    for point in points:
        born = jp.switch_branch(point, point.value + 1e-3)
        assert born.stable[1] == (point.criticality == SUPER)
    for point in points[:2]:
        guess = system.replace(eps=point.value + 0.005), point.orbit.x
        found = jp.find_bifurcation(*guess, "eps", point.kind, 3, t0, segments=3)
        close([found.value, *found.orbit.x], [point.value, *point.orbit.x], 1e-9)
        assert (found.criticality, len(found.orbit.nodes)) == (point.criticality, 3)


def test_a_pair_that_crosses_as_the_damping_vanishes_has_no_criticality():
    (point,) = jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "damping", -0.1).bifurcations
    assert (point.kind, point.criticality) == ("torus", None)


def ball_at_the_period(x, gain):
    """The closed form of `BALL`, for one bounce in the period."""
    t = brentq(lambda t: x[0] + x[1] * t - t * t / 2 - gain * np.sin(t), 0, 2, xtol=1e-15)
    speed, rest = 1.5 * gain * np.cos(t) - 0.5 * (x[1] - t), 2 * np.pi - t
    return np.array([gain * np.sin(t) + speed * rest - rest**2 / 2, speed - rest])


def test_the_bouncing_ball_doubles_its_period_supercritically():
    point = jp.find_bifurcation(BALL, [2, -2.6], "G", "period-doubling")
    close(point.value, np.hypot(np.pi / 3, 10 / 9), 1e-10)
    assert (point.criticality, len(point.orbit.events)) == (SUPER, 1)

    x, velocity, step = np.asarray(point.orbit.x), np.array([0.3, 0.5]), np.linspace(-0.1, 0.1, 15)
    ends = [ball_at_the_period(x + s * velocity, point.value) for s in step]
    expected = np.polynomial.polynomial.polyfit(step, ends, 9)[1:4] * [[1], [2], [6]]
    cycle = point.orbit.cycle._replace(lead=np.zeros(()), scale=None)
    close(
        Jets(CriticalOrbit(cycle, x[None], None, np.ones((1, 2)), {}, 0)).along(velocity),
        expected,
        1e-7,
    )

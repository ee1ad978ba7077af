"""Two mildly stiff cycles: a curve of their torus points, and an end at a saddle-node."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from scipy.optimize import minimize_scalar

import jaxpend as jp

pytestmark = pytest.mark.compiled


def peroxidase(x, p):
    """The model of Steinmetz and Larter (1991)."""
    oxygen, nadh, u, v = x
    a, b, pairs = 0.1631021 * oxygen * nadh * u, 0.046875 * oxygen * nadh * v, 2500 * u**2
    return [
        p["k7"] - a - b - 0.1175 * oxygen,
        p["k8"] - a - b,
        a - pairs + 2 * b - 20 * u + 0.001,
        pairs - b - 1.104 * v,
    ]


def test_a_curve_of_torus_points_has_its_chenciner_point():
    """Branches in k8 give the torus points. The Chenciner point is reported near k7 = 1.752."""
    cycle = jp.find_cycle(jp.Autonomous(peroxidase, {"k7": 1.5, "k8": 0.75}), [0.5, 0.3, 0.7, 0.2])
    torus = jp.continue_orbit(cycle, "k8", 0.83).bifurcations[0]
    curve = jp.continue_bifurcation(torus, "k7", 1.8)
    found = [curve.at(k7)[0].system.params["k8"] for k7 in (1.5, 1.6)]
    close(found, [0.8252022, 0.864693], 1e-6)
    (point,) = curve.bifurcations
    assert point.kind == "chenciner"
    close(point.params["k7"], 1.752, 0.01)


def rate(v):
    return 5 / (1 + jnp.exp(0.56 * (6 - v)))


def column(x, p):
    """The cortical column of Jansen and Rit (1995)."""
    y, speed, a = x[:3], x[3:], np.array([100, 100, 50])
    drive = [325 * rate(y[1] - y[2]), 325 * (p["p"] + 108 * rate(135 * y[0]))]
    drive += [37125 * rate(33.75 * y[0])]
    return jnp.concatenate([speed, jnp.stack(drive) - 2 * a * speed - a**2 * y])


def test_a_spiking_cycle_ends_at_the_fold_of_the_equilibria():
    def input_at_rest(v):
        y = 325e-4 * rate(v)
        return float((v + 37125 / 2500 * rate(33.75 * y)) / 325e-4 - 108 * rate(135 * y))

    fold = -minimize_scalar(lambda v: -input_at_rest(v), bounds=(0, 5)).fun
    cycle = jp.find_cycle(jp.Autonomous(column, {"p": 125}), np.zeros(6))
    close(np.log(cycle.multipliers.prod().real), -500 * cycle.period, 0.01)
    branch = jp.continue_orbit(cycle, "p", 100)
    assert branch.status == jp.Status.INFINITE_PERIOD
    close(branch.values[-1], fold, 1e-3)
    assert branch.period.sum() < 1000
    leading = branch.multipliers[:, 0].real
    assert (np.diff(leading) <= 0).all()
    assert leading[-1] == 0

"""Points of codimension two of the forced van der Pol and Brusselator, against SciPy."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, forcing_period
from scipy.optimize import fsolve

import jaxpend as jp

SUPER, SUB = "supercritical", "subcritical"


def van_der_pol(t, x, p):
    return [x[1], 0.2 * (1 - x[0] ** 2) * x[1] - x[0] + p["a"] * np.cos(p["omega"] * t)]


def brusselator(t, x, p, cos=np.cos):
    flux = x[0] ** 2 * x[1]
    return [0.4 + flux - 2.2 * x[0] + p["a"] * cos(p["omega"] * t), 1.2 * x[0] - flux]


def strobe(field, x, params):
    """The image and its Jacobian, by SciPy and complex steps."""
    d = len(x)

    def rate(t, y):
        rates = np.array(field(t, y[:d, None] + 1e-30j * y[d:].reshape(d, d), params))
        return np.append(rates[:, 0].real, rates.imag * 1e30)

    y = dop853(rate, np.append(x, np.eye(d)), 0, 2 * np.pi / params["omega"]).y[:, -1]
    return y[:d], y[d:].reshape(d, d)


def assert_is_resonance(point, field, multiplier):
    def equations(z):
        image, monodromy = strobe(field, z[:2], dict(omega=z[2], a=z[3]))
        return [*image - z[:2], monodromy.trace() - 2 * multiplier, np.linalg.det(monodromy) - 1]

    params = point.orbit.system.params
    ours = np.array([*point.orbit.x, params["omega"], params.get("a", params.get("amplitude"))])
    close(ours, fsolve(equations, ours.round(3), xtol=1e-11), 1e-9)


def test_van_der_pols_folds_and_tori_meet_in_a_one_to_one_resonance():
    system = jp.systems.van_der_pol(mu=0.2, amplitude=0.21, omega=1)
    fold, _, torus = jp.continue_orbit(jp.find_orbit(system, [0, 2.3]), "omega", 1.3).bifurcations
    assert torus.criticality == SUPER
    points = jp.continue_bifurcation(fold, "amplitude", 0.4, (0.1, 0.4)).bifurcations
    assert [point.kind for point in points] == ["cusp", *["resonance-1:1"] * 2, "cusp"]
    with pytest.warns(jp.ConvergenceWarning, match="where tori end"):
        curve = jp.continue_bifurcation(torus, "amplitude", 0.1)
    assert [point.kind for point in curve.bifurcations] == ["resonance-1:1"]
    for point in (*points[1:3], *curve.bifurcations):
        assert_is_resonance(point, van_der_pol, 1)


def bend_of_the_doubled_branch(field, x, params, name, size):
    """The c in `name` = its value at the period doubling + c s², for orbits of amplitude s."""
    values, vectors = np.linalg.eig(strobe(field, x, params)[1])
    mode, d = vectors[:, np.argmin(abs(values + 1))].real, len(x)

    def value(s):
        def equations(z):
            there = params | {name: z[-1]}
            rate, period = functools.partial(field, p=there), 2 * np.pi / params["omega"]
            a, b = (dop853(rate, y, 0, period).y[:, -1] for y in (z[:d], z[d:-1]))
            return [*a - z[d:-1], *b - z[:d], mode @ (z[:d] - z[d:-1]) - 2 * s]

        guess = [*x + s * mode, *x - s * mode, params[name]]
        return fsolve(equations, guess, xtol=1e-12, full_output=True)[0][-1]

    steps = size * np.arange(1, 5)
    return np.polyfit(steps**2, [value(s) for s in steps], 3)[-2]


def first_of_the_brusselator(omega):
    field = functools.partial(brusselator, cos=jnp.cos)
    system = jp.System(field, forcing_period, dict(a=0.001, omega=omega))
    return jp.continue_orbit(jp.find_orbit(system, [0.4, 3]), "a", 0.4).bifurcations[0]


def test_the_brusselators_tori_end_in_a_one_to_two_resonance():
    with pytest.warns(jp.ConvergenceWarning, match="where tori end"):
        (point,) = jp.continue_bifurcation(first_of_the_brusselator(1.2), "omega", 0.8).bifurcations
    assert point.kind == "resonance-1:2"
    assert_is_resonance(point, brusselator, -1)


def test_the_brusselators_closed_curve_of_period_doublings():
    flip = first_of_the_brusselator(0.8)
    points = jp.continue_bifurcation(flip, "omega", 2).bifurcations
    assert [point.kind for point in points] == ["degenerate-period-doubling", "resonance-1:2"] * 2
    for point in points[1::2]:
        assert_is_resonance(point, brusselator, -1)
    regular, *degenerate = (
        bend_of_the_doubled_branch(brusselator, np.array(orbit.x), params, "a", 0.005)
        for orbit in (flip.orbit, points[0].orbit, points[2].orbit)
        for params in [{name: float(value) for name, value in orbit.system.params.items()}]
    )
    close(np.divide(degenerate, regular), 0, 1e-5)

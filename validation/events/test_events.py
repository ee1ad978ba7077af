"""Orbits with events against SciPy, and in other units."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from nonsmooth import (
    BALL,
    BLOCK,
    ORBITS,
    by_modes,
    differences,
)
from written_out import assert_units_do_not_matter, belt, damper, gears, neuron

import jaxpend as jp


@pytest.mark.parametrize(("case", "d"), [(belt, 2), (damper, 4), (neuron, 1), (gears, 2)])
@pytest.mark.unoptimised
def test_an_orbit_agrees_with_scipy_in_any_units(case, d):
    system, modes, mode_of = case()
    points = np.asarray(jp.iterate(system, np.zeros(d), 8, skip=600))
    m = 1 + int(np.argmax(np.abs(points[1:] - points[0]).max(axis=1) < 1e-6))
    orbit = jp.find_orbit(system, points[0], m)
    x = np.asarray(orbit.x)

    def image(x):
        return by_modes(modes, mode_of(x), x, m * system.period)

    assert orbit.events
    close(image(x)[0], x, 1e-10)
    close([event.t for event in orbit.events], image(x)[1], 1e-9)
    close(np.poly(orbit.monodromy), np.poly(differences(lambda x: image(x)[0], x, 1e-4)), 2e-7)
    close(np.poly(orbit.multipliers), np.poly(orbit.monodromy), 1e-10)
    close(jp.variational.strobe(system, x, m)[1], orbit.monodromy, 1e-10)
    assert_units_do_not_matter(system, x, m)


@pytest.mark.parametrize(
    ("system", "x", "m"),
    [
        *((system, x, 1) for system, x, *_ in ORBITS.values()),
        (BALL, jp.flow(BALL, [1.2 * np.sin(t := np.arccos(np.pi / 3.6)), np.pi], t, 2 * np.pi), 1),
        (BLOCK, [0.48649559332, 0.32442309126], 5),
    ],
)
def test_the_cases_hold_in_any_units(system, x, m):
    assert_units_do_not_matter(system, np.array(x), m)


def test_grazing_is_found_in_any_units():
    def field(t, x, p):
        force = p["F"] * jnp.cos(1.5 * p["W"] * t) - 0.1 * p["W"] * x[1] - p["W"] ** 2 * x[0]
        return [x[1], force]

    stop = jp.Impact(lambda t, x, p: p["L"] - x[0], lambda t, x, p: [x[0], -0.8 * x[1]])
    params = {"F": 1, "W": 1, "L": 1}
    wall = jp.System(field, lambda p: 2 * np.pi / 1.5 / p["W"], params, impacts=[stop])
    for length, rate in 10 ** np.random.default_rng(1).uniform(-14, 14, (6, 2)):
        unit = length * rate**2
        orbit = jp.find_orbit(wall.replace(F=unit, W=rate, L=length), [-0.8 * length, 0])
        branch = jp.continue_orbit(orbit, "F", 1.5 * unit)
        assert [point.kind for point in branch.bifurcations] == ["grazing", "fold"]
        close(branch.bifurcations[0].value / unit, 1.2589678312014172, 1e-9)

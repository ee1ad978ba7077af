"""Derivatives through events, with any solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, quick_jit
from nonsmooth import (
    ORBITS,
    STICKING,
    WALL,
    differences,
)

import jaxpend as jp


def test_derivatives_of_both_orders_in_state_times_and_parameters():
    def end(z):
        return jp.flow(STICKING.replace(f=z[4], omega=z[5]), z[:2], z[2], z[3])[0]

    z = np.array([1.2, 0.3, 0.1, 7.0, 0.6, 0.5])  # It sticks twice, and ends stuck.
    close(quick_jit(jax.grad(end))(z), differences(end, z), 1e-8)

    def along(s):
        return end(z + s * np.array([1, -2, 0.5, 3, 1, 0.3]))

    second = (along(-1e-4) - 2 * along(0.0) + along(1e-4)) / 1e-8
    assert quick_jit(jax.grad(jax.jacfwd(along)))(0.0) == pytest.approx(float(second), rel=1e-5)


@pytest.mark.parametrize("name", ["friction", "sticking"])
def test_the_derivative_of_an_orbit_in_the_friction_agrees_with_differences(name):
    system, x, *_ = ORBITS[name]

    def results(f):
        orbit = jp.find_orbit(system.replace(f=f[0]), x)
        return jnp.append(orbit.x, orbit.trace)

    f = np.array([system.params["f"]])
    close(quick_jit(jax.jacrev(results))(f), differences(results, f, 1e-4), 1e-7)


@pytest.mark.parametrize("jumps", [(), lambda p: [0, p["duty"] * p["T"]]])
def test_a_square_wave_has_its_derivatives_whether_or_not_its_jumps_are_declared(jumps):
    def field(t, x, p):
        return jnp.where(t % p["T"] < p["duty"] * p["T"], 1, 0) - x

    system = jp.System(field, lambda p: p["T"], {"T": 2, "duty": 0.5}, jumps=jumps)

    def exact(z):
        return (jnp.exp(z[0] * z[1]) - 1) / (jnp.exp(z[0]) - 1)

    def computed(z):
        return jp.find_orbit(system.replace(T=z[0], duty=z[1]), [0], segments=2).x[0]

    z = np.array([2, 0.5])
    close(quick_jit(jax.jacfwd(computed))(z), jax.grad(exact)(z), 1e-11)


@pytest.mark.parametrize(("system", "x"), [(WALL, [-0.2, 3.7]), (STICKING, [1.2, 0.3])])
def test_the_poincare_map_has_its_derivative(system, x):
    section = jp.Section(lambda x: x[0] - 1)

    def image(z):
        crossing = jp.poincare(system, z[:2], 2, z[2], section)
        return jnp.append(crossing.x, crossing.t)

    z = np.append(x, 0.1)
    derivative = jp.variational.poincare(system, x, 2, 0.1, section)[1]
    close(quick_jit(jax.jacfwd(image))(z), derivative, 1e-10)
    close(differences(image, z), derivative, 1e-7)


def test_an_orbit_on_a_section_that_is_its_wall():
    _, x, trace, _, (t,) = ORBITS["wall"]
    orbit = jp.find_orbit_on_section(WALL, [1, 3.9], 1, 1, 0.3, jp.Section(lambda x: x[0] - 1, 1))
    close([orbit.t0, *orbit.at(0)], [t, *x], 1e-10)
    close([orbit.trace, np.sum(orbit.multipliers)], trace, 2e-8)


def two_masses(t, x, p):
    pull = 0.3 * (x[1::-1] - x[:2]) - x[:2]
    return jnp.append(x[2:], pull + jnp.cos(0.8 * t) - p["f"] * jnp.sign(x[2:]))


@pytest.mark.unoptimised
def test_two_contacts_may_switch_at_once_and_either_may_stick_but_not_both():
    system = jp.System(two_masses, 2 * np.pi / 0.8, {"f": [0.3, 0.3]})
    for f, x in (([0.3, 0.3], [2.46, 2.46, 0.78, 0.78]), ([1.3, 0.05], [0.4, 2.46, 0.18, 0.78])):
        moved = system.replace(f=f)
        expected = differences(lambda x, moved=moved: jp.strobe(moved, x), x, 1e-7)
        close(jp.variational.strobe(moved, x)[1], expected, 1e-6)
    with pytest.warns(jp.ConvergenceWarning, match="two surfaces"):
        assert np.isnan(jp.strobe(system.replace(f=[2, 2]), [0.4, 0.3, 0, 1], max_steps=100)).all()


@pytest.mark.unoptimised
def test_a_hertzian_contact_has_its_derivative_with_any_solver():
    def field(t, x, p):
        return [x[1], jnp.cos(t) - x[0] - 0.1 * x[1] - 20 * jnp.maximum(x[0] - 0.5, 0) ** 1.5]

    system, x = jp.System(field, 2 * np.pi), [0.3, 1]
    expected = differences(lambda x: jp.strobe(system, x), x, 1e-4)
    for solver in (None, diffrax.Dopri8()):
        close(jp.variational.strobe(system, x, solver=solver)[1], expected, 1e-7)


@pytest.mark.unoptimised
def test_a_tank_runs_dry_and_fills_again():
    def field(t, x, p):
        return jnp.maximum(jnp.sin(t), 0) - jnp.sqrt(jnp.maximum(x, 0))

    system = jp.System(field, 2 * np.pi)
    expected = dop853(jax.jit(system.field), [0.5], 0, 15, max_step=0.01).y[:, -1]
    close(jp.flow(system, [0.5], 0, 15), expected, 1e-10)


@pytest.mark.parametrize(("solver", "tol"), [(diffrax.Tsit5(), 1e-11), (diffrax.Kvaerno5(), 1e-9)])
def test_other_solvers_give_the_saltation_too(solver, tol):
    _, x, trace, *_ = ORBITS["wall"]
    close(jp.find_orbit(WALL, x, solver=solver, tol=tol).trace, trace, 2e-7)


def test_rest_on_a_kink_has_no_multipliers_but_rest_in_quadratic_drag_has():
    def field(t, x, p):
        spring = (1 + 0.2 * jnp.cos(2 * t)) * x[0] + p["kink"] * jnp.abs(x[0])
        return [x[1], -spring - x[1] * jnp.abs(x[1])]

    system = jp.System(field, np.pi, {"kink": 0})
    close(
        jp.find_orbit(system, [0, 0]).trace,
        jp.find_orbit(jp.systems.mathieu(1, -0.1), [0, 0]).trace,
        1e-11,
    )
    for segments in (1, 2):
        with pytest.warns(jp.ConvergenceWarning, match="rests on a switch"):
            assert not jp.find_orbit(system.replace(kink=0.5), [0, 0], segments=segments).converged

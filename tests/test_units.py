"""Rescale time, each coordinate, each parameter and H, and every result is rescaled with them."""

import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, T3, close, compilations
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import ellipk

import jaxpend as jp


def energy(x, p):
    return p["h"] * ((x[1] / p["b"]) ** 2 / 2 - jnp.cos((x[0] - p["centre"]) / p["a"]))


def push(t, x, p):
    drive = jnp.sin(p["omega"] * t) - p["damping"] / p["c"] * x[1] / p["b"]
    return [0, p["h"] / p["a"] * drive / p["e"]]


def period(p):
    return 2 * jnp.pi / p["omega"]


class Units(NamedTuple):
    """Of u, v, time, eps and the damping; and where u has its origin, in its own unit."""

    a: float = 1.0
    b: float = 1.0
    t: float = 1.0
    e: float = 1.0
    c: float = 1.0
    origin: float = 0.0

    @property
    def h(self):
        return self.a * self.b / self.t

    @property
    def x(self):
        return np.array([self.a, self.b])

    def pendulum(self, eps=0.2, damping=0.0):
        """The README's, with an angle that is not declared and need not be in radians."""
        units = dict(a=self.a, b=self.b, h=self.h, e=self.e, c=self.c, centre=self.origin * self.a)
        params = dict(eps=eps * self.e, omega=OMEGA3 / self.t, damping=damping * self.c)
        return jp.PerturbedHamiltonian(energy, push, period, units | params)

    def state(self, x):
        return (np.asarray(x) + np.array([self.origin, 0])) * self.x

    def plain(self, x):
        return np.asarray(x) / self.x - np.array([self.origin, 0])

    def matrix(self, jacobian):
        return np.asarray(jacobian) * self.x / self.x[:, None]

    def box(self, u, v):
        return self.state([[-u, -v], [u, v]]).T


factors = st.floats(-30, 30).map(lambda power: 10.0**power)
SADDLE, ISLAND = [0, 1.491419697069235], [0, 1.7068783099509202]
TRACES = [2.4602241518405004, 1.5425207149809035]


def in_any_units(test):
    return settings(max_examples=5, phases=[Phase.generate])(
        given(st.tuples(*[factors] * 5).map(lambda f: Units(*f)))(test)
    )


@functools.cache
def orbits(u, damping=0.0):
    return jp.resonant_orbits(u.pendulum(damping=damping), 3)


@in_any_units
def test_the_flow_and_its_variational_equations(u):
    system, x = u.pendulum(), u.state([0.3, 1.2])
    image = [1.1256761251329646, 0.5189828288091348]
    jacobian = [[0.431974906412704, 0.28122652636189577], [-0.2265055108787229, 2.1674885000825]]
    close(u.plain(jp.strobe(system, x, 3, u.t, max_steps=20)), image, 1e-11)
    close(u.plain(jp.flow(system, x, u.t, u.t * (1 + 3 * T3))), image, 1e-11)
    close(u.plain(jp.trajectory(system, x, u.t * np.array([1, 2, 1 + 3 * T3]))[-1]), image, 1e-11)
    close(u.plain(jp.iterate(system, np.tile(x, (100, 1)), 3, u.t)[7, -1]), image, 1e-11)
    close(u.matrix(jp.variational.strobe(system, x, 3, u.t)[1]), jacobian, 1e-10)


@in_any_units
def test_sections(u):
    system = u.pendulum()
    crossing = jp.poincare(system, u.state([0, 1.6]))
    close(
        [*u.plain(crossing.x), crossing.t / u.t], [0, 1.6999254962503716, 8.52808081939066], 1e-11
    )
    orbit = jp.find_orbit_on_section(system, u.state([0.01, 1.49]), 3, 1, 0.01 * u.t)
    close([*u.plain(orbit.x), orbit.t0 / u.t, orbit.trace], [*SADDLE, 0, TRACES[0]], 1e-9)


@in_any_units
def test_newton_takes_the_same_steps_and_prints_the_same_digits(u):
    orbit, plain = (jp.find_orbit(w.pendulum(), w.state([0, 1.55]), 3) for w in (u, Units()))
    close(u.plain(orbit.history[:4]), plain.history[:4], 1e-7)
    assert (np.abs(u.plain(orbit.x) - SADDLE) <= orbit.errors / u.x).all()
    close(orbit.errors / u.x, 0, 1e-9)
    close(u.matrix(orbit.monodromy), plain.monodromy, 1e-9)
    printed = re.search(r"saddle.*x=\(0, (\S+)\)", repr(orbit))
    close(float(printed[1]) / u.b, SADDLE[1], 1e-9)


@jp.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _slopes(system, guess):
    def speed(eps):
        return jp.find_orbit(system.replace(eps=eps), guess, 3, segments=3).x[1]

    return jax.grad(speed)(system.params["eps"])


@in_any_units
@pytest.mark.slow
def test_gradients_of_multiple_shooting_under_jit_and_vmap(u):
    ends = [jp.find_orbit(Units().pendulum(0.2 + h), SADDLE, 3).x[1] for h in (-1e-5, 1e-5)]
    slopes = _slopes(u.pendulum(), u.state([[0, 1.49], [0, 1.5]]))
    close(slopes * u.e / u.b, np.diff(ends)[0] / 2e-5, 1e-8)


@pytest.mark.slow
@in_any_units
def test_the_unperturbed_portrait(u):
    system = u.pendulum()
    found = jp.equilibria(system, u.box(4, 1))
    assert [point.kind for point in found] == ["saddle", "elliptic", "saddle"]
    close(u.plain([point.x for point in found]), [[-np.pi, 0], [0, 0], [np.pi, 0]], 1e-13)
    close(jp.orbit_period(system, u.state([np.pi / 2, 0])) / u.t, 4 * ellipk(0.5), 1e-11)
    level = jp.resonance(system, 3)
    close([*u.plain(level.x), level.energy / u.h], [0, 1.6, 0.28], 1e-11)
    close(level.twist * u.h / u.t, jp.resonance(Units().pendulum(), 3).twist, 1e-9)


@pytest.mark.slow
@in_any_units
def test_melnikovs_functions(u):
    system, x, t0 = u.pendulum(), u.state([0, 1.6]), np.array([0.0, 0.4, T3 / 2])
    wave, unit = np.sin(OMEGA3 * t0), u.h / u.e
    close(jp.melnikov(system, x, 3, u.t * t0) / unit, 0.402157176846744 * wave, 1e-10)
    close(jp.melnikov_zeros(system, x, 3).t0 / u.t, [0, T3 / 2], 1e-10)
    values = jp.homoclinic_melnikov(system, u.state([0, 2]), u.t * t0) / unit
    close(values, 2 * np.pi / np.cosh(np.pi * OMEGA3 / 2) * wave, 1e-10)
    oblique = [1, np.sqrt(2 * (0.28 + np.cos(1)))]
    ours, plain = (
        jp.bifurcation_function(w.pendulum(), w.state(oblique), 3, 1, w.t * t0) * w.e / w.h
        for w in (u, Units())
    )
    close(ours, plain, 1e-8)


@in_any_units
def test_orbits_without_a_guess_and_without_a_compilation(u):
    orbits(Units())
    with compilations() as compiled:
        found = orbits(u)
    assert [orbit.kind for orbit in found] == ["saddle", "elliptic"] and not compiled
    close(u.plain([orbit.x for orbit in found]), [SADDLE, ISLAND], 1e-10)
    close([orbit.trace for orbit in found], TRACES, 1e-9)
    searched = jp.search_orbits(u.pendulum(), u.box(2, 1.8), 3, guesses=30)
    close(sorted(o.trace for o in searched if abs(u.plain(o.x)).max() < 2.1), TRACES[::-1], 1e-9)


@functools.cache
def to_the_fold(u):
    return jp.continue_orbit(orbits(u)[1], "eps", 8 * u.e, bounds=(0.1 * u.e, 8 * u.e))


@pytest.mark.slow
@in_any_units
def test_branches_and_curves_have_the_same_points_for_about_the_same_work(u):
    branch, plain = to_the_fold(u), to_the_fold(Units())
    assert [point.kind for point in branch.bifurcations] == ["fold"]
    close(branch.bifurcations[0].value / u.e, 6.98223847, 1e-8)
    assert 0.6 < len(branch) / len(plain) < 1.6
    close(sorted(orbit.trace for orbit in branch.at(0.2 * u.e)), TRACES[::-1], 1e-9)
    # The damping starts at 0, which says nothing of its size.
    ours, theirs = (
        jp.continue_bifurcation(b.bifurcations[0], "damping", 0.005 * w.c)
        for b, w in ((branch, u), (plain, Units()))
    )
    close(ours.params["eps"][-1] / u.e, theirs.params["eps"][-1], 1e-8)
    assert ours.status == jp.Status.SUCCESS and len(ours) < 2 * len(theirs) + 3


@in_any_units
def test_a_branch_from_rest_and_from_a_parameter_of_zero(u):
    rest = jp.find_orbit(u.pendulum(0, damping=0.1), [0, 0])
    branch = jp.continue_orbit(rest, "eps", 1.5 * u.e)
    expected = jp.find_orbit(Units().pendulum(1.5, 0.1), [0, -0.7], 1)
    close(u.plain(branch.x[-1]), expected.x, 1e-11)
    assert not branch.bifurcations and len(branch) < 40


@in_any_units
def test_manifolds(u):
    top = jp.find_orbit(u.pendulum(0), u.state([np.pi, 0]))
    for branch in jp.manifold(top, "unstable", 1.5 * u.x.max()):
        angle, speed = u.plain(branch).T
        close(speed**2 / 2 - np.cos(angle), 1, 1e-10)
        assert 50 < len(branch) < 2000
        assert np.abs(np.diff(u.plain(branch), axis=0)).max() < 0.03


@in_any_units
def test_exponents_rotation_numbers_and_basins(u):
    system = u.pendulum(1.0, damping=0.2)
    close(jp.lyapunov(system, u.state([0, 1]), 300, skip=50) * u.t, -0.1, 1e-6)
    number = jp.rotation_number(u.pendulum(0), u.state([0, 1.0]), 400)
    close(number, T3 / (4 * ellipk(0.25)), 1e-9)
    sinks = [jp.find_orbit(system, u.state([turn, -0.5])) for turn in (0, 2 * np.pi)]
    assert jp.basins(system, u.state([[1, 0], [5.5, 0], [-6, 0]]), sinks).tolist() == [0, 1, -1]


@in_any_units
def test_an_orbit_diagram(u):
    def images(u):
        args = u.pendulum(damping=0.2), u.state([0, 1]), "omega", np.array([2, 3]) / u.t, 2, 3
        return u.plain(jp.orbit_diagram(*args, carry=True))

    close(images(u), images(Units()), 1e-11)


@in_any_units
def test_the_windows_of_plots(u):
    def window(draw, *args, **options):
        ax = draw(*args, Figure().subplots(), **options)
        return u.plain(np.array([ax.get_xlim(), ax.get_ylim()]).T)

    lo, hi = np.abs(window(jp.plot.portrait, orbits(u), count=2))
    assert (lo > 1.7).all() and (hi > 1.7).all() and max(*lo, *hi) < 3.5
    close(window(jp.plot.portrait, u.pendulum(), count=2), [[-np.pi] * 2, [np.pi] * 2], 0.5)
    ax = jp.plot.time_series(orbits(u)[0], Figure().subplots())
    heights = [np.ptp(line.get_ydata()) for line in ax.lines]
    assert max(heights) < 200 * min(heights)


@pytest.mark.parametrize("origin", [1e3, -1e6])
def test_a_motion_that_is_small_beside_its_distance_from_the_origin(origin):
    u = Units(1e-9, 1e3, 1e-4, origin=origin)
    accuracy = 1e-13 * abs(origin)
    found = jp.resonant_orbits(u.pendulum(), 3, near=u.state([0, 1]))
    found.sort(key=lambda orbit: -orbit.trace)
    assert [orbit.kind for orbit in found] == ["saddle", "elliptic"]
    close([orbit.trace for orbit in found], TRACES, 10 * accuracy)
    close(u.plain(jp.find_orbit(u.pendulum(), u.state([0, 1.55]), 3).x), SADDLE, accuracy)
    branch = jp.continue_orbit(found[1], "eps", 8, bounds=(0.1, 8))
    close([point.value for point in branch.bifurcations], [6.98223847], 1e-8 + 10 * accuracy)
    close(jp.equilibria(u.pendulum(), u.box(2, 1))[0].x / u.x, [origin, 0], accuracy)
    values = jp.homoclinic_melnikov(u.pendulum(), u.state([0, 2]), u.t * np.array([0, 0.4, 1]))
    expected = 2 * np.pi / np.cosh(np.pi * OMEGA3 / 2) * np.sin(OMEGA3 * np.array([0, 0.4, 1]))
    close(values / u.h, expected, 100 * accuracy)

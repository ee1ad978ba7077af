"""Classic systems with events, against SciPy with each mode written out."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, quick_jit
from nonsmooth import (
    BALL,
    BILINEAR,
    BLOCK,
    BUCK,
    FRICTION,
    ORBITS,
    STICKING,
    WALL,
    by_modes,
    differences,
)
from scipy.optimize import brentq

import jaxpend as jp


def to(mode, reset=lambda x: x):
    return lambda t, x: (mode, reset(x))


def belt():
    """A driven mass on a belt, with friction that falls with speed."""

    def force(t, x, lib=np):
        return 0.5 * lib.cos(0.6 * t) - x[0]

    def field(t, x, p):
        slip = x[1] - 0.4
        return [x[1], force(t, x, jnp) - jnp.sign(slip) / (1 + 3 * jnp.abs(slip))]

    def arrive(t, x):
        return 0 if abs(force(t, x)) < 1 else int(np.sign(force(t, x))), x

    def slipping(side):
        def rate(t, x):
            return [x[1], force(t, x) - side / (1 + 3 * side * (x[1] - 0.4))]

        return rate, (lambda t, x: side * (x[1] - 0.4), arrive)

    exits = [(lambda t, x, s=s: 1 - s * force(t, x), to(s)) for s in (1, -1)]
    modes = {0: (lambda t, x: [0.4, 0], *exits), 1: slipping(1), -1: slipping(-1)}
    return jp.System(field, 2 * np.pi / 0.6), modes, lambda x: int(np.sign(round(x[1] - 0.4, 10)))


def damper():
    """A free mass that rattles in a cavity of a driven one."""

    def field(t, x, p=None, lib=np):
        return [x[2], x[3], lib.sin(t) - x[0] - 0.2 * x[2], 0 * t]

    def collide(x):
        change = 1.6 * (x[3] - x[2]) / 1.2
        return [x[0], x[1], x[2] + 0.2 * change, x[3] - change]

    gaps = [lambda t, x, p=None, s=s: 2 - s * (x[1] - x[0]) for s in (1, -1)]
    impacts = [jp.Impact(gap, lambda t, x, p: collide(x)) for gap in gaps]
    system = jp.System(lambda t, x, p: field(t, x, p, jnp), 2 * np.pi, impacts=impacts)
    return system, {0: (field, *((gap, to(0, collide)) for gap in gaps))}, lambda x: 0


def neuron():
    """Integrate and fire."""
    fire = jp.Impact(lambda t, x, p: x[0] - 1, lambda t, x, p: 0, direction=1)
    system = jp.System(lambda t, x, p: 1 + 0.5 * jnp.cos(2 * t) - x, np.pi, impacts=[fire])
    exit = lambda t, x: 1 - x[0], to(0, lambda x: [0])
    return system, {0: (lambda t, x: 1 + 0.5 * np.cos(2 * t) - x, exit)}, lambda x: 0


def gears():
    """A gear pair with backlash and a damped mesh."""

    def field(t, x, p):
        mesh = jnp.where(jnp.abs(x[0]) > 1, x[0] - jnp.clip(x[0], -1, 1) + 0.1 * x[1], 0)
        return [x[1], 0.1 + 0.5 * jnp.cos(0.7 * t) - 0.05 * x[1] - mesh]

    def rate(side):
        def field(t, x):
            mesh = abs(side) * (x[0] - side + 0.1 * x[1])
            return [x[1], 0.1 + 0.5 * np.cos(0.7 * t) - 0.05 * x[1] - mesh]

        return field

    modes = {s: (rate(s), (lambda t, x, s=s: s * x[0] - 1, to(0))) for s in (1, -1)}
    modes[0] = rate(0), *((lambda t, x, s=s: 1 - s * x[0], to(s)) for s in (1, -1))
    return jp.System(field, 2 * np.pi / 0.7), modes, lambda x: int(np.sign(x[0]) * (abs(x[0]) > 1))


def in_units(system, d):
    """With a parameter for the unit of time, and one for those of the coordinates."""

    def scaled(function, unit):
        return lambda t, x, p: unit(p) * function(t / p["time"], x / p["sizes"])

    impacts = [
        jp.Impact(
            scaled(lambda t, x, k=k: system.surfaces(t, x)[k], lambda p: p["sizes"][0]),
            scaled(lambda t, x, k=k: system.resets(t, x)[k], lambda p: p["sizes"]),
            int(direction) or None,
        )
        for k, direction in enumerate(system.directions)
    ]
    field = scaled(system.field, lambda p: p["sizes"] / p["time"])
    params = {"time": 1, "sizes": np.ones(d)}
    return jp.System(field, lambda p: system.period * p["time"], params, impacts=impacts)


def assert_units_do_not_matter(system, x, m=1):
    scaled, rng = in_units(system, len(x)), np.random.default_rng(0)
    guess = x * (1 + 1e-3 * rng.normal(size=len(x)))
    plain = jp.find_orbit(scaled, guess, m)
    close(plain.x, x, 1e-8)
    for time, *sizes in 10 ** rng.uniform(-30, 30, (12, len(x) + 1)):
        orbit = jp.find_orbit(scaled.replace(time=time, sizes=sizes), guess * sizes, m)
        close(orbit.x / np.array(sizes), plain.x, 1e-9)
        close(np.sort_complex(orbit.multipliers), np.sort_complex(plain.multipliers), 1e-8)
        assert [event.kind for event in orbit.events] == [event.kind for event in plain.events]
        close([event.t / time for event in orbit.events], [e.t for e in plain.events], 1e-9)


@pytest.mark.parametrize(("case", "d"), [(belt, 2), (damper, 4), (neuron, 1), (gears, 2)])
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


def test_the_rocking_block_needs_no_guess_in_any_units():
    def energy(x, p):
        u, v = x[0] / p["L"], x[1] / p["V"]
        return p["L"] * p["V"] * p["W"] * (v**2 / 2 - u**2 / 2 + u * jnp.sign(u))

    block = jp.PerturbedHamiltonian(
        energy,
        lambda t, x, p: [0, -p["V"] * p["W"] * jnp.cos(5 * p["W"] * t)],
        lambda p: 2 * np.pi / 5 / p["W"],
        {"eps": 0.01, "L": 1, "V": 1, "W": 1},
        impacts=[
            jp.Impact(lambda t, x, p: x[0], lambda t, x, p: [0, (1 - p["eps"] / 20) * x[1]], None)
        ],
    )
    for length, speed, rate in 10 ** np.random.default_rng(2).uniform(-30, 30, (6, 3)):
        orbits = jp.resonant_orbits(block.replace(L=length, V=speed, W=rate), 5)
        close(sorted(orbit.trace for orbit in orbits), [1.82359826, 2.17692993], 2e-8)


def test_the_blocks_melnikov_function_counts_each_impact_once():
    x = jp.resonance(BLOCK, 5).x
    close(x, [0, 0.9171523356672744], 1e-12)
    values = jp.melnikov(BLOCK, x, 5, np.arange(4) * BLOCK.period / 4)
    loss = 2 * 0.05 * x[1] ** 2
    close(values, -loss - loss * 0.09144789117067176 / 0.05 * np.array([1, 0, -1, 0]), 1e-11)
    kinds = [point.kind for point in jp.equilibria(BLOCK, [(-2, 2), (-1, 1)])]
    assert kinds == ["saddle", "elliptic", "saddle"]


def test_melnikovs_method_refuses_a_reset_that_stays_at_zero_eps():
    stop = jp.Impact(lambda t, x, p: x[0], lambda t, x, p: [x[0], 0.9 * x[1]])
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
        lambda t, x, p: [0, jnp.sin(2.36 * t)],
        2 * np.pi / 2.36,
        {"eps": 0.1},
        impacts=[stop],
    )
    with pytest.raises(ValueError, match="even at eps = 0"):
        jp.resonant_orbits(system, 3)


def test_a_hamiltonian_with_backlash_has_a_saddle_and_a_sink():
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 + jnp.maximum(jnp.abs(x[0] - 3) - 1, 0) ** 2 / 2,
        lambda t, x, p: [0, jnp.cos(0.7 * t) - 0.2 * x[1]],
        2 * np.pi / 0.7,
        {"eps": 0.02},
    )
    close(jp.resonance(system, 1).x[1], 4 / (system.period - 2 * np.pi), 1e-11)
    orbits = jp.resonant_orbits(system, 1)
    assert sorted(orbit.kind for orbit in orbits) == ["saddle", "sink"]
    for orbit in orbits:
        close(jp.strobe(system, orbit.x, 1, orbit.t0), orbit.x, 1e-11)
        close(np.linalg.det(orbit.monodromy), np.exp(-0.004 * system.period), 1e-10)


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


def test_two_contacts_may_switch_at_once_and_either_may_stick_but_not_both():
    system = jp.System(two_masses, 2 * np.pi / 0.8, {"f": [0.3, 0.3]})
    for f, x in (([0.3, 0.3], [2.46, 2.46, 0.78, 0.78]), ([1.3, 0.05], [0.4, 2.46, 0.18, 0.78])):
        moved = system.replace(f=f)
        expected = differences(lambda x, moved=moved: jp.strobe(moved, x), x, 1e-7)
        close(jp.variational.strobe(moved, x)[1], expected, 1e-6)
    with pytest.warns(jp.ConvergenceWarning, match="two surfaces"):
        assert np.isnan(jp.strobe(system.replace(f=[2, 2]), [0.4, 0.3, 0, 1], max_steps=100)).all()


def test_a_hertzian_contact_has_its_derivative_with_any_solver():
    def field(t, x, p):
        return [x[1], jnp.cos(t) - x[0] - 0.1 * x[1] - 20 * jnp.maximum(x[0] - 0.5, 0) ** 1.5]

    system, x = jp.System(field, 2 * np.pi), [0.3, 1]
    expected = differences(lambda x: jp.strobe(system, x), x, 1e-4)
    for solver in (None, diffrax.Dopri8()):
        close(jp.variational.strobe(system, x, solver=solver)[1], expected, 1e-7)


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


def test_a_soft_stop_and_the_onset_of_sticking_are_no_bifurcations():
    branch = jp.continue_orbit(jp.find_orbit(BILINEAR.replace(A=0.1), [0, 0]), "A", 0.4)
    assert [point.kind for point in branch.bifurcations] == ["fold", "fold"]
    close(branch.x[-1], ORBITS["bilinear"][1], 1e-10)
    branch = jp.continue_orbit(jp.find_orbit(FRICTION, [2.5, 0.8]), "f", 0.99)
    assert not branch.bifurcations
    assert [event.kind for event in branch.orbits[-1].events] == ["stick", "slip"] * 2


def test_the_converters_doublings_have_a_multiplier_of_minus_one_in_scipy():
    def above(t, x):
        return 8.4 * (x[0] - 11.3) - 3.8 - 4.4 * t / 400e-6

    def image(supply, m, x):
        def field(on):
            return lambda t, x: [(x[1] - x[0] / 22) / 47e-6, (on * supply - x[0]) / 0.02]

        modes = {0: (field(0), (above, to(1))), 1: (field(1), (lambda t, x: -above(t, x), to(0)))}
        for _ in range(m):
            x = by_modes(modes, int(above(0, x) < 0), x, 400e-6)[0]
        return x

    branch = jp.continue_orbit(jp.find_orbit(BUCK, [12, 0.6]), "E", 33)
    for m in (2, 4):
        branch = jp.switch_branch(branch.bifurcations[0], 33)
        point = branch.bifurcations[0]
        jacobian = differences(functools.partial(image, point.value, m), point.orbit.x)
        close(np.linalg.eigvals(jacobian).min(), -1, 1e-6)


def test_a_branch_ends_where_the_neuron_grazes_its_threshold():
    fire = jp.Impact(lambda t, x, p: x[0] - 1, lambda t, x, p: 0, direction=1)
    system = jp.System(
        lambda t, x, p: p["I"] + 0.5 * jnp.cos(2 * t) - x, np.pi, {"I": 1}, impacts=[fire]
    )
    orbit = jp.find_orbit(system, jp.strobe(system, [0], 100))
    with pytest.warns(jp.ConvergenceWarning, match="no orbit continues"):
        branch = jp.continue_orbit(orbit, "I", 0.5)
    assert branch.status == jp.Status.BORDER
    assert [point.kind for point in branch.bifurcations] == ["fold", "grazing"]
    # It fires at the phase 2t at which I + 0.5 (cos 2t + 2 sin 2t) / 5 is this, and has no speed.
    level = 1 / (1 - np.exp(-np.pi))
    close(branch.bifurcations[0].value, level - 0.5 / 5**0.5, 1e-10)
    phase = brentq(lambda a: 1 - 0.4 * np.cos(a) + 0.2 * np.sin(a) - level, 0, 3)
    close(branch.bifurcations[1].value, 1 - 0.5 * np.cos(phase), 1e-8)


def test_a_curve_of_the_balls_doubling_has_its_closed_form():
    def reset(t, x, p):
        return [x[0], (1 + p["r"]) * p["G"] * jnp.cos(t) - p["r"] * x[1]]

    table = jp.Impact(lambda t, x, p: x[0] - p["G"] * jnp.sin(t), reset)
    ball = jp.System(lambda t, x, p: [x[1], -1], 2 * np.pi, {"G": 1.2, "r": 0.5}, impacts=[table])
    (doubling,) = jp.continue_orbit(jp.find_orbit(ball, [2, -2.6]), "G", 1.6).bifurcations
    g, r = jp.continue_bifurcation(doubling, "r", 0.9).params.values()
    close(g, np.hypot(np.pi * (1 - r) / (1 + r), 2 * (1 + r**2) / (1 + r) ** 2), 1e-9)


def test_basins_exponents_rotation_and_sweeps_count_the_impacts():
    system = WALL.replace(A=1)
    sinks = [jp.find_orbit(system, x) for x in ([-0.8, 0.1], [-0.3, 2.8])]
    assert [len(sink.events) for sink in sinks] == [0, 1]
    points = np.random.default_rng(0).uniform([-2, -3], [0.9, 3], (300, 2))
    ends = np.asarray(jp.strobe(system, points, 400))
    settled = [np.abs(ends - sink.x).max(axis=1) < 1e-6 for sink in sinks]
    assert (jp.basins(system, points, sinks) == np.select(settled, [0, 1], -1)).all()

    _, x, _, determinant, _ = ORBITS["wall"]
    close(jp.lyapunov(WALL, x, 300), np.log(determinant) / 2 / WALL.period, 1e-7)
    close(jp.rotation_number(WALL, x, 50), 1, 1e-10)
    traces = jp.sweep(lambda s: jp.find_orbit(s, x).trace, WALL, {"A": [1.4, 1.5]})
    close(traces["value"][1], ORBITS["wall"][2], 2e-8)

"""Cycles of autonomous systems, against SciPy, closed forms and the literature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853
from oscillators import AB, LORENZ, MULTIPLIER, PERIOD, gap_by_scipy, van_der_pol
from oscillators import VAN_DER_POL as VDP
from scipy.integrate import solve_ivp

import jaxpend as jp


def test_van_der_pol_at_mu_100_agrees_with_radau():
    def field(t, x):
        return [x[1], 100 * (1 - x[0] ** 2) * x[1] - x[0]]

    def falling(t, x):
        return x[0]

    falling.direction = -1
    found = solve_ivp(field, (0, 420), [2, 0], "Radau", rtol=1e-11, atol=1e-12, events=falling)
    cycle = jp.find_cycle(VDP.replace(mu=100), [1, 1])
    close(cycle.period, np.diff(found.t_events[0])[-1], 1e-7)
    assert cycle.kind == "sink"


def test_a_cycle_that_repels_by_1e37_gets_its_segments():
    cycle, mirror = (jp.find_cycle(VDP.replace(mu=mu), [2, 0]) for mu in (-5, 5))
    close([cycle.period, cycle.multipliers[0] * mirror.multipliers[0]], [mirror.period, 1], 1e-9)


def test_the_period_has_its_gradient_beside_a_failure():
    """T = 2π (1 + μ²/16 − 5μ⁴/3072 + …)."""

    def total(mus):
        periods = jax.vmap(lambda mu: jp.find_cycle(VDP.replace(mu=mu), [1, 1]).period)(mus)
        return periods[0], periods

    slopes, periods = jax.jit(jax.grad(total, has_aux=True))(np.array([0.01, -0.3]))
    close(slopes, [2 * np.pi * (0.01 / 8 - 20e-6 / 3072), 0], 1e-10)
    assert np.isnan(periods[1])


def test_a_sweep_takes_an_autonomous_system():
    def end_of_branch(system):
        return {"period": jp.continue_orbit(jp.find_cycle(system, [1, 1]), "mu", 1).period[-1]}

    def distance(system):
        return {"x": jp.flow(system, [1, 0], 0, np.pi)}

    close(jp.sweep(end_of_branch, VDP, {"mu": [0.5, 2]})["period"], PERIOD, 1e-11)
    close(jp.sweep(distance, VDP, {"mu": [0, 1]})["x"][0], [-1, 0], 1e-12)


def test_lyapunov_exponents_of_a_cycle_and_of_lorenzs_attractor():
    exponents = jp.lyapunov(VDP, van_der_pol().x, 400)
    close(exponents, [0, np.log(MULTIPLIER) / PERIOD], 1e-5)
    exponents = jp.lyapunov(LORENZ, [1, 1, 1], 20000, skip=100)
    close(exponents, [0.9056, 0, -14.5723], 0.01)
    close(exponents.sum(), -41 / 3, 1e-9)


def test_lorenzs_cycle_loses_its_symmetry_at_a_pitchfork():
    """The pitchfork is SciPy's, from the map over half the orbit."""
    cycle = jp.find_cycle(LORENZ, AB)
    (fork,) = jp.continue_orbit(cycle, "r", 350).bifurcations
    assert (fork.kind, fork.criticality) == ("branch-point", "supercritical")
    close(fork.value, 312.973532984, 1e-8)
    asymmetric = jp.switch_branch(fork, 250).orbits[-1]
    assert asymmetric.stable and abs(asymmetric.maximum[0] + asymmetric.minimum[0]) > 1


def test_a_branch_ends_at_a_homoclinic_orbit():
    """That of Melnikov's method for a junction with weak damping: I = 4a/π + O(a³)."""
    junction = jp.Autonomous(
        lambda x, p: [x[1], p["I"] - jnp.sin(x[0]) - 0.02 * x[1]], {"I": 0.05}, angles=[0]
    )
    branch = jp.continue_orbit(jp.find_cycle(junction, [0, 3]), "I", 0)
    assert branch.status == jp.Status.INFINITE_PERIOD and branch.orbits[0].winding[0] == 1
    close(branch.values[-1], 0.08 / np.pi, 0.02**3)


def test_rosslers_cycle_doubles_and_the_doubled_one_collapses():
    def field(x, p):
        return [-x[1] - x[2], x[0] + p["a"] * x[1], 0.2 + x[2] * (x[0] - p["c"])]

    rossler = jp.Autonomous(field, {"a": 0.2, "c": 2.5})
    (flip,) = jp.continue_orbit(jp.find_cycle(rossler, [1, 1, 1]), "c", 3.5).bifurcations
    assert (flip.kind, flip.criticality) == ("period-doubling", "supercritical")
    doubled = jp.switch_branch(flip, 3.5).orbits[-1]
    assert gap_by_scipy(doubled, lambda t, x: field(x, {"a": 0.2, "c": 3.5})) < 1e-10

    attractor = jp.find_cycle(rossler.replace(c=3.5), [1, 1, 1])
    close(attractor.period, doubled.period, 1e-10)
    back = jp.continue_orbit(attractor, "c", 2)
    assert back.status == jp.Status.COLLAPSED
    close(back.values[-1], flip.value, 1e-8)

    end = jp.continue_bifurcation(flip, "a", 0.3).orbits[-1]
    assert gap_by_scipy(end, lambda t, x: field(x, end.system.params)) < 1e-10
    close(end.multipliers[0], -1, 1e-10)


@pytest.mark.parametrize(("k", "criticality"), [(0.1, "supercritical"), (-0.1, "subcritical")])
def test_a_torus_point_of_langfords_system(k, criticality):
    """The cycle is z = 1 and R = λ − 1, and (r, z) has its Hopf point at λ = 2."""

    def field(x, p):
        u, v, z = x
        growth = z - 1
        return [growth * u - v, u + growth * v, (p["l"] - z) * z - u**2 - v**2 - p["k"] * growth**3]

    cycle = jp.find_cycle(jp.Autonomous(field, {"l": 1.5, "k": k}), [0.7, 0, 1])
    (torus,) = jp.continue_orbit(cycle, "l", 2.3).bifurcations
    assert (torus.kind, torus.criticality) == ("torus", criticality)
    close(torus.value, 2, 1e-10)


def hodgkin_huxley(x, p, exp=jnp.exp):
    """As in the textbooks, with a 0/0 at −40 and at −55 mV."""
    v, m, h, n = x
    return [
        p["I"] - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.4),
        0.1 * (v + 40) / (1 - exp(-(v + 40) / 10)) * (1 - m) - 4 * exp(-(v + 65) / 18) * m,
        0.07 * exp(-(v + 65) / 20) * (1 - h) - h / (1 + exp(-(v + 35) / 10)),
        0.01 * (v + 55) / (1 - exp(-(v + 55) / 10)) * (1 - n) - 0.125 * exp(-(v + 65) / 80) * n,
    ]


def test_hodgkin_and_huxleys_cycle_passes_the_zeros_of_its_denominators():
    """The multiplier is that of SciPy's variational equation, and the end is the Hopf point."""
    neuron = jp.Autonomous(hodgkin_huxley, {"I": 10})
    cycle = jp.find_cycle(neuron, [-65, 0.05, 0.6, 0.32])
    assert gap_by_scipy(cycle, lambda t, x: hodgkin_huxley(x, {"I": 10}, np.exp)) < 1e-8
    close(cycle.multipliers, [0.0740482913, 0, 0], 1e-9)
    branch = jp.continue_orbit(cycle, "I", 200)
    assert branch.status == jp.Status.EQUILIBRIUM and not branch.bifurcations
    end = branch.orbits[-1]
    rates = np.linalg.eigvals(jax.jacfwd(end.system.field, 1)(0, end.harmonics(0)[0].real))
    close(rates[rates.imag.argmax()], 2j * np.pi / end.period, 1e-6)


def reactor(x, p):
    """The reaction A → B → C in a stirred tank, of Doedel and Heinemann (1983)."""
    a, b, heat = x
    rate = p["D"] * jnp.exp(heat)
    first, second = rate * (1 - a), rate * 0.04 * b
    return [first - a, first - second - b, 8 * (first + second) - 2.55 * heat]


@pytest.mark.parametrize(
    ("start", "to", "hopf"), [(0.3, 0.5, 0.3462085216074), (0.21, 0.2, 0.2041845357)]
)
def test_a_branch_that_nears_its_hopf_point_in_short_steps_stops_before_the_noise(start, to, hopf):
    """Both Hopf points are supercritical. Their values are from the equilibrium's eigenvalues."""
    cycle = jp.find_cycle(jp.Autonomous(reactor, {"D": start}), [0, 0, 0])
    branch = jp.continue_orbit(cycle, "D", to)
    assert (branch.status, branch.bifurcations) == (jp.Status.EQUILIBRIUM, [])
    assert np.all(branch.stable)
    close(branch.values[-1], hopf, 1e-8)


def offset_hopf(x, p):
    u, v, w = x - p["offset"]
    growth = p["rate"] * (p["mu"] - u * u - v * v + 0.3 * w)
    return [growth * u - v, growth * v + u, u * u - w]


@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
@pytest.mark.parametrize("rate", [1, 1e-4])
def test_rounding_makes_no_fold_and_no_saddle_beside_a_hopf_point(offset, rate):
    system = jp.Autonomous(offset_hopf, {"mu": 1, "offset": offset, "rate": rate})
    branch = jp.continue_orbit(jp.find_cycle(system, offset + np.eye(3)[0]), "mu", -1)
    assert (branch.status, branch.bifurcations) == (jp.Status.EQUILIBRIUM, [])
    assert np.all(branch.stable) and 0 < branch.values[-1] < 1e-3


@pytest.mark.unoptimised
def test_a_cycle_that_joins_those_of_a_centre_has_not_shrunk_to_an_equilibrium():
    """Inside |u| < 1 the field is linear, and at a = 0 all its orbits there are periodic."""

    def field(x, p):
        return [x[1] + p["a"] * x[0] - 0.8 * (x[0] - jnp.clip(x[0], -1, 1)), -x[0]]

    cycle = jp.find_cycle(jp.Autonomous(field, {"a": 0.2}), [1, 0])
    with pytest.warns(jp.ConvergenceWarning, match="continuum"):
        branch = jp.continue_orbit(cycle, "a", -0.2)
    assert branch.status == jp.Status.NOT_ISOLATED
    close(branch.values[-1], 0, 1e-8)


def test_a_canard_explosion_has_its_fold_where_the_multiplier_is_1():
    def field(x, p):
        return [x[0] - x[0] ** 3 / 3 - x[1] + p["I"], 0.06 * (x[0] + 0.7 - 0.8 * x[1])]

    branch = jp.continue_orbit(jp.find_cycle(jp.Autonomous(field, {"I": 0.5}), [0, 0]), "I", 0)
    (fold,), v = branch.bifurcations, -np.sqrt(1 - 0.8 * 0.06)
    assert (fold.kind, branch.status) == ("fold", jp.Status.EQUILIBRIUM)
    close(fold.orbit.multipliers, 1, 1e-3)
    close(branch.values[-1], (v + 0.7) / 0.8 - v + v**3 / 3, 1e-7)


def test_a_branch_keeps_its_direction_when_it_gets_more_segments():
    """FitzHugh and Nagumo's neuron with slow feedback. A reversal would pass for an isola."""

    def field(x, p):
        u, v, w = x
        fast = u - u**3 / 3 - v + 0.2613 * w + p["I"]
        return [fast, 0.0506 * (u + 0.0681 - 0.2806 * v), 0.0765 * (u - w)]

    cycle = jp.find_cycle(jp.Autonomous(field, {"I": 0.2427}), [1, 0, 0])
    with pytest.warns(jp.ConvergenceWarning, match="max_points"):
        branch = jp.continue_orbit(cycle, "I", -8, bounds=(-8, 12), max_points=68)
    assert len(branch.orbits[-1].nodes) == 16
    assert np.all(np.diff(branch.values) < 0)


@pytest.mark.unoptimised
def test_an_integrate_and_fire_neuron_has_its_period_phase_response_and_locking():
    spike = jp.Impact(lambda t, x, p: 1 - x[0], lambda t, x, p: 0 * x)
    neuron = jp.Perturbed(
        lambda x, p: 1.5 - x,
        lambda t, x, p: jnp.sin(2 * jnp.pi * t / p["T"]),
        lambda p: p["T"],
        {"eps": 0.2, "T": 1.11},
        impacts=[spike],
    )
    cycle, t = jp.find_cycle(neuron.free, 0), np.linspace(0, 2, 9)
    assert cycle.multipliers.shape == (0,) and [event.kind for event in cycle.events] == ["impact"]
    close([cycle.period, cycle.amplitude[0]], [np.log(3), 0.5], 1e-12)
    close(jp.phase_response(cycle, t), 1 / (1.5 - cycle.at(t)), 1e-11)

    orbits = jp.resonant_orbits(neuron, 1, near=0.5)
    assert [orbit.stable for orbit in orbits] == [True, False]
    for (event,) in (orbit.events for orbit in orbits):
        rise = dop853(
            lambda t, x: 1.5 - x + 0.2 * np.sin(2 * np.pi * t / 1.11), [0], event.t, event.t + 1.11
        )
        close(rise.y[0, -1], 1, 1e-10)


@pytest.mark.unoptimised
def test_a_valve_that_no_longer_strikes_its_seat_ends_at_its_hopf_point():
    """Hős and Champneys (2012). The value is from the eigenvalues of the equilibrium."""
    valve = jp.Autonomous(
        lambda y, p: [y[1], y[2] - 1.25 * y[1] - y[0] - 10, 20 * (p["q"] - jnp.sqrt(y[2]) * y[0])],
        {"q": 8},
        impacts=[jp.Impact(lambda t, y, p: y[0], lambda t, y, p: [y[0], -0.8 * y[1], y[2]])],
    )
    cycle = jp.find_cycle(valve, [1, 0, 10])
    for to in (9, 10, 20):
        branch = jp.continue_orbit(cycle, "q", to)
        assert (branch.status, len(branch.bifurcations)) == (jp.Status.EQUILIBRIUM, 0)
        close(branch.values[-1], 8.491117635, 1e-7)

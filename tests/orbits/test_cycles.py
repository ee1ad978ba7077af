import numpy as np
import pytest
from cases import close, compilations, dop853
from oscillators import AB, AB_PERIOD, AMPLITUDE, LORENZ, MULTIPLIER, PERIOD, van_der_pol
from oscillators import VAN_DER_POL as VDP

import jaxpend as jp

HOPF = jp.Autonomous(lambda x, p: (p["mu"] - x @ x) * x + x[::-1] * np.array([-1, 1]), {"mu": 0})


def test_van_der_pols_cycle_needs_no_period():
    cycle = van_der_pol()
    close(
        [cycle.period, cycle.amplitude[0], *cycle.multipliers],
        [PERIOD, AMPLITUDE, MULTIPLIER],
        1e-11,
    )
    assert cycle.kind == "sink" and repr(cycle).startswith("Orbit(sink, period=6.663286859, x=(")


def test_lorenzs_saddle_cycle_needs_no_period():
    cycle = jp.find_cycle(LORENZ, AB)
    close([cycle.period, *cycle.x], [AB_PERIOD, *AB], 1e-11)
    assert cycle.kind == "saddle"
    assert np.prod(cycle.multipliers) == pytest.approx(np.exp(-41 / 3 * AB_PERIOD), rel=1e-10)
    close(jp.find_cycle(LORENZ, [-13.8, -19.6, 27]).period, AB_PERIOD, 1e-11)


@pytest.mark.parametrize("period", [3, 6, 2 * PERIOD, 20, 100])
def test_the_period_is_the_least_whatever_the_guess(period):
    close(jp.find_cycle(VDP, [2, 0], period).period, PERIOD, 1e-11)


@pytest.mark.parametrize("x", [[1e-8, 0], [50, 3]])
def test_a_start_far_from_the_cycle_settles_on_it(x):
    close(jp.find_cycle(VDP, x).period, PERIOD, 1e-11)


def test_a_cycle_that_repels_is_found_backward_in_time():
    cycle = jp.find_cycle(VDP.replace(mu=-1), [2, 0])
    close([cycle.period, 1 / cycle.multipliers[0]], [PERIOD, MULTIPLIER], 1e-11)
    assert cycle.kind == "source"


@pytest.mark.parametrize(
    ("mu", "x", "status"),
    [
        (1, [0, 0], jp.Status.EQUILIBRIUM),
        (-1, [1, 1], jp.Status.EQUILIBRIUM),
        (-0.01, [0.3, 0], jp.Status.EQUILIBRIUM),
        (-1, [5, 0], jp.Status.BLOW_UP),
        (0, [1, 0], jp.Status.SINGULAR),
        (1, [np.nan, 0], jp.Status.NOT_FINITE),
    ],
)
def test_where_there_is_no_cycle_the_call_says_why(mu, x, status):
    with pytest.warns(jp.ConvergenceWarning, match=status.message[:30]):
        cycle = jp.find_cycle(VDP.replace(mu=mu), x)
    assert cycle.status == status and np.isnan([cycle.period, *cycle.x]).all() and not cycle.stable


def test_a_slow_creep_is_not_taken_for_rest():
    with pytest.warns(jp.ConvergenceWarning, match="stiff"):
        jp.find_cycle(VDP, [1e4, 0], max_steps=1000)


def test_new_numbers_compile_nothing():
    van_der_pol()
    with compilations() as compiled:
        jp.find_cycle(VDP.replace(mu=2), np.float32([2, 0]), 7, tol=1e-10)
    assert not compiled


def test_the_flow_and_its_sections_need_no_period():
    def field(t, x):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]

    ts = np.linspace(2, 30, 8)
    states = jp.trajectory(VDP, [1, 1], ts)
    close(states, dop853(field, [1, 1], 2, 30, t_eval=ts).y.T, 1e-10)
    close(jp.flow(VDP, [1, 1], 2, 30), states[-1], 0)
    first, second = (jp.poincare(VDP, van_der_pol().x, n).t for n in (1, 2))
    close(second - first, PERIOD, 1e-11)


@pytest.mark.parametrize(
    "call",
    [
        lambda: VDP.period,
        lambda: jp.strobe(VDP, [1, 1]),
        lambda: jp.iterate(van_der_pol().system, [1, 1], 3),
        lambda: jp.find_orbit(VDP, [1, 1]),
        lambda: jp.find_bifurcation(VDP, [1, 1], "mu", "fold"),
        lambda: jp.search_orbits(VDP, [(0, 1), (0, 1)]),
        lambda: jp.diagram(VDP, "mu", (1, 2)),
        lambda: jp.orbit_diagram(VDP, [1, 1], "mu", [1, 2], 3, 3),
        lambda: jp.rotation_number(VDP, [1, 1], 3),
        lambda: jp.manifold(van_der_pol(), "stable", 1),
        lambda: jp.resonant_orbits(VDP, 1),
        lambda: jp.plot.portrait(van_der_pol()),
    ],
)
def test_a_call_that_needs_a_forcing_period_says_so(call):
    with pytest.raises(TypeError, match="forcing period"):
        call()


def test_wrong_input_names_the_remedy():
    with pytest.raises(ValueError, match="without t"):
        jp.find_cycle(jp.Autonomous(lambda t, x, p: x), [1, 1])
    with pytest.raises(TypeError, match=r"system\.free"):
        jp.find_cycle(jp.systems.pendulum(), [1, 1])
    with pytest.raises(ValueError, match="period must be positive"):
        jp.find_cycle(VDP, [1, 1], -1)
    moving = jp.Impact(lambda t, x, p: x[0] - t, lambda t, x, p: -x)
    with pytest.raises(ValueError, match="depends on t"):
        jp.find_cycle(jp.Autonomous(lambda x, p: -x, impacts=[moving]), [1])


@pytest.mark.parametrize("rate", [1e-30, 1, 1e8, 1e30])
def test_a_uniform_rotation_has_its_least_period_in_any_unit_of_time(rate):
    rotation = jp.Autonomous(lambda x, p: [p["rate"]], {"rate": rate}, angles=[0])
    assert jp.find_cycle(rotation, [0]).period == pytest.approx(2 * np.pi / rate, rel=1e-12, abs=0)


@pytest.mark.parametrize("tol", [1e-13, 1e-8, 1e-5])
@pytest.mark.parametrize("mu", [0, -1e-7, -1e-4])
def test_a_weak_focus_is_no_cycle(mu, tol):
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.find_cycle(HOPF.replace(mu=mu), [0.1, 0], 6.3, tol=tol).converged


def test_a_small_cycle_beside_a_weak_focus_is_found():
    cycle = jp.find_cycle(HOPF.replace(mu=1e-6), [0.1, 0], 6.3)
    close(np.hypot(*cycle.x), 1e-3, 1e-9)


@pytest.mark.parametrize(("r", "period"), [(99.65, 2.20329), (148, 2.40149), (160, 1.15295)])
def test_a_start_on_a_stable_cycle_gives_that_and_not_the_saddle_beside_it(r, period):
    """SciPy's DOP853 closes each of these cycles."""
    system = LORENZ.replace(r=r)
    for x in jp.trajectory(system, [1, 1, 1], [0, *(2000 + np.arange(12) / 5)])[1:]:
        close(jp.find_cycle(system, x).period, period, 1e-5)

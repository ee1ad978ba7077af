import functools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, DUFFING, close, third, third_orbits, variational_dop853
from references import ELLIPTIC, SADDLES, TWO_THIRDS

import jaxpend as jp


def kinds(branch):
    return [point.kind for point in branch.bifurcations]


def values(branch):
    return [point.value for point in branch.bifurcations]


@functools.cache
def response():
    return jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", 0.5)


def test_the_elliptic_orbit_folds_and_returns_as_the_saddle():
    branch = jp.continue_orbit(third_orbits()[1], "eps", 8, bounds=(0.1, 8))
    assert kinds(branch) == ["fold"]  # The trace touches −2 twice, and does not cross.
    close(values(branch), [6.98223847], 1e-8)
    assert (branch.status, branch.values[-1]) == (jp.Status.BOUND, 0.1)
    for system, _, x, trace in ELLIPTIC[3:]:
        orbit, _ = branch.at(system.params["eps"])
        close([*orbit.x, orbit.trace], [*x, trace], 1e-9)
    close(branch.at(0.2)[1].trace, SADDLES[3][3], 1e-9)


def test_a_branch_passes_eps_zero_without_a_spurious_bifurcation():
    branch = jp.continue_orbit(third_orbits()[1], "eps", -0.2)
    assert (branch.status, kinds(branch)) == (jp.Status.SUCCESS, [])
    close(branch.x[-1], SADDLES[3][2], 1e-10)


def test_the_two_thirds_orbit_doubles_twice_and_meets_a_branch_point():
    (system, t0, x, _), _, (_, _, end, trace) = TWO_THIRDS
    branch = jp.continue_orbit(jp.find_orbit(system, x, 3, t0), "eps", 0.5)
    assert kinds(branch) == ["period-doubling", "period-doubling", "branch-point"]
    close(values(branch)[:2], [0.14220494905, 0.23254119228], 1e-9)
    close(values(branch)[2], 0.2912553, 1e-7)
    assert branch.values[-1] == 0.5
    close([*branch.x[-1], branch.trace[-1]], [*end, trace], 1e-7)


def test_duffings_response_has_two_folds_and_three_orbits_between_them():
    assert kinds(response()) == ["fold", "fold"]
    close(values(response()), [1.3128100851, 1.737971779], 1e-9)
    assert [orbit.kind for orbit in response().at(1.5)] == ["sink", "saddle", "sink"]
    assert response().at(3.5) == []
    labels = [line.split()[0] for line in repr(response()).splitlines()[2:]]
    assert labels == ["start", "fold", "fold", "end"]


def test_both_fold_curves_reach_their_values_and_are_one_through_the_cusp():
    expected = [1.2009685245, 1.3543397764]
    for fold, omega in zip(response().bifurcations, expected, strict=True):
        close(jp.continue_bifurcation(fold, "amplitude", 0.2).params["omega"][-1], omega, 1e-9)
        curve = jp.continue_bifurcation(fold, "amplitude", 0, bounds=(0, 0.4))
        assert curve.status == jp.Status.BOUND
        close(sorted(curve.params["omega"][[0, -1]]), values(response()), 1e-9)


@pytest.mark.parametrize("damping", [1e-3, 1e-4, 1e-5])
def test_the_cusp_of_a_lightly_damped_oscillator_is_where_averaging_puts_it(damping):
    critical = np.sqrt(32 * damping**3 / (9 * np.sqrt(3) * DUFFING.params["beta"]))
    system = DUFFING.replace(damping=damping, amplitude=5 * critical, omega=1.1)
    fold, _ = jp.continue_orbit(jp.find_orbit(system, [0, 0]), "omega", 0.9).bifurcations
    (cusp,) = jp.continue_bifurcation(fold, "amplitude", 0, (0, 5 * critical)).bifurcations
    assert cusp.kind == "cusp"
    detuning, amplitude = cusp.params["omega"] - 1, cusp.params["amplitude"]
    close([detuning / damping, amplitude / critical], [np.sqrt(3) / 2, 1], 2 * damping)


@pytest.mark.parametrize(("w", "period"), [(3 * np.pi, 1), (1, 3 * np.pi)])
def test_the_cascade_gives_five_period_doublings_and_nothing_else(w, period):
    """u'' + 2 b u' + w² sin u = gamma w² cos 2πt, with b = w / 4; also in the time w t."""

    def field(t, x, p):
        drive = p["gamma"] * jnp.cos(2 * p["w"] * t / 3)
        return [x[1], p["w"] ** 2 * (drive - jnp.sin(x[0])) - p["w"] * x[1] / 2]

    system = jp.System(field, period, {"gamma": 1.06, "w": w}, angles=[0])
    orbit = jp.find_orbit(system, jp.strobe(system, [-np.pi / 2, 0], 100))
    doublings = jp.continue_orbit(orbit, "gamma", 1.083).bifurcations
    for _ in range(4):
        doublings += jp.switch_branch(doublings[-1], 1.083).bifurcations
    assert [(d.kind, d.orbit.m) for d in doublings] == [("period-doubling", 2**k) for k in range(5)]
    expected = [1.0663728625, 1.0793139059, 1.0820843842, 1.0826783518, 1.0828055912]
    close([d.value for d in doublings], expected, 1e-9)


def test_mathieus_boundaries_are_bifurcations_of_the_zero_solution():
    branch = jp.continue_orbit(jp.find_orbit(jp.systems.mathieu(-1, 1), [0, 0]), "a", 5)
    assert kinds(branch) == ["branch-point", *["period-doubling"] * 2, *["branch-point"] * 2]
    expected = [
        -0.4551386041074,
        -0.1102488169921,
        1.8591080725144,
        3.9170247729985,
        4.3713009827351,
    ]
    close(values(branch), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("tol", "error"), [(1e-13, 1e-10), (1e-5, 1e-4)])
def test_van_der_pol_has_a_torus_point_and_a_curve_of_them(tol, error):
    start = jp.find_orbit(jp.systems.van_der_pol(mu=0.2, amplitude=1.0, omega=1.0), [0, 3], tol=tol)
    (torus,) = jp.continue_orbit(start, "omega", 1.6).bifurcations
    curve = jp.continue_bifurcation(torus, "amplitude", 1.5)
    assert (torus.kind, curve.kind, curve.status) == ("torus", "torus", jp.Status.SUCCESS)
    for orbit in (torus.orbit, curve.orbits[-1]):
        image, monodromy = variational_dop853(orbit.system, orbit.x, 0, orbit.period)
        close(image, orbit.x, error)
        close(np.abs(np.linalg.eigvals(monodromy)), [1, 1], 10 * error)
        assert abs(np.trace(monodromy)) < 1.99


def test_a_neutral_saddle_is_no_torus_point():
    saddle = jp.resonant_orbits(third(damping=0.01), 3)[0]
    branch = jp.continue_orbit(saddle, "damping", -0.01)
    assert (branch.status, kinds(branch)) == (jp.Status.SUCCESS, [])


def test_a_pitchfork_has_two_mirrored_halves():
    start = jp.find_orbit(DUFFING.replace(alpha=0.5), [0, 0])
    (fork,) = jp.continue_orbit(start, "alpha", -0.5).bifurcations
    assert fork.kind == "branch-point"
    one, other = (jp.switch_branch(fork, -0.5, other_side=s).orbits[-1] for s in (False, True))
    assert one.kind == other.kind == "sink"
    assert abs(one.x[0]) > 0.9
    close(one.at(np.pi / 3), -np.asarray(other.x), 1e-10)


@functools.cache
def chain_response():
    return jp.continue_orbit(jp.find_orbit(CHAIN.replace(drive=0.6), np.zeros(4)), "omega", 0.5)


def assert_critical(orbit, kind):
    multipliers = np.linalg.eigvals(variational_dop853(orbit.system, orbit.x, 0, orbit.period)[1])
    critical = {"period-doubling": multipliers + 1, "torus": abs(multipliers) - 1}
    close(np.abs(critical.get(kind, multipliers - 1)).min(), 0, 1e-7)


@pytest.mark.slow
def test_bifurcations_in_four_dimensions_are_where_scipy_finds_critical_multipliers():
    branch = chain_response()
    assert branch.status == jp.Status.SUCCESS
    assert {"fold", "branch-point", "torus"} == set(kinds(branch))
    for point in branch.bifurcations:
        assert_critical(point.orbit, point.kind)


@pytest.mark.slow
def test_segments_are_added_as_an_orbit_grows_unstable():
    top = jp.find_orbit(jp.systems.pendulum(eps=0.1, omega=2), [np.pi, 0])
    end = jp.continue_orbit(top, "omega", 0.1).orbits[-1]
    close(end.x, [np.pi, -0.009901872534698], 1e-12)
    close(np.log(np.abs(end.multipliers)), [62.7546496396, -62.7546496396], 1e-7)


def test_a_branch_that_cannot_go_on_keeps_its_points_and_says_why():
    with pytest.warns(jp.ConvergenceWarning, match="raise max_points"):
        branch = jp.continue_orbit(third_orbits()[1], "eps", 5, max_points=4)
    assert (branch.status, len(branch.values)) == (jp.Status.MAX_POINTS, 5)


@pytest.mark.slow
def test_a_branch_that_turns_toward_a_frequency_of_zero_stops():
    middle = response().at(1.5)[1]
    with pytest.warns(jp.ConvergenceWarning, match="set bounds"):
        branch = jp.continue_orbit(middle, "omega", 2)
    assert (branch.status, kinds(branch)[0]) == (jp.Status.RUNAWAY, "fold")
    assert 0.3 < branch.values[-1] < 1.5 / 4


def test_bad_requests_are_refused():
    with pytest.warns(jp.ConvergenceWarning):
        failed = jp.find_orbit(third(0), [0, 1.6], 3)
    orbit, fold = third_orbits()[1], response().bifurcations[0]
    for message, call in {
        "needs a converged orbit": lambda: jp.continue_orbit(failed, "eps", 1),
        "Unknown parameter 'mu'": lambda: jp.continue_orbit(orbit, "mu", 1),
        "outside the bounds": lambda: jp.continue_orbit(orbit, "eps", 2, bounds=(0, 1)),
        "got a fold": lambda: jp.switch_branch(fold, 1),
        "must differ": lambda: jp.continue_bifurcation(fold, "omega", 1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_parameter_at_zero_under_a_root_does_not_spoil_a_branch_in_another():
    def field(t, x, p):
        return -(p["rate"] + jnp.sqrt(p["loss"])) * x + jnp.cos(t)

    system = jp.System(field, 2 * np.pi, {"rate": 1.0, "loss": 0.0})
    branch = jp.continue_orbit(jp.find_orbit(system, [0]), "rate", 0.2)
    close(branch.x[:, 0], branch.values / (1 + branch.values**2), 1e-12)
    assert branch.status == jp.Status.SUCCESS


def test_max_step_caps_the_change_of_the_parameter_and_moves_no_fold():
    dense = jp.continue_orbit(response().orbits[0], "omega", 0.5, max_step=0.004)
    assert dense.status == jp.Status.SUCCESS and np.abs(np.diff(dense.values)).max() <= 0.004
    close(values(dense), [1.3128100851, 1.737971779], 1e-9)


@pytest.mark.parametrize("max_step", [0, -0.1, np.nan, [0.1, 0.2], "0.1"])
def test_a_max_step_that_is_no_positive_number_is_refused(max_step):
    with pytest.raises((TypeError, ValueError), match="max_step"):
        jp.continue_orbit(response().orbits[0], "omega", 0.5, max_step=max_step)


def _logistic(t, x, p):
    """Seasonal growth above a floor. The two branches cross at r = 0, at about this `angle`.

    With `isola` in place of `angle` they are the circle y² + r² = 1.
    """
    y = x - p["bend"] * jnp.sin(2 * p["r"]) ** 2 - p["tilt"] * p["r"] - p["isola"] * jnp.sin(t)
    growth = p["angle"] * p["r"] * (1 + p["season"] * jnp.cos(t))
    return growth * y - y * y + p["isola"] * (1 - p["r"] ** 2 + jnp.cos(t))


LOGISTIC = jp.System(
    _logistic, 2 * np.pi, dict(r=-0.5, season=0.5, angle=1, bend=0, tilt=0, isola=0)
)


@pytest.mark.parametrize("x", [0, -0.5])
@pytest.mark.parametrize("tol", [1e-13, 1e-6])
def test_an_orbit_at_rest_bifurcates_where_its_forcing_vanishes(x, tol):
    branch = jp.continue_orbit(jp.find_orbit(LOGISTIC, [x], tol=tol), "r", 0.5)
    assert kinds(branch) == ["branch-point"]
    close(values(branch), [0], 1e3 * tol)


@pytest.mark.parametrize("tol", [1e-6, 1e-5, 1e-4, 1e-3])
def test_an_isola_closes_after_one_round_at_a_loose_tolerance(tol):
    start = jp.find_orbit(LOGISTIC.replace(angle=0, isola=1, r=-0.7), [1], tol=tol)
    branch = jp.continue_orbit(start, "r", 2)
    assert (branch.status, kinds(branch)) == (jp.Status.CLOSED, ["fold", "fold"])
    close(values(branch), [1, -1], 10 * tol)
    assert branch.peaks() == []  # Its amplitude is 1 throughout.


@pytest.mark.parametrize("angle", [0.03, 1e-2, 1e-3])
@pytest.mark.parametrize("r", [-0.5, -0.37])
def test_the_other_branch_is_found_where_two_cross_at_a_small_angle(angle, r):
    system = LOGISTIC.replace(season=0, bend=1, angle=angle, r=r)
    (fork,) = jp.continue_orbit(jp.find_orbit(system, [np.sin(2 * r) ** 2]), "r", 0.5).bifurcations
    other = jp.switch_branch(fork, 0.5)
    assert (other.status, kinds(other)) == (jp.Status.SUCCESS, [])
    close(other.x[-1], np.sin(1) ** 2 + angle / 2, 1e-10)


@pytest.mark.parametrize("angle", [0.1, 0.5])
def test_a_curved_branch_is_kept_through_a_transcritical_point(angle):
    for r in np.linspace(-0.9, -0.1, 40):
        system = LOGISTIC.replace(season=0, bend=1, tilt=1, angle=angle, r=r)
        branch = jp.continue_orbit(jp.find_orbit(system, [np.sin(2 * r) ** 2 + r]), "r", 0.5)
        assert kinds(branch) == ["branch-point"]
        close(branch.x[-1], np.sin(1) ** 2 + 0.5, 1e-10)


@pytest.mark.parametrize("tol", [1e-10, 1e-8, 1e-6, 1e-4])
@pytest.mark.parametrize("damping", [0.1, 0.5])
def test_a_linear_resonance_has_its_peak_at_any_tolerance(damping, tol):
    start = jp.find_orbit(DUFFING.replace(beta=0, damping=damping), [0, 0], tol=tol)
    (peak,) = jp.continue_orbit(start, "omega", 0.5).peaks()
    close(peak.system.params["omega"], np.sqrt(1 - damping**2 / 2), 100 * tol)
    close(peak.amplitude[0] * damping * np.sqrt(1 - damping**2 / 4) / 0.4, 1, 100 * tol)

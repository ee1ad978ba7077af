"""Each experiment at a reduced size. Most iterate 64 points 500 times, which compiles once."""

import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import output
import pytest
import run
from cases import OMEGA3, T3, T23, close, dop853
from PIL import Image
from scipy.optimize import brentq
from scipy.special import ellipk, mathieu_a, mathieu_b

COUNT = 500


@pytest.fixture(autouse=True)
def no_open_figures():
    plt.close("all")
    yield
    plt.close("all")


def experiment(name, figures, **size):
    """Its results, once it has drawn these figures, with data and with labels that render."""
    results = importlib.import_module(name).run(**size)
    assert sorted(plt.get_figlabels()) == sorted(figures.split())
    for label in figures.split():
        figure = plt.figure(label)
        figure.draw_without_rendering()
        assert all(ax.has_data() and ax.get_ylabel() for ax in figure.axes)
    return results


def pendulum(eps, omega):
    return lambda t, x: [x[1], eps * np.sin(omega * t) - np.sin(x[0])]


def duffing(amplitude):
    return lambda t, x: [x[1], x[0] - x[0] ** 3 - 0.25 * x[1] + amplitude * np.cos(t)]


def symmetric_orbit(eps, omega, bracket):
    """v and the trace of the 1/3 orbit on u = 0 at T/2, which is at rest 3T/4 later. By SciPy."""
    period, field = 2 * np.pi / omega, pendulum(eps, omega)
    v = brentq(lambda v: dop853(field, [0, v], period / 2, 1.25 * period).y[1, -1], *bracket)

    def extended(t, y):
        return [*field(t, y), y[4], y[5], -np.cos(y[0]) * y[2], -np.cos(y[0]) * y[3]]

    end = dop853(extended, [0, v, 1, 0, 0, 1], period / 2, 3.5 * period).y[:, -1]
    return v, end[2] + end[5]


def test_the_pendulum_has_a_centre_between_two_saddles():
    found = experiment("phase_portraits", "01-phase-portraits", count=COUNT)["equilibria"]
    assert [point.kind for point in found] == ["saddle", "elliptic", "saddle"]
    close([point.x for point in found], [[-np.pi, 0], [0, 0], [np.pi, 0]], 1e-12)


def test_periods_are_the_elliptic_integral():
    results = experiment("periods", "02-periods")
    np.testing.assert_allclose(results["period"], 4 * ellipk((results["energy"] + 1) / 2), 1e-9)
    close(4 * ellipk(results["level"].x[1] ** 2 / 4), 3 * np.pi, 1e-10)


def test_the_unperturbed_map_turns_the_level():
    names = "03-rotation-one-third 04-rotation-two-fifths 05-rotation-irrational"
    results = experiment("unperturbed_map", names, count=COUNT)
    for points, m in [(results["third"], 3), (results["two_fifths"], 5)]:
        close(points[:, m], points[:, 0], 1e-10)
        assert np.linalg.norm(points[:, 1:m] - points[:, :1], axis=-1).min() > 1
    u, v = results["two_fifths"][0, :5].T
    assert np.argsort(np.arctan2(u + 1e-9, v) % (2 * np.pi)).tolist() == [0, 3, 1, 4, 2]
    u, v = results["irrational"][0].T
    close(v**2 / 2 - np.cos(u), 0.28, 1e-10)
    gaps = np.diff(np.sort(np.arctan2(u, v)))
    assert gaps.min() > 1e-4 and gaps.max() < 0.03  # No point twice, and no hole.
    close(results["later"], results["irrational"], 1e-12)


def test_the_perturbed_map_depends_on_t0_modulo_the_period():
    results = experiment("perturbed_map", "06-portrait-t0-0 07-portrait-t0-1", count=COUNT)
    close([o.x for o in results["orbits"]], [[0, 1.491419697069235], [0, 1.7068783099509202]], 1e-9)
    for t0, points in results["portraits"].items():
        image = dop853(pendulum(0.2, OMEGA3), points[40, 0], t0, t0 + T3).y[:, -1]
        close(points[40, 1], image, 1e-10)
    close(results["shifted"][:, :11], results["portraits"][0.0][:, :11], 1e-10)


def test_each_resonance_feels_one_harmonic():
    results = experiment("melnikov_functions", "08-melnikov-one-third 10-melnikov-two-thirds")
    assert list(results["third"]) == [0, 20, 1e7]
    for second, zeros in results["third"].items():
        tolerance = 1e-10 + 1e-13 * second  # The second harmonic cancels to rounding error.
        close(zeros.t0, [0, T3 / 2], tolerance)
        close(zeros.slope / OMEGA3, [0.402157176846744, -0.402157176846744], tolerance)
    assert results["sine"].vanishes
    close(results["both"].t0, np.array([1, 3, 5, 7]) * T23 / 8, 1e-10)


def test_the_pure_sine_leaves_four_orbits_at_fourth_order():
    results = experiment("fourth_order", "09-portrait-two-thirds fourth-order-law", count=COUNT)
    orbits = results["orbits"]
    assert [orbit.kind for orbit in orbits] == ["elliptic", "saddle"] * 2
    close([orbit.trace for orbit in orbits[::2]], 1.9999943300906131, 1e-10)
    close([orbit.trace - 2 for orbit in orbits[1::2]], 5.67e-6, 5e-9)
    close([orbit.x[1] for orbit in orbits[::2]], [1.6853813921884846, 1.6998318711518992], 1e-8)
    close(results["power"], 4, 0.02)


def test_plain_newton_needs_a_small_eps():
    results = experiment("newton", "11-newton-diverges 12-newton-converges")
    plain = results["plain"]
    close(plain[0.05].x, [-6 * np.pi, -1.6268767746361494], 1e-9)
    close(plain[0.04].x, [-1.64304615, 0.63219903], 1e-8)
    close(plain[0.01].x, [0, 1.5946119133872572], 1e-9)
    assert len(plain[0.01].history) == 7  # The seed, and the six iterations of the notes.
    for orbit in (results["damped"], results["on_section"]):
        close([*orbit.x, orbit.t0], [0, 1.5730168742859503, 0], 1e-9)


def test_the_one_third_branch_folds():
    names = "13-saddle 14-elliptic 15-elliptic-zoom 16-elliptic-in-time one-third-branch"
    results = experiment("one_third", names, count=COUNT)
    saddle, elliptic = results["saddle"], results["elliptic"]
    close([*saddle.x, saddle.trace], [0, 1.5078176766254876, 2.391309789467361], 1e-9)
    close([*elliptic.x, elliptic.trace], [0, 3.0057046989037453, -1.9536033444986327], 1e-9)
    (fold,) = results["branch"].bifurcations
    assert fold.kind == "fold"
    close(fold.value, 6.98223847, 1e-8)


def test_the_two_thirds_orbit_reaches_one_half():
    results = experiment("two_thirds", "17-two-thirds-in-time two-thirds-branch")
    close(results["orbit"].x, [-0.21018455248994725, 1.6098807589550042], 1e-9)
    values = [point.value for point in results["branch"].bifurcations]
    close(values, [0.14220494905, 0.23254119228, 0.2912553], 1e-7)


def test_five_resonances_each_leave_two_orbits():
    found = experiment("resonances", "resonances", count=COUNT)["found"]
    assert len(found) == 5
    for name, orbits in found.items():
        assert sorted(orbit.kind for orbit in orbits) == ["elliptic", "saddle"]
        m, turns = int(name[0]), {"forward": 1, "swing": 0, "backward": -1}[name.split()[1]]
        for orbit in orbits:
            end = dop853(pendulum(0.2, OMEGA3), orbit.x, orbit.t0, orbit.t0 + m * T3).y[:, -1]
            close(end - np.asarray(orbit.x), [2 * np.pi * turns, 0], 1e-9)


def test_tuning_reaches_the_multiplier_in_a_few_steps():
    results = experiment("tuning", "tuning", multiplier=np.exp(1j))
    v, trace = symmetric_orbit(results["steps"][-1][0], OMEGA3, (1.6, 2.2))
    close([results["orbit"].x[1], 2 * np.cos(1)], [v, trace], 1e-9)
    assert len(results["steps"]) <= 5  # Only the exact slope converges so quickly.


def test_the_ince_strutt_chart_changes_at_the_characteristic_values():
    edges = [mathieu_a(0, 1), mathieu_b(1, 1), mathieu_a(1, 1), mathieu_b(2, 1), mathieu_a(2, 1)]
    a = np.add.outer(edges, [-1e-9, 1e-9]).ravel()
    chart = experiment("ince_strutt", "ince-strutt", a=a, q=np.array([0.0, 1.0]))["chart"]
    assert (abs(chart["trace"].sel(q=1)) < 2).values.tolist() == [0, 1, 1, 0, 0, 1, 1, 0, 0, 1]
    close(chart["trace"].sel(q=0), 2 * np.cos(np.pi * np.sqrt(a + 0j)).real, 1e-10)


def test_the_stability_chart_follows_the_right_orbit():
    grid = {"eps": np.array([0.2, 2.0]), "omega": np.array([1.6, OMEGA3])}
    trace = experiment("stability_chart", "stability-chart", **grid)["chart"]["trace"]
    close(trace.sel(eps=0.2, omega=OMEGA3), 1.5425207149809035, 1e-9)
    close(trace.sel(eps=2.0, omega=OMEGA3), symmetric_orbit(2.0, OMEGA3, (2.3, 2.9))[1], 1e-8)
    close(trace.sel(eps=0.2, omega=1.6), symmetric_orbit(0.2, 1.6, (2.0, 2.12))[1], 1e-8)


def test_the_tangle_opens_as_melnikov_predicts():
    eps = 0.02
    results = experiment("tangle", "tangle", eps=eps, length=9.0)
    s = results["s"]
    exact = -eps * 2 * np.pi / np.cosh(np.pi) * np.sin(2 * s) * np.cosh(s) / 2
    close(results["predicted"], exact, 1e-10)
    close(results["measured"], exact, eps**2 / 2)


def test_the_rotation_number_locks_in_the_island():
    results = experiment("rotation_numbers", "rotation-numbers", count=COUNT)
    v, forced = results["v"], np.asarray(results["forced"])
    exact = T3 / (4 * ellipk(v**2 / 4))
    # Just beside 1/3 and 1/4 the iterates take more than COUNT periods to spread over their curve.
    is_slow = np.abs(exact[:, None] - [1 / 3, 1 / 4]).min(axis=1) < 0.005
    tolerance = np.where(is_slow, 1e-4, 1e-6)
    np.testing.assert_array_less(np.abs(results["free"] - exact), tolerance)
    close(forced[np.abs(v - 1.7) < 0.1], 1 / 3, 1e-6)
    assert forced[v < 1.5].min() > 0.34 and forced[v > 1.87].max() < 0.32


def test_the_duffing_attractor_is_chaotic():
    results = experiment("attractor", "attractor", count=COUNT)
    points = np.asarray(results["points"])
    close(points[7, -1], dop853(duffing(0.4), points[7, -2], 0, 2 * np.pi).y[:, -1], 1e-9)
    assert results["exponents"][0] > 0.1
    close(results["exponents"].sum(), -0.25, 1e-9)


def test_basins_agree_with_a_long_integration():
    results = experiment("basins", "basins", side=8)
    labels, mesh = np.asarray(results["labels"]), results["mesh"]
    assert set(labels.ravel()) == {0, 1}
    for label, x in zip(labels.diagonal(), mesh.diagonal().T):
        end = dop853(duffing(0.23), x, 0, 50 * np.pi).y[:, -1]
        close(end, results["sinks"][label].x, 1e-4)


def test_the_response_has_a_detached_subharmonic():
    main, isola = experiment("response", "response")["response"].branches
    assert [(branch.m, len(branch.bifurcations)) for branch in (main, isola)] == [(1, 2), (3, 2)]


def test_run_knows_every_script_and_every_image():
    scripts = {path.stem for path in Path(run.__file__).parent.glob("*.py")}
    assert scripts - {"run", "output", "pendulum"} == set(run.EXPERIMENTS)
    others = "precision", "neuron", "two-masses"  # A benchmark and two examples draw these.
    assert {path.stem for path in run.IMAGES.iterdir()} == {*run.IN_DOCS.values(), *others}
    assert all(path.stat().st_size < 150_000 for path in run.IMAGES.iterdir())


def test_run_writes_the_figures_and_a_small_copy_for_the_docs(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "FOLDER", tmp_path / "figures")
    monkeypatch.setattr(run, "IMAGES", tmp_path / "images")
    monkeypatch.setattr(run, "IN_DOCS", {"periods": "02-periods"})
    run.main(["--docs"])
    with (
        Image.open(tmp_path / "figures/02-periods.png") as full,
        Image.open(tmp_path / "images/02-periods.png") as small,
    ):
        assert (small.size, small.mode) == (full.size, "P")
        close(np.mean(small.convert("L")), np.mean(full.convert("L")), 2)
    assert not plt.get_fignums()


def test_run_refuses_an_unknown_name(capsys):
    with pytest.raises(SystemExit, match="2"):
        run.main(["period"])
    assert "choose from phase_portraits, periods" in capsys.readouterr().err

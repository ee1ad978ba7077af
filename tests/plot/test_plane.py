import io
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import OMEGA3, T3, close, dop853, third, third_orbits
from matplotlib.colors import to_hex

import jaxpend as jp


def field(t, x):
    return [x[1], 0.2 * np.sin(OMEGA3 * t) - np.sin(x[0])]


def clouds(ax):
    return [line for line in ax.lines if line.get_rasterized()]


def test_levels_follow_the_hamiltonian(drawn, legend):
    ax = jp.plot.levels(third(), [(-4, 4), (-3, 3)])
    for contours in ax.collections:
        for level, path in zip(contours.levels, contours.get_paths(), strict=True):
            u, v = path.vertices.T
            close(v**2 / 2 - np.cos(u), level, 2e-4)  # Linear interpolation on a grid of 0.02.
    assert len(ax.collections[0].levels) == 16 and list(ax.collections[1].levels) == [1]
    close(drawn(ax, "saddle"), [[-np.pi, 0], [np.pi, 0]], 1e-12)
    assert legend(ax) == ["separatrix", "saddle", "elliptic"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$u$", "$v$")


def test_portrait_gives_each_trajectory_a_colour_and_wraps_angles():
    points = np.array([[[0.0, 1], [7, 2]], [[-4, 3], [1, 4]]])
    _, given = plt.subplots()
    assert jp.plot.portrait(points, given, angles=[0]) is given
    first, second = clouds(given)
    close(first.get_xydata(), [[0, 1], [7 - 2 * np.pi, 2]], 1e-14)
    close(second.get_xydata(), [[2 * np.pi - 4, 3], [1, 4]], 1e-14)
    assert first.get_color() != second.get_color()
    assert points[0, 1, 0] == 7

    (cloud,) = clouds(jp.plot.portrait(points, color="black", size=2))
    close(cloud.get_xydata(), points.reshape(4, 2), 0)
    assert (cloud.get_color(), cloud.get_markersize()) == ("black", 2)


def test_portrait_of_orbits_iterates_and_marks_them_at_its_own_time(drawn, legend):
    orbits = third_orbits()
    ax = jp.plot.portrait(orbits, t0=2.0, count=50)
    assert legend(ax) == ["saddle", "elliptic"]
    for orbit in orbits:
        times = 2.0 + T3 * np.arange(3)
        expected = dop853(field, orbit.x, orbit.t0, times[-1], t_eval=times).y.T
        close(drawn(ax, orbit.kind), expected, 1e-9)
        assert ax.viewLim.count_contains(expected) == 3
    assert sum(len(cloud.get_xdata()) for cloud in clouds(ax)) == 64 * 50  # Without the seeds.
    start, image = clouds(ax)[3].get_xydata()[51 * 4 :][:2]
    close(image, dop853(field, start, 2.0, 2.0 + T3).y[:, -1], 1e-10)


def test_portrait_of_a_system_fills_the_box():
    ax = jp.plot.portrait(third(), box=[(-3, 3), (1, 4)], count=50)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-3, 3), (1, 4))
    u, v = np.vstack([cloud.get_xydata() for cloud in clouds(ax)]).T
    assert np.abs(u).max() <= np.pi
    assert np.histogram2d(u, v, 3, [(-3, 3), (1, 4)])[0].all()


def test_portrait_of_a_damped_system_shows_its_attractor_and_no_transient():
    system = third(damping=1.0)
    sink = jp.strobe(system, [0, 0], 200)

    def distance(**options):
        ax = jp.plot.portrait(system, box=[(-1, 1), (-1, 1)], count=20, **options)
        return max(np.abs(cloud.get_xydata() - sink).max() for cloud in clouds(ax))

    assert distance() < 1e-9 < distance(skip=30) < 1e-3 < 0.3 < distance(skip=0)
    with pytest.raises(ValueError, match="skip is for a system"):
        jp.plot.portrait(np.zeros((5, 2)), skip=2)


def test_portrait_takes_a_million_points():
    points, start = np.random.default_rng(0).random((1000, 1000, 2)), time.process_time()
    ax = jp.plot.portrait(points)
    ax.figure.savefig(file := io.BytesIO(), format="svg")
    assert time.process_time() - start < 10
    assert len(ax.lines) < 10 and len(file.getvalue()) < 2e6
    assert sum(len(cloud.get_xdata()) for cloud in clouds(ax)) == 10**6


@pytest.mark.parametrize(
    ("result", "message"), [([], "no orbits to draw"), (np.zeros((5, 1)), "plot.time_series")]
)
def test_portrait_refuses_what_it_cannot_draw(result, message):
    with pytest.raises(ValueError, match=message):
        jp.plot.portrait(result)


def test_orbit_is_drawn_closed_and_dashed_if_unstable(drawn):
    for orbit, style in zip(third_orbits(), ["--", "-"], strict=True):
        ax = jp.plot.orbit(orbit)
        path = ax.lines[0].get_xydata()
        times = orbit.t0 + np.linspace(0, 3 * T3, len(path))
        expected = dop853(field, orbit.x, times[0], times[-1], t_eval=times).y.T
        close(path, expected, 1e-9)
        close(drawn(ax, orbit.kind), expected[: -1 : len(path) // 3], 1e-9)
        assert ax.lines[0].get_linestyle() == style


def test_a_rotation_is_broken_at_the_edges_and_marked_on_both(drawn):
    orbit = jp.find_orbit(third(), [0, 2.89], t0=T3 / 2, winding=1)
    u = jp.plot.orbit(orbit).lines[0].get_xdata()
    assert np.isnan(u).sum() == 1 and np.nanmax(np.abs(np.diff(u))) < 0.1
    marks = drawn(jp.plot.portrait(np.zeros((1, 2)), orbits=[orbit]), "saddle")
    close(np.sort(marks[:, 0]), [-np.pi, np.pi], 1e-9)  # By symmetry it is at the top at t = 0.


def test_newton_draws_the_iterates_from_the_guess(drawn):
    orbit = jp.find_orbit(third(), [0.1, 1.45], 3)
    ax = jp.plot.newton(orbit)
    close(drawn(ax, "Newton's iterates"), orbit.history, 0)
    close(drawn(ax, "saddle"), [[0, 1.491419697069235]], 1e-9)
    assert (ax.texts[0].get_text(), tuple(ax.texts[0].xy)) == ("0", (0.1, 1.45))

    ax = jp.plot.residuals(orbit)
    residuals = ax.lines[0].get_ydata()
    first = np.abs(dop853(field, [0.1, 1.45], 0, 3 * T3).y[:, -1] - [0.1, 1.45]).max()
    close(residuals[[0, -1]], [first, 0], 1e-10)
    assert ax.get_yscale() == "log" and len(residuals) == len(orbit.history)


def test_a_failed_solve_has_a_path_but_no_orbit(drawn, legend):
    with pytest.warns(jp.ConvergenceWarning):
        failed = jp.find_orbit(third(), [0.0, 1e9], 3)
    ax = jp.plot.newton(failed)
    assert legend(ax) == ["Newton's iterates"]
    close(drawn(ax, "Newton's iterates")[0], [0, 1e9], 0)
    for plot in (jp.plot.orbit, jp.plot.time_series, jp.plot.portrait, jp.plot.multipliers):
        with pytest.raises(ValueError, match="needs a converged orbit"):
            plot(failed)


def test_manifolds_differ_in_colour_and_break_at_the_edges(drawn, legend):
    branches = [np.array([[3.0, 0], [3.1, 1], [3.2, 2]]), np.array([[3.0, 0], [2.9, -1]])]
    ax = jp.plot.manifold(branches, angles=[0])
    expected = [[3, 0], [3.1, 1], [np.nan, np.nan], [3.2 - 2 * np.pi, 2], [3, 0], [2.9, -1]]
    np.testing.assert_allclose(drawn(ax, "unstable manifold"), expected, atol=1e-14)
    close(drawn(ax, "saddle"), [[3, 0]], 1e-14)
    jp.plot.manifold(branches, ax, which="stable")
    assert sorted(legend(ax)) == ["saddle", "stable manifold", "unstable manifold"]
    assert ax.lines[0].get_color() != ax.lines[3].get_color()
    with pytest.raises(ValueError, match="which must be"):
        jp.plot.manifold(branches, which="both")


def test_basins_have_the_colours_of_their_legend(drawn):
    mesh, labels = np.stack(np.meshgrid([0, 1, 2], [0, 1]), -1), np.array([[0, 1, -1], [2, 1, 0]])
    ax = jp.plot.basins(labels, mesh, attractors=third_orbits()[1:], t0=T3 / 2)
    key = {line.get_label(): to_hex(line.get_color()) for line in ax.lines} | {
        "basin -1": "#ffffff"
    }
    cells = ax.collections[0].to_rgba(ax.collections[0].get_array()).reshape(-1, 4)
    assert [to_hex(cell) for cell in cells] == [key[f"basin {k}"] for k in labels.ravel()]
    assert len({to_hex(cell) for cell in cells}) == 4
    close(drawn(ax, "elliptic")[0], [0, 1.7068783099509202], 1e-9)
    with pytest.raises(ValueError, match="Expected a mesh"):
        jp.plot.basins(labels.ravel(), mesh)

import subprocess
import sys

import numpy as np
import pytest
from cases import OMEGA3, OMEGA23, T3, close, dop853, third, third_orbits

import jaxpend as jp

FOLD = 6.98223847


def field(t, x):
    return [x[1], 0.2 * np.sin(OMEGA3 * t) - np.sin(x[0])]


@pytest.fixture(scope="module")
def branch():
    return jp.continue_orbit(third_orbits()[1], "eps", to=8.0, bounds=(0.2, 8.0))


def test_matplotlib_is_imported_with_the_first_plot_only():
    code = (
        "import sys, jaxpend as jp; print('matplotlib' in sys.modules); "
        "jp.plot; print('matplotlib' in sys.modules, 'matplotlib.pyplot' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120)
    assert printed.split() == ["False", "True", "False"]


def test_melnikov_is_drawn_over_one_period_with_its_zeros(drawn):
    ax = jp.plot.melnikov(jp.melnikov_zeros(third(), [0, 1.6], 3))
    t0, values = ax.lines[1].get_data()
    close(t0[[0, -1]], [0, T3], 1e-14)
    close(values, 0.402157176846744 * np.sin(OMEGA3 * t0), 1e-10)
    close(drawn(ax, "zero"), [[0, 0], [T3 / 2, 0]], 1e-10)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$t_0$", "$M(t_0)$")


def test_a_vanishing_melnikov_function_lies_within_its_error(legend):
    ax = jp.plot.melnikov(jp.melnikov_zeros(jp.systems.pendulum(omega=OMEGA23), [0, 1.7], 3))
    assert legend(ax) == ["rounding error"]
    assert np.abs(ax.lines[1].get_ydata()).max() < ax.get_ylim()[1] < 1e-9


def test_melnikov_takes_times_and_values():
    close(jp.plot.melnikov(([0, 1], [2, -3])).lines[1].get_xydata(), [[0, 2], [1, -3]], 0)


def test_time_series_has_a_dot_at_each_forcing_period(legend):
    orbit = third_orbits()[1]
    ax = jp.plot.time_series(orbit)
    assert legend(ax) == ["$u$", "$v$"]
    t = ax.lines[0].get_xdata()
    expected = dop853(field, orbit.x, t[0], t[-1], t_eval=t)
    close([line.get_ydata() for line in ax.lines], expected.y, 1e-9)
    close(t[:: ax.lines[0].get_markevery()], T3 * np.arange(0.5, 4), 1e-9)


def test_branch_is_solid_up_to_the_fold_and_dashed_after_it(branch, drawn, legend):
    ax = jp.plot.branch(branch, measure=1)
    assert legend(ax) == ["stable", "unstable", "fold"]
    assert [line.get_linestyle() for line in ax.lines[:2]] == ["-", "--"]
    stable, unstable, (fold,) = (drawn(ax, label) for label in legend(ax))
    close([stable[0], unstable[-1]], [[0.2, 1.7068783099509202], [0.2, -1.491419697069235]], 1e-9)
    close([stable[-1], unstable[0]], [fold, fold], 0)
    close(fold[0], FOLD, 1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\varepsilon$", "$v(t_0)$")


def test_branch_shows_the_amplitude_or_any_function(branch, drawn):
    # By symmetry the orbit turns a quarter of its period after t0.
    amplitude = dop853(field, [0, 1.7068783099509202], T3 / 2, 1.25 * T3).y[0, -1]
    close(drawn(jp.plot.branch(branch), "stable")[0], [0.2, amplitude], 1e-9)

    def the_trace(orbit):
        return orbit.trace

    ax = jp.plot.branch(branch, measure=the_trace)
    close(drawn(ax, "fold"), [[FOLD, 2]], 1e-7)
    assert ax.get_ylabel() == "the_trace"
    with pytest.raises(ValueError, match="index below 2"):
        jp.plot.branch(branch, measure=2)


def test_multipliers_lie_beside_the_unit_circle(branch, drawn):
    ax = jp.plot.multipliers(third_orbits()[1])
    close(np.hypot(*ax.lines[0].get_data()), 1, 1e-14)
    real = 1.5425207149809035 / 2
    marks = np.sort(drawn(ax, "elliptic"), axis=0)
    close(marks, [[real, -np.sqrt(1 - real**2)], [real, np.sqrt(1 - real**2)]], 1e-9)

    ax = jp.plot.multipliers(branch)
    pairs = (np.asarray(ax.collections[0].get_offsets()) @ [1, 1j]).reshape(-1, 2)
    close(pairs.prod(axis=1), 1, 1e-8)  # The map preserves area.
    close(pairs[-1].sum(), 2.4602241518405004, 1e-9)
    close(ax.collections[0].get_clim(), [0.2, FOLD], 1e-8)
    assert ax.figure.axes[1].get_ylabel() == r"$\varepsilon$"


def test_a_multiplier_beyond_the_view_is_pointed_at_and_named(drawn, legend):
    top = jp.find_orbit(jp.systems.pendulum(eps=0.0, omega=1.0), [np.pi, 0])
    ax = jp.plot.multipliers(top)
    label = rf"beyond the view, up to $|\mu|$ = {np.exp(2 * np.pi):.0f}"
    assert legend(ax) == ["saddle", label]
    close(drawn(ax, label), [[ax.get_xlim()[1], 0]], 0.2)


def test_lyapunov_has_a_line_for_each_exponent(drawn):
    ax = jp.plot.lyapunov([[0.1, -0.3], [0.2, -0.4], [0.0, -0.2]], [1, 2, 3])
    close(drawn(ax, r"$\lambda_{1}$"), [[1, 0.1], [2, 0.2], [3, 0]], 0)
    close(drawn(ax, r"$\lambda_{2}$"), [[1, -0.3], [2, -0.4], [3, -0.2]], 0)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("v", "$v$"),
        ("Omega", r"$\Omega$"),
        ("spring_rate_2", "spring_rate_2"),
        (r"cost $\frac$", r"cost \$\frac\$"),
        ("ω", "ω"),
    ],
)
def test_a_name_is_mathematics_only_if_it_is_a_letter(name, label):
    ax = jp.plot.rotation_number([0.3, 0.4], [1, 2], name=name)
    close(ax.lines[0].get_xydata(), [[1, 0.3], [2, 0.4]], 0)
    assert ax.get_xlabel() == label

"""Orbits with events, and their branches, against independent values and closed forms."""

import numpy as np
import pytest
from cases import close
from matplotlib.figure import Figure
from nonsmooth import BALL, BLOCK, BUCK, FRICTION, ORBITS, STICKING, WALL

import jaxpend as jp


def found(name):
    system, x, *_ = ORBITS[name]
    return jp.find_orbit(system, np.round(x, 1))


def special(branch):
    return [(point.kind, pytest.approx(point.value, abs=1e-9)) for point in branch.bifurcations]


@pytest.mark.parametrize("name", ORBITS)
def test_an_orbit_has_its_state_its_monodromy_and_its_events(name):
    _, x, trace, determinant, events = ORBITS[name]
    orbit = found(name)
    assert orbit.kind == "sink"
    close(orbit.x, x, 1e-10)
    close([orbit.trace, np.linalg.det(orbit.monodromy)], [trace, determinant], 2e-8)
    close([np.sum(orbit.multipliers), np.prod(orbit.multipliers)], [trace, determinant], 2e-8)
    if events:
        assert [event.kind for event in orbit.events] == list(events.values())
        close([event.t for event in orbit.events], list(events), 1e-10)


def test_without_stops_the_amplitude_is_den_hartogs():
    omega, f = 0.8, 0.3
    amplitude = np.sqrt(1 / (1 - omega**2) ** 2 - (f * np.tan(np.pi / 2 / omega) / omega) ** 2)
    close([event.x for event in found("friction").events], [[amplitude, 0], [-amplitude, 0]], 1e-11)


def test_newton_changes_the_sequence_of_events_on_its_way():
    close(jp.find_orbit(STICKING, [0, 0]).x, ORBITS["sticking"][1], 1e-10)
    close(jp.find_orbit(FRICTION, [0, 0]).x, ORBITS["friction"][1], 1e-10)


def test_a_search_finds_the_orbits_with_and_without_impacts():
    orbits = jp.search_orbits(WALL.replace(A=1), [(-3, 0.9), (-4, 4)])
    assert sorted((len(orbit.events), orbit.kind) for orbit in orbits) == [
        (0, "sink"),
        (1, "saddle"),
        (1, "sink"),
    ]


def test_an_event_at_t0_counts_once():
    (event,) = found("wall").events
    for x in (event.x, event.after):
        orbit = jp.find_orbit(WALL, x, t0=event.t)
        close([orbit.trace, np.sum(orbit.multipliers)], ORBITS["wall"][2], 2e-8)
        close([other.t for other in orbit.events], [event.t], 1e-10)
        close(orbit.at(0), ORBITS["wall"][1], 1e-10)


@pytest.mark.slow
def test_the_converter_switches_at_t0_and_doubles_its_period():
    orbit = found("buck")
    first, second = orbit.events
    assert first.t == 0
    close(8.4 * (second.x[0] - 11.3), 3.8 + 4.4 * second.t / 400e-6, 1e-11)
    assert special(jp.continue_orbit(orbit, "E", 30)) == [("period-doubling", 24.516572828563366)]


@pytest.mark.slow
def test_the_converter_meets_a_border_where_its_switch_stays_on():
    branch = jp.continue_orbit(found("buck"), "E", 5)
    assert special(branch) == [("border", 11.3 + 3.8 / 8.4)]
    close(branch.x[-1], [5, 5 / 22], 1e-12)
    assert branch.orbits[-1].events == []
    assert BUCK.params["E"] == branch.values[0]


@pytest.mark.parametrize("backward", [False, True])
def test_a_branch_passes_grazing_from_either_side(backward):
    ends = [jp.find_orbit(WALL.replace(A=1), [-0.8, 0.1]), found("wall")][:: -1 if backward else 1]
    branch = jp.continue_orbit(ends[0], "A", 0.3 if backward else 1.5, bounds=(0.2, 2))
    points = {point.kind: point for point in branch.bifurcations}
    assert list(points) == ["grazing", "fold"][:: -1 if backward else 1]
    close(points["grazing"].value, abs(1 - 1.5**2 + 0.15j), 1e-10)
    close(branch.at(1.5)[0].x, ORBITS["wall"][1], 1e-10)
    assert len(branch.at(1)) == 3
    labels = jp.plot.branch(branch, Figure().subplots()).get_legend_handles_labels()[1]
    assert "grazing" in labels


@pytest.mark.slow
def test_the_ball_folds_with_its_bounce_at_t0_and_doubles_its_period():
    orbit = jp.find_orbit(BALL, [2, -2.6])
    close(orbit.events[0].t, np.arccos(np.pi / 3 / 1.2), 1e-11)
    assert special(jp.continue_orbit(orbit, "G", 1.6)) == [("period-doubling", 1.5268237005190608)]
    branch = jp.continue_orbit(orbit, "G", 1, bounds=(0.9, 1.2))
    assert special(branch) == [("fold", np.pi / 3)]
    close(branch.bifurcations[0].orbit.multipliers, [1, 0.25], 1e-7)
    close(branch.orbits[-1].events[0].t, 2 * np.pi - orbit.events[0].t, 1e-10)
    close(jp.strobe(BALL, branch.x[-1]), branch.x[-1], 1e-10)


@pytest.mark.slow
def test_the_rocking_block_needs_no_guess():
    """Granados, Hogan and Seara, arXiv:1201.5475."""
    expected = {
        "saddle": ([0.48649559332, 0.32442309126], 2.17692993),
        "sink": ([0.31333823511, 0.55964376513], 1.82359826),
    }
    orbits = jp.resonant_orbits(BLOCK, 5)
    assert sorted(orbit.kind for orbit in orbits) == list(expected)
    for orbit in orbits:
        x, trace = expected[orbit.kind]
        points = np.asarray(orbit.at(np.arange(5) * BLOCK.period))
        assert np.abs(points - x).max(axis=1).min() < 1e-10
        close([orbit.trace, np.linalg.det(orbit.monodromy)], [trace, 0.9980015], 2e-8)
    assert len(jp.resonant_orbits(BLOCK.replace(rho=0.0914), 5)) == 2
    assert jp.resonant_orbits(BLOCK.replace(rho=0.1), 5) == []


def test_plots_show_a_reset_as_a_jump_and_mark_the_events():
    for draw in (jp.plot.orbit, jp.plot.time_series):
        ax = draw(found("wall"), Figure().subplots())
        assert {"impact", "reset"} <= set(ax.get_legend_handles_labels()[1])
        assert np.isnan(ax.lines[0].get_ydata()).sum() == 1
        ax = draw(found("sticking"), Figure().subplots())
        assert {"stick", "slip"} <= set(ax.get_legend_handles_labels()[1])


@pytest.mark.parametrize("early", [-3e-10, 0, 3e-10, 3e-9])
def test_a_switch_beside_t0_is_listed(early):
    first, second = found("bilinear").events
    orbit = jp.find_orbit(ORBITS["bilinear"][0], first.x, t0=first.t - early)
    times = np.array([event.t for event in orbit.events])
    close(np.sort(times % orbit.period), [first.t, second.t], 1e-9)

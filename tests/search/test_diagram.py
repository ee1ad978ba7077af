"""The response diagram of Duffing's oscillator, with no orbit to start from."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, DUFFING, close, compilations, dop853
from matplotlib.image import imread

import jaxpend as jp
from jaxpend._core.dimension import dimension_of
from jaxpend.cli import main

FOLDS = [1.3128100851, 1.737971779]


@functools.cache
def response():
    return jp.diagram(DUFFING, "omega", (0.8, 3))


def test_duffing_has_one_branch_with_two_folds_and_a_peak():
    (branch,), (peak,) = response().branches, response().peaks()
    assert (branch.values[0], branch.values[-1], branch.status) == (0.8, 3, jp.Status.BOUND)
    assert [point.kind for point in response().bifurcations] == ["fold", "fold"]
    close([point.value for point in response().bifurcations], FOLDS, 1e-9)
    close(peak.system.params["omega"], 1.736064, 1e-6)
    close(peak.amplitude[0], 2.354380656, 1e-9)
    assert [orbit.kind for orbit in response().at(1.5)] == ["sink", "saddle", "sink"]


def test_a_branch_has_a_row_of_each_measure():
    (branch,) = response().branches
    for name in ("minimum", "maximum", "amplitude"):
        close(getattr(branch, name), [getattr(orbit, name) for orbit in branch.orbits], 1e-13)
    assert branch.harmonics(2).shape == (len(branch), 3, 2)
    assert branch.amplitude[:, 1].max() <= branch.peaks(-1)[0].amplitude[1]


def test_the_dataset_has_every_point():
    (branch,), dataset = response().branches, response().to_dataset()
    close(dataset["omega"], branch.values, 0)
    close(dataset["x_amplitude"], branch.amplitude, 0)
    assert {*dataset["branch"].values, *dataset["periods"].values} == {0, 1}
    assert "Other orbits may exist" in dataset.attrs["message"]


def test_other_numbers_do_not_compile_again():
    repr(response())
    with compilations() as compiled:
        other = jp.diagram(DUFFING.replace(omega=1.5), "amplitude", (1, 0), values=9, guesses=4)
        repr(other)
    assert (len(compiled), len(other.branches), len(other.bifurcations)) == (0, 1, 2)


def test_a_detached_subharmonic_is_found_once_and_closes():
    system = DUFFING.replace(amplitude=4.5)
    main_branch, isola = jp.diagram(system, "omega", (3, 6), m=(1, 3)).branches[-2:]
    assert (main_branch.m, isola.m, isola.status) == (1, 3, jp.Status.CLOSED)
    assert [point.kind for point in isola.bifurcations] == ["fold", "fold"]
    assert len(isola.at(isola.values[0])) == 2  # It ends on a later copy of its start.
    orbits = isola.at(4)
    assert sorted(orbit.kind for orbit in orbits) == ["saddle", "sink"]
    for orbit in orbits:
        times = np.arange(4) * np.pi / 2
        field = jax.jit(orbit.system.field)
        start, first, _, third = dop853(field, orbit.x, 0, times[-1], t_eval=times).y.T
        close(third, start, 1e-10)
        assert np.abs(first - start).max() > 0.5


def test_a_loop_of_broken_symmetry_is_one_branch_and_its_forks_count_once():
    found = jp.diagram(DUFFING.replace(amplitude=3), "omega", (0.7, 1.2))
    _, loop = found.branches
    assert (loop.status, len(loop.bifurcations)) == (jp.Status.CLOSED, 2)
    assert [point.kind for point in found.bifurcations] == ["branch-point"] * 2
    one, mirror = loop.at(0.9)
    close(one.maximum, -mirror.minimum, 1e-10)
    assert len(loop.peaks()) == 2


def test_it_says_which_branch_ended_early_and_why():
    with pytest.warns(jp.ConvergenceWarning, match="incomplete: branch 0 .*max_points") as caught:
        found = jp.diagram(DUFFING, "omega", (0.8, 3), max_points=8, max_branches=2)
    assert len(caught) == 1
    assert "ENDED EARLY" in repr(found)
    assert "raise max_branches" in found.shortfalls[-1]
    assert jp.Status.MAX_POINTS in [branch.status for branch in found.branches]


def test_no_orbit_is_a_warning():
    with pytest.warns(jp.ConvergenceWarning, match="found no orbit"):
        found = jp.diagram(DUFFING, "omega", (2.5, 3), m=2, values=2, guesses=1)
    assert (found.branches, found.bifurcations, found.at(2.7)) == ([], [], [])
    assert "Other orbits may exist" in " ".join(repr(found).split())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameter": "w"}, "Unknown parameter 'w'"),
        ({"bounds": (1, 1)}, "two different numbers"),
        ({"bounds": (1, np.inf)}, "bounds must be finite"),
        ({"bounds": (-1, 1)}, "period must be positive"),
        ({"box": [(-1, 1)]}, "shape"),
        ({"m": ()}, "at least one period"),
        ({"m": (1, 2.5)}, "m must be an integer"),
        ({"m": 10**6}, "beyond the limit"),
        ({"max_m": 0}, "max_m"),
        ({"guesses": 10**12}, "GiB"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        jp.diagram(DUFFING, **{"parameter": "omega", "bounds": (0.8, 3)} | changes)


def test_it_cannot_be_traced_nor_asked_beyond_its_bounds():
    with pytest.raises(TypeError, match="cannot trace"):
        jax.jit(lambda a: jp.diagram(DUFFING.replace(amplitude=a), "omega", (1, 2)))(0.4)
    with pytest.raises(ValueError, match="wider bounds"):
        response().at(3.5)
    with pytest.raises(ValueError, match="index below 2"):
        response().peaks(2)


def test_the_dimension_is_inferred_only_where_it_is_clear():
    assert dimension_of(CHAIN.replace(k=0.2)) == 4  # Its slices also broadcast over three.
    assert dimension_of(jp.System(lambda t, x, p: jnp.cos(t) - x**3, 2 * np.pi)) == 1
    with pytest.raises(ValueError, match=r"several sizes.*Give box"):
        dimension_of(jp.System(lambda t, x, p: jnp.roll(x, 1) - 2 * x, 1))


COMMAND = ["diagram", "--system", "duffing", "--parameter", "omega", "--from", "0.8", "--to", "3"]
COMMAND += ["--set", "damping=0.1", "--set", "amplitude=0.4", "--set", "beta=0.5"]


def test_the_command_prints_draws_and_saves(capsys, tmp_path):
    picture, file = tmp_path / "a.png", tmp_path / "a.npz"
    assert main([*COMMAND, "--plot", str(picture), "--save", str(file)]) == 0
    assert capsys.readouterr().out == f"{jp.load(file, DUFFING)}\n" == f"{response()}\n"
    assert 0.01 < (imread(picture) < 0.9).any(axis=-1).mean() < 0.5


def test_the_command_prints_json(capsys):
    assert main([*COMMAND, "--json", "--box", "-3", "3", "-5", "5"]) == 0
    found = json.loads(capsys.readouterr().out)
    close([point["value"] for point in found["bifurcations"]], FOLDS, 1e-9)
    close(found["peaks"][0]["amplitude"][0], 2.354380656, 1e-9)
    assert (found["searched"]["box"], found["warnings"]) == ([[-3, 3], [-5, 5]], [])
    assert len(found["branches"][0]["values"]) == len(found["branches"][0]["stable"])


@pytest.mark.parametrize(
    "more", [["--save", "a.py"], ["--save", "nowhere/a.npz"], ["--box", "1"], ["--to", "nan"]]
)
def test_the_command_refuses_bad_input_in_one_line(more, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*COMMAND, *more])
    assert capsys.readouterr().err.count("\n") == 1


def test_max_step_holds_on_the_whole_branch():
    (branch,) = jp.diagram(DUFFING, "omega", (0.8, 3), max_step=0.02).branches
    assert np.abs(np.diff(branch.values)).max() <= 0.02
    close(sorted(point.value for point in branch.bifurcations), FOLDS, 1e-9)


def test_branches_that_ended_early_list_an_orbit_once_where_they_overlap():
    with pytest.warns(jp.ConvergenceWarning, match="max_points"):
        found = jp.diagram(DUFFING, "omega", (2, 3), max_step=0.02, max_points=15)
    values = np.linspace(2, 3, 21)
    assert max(sum(len(branch.at(w)) for branch in found.branches) for w in values) > 1
    assert [len(found.at(w)) for w in values] == [1] * len(values)

"""The files in `version1/` stand for those that users have. Never write them anew."""

from pathlib import Path

import numpy as np
import pytest
from cases import DUFFING, close
from nonsmooth import BUCK, ORBITS
from references import ELLIPTIC, SADDLES

import jaxpend as jp

FOLDER = Path(__file__).parent / "version1"
FOLDS = [1.3128100851, 1.737971779]


def test_a_list_of_orbits():
    saddle, elliptic, failed = jp.load(FOLDER / "orbits.npz", jp.systems.pendulum())
    for orbit, (system, t0, x, trace) in [(saddle, SADDLES[3]), (elliptic, ELLIPTIC[2])]:
        close([orbit.t0, *orbit.x, orbit.trace], [t0, *x, trace], 1e-9)
        close(orbit.at(t0 + 2 * system.period), jp.strobe(system, x, 2, t0), 1e-9)
    assert (saddle.kind, elliptic.kind, failed.converged) == ("saddle", "elliptic", False)
    assert failed.system.params["eps"] == 0.1 and failed.history[0, 1] == 1e9


def test_a_batch_with_a_solver():
    batch = jp.load(FOLDER / "batch.npz", jp.systems.duffing())
    assert np.asarray(batch.status).tolist() == [jp.Status.SUCCESS, jp.Status.NOT_FINITE]
    assert batch.cycle.settings.solver == jp.Taylor(12)
    close(batch.system.params["omega"], [3, 2], 0)
    close(jp.strobe(DUFFING, batch.x[0]), batch.x[0], 1e-10)


@pytest.mark.parametrize("name", ["branch", "diagram"])
def test_duffings_response(name):
    response = jp.load(FOLDER / f"{name}.npz", jp.systems.duffing())
    close([point.value for point in response.bifurcations], FOLDS, 1e-9)
    assert [orbit.kind for orbit in response.at(1.5)] == ["sink", "saddle", "sink"]
    assert response.message.startswith("Searched for m = 1" if name == "diagram" else "reached")


@pytest.mark.slow
def test_a_curve_of_folds():
    curve = jp.load(FOLDER / "curve.npz", jp.systems.duffing())
    close(curve.params["omega"][[0, -1]], [FOLDS[0], 1.200968524], 1e-9)
    (orbit,) = curve.at(0.3)
    close(orbit.multipliers[0], 1, 1e-9)


@pytest.mark.slow
def test_a_branch_across_a_border_whose_nodes_have_a_lead():
    branch = jp.load(FOLDER / "border.npz", BUCK)
    (border,) = branch.bifurcations
    close(border.value, 11.3 + 3.8 / 8.4, 1e-9)
    close(branch.x[0], ORBITS["buck"][1], 1e-10)
    (on,), (switching,) = branch.at(8), branch.at(15)
    close(on.x, [8, 8 / 22], 1e-12)
    assert (border.kind, len(on.events), len(switching.events)) == ("border", 0, 2)

"""Sweeps of the drivers that cannot be traced: on the cores, on a cluster, and across processes."""

import os
import signal
import subprocess
import sys
import time

import cloudpickle
import numpy as np
import pytest
import xarray
from cases import DUFFING, close, compilations, third
from distributed import Client, LocalCluster

import jaxpend as jp

# At the amplitudes 0.2 and 0.4, by shooting, and at 0.4 also by AUTO-07p. At 0.02 there is none.
FOLDS = [[1.2009685245, 1.3543397764], [1.3128100851, 1.737971779]]
AMPLITUDES = {"amplitude": [0.02, 0.2, 0.25, 0.3, 0.35, 0.4]}


@pytest.fixture(scope="module", params=["cores", "cluster"])
def client(request):
    if request.param == "cores":
        yield None
        return
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    addresses = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, memory_limit=0, **addresses) as cluster,
        Client(cluster) as client,
    ):
        yield client


def folds(system):
    branch = jp.continue_orbit(jp.find_orbit(system, [0, 0]), "omega", 0.5)
    return {"fold": [branch.bifurcations[0].value, branch.bifurcations[1].value]}


def test_the_folds_of_duffing_are_the_known_ones_and_nan_where_there_is_none(client, tmp_path):
    with pytest.warns(jp.ConvergenceWarning, match="1 of 6.*\n.*0.02: IndexError") as caught:
        result = jp.sweep(folds, DUFFING, AMPLITUDES, client, tmp_path)
    assert len(caught) == 1 and result.fold[0].isnull().all()
    close(result.fold.sel(amplitude=[0.2, 0.4]), FOLDS, 1e-8)
    assert (result.fold[1:].diff("amplitude") > 0).all()


def test_a_continuation_that_ends_early_is_flagged(client):
    def end(system):
        steps = 2 if system.params["amplitude"] == 0.2 else 1000
        orbit = jp.find_orbit(system, [0, 0])
        return jp.continue_orbit(orbit, "omega", 2.0, max_points=steps).values[-1]

    with pytest.warns(jp.ConvergenceWarning, match="1 of 6.*\n.*ended early") as caught:
        result = jp.sweep(end, DUFFING, AMPLITUDES, client)
    assert len(caught) == 1 and ((result.value != 2) == result.failed).all()


def test_the_third_resonance_leaves_a_saddle_and_an_elliptic_orbit(client):
    def kinds(system):
        orbits = jp.resonant_orbits(system, 3)
        return {"count": len(orbits), "saddles": sum(orbit.kind == "saddle" for orbit in orbits)}

    result = jp.sweep(kinds, third(), {"eps": np.linspace(0.02, 0.2, 6)}, client)
    assert (result["count"] == 2).all() and (result.saddles == 1).all()


def test_whole_diagrams_give_the_same_folds(client):
    def jumps(system):
        found = jp.diagram(system, "omega", (0.8, 3)).bifurcations
        return {"fold": sorted(b.value for b in found if b.kind == "fold")}

    close(
        jp.sweep(jumps, DUFFING, {"amplitude": [0.2, 0.25, 0.3, 0.4]}, client).fold[::3],
        FOLDS,
        1e-8,
    )


def test_new_points_compile_nothing():
    jp.sweep(folds, DUFFING, {"amplitude": [0.3]})
    with compilations() as compiled:
        jp.sweep(folds, DUFFING, {"amplitude": np.linspace(0.2, 0.4, 8)})
    assert not compiled


SCRIPT = """
import signal, sys
import numpy as np, jaxpend as jp

signal.signal(signal.SIGINT, signal.default_int_handler)

def fold(system):
    return jp.continue_orbit(jp.find_orbit(system, [0, 0]), "omega", 0.5).bifurcations[0].value

duffing = jp.systems.duffing(omega=3.0, damping=0.1, beta=0.5)
jp.sweep(fold, duffing, {"amplitude": np.linspace(0.2, 0.4, 60)}, store=sys.argv[1])
"""


def test_after_ctrl_c_another_process_computes_only_what_is_missing(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    process = subprocess.Popen(command, env={**os.environ, "PYTHONHASHSEED": "1"})
    while not (tmp_path / "progress/checksums/4").exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == -signal.SIGINT
    assert 5 <= xarray.open_zarr(tmp_path).value.count() < 60
    written = (tmp_path / "value/4").stat().st_mtime_ns
    subprocess.run(command, env={**os.environ, "PYTHONHASHSEED": "2"}, check=True, timeout=600)
    result = xarray.open_zarr(tmp_path).value.values
    assert (tmp_path / "value/4").stat().st_mtime_ns == written and (np.diff(result) > 0).all()
    close(result[[0, -1]], np.array(FOLDS)[:, 0], 1e-8)

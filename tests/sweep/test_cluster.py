import importlib
import os
import signal
import sys
import warnings

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from cases import close
from distributed import Client, LocalCluster

import jaxpend as jp

GRID = {"a": np.arange(24.0)}


@pytest.fixture(scope="module")
def client():
    # The workers cannot import this file, as they cannot import a user's script.
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    addresses = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **addresses) as cluster,
        Client(cluster) as client,
    ):
        yield client


def image(system):
    return {"x": jp.strobe(system, [1, 0])}


def test_cluster_gives_the_local_result_also_through_a_store(client, tmp_path):
    system = jp.systems.mathieu()
    local = jp.sweep(image, system, GRID, chunk=4)
    close(local.x[:, 0], np.cos(np.pi * np.sqrt(GRID["a"])), 1e-11)
    client.run(lambda: jp.use_cache())
    xarray.testing.assert_identical(jp.sweep(image, system, GRID, client, chunk=4), local)
    xarray.testing.assert_equal(jp.sweep(image, system, GRID, client, tmp_path, chunk=4), local)


def _count_compilations():
    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "sharded" in fun_name:
            os.environ["COMPILED"] += "x"

    os.environ["COMPILED"] = ""
    jax.monitoring.register_event_duration_secs_listener(note)


def test_each_worker_compiles_once_for_all_chunks_and_all_numbers(client):
    client.run(_count_compilations)

    def product(system):
        return system.params["a"] * system.params["q"]

    for q in (2, 3):
        result = jp.sweep(product, jp.systems.mathieu(q=q), GRID, client, chunk=1)
        close(result.value, q * GRID["a"], 0)
    assert list(client.run(lambda: os.environ["COMPILED"]).values()) == ["x", "x"]


def test_a_system_with_scales_is_the_same_on_the_workers(client):
    system = jp.System(lambda t, x, p: -p["a"] * x, 2.0, {"a": 1.0}, scale=[3.0])
    result = jp.sweep(lambda s: s.field(0.0, s.scale)[0] * s.period, system, GRID, client)
    close(result.value, -6 * GRID["a"], 0)


def test_workers_use_float64_even_if_it_is_off_there(client):
    small = jnp.asarray(1 + 1e-12)
    client.run(lambda: jp and jax.config.update("jax_enable_x64", False))
    try:
        result = jp.sweep(lambda s: small * s.params["a"], jp.systems.mathieu(), GRID, client)
    finally:
        client.run(lambda: jax.config.update("jax_enable_x64", True))
    close(result.value, (1 + 1e-12) * GRID["a"], 0)


def test_failed_points_on_a_cluster_give_one_warning(client):
    with pytest.warns(jp.ConvergenceWarning, match="5 of 24") as caught:
        result = jp.sweep(
            lambda s: jnp.sqrt(s.params["a"] - 5), jp.systems.mathieu(), GRID, client, chunk=4
        )
    assert len(caught) == 1 and int(result.value.count()) == 19


def test_a_store_of_another_version_is_compared_on_the_cluster(client, tmp_path, monkeypatch):
    def run(factor):
        system = jp.systems.mathieu()
        return jp.sweep(lambda s: factor * s.params["a"], system, GRID, client, tmp_path, chunk=8)

    first = run(2)
    monkeypatch.setattr("jaxpend._sweep.identity.software", lambda: "a later one")
    xarray.testing.assert_identical(run(2), first)
    with pytest.raises(ValueError, match=r"at a=1 it has value = 2\., and this call gives 3\."):
        run(3)


def test_a_function_that_is_not_traced_runs_fails_and_resumes_on_the_workers(client, tmp_path):
    log, store = str(tmp_path / "processes"), tmp_path / "store"

    def function(system):
        a = float(system.params["a"])
        with open(log, "a") as file:  # As a result, it would differ when the store is checked.
            print(os.getpid(), file=file)
        if a == 7:
            warnings.warn("It ended early.", jp.ConvergenceWarning, stacklevel=1)
        return {"inverse": 1 / (a - 9)}

    def run(cause):
        with pytest.warns(jp.ConvergenceWarning, match=f"2 of 24.*{cause}") as caught:
            result = jp.sweep(function, jp.systems.mathieu(), GRID, client, store)
        assert len(caught) == 1
        return result

    result = run("\nAt a=7: It ended early.\nAt a=9: ZeroDivisionError")
    assert result.a[result.failed].values.tolist() == [7, 9]
    close(result.inverse.drop_sel(a=[7, 9]), 1 / (np.delete(GRID["a"], [7, 9]) - 9), 0)
    on_workers = np.isin(np.loadtxt(log), list(client.run(os.getpid).values()))
    assert on_workers.sum() == 19 + 2  # The two that failed ran there too.
    (store / "inverse/3").unlink()
    xarray.testing.assert_equal(run("hold NaN").inverse, result.inverse)


MODEL = """
import jaxpend as jp

RATE = GAIN = 1.0

def field(t, x, p):
    return -RATE * p["a"] * x

def function(system):
    return GAIN * jp.strobe(system, [1.0])

def plain(system):
    return GAIN * float(system.field(0.0, [1.0])[0])
"""


@pytest.mark.parametrize("function", ["function", pytest.param("plain", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "cause"), [("RATE", "other equations"), ("GAIN", "another function")]
)
def test_workers_with_other_globals_are_refused_and_nothing_of_theirs_is_stored(
    client, tmp_path, monkeypatch, name, cause, function
):
    assert set(client.run(lambda: jp.__file__).values()) == {jp.__file__}
    (tmp_path / f"{function}_{name}.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: sys.path.append(str(tmp_path)))
    model = importlib.import_module(f"{function}_{name}")
    setattr(model, name, 2.0)
    system = jp.System(model.field, 1.0, {"a": 1.0})
    with pytest.raises(ValueError, match=f"Dask worker would compute {cause}"):
        jp.sweep(getattr(model, function), system, GRID, client, tmp_path / "sweep.zarr")
    assert xarray.open_zarr(tmp_path / "sweep.zarr").value.isnull().all()


def test_sweep_completes_when_a_worker_is_killed_midway(client, tmp_path):
    record, workers = tmp_path / "killed", set(client.run(os.getpid).values())

    def die_once(a):
        if a == 12 and os.getpid() in workers and not record.exists():
            record.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)

    def square(system):
        jax.debug.callback(die_once, system.params["a"])
        return system.params["a"] ** 2

    result = jp.sweep(square, jp.systems.mathieu(), GRID, client, chunk=2)
    assert int(record.read_text()) in workers
    close(result.value, GRID["a"] ** 2, 0)

import os
import signal
import sys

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
        if event.endswith("backend_compile_duration") and "on_devices" in fun_name:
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

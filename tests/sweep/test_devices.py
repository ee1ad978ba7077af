import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from cases import close

from jaxpend._jax import parallel, placement

ON_THREE_DEVICES = """
import sys
import jax, numpy as np, jaxpend as jp

jp.use_cache()
grid, system = {"a": np.arange(1.0, 21.0)}, jp.systems.mathieu(a=2.0)

@jax.custom_batching.custom_vmap
def which_device(a):
    return jax.numpy.int32(-1)

@which_device.def_vmap  # The function is traced before there are devices, and this rule after.
def _(size, batched, a):
    return jax.numpy.full(size, jax.lax.axis_index("rows")), True

device = jp.sweep(lambda s: which_device(s.params["a"]), system, grid)
image = jp.sweep(lambda s: jp.strobe(s, [1, 0]), system, grid)

meshes, shard_map = [], jax.shard_map
jax.shard_map = lambda f, **options: meshes.append(options["mesh"].size) or shard_map(f, **options)
x = np.random.default_rng(0).normal(size=(3, 401, 2))
x[1, 7] = np.nan
orbits = jp.iterate(system, x, 3)
np.savez(sys.argv[1], device=device.value, image=image.value, x=x, orbits=orbits, meshes=meshes)
"""


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    path = tmp_path_factory.mktemp("devices") / "results.npz"
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_THREE_DEVICES, path]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return {**np.load(path), "stderr": run.stderr}


def test_sweep_divides_a_chunk_among_all_devices(sharded):
    assert np.bincount(sharded["device"]).tolist() == [7, 7, 6]
    close(sharded["image"][:, 0], np.cos(np.pi * np.sqrt(np.arange(1, 21))), 1e-11)


def test_a_large_batch_of_iterates_is_divided_among_all_devices(sharded):
    root = np.sqrt(2)
    c, s = np.cos(root * np.pi * np.arange(4)), np.sin(root * np.pi * np.arange(4))
    expected = np.einsum("ijk,...j->...ki", [[c, s / root], [-root * s, c]], sharded["x"])
    np.testing.assert_allclose(sharded["orbits"], expected, rtol=0, atol=1e-11)
    assert sharded["meshes"].tolist() == [3]
    assert sharded["stderr"].count("iterate failed for 1 of 1203 inputs") == 1


def test_on_one_device_chunks_run_side_by_side_and_keep_their_order(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    both = threading.Barrier(2, timeout=60)

    def work(item):
        both.wait()
        return item

    with placement.on_the_host():
        assert list(parallel.in_parallel(work, range(20))) == list(range(20))


def test_only_a_few_chunks_are_computed_ahead_of_their_use(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    items = iter(range(1000))
    assert next(parallel.in_parallel(abs, items)) == 0
    assert next(items) < 10

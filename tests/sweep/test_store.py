import json
import signal
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import xarray
import zarr
from cases import close, third

import jaxpend as jp

SYSTEM = jp.systems.mathieu(q=2.0)
GRID = {"a": np.arange(11.0)}  # In chunks of 4, 4 and 3.
computed = []


def function(system):
    a, q = system.params["a"], system.params["q"]
    jax.debug.callback(lambda a: computed.append(int(a)), a)
    return {
        "root": q * jnp.sqrt(a),
        "pair": [a, 1j * q],
        "large": a > 5,
        "half": a.astype(int) // 2,
    }


def run(path, function=function, system=SYSTEM, grid=GRID, chunk=4, **options):
    computed.clear()
    result = jp.sweep(function, system, grid, store=path, chunk=chunk, **options)
    jax.effects_barrier()
    return result


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def store(tmp_path):
    run(tmp_path / "sweep.zarr")
    return tmp_path / "sweep.zarr"


def test_store_opens_with_xarray_and_holds_the_result_its_version_and_the_parameters(store):
    saved, direct = xarray.open_zarr(store), run(None)
    xarray.testing.assert_equal(saved, direct)
    assert saved.dtypes == direct.dtypes
    assert saved.attrs["jaxpend_format"] == 1 and saved.attrs["param_q"] == 2
    close(saved.root, 2 * np.sqrt(GRID["a"]), 1e-15)


def test_a_finished_sweep_computes_and_writes_nothing_whatever_the_chunk(store):
    before = contents(store)
    result = run(store, chunk=7)
    assert not computed and contents(store) == before
    xarray.testing.assert_equal(result, run(None))


DAMAGE = {
    "deleted": lambda file: file.unlink(),
    "emptied": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "swapped": lambda file: file.write_bytes(file.with_name("0" + file.name[1:]).read_bytes()),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["root/2", "pair/2.0", "half/2", "progress/checksums/2"])
def test_only_a_damaged_chunk_is_computed_again(store, file, damage):
    DAMAGE[damage](store / file)
    result = run(store)
    assert set(computed) == {8, 9, 10}
    xarray.testing.assert_equal(result, run(None))


def test_failed_points_are_kept_and_counted_again_on_resuming(tmp_path):
    for expected in (11, 0):
        with pytest.warns(jp.ConvergenceWarning, match="5 of 11"):
            result = run(tmp_path, grid={"a": np.arange(11.0) - 5})
        assert len(set(computed)) == expected
        np.testing.assert_array_equal(result.root.isnull(), result.a < 0)


def _other_function(system):
    return {**function(system), "root": jnp.sqrt(system.params["a"])}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"a": np.arange(11.0) + 1e-12}}, "another grid"),
        ({"grid": {"a": np.arange(12.0)}}, "another grid"),
        ({"grid": {**GRID, "q": [2.0]}}, "with grid ="),
        ({"system": SYSTEM.replace(q=3)}, "parameter q = 2.0, not 3.0"),
        ({"function": lambda system: {"root": 1.0}}, "with outputs ="),
        ({"function": _other_function}, "another function"),
    ],
)
def test_a_store_of_another_sweep_is_refused_and_left_untouched(store, change, message):
    before = contents(store)
    with pytest.raises(ValueError, match=f"{message}.*left untouched"):
        run(store, **change)
    assert contents(store) == before and not computed


def test_a_store_of_other_equations_with_the_same_parameters_is_refused(tmp_path):
    def field(system):
        return system.field(0.5, [0.0, 1.0])

    grid = {"eps": [0.1, 0.2]}
    first = run(tmp_path, field, third(), grid)
    xarray.testing.assert_identical(run(tmp_path, lambda s: field(s), third(), grid), first)
    with pytest.raises(ValueError, match="other equations"):
        run(tmp_path, field, third(forcing=jnp.cos), grid)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: lambda s: n * s.params["a"],
        lambda n: lambda s: s.params["a"] ** n,
        lambda n: jax.jit(lambda s: s.params["a"] * np.insert(np.ones(5000), 2500, n).cumsum()),
        lambda n: lambda s, key=jax.random.key(n): jax.random.normal(key),  # noqa: B008
    ],
)
def test_a_store_of_a_function_with_another_constant_is_refused(tmp_path, make):
    xarray.testing.assert_identical(run(tmp_path, make(2)), run(tmp_path, make(2)))
    with pytest.raises(ValueError, match="another function"):
        run(tmp_path, make(3))


def test_the_check_of_the_function_can_be_turned_off(store):
    result = run(store, _other_function, check_function=False)
    assert not computed
    close(result.root, 2 * np.sqrt(GRID["a"]), 1e-15)


def test_a_store_of_a_later_format_is_refused(store):
    zarr.open_group(store).attrs["jaxpend_format"] = 2
    zarr.consolidate_metadata(store)
    with pytest.raises(ValueError, match="has format 2"):
        run(store)


def test_what_is_no_store_is_refused_and_left_untouched(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(ValueError, match="not the store of a sweep"):
            run(path)
    assert contents(tmp_path) == {tmp_path / "notes.txt": b"mine"}
    with pytest.raises(ValueError, match="path on this machine"):
        run("memory://sweep.zarr")
    with pytest.raises(TypeError, match="store must be a path"):
        run(True)


def test_a_result_too_large_for_memory_is_returned_lazily(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=100))
    result = run(tmp_path)
    assert result.root.chunks == ((4, 4, 3),)
    close(result.root, 2 * np.sqrt(GRID["a"]), 1e-15)


# It kills itself within the writing of its fourth chunk, after one of the two results.
KILLED = """
import os, signal, sys
import numpy as np, zarr, jaxpend as jp

def function(system):
    return {"u": jp.strobe(system, [1, 0])[0], "w": system.params["a"]}

write = zarr.Array.__setitem__

def write_or_die(array, region, values):
    if array.basename == "w" and region[0].start == 12:
        os.kill(os.getpid(), signal.SIGKILL)
    write(array, region, values)

jp.use_cache()
zarr.Array.__setitem__ = write_or_die
jp.sweep(function, jp.systems.mathieu(), {"a": np.arange(24.0)}, store=sys.argv[1], chunk=4)
"""


def test_a_killed_sweep_resumes_with_every_finished_chunk_and_no_half_written_one(tmp_path):
    process = subprocess.run([sys.executable, "-c", KILLED, tmp_path], timeout=300)
    assert process.returncode == -signal.SIGKILL
    partial = xarray.open_zarr(tmp_path)
    assert (int(partial.u.count()), int(partial.w.count())) == (16, 12)
    assert json.loads(partial.attrs["grid"]) == ["a"]
    files = [tmp_path / "u" / str(index) for index in range(4)]
    written = [file.stat().st_mtime_ns for file in files]

    def image(system):
        return {"u": jp.strobe(system, [1, 0])[0], "w": system.params["a"]}

    result = run(tmp_path, image, jp.systems.mathieu(), {"a": np.arange(24.0)})
    kept = [file.stat().st_mtime_ns == time for file, time in zip(files, written)]
    assert kept == [True, True, True, False]
    close(result.u, np.cos(np.pi * np.sqrt(np.arange(24))), 1e-11)
    close(result.w, np.arange(24), 0)

"""A store as files: their names, their damage, their writers and their size."""

import os
import shutil
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray
from cases import close

import jaxpend as jp
from jaxpend._sweep import store as stores

VALUES = np.arange(1.0, 9.0)


def run(store, name="a", result="y", values=VALUES, chunk=4):
    system = jp.System(lambda t, x, p: -x, 1.0, {name: 1.0})

    def function(system):
        return {result: [2 * system.params[name]]}

    found = jp.sweep(function, system, {name: values}, store=store, chunk=chunk)
    close(found[result].values[:, 0], 2 * values, 0)
    close(found[name], values, 0)
    return found


def contents(path):
    return {file: file.is_file() and file.read_bytes() for file in path.rglob("*")}


@pytest.fixture
def store(tmp_path):
    run(tmp_path / "sweep.zarr")
    return tmp_path / "sweep.zarr"


def test_the_working_folder_stays_itself_when_it_becomes_a_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(".")
    assert os.path.samefile(".", tmp_path)
    assert set(os.listdir()) == {".zattrs", ".zgroup", ".zmetadata", "a", "y", "progress"}


@pytest.mark.parametrize("last", ["y", ".zgroup", "build"])
def test_a_creation_in_place_that_was_cut_off_is_completed(tmp_path, monkeypatch, last):
    replace = os.replace

    def replace_or_stop(source, target):
        if Path(target) == tmp_path / last:
            raise InterruptedError
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(os, "replace", replace_or_stop)
        if last == "build":
            patch.setattr(
                "zarr.consolidate_metadata", lambda _: replace_or_stop("", tmp_path / last)
            )
        run(tmp_path)
    assert not (tmp_path / ".zgroup").exists()
    run(tmp_path)
    assert not list(tmp_path.glob(".jaxpend*"))


@pytest.mark.parametrize(
    "name", ["k/m", "k\\m", "/k", "..", ".zattrs", "", "progress", "zarr.json", "k" * 300, "k\0"]
)
def test_a_name_that_no_folder_can_have_works_in_memory_only(tmp_path, name):
    run(None, name)
    for path in (tmp_path, tmp_path / "new" / "sweep.zarr"):
        with pytest.raises(ValueError, match=r"cannot be saved in a store.*Rename it"):
            run(path, name)
    assert not contents(tmp_path)


def test_a_result_named_progress_works_in_memory_only(tmp_path):
    run(None, result="progress")
    with pytest.raises(ValueError, match="the store uses that name itself"):
        run(tmp_path, result="progress")


@pytest.mark.parametrize("name", ["ω 0", "y_0", "chunk", "k.m", "0"])
def test_an_unusual_name_is_saved_with_its_values(tmp_path, name):
    xarray.testing.assert_equal(run(tmp_path, name), run(None, name))
    close(xarray.open_zarr(tmp_path)[name], VALUES, 0)


@pytest.mark.parametrize(("name", "result"), [("F", "f"), ("Progress", "y")])
def test_names_that_differ_by_case_are_refused_where_case_does_not_count(
    tmp_path, monkeypatch, name, result
):
    if not (tmp_path.parent / tmp_path.name.upper()).exists():
        run(tmp_path / "saved.zarr", name, result)
    mkdir = Path.mkdir
    monkeypatch.setattr(Path, "mkdir", lambda path: mkdir(path.with_name(path.name.lower())))
    with pytest.raises(ValueError, match="takes it for another name"):
        run(tmp_path / "refused.zarr", name, result)


DAMAGE = {
    "deleted": lambda file: file.unlink(),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "hollow": lambda file: file.write_text("{}"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_axis_is_repaired_for_the_same_grid_only(store, damage):
    whole = contents(store)
    DAMAGE[damage](store / "a/0")
    before = contents(store)
    with pytest.raises(ValueError, match=r"values of a are unreadable.*left untouched"):
        run(store, values=VALUES + 1)
    assert contents(store) == before
    run(store)
    assert contents(store) == whole


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_metadata_is_refused_by_name(store, damage):
    files = sorted(store.rglob(".z*"))
    for file in (file for file in files if file.read_text() != "{}"):
        whole = file.read_bytes()
        DAMAGE[damage](file)
        before = contents(store)
        with pytest.raises(ValueError, match=f"damaged: {file.relative_to(store)} is missing or"):
            run(store)
        assert contents(store) == before
        file.write_bytes(whole)
    run(store)


@pytest.mark.parametrize("exists", [False, True])
def test_of_two_sweeps_that_create_one_store_the_second_is_refused(tmp_path, monkeypatch, exists):
    path = tmp_path if exists else tmp_path / "sweep.zarr"
    both, refused = threading.Barrier(2, timeout=60), threading.Event()
    create, write = stores.Folder.create, stores.Store.write
    monkeypatch.setattr(stores.Folder, "create", lambda *args: (both.wait(), create(*args)))
    monkeypatch.setattr(stores.Store, "write", lambda *args: (refused.wait(60), write(*args)))

    def attempt(_):
        try:
            run(path)
        except ValueError as error:
            refused.set()
            return str(error)
        return ""

    with ThreadPoolExecutor(2) as pool:
        first, second = sorted(pool.map(attempt, range(2)))
    assert not first and "is being written by another sweep" in second
    assert not list(tmp_path.rglob(".jaxpend*"))


HOLD = "import locket, sys; (a := locket.lock_file(sys.argv[1])).acquire(); print(); input()"


def test_another_process_keeps_writers_out_until_it_is_killed_and_readers_never(store):
    command = [sys.executable, "-uc", HOLD, store / "progress/checksums/.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        run(store)
        (store / "y/1.0").unlink()
        before = contents(store)
        with pytest.raises(ValueError, match="is being written by another sweep"):
            run(store)
        assert contents(store) == before
        holder.kill()
    run(store)


HUGE = {"a": np.arange(1e6), "q": np.arange(1e6)}


@pytest.mark.parametrize(
    ("chunk", "message"),
    [(None, r"need [78]\.\d*e\+03 GiB.* GiB free.*coarser grid"), (10**12, "GiB.*smaller chunk=")],
)
def test_a_grid_or_a_chunk_without_room_is_refused_at_once(tmp_path, chunk, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(lambda s: s.params["a"], jp.systems.mathieu(), HUGE, store=tmp_path, chunk=chunk)
    assert not contents(tmp_path)


def test_the_disk_must_hold_whole_files_for_the_missing_chunks_only(store, monkeypatch):
    block = 4096
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=3 * block))
    with pytest.raises(ValueError, match="in 4 files"):
        run(store.with_name("new.zarr"))
    (store / "progress/checksums/1").unlink()
    run(store)
    for index in "01":
        (store / "progress/checksums" / index).unlink()
    with pytest.raises(ValueError, match="in 4 files"):
        run(store)

"""The folder of kept programs, and their keys."""

import os
from pathlib import Path

import diffrax
import jax
import pytest

from jaxpend._jax import keys, store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_chosen", tmp_path)
    return tmp_path / "programs"


def test_the_tests_keep_their_programs_in_the_project():
    assert store._default().is_relative_to(Path(__file__).parents[2])


def test_the_folder_and_its_entries_are_private(folder):
    store.write("a", b"code")
    assert store.read("a") == b"code"
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o755])
def test_a_folder_that_is_not_private_is_neither_read_nor_written(folder, mode):
    store.write("a", b"code")
    folder.chmod(mode)
    store.write("b", b"code")
    assert store.read("a") is None
    assert os.listdir(folder) == ["a.program"]


def test_a_folder_of_another_owner_is_not_read(folder, monkeypatch):
    store.write("a", b"code")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert store.read("a") is None


def test_an_entry_under_another_name_is_not_read(folder):
    store.write("a", b"code")
    (folder / "a.program").rename(folder / "b.program")
    assert store.read("b") is None


def test_beyond_the_cap_the_entries_that_were_used_last_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 3500)
    for age, name in enumerate("abc"):
        store.write(name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    store.read("a")
    store.write("d", bytes(1000))
    assert sorted(os.listdir(folder)) == ["a.program", "c.program", "d.program", "notes.txt"]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(keys, "_SOURCE", b"edited"),
        lambda patch: patch.setattr(diffrax, "__version__", "99"),
        lambda patch: patch.setattr(keys, "_processor", lambda: ["another"]),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["source", "library", "processor", "XLA"],
)
def test_the_key_holds_the_surroundings(monkeypatch, change):
    monkeypatch.setattr(keys, "_software", keys._software.__wrapped__)
    before = keys.Key("program").text
    assert keys.Key("program").text == before
    change(monkeypatch)
    assert keys.Key("program").text not in (before, None)


def test_the_key_holds_the_options_of_jax():
    before = keys.Key("program").text
    with jax.default_matmul_precision("highest"):
        assert keys.Key("program").text != before

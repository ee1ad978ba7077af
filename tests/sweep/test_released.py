"""Stores that an earlier jaxpend left half finished, of a traced and of an untraced function."""

import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import xarray
from cases import close

import jaxpend as jp

STORES = Path(__file__).with_name("stores")
A = np.arange(40.0)
EXPECTED = {"traced": -2 * A, "untraced": np.where(A == 13, 0.5, 2 * A) + 8 * (A >= 30)}


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def resume(store, old="", new=""):
    """Run the script that began the store, with the text `old` in it replaced."""
    script = types.ModuleType("script")
    exec((STORES / "digested.py").read_text("utf-8").replace(old, new), vars(script))
    return jp.sweep(getattr(script, store.stem), script.SYSTEM, script.GRID, store=store)


@pytest.fixture
def store(tmp_path, name):
    return shutil.copytree(STORES / f"{name}.zarr", tmp_path / f"{name}.zarr")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_store_opens_and_resumes_with_all_that_it_had(store, name):
    assert int(xarray.open_zarr(store).value.count()) == 20
    written = (store / "value/0").stat().st_mtime_ns
    close(resume(store).value, EXPECTED[name], 0)
    assert (store / "value/0").stat().st_mtime_ns == written
    finished = contents(store)
    close(resume(store).value, EXPECTED[name], 0)
    assert contents(store) == finished


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("traced", "GAIN = 2.0", "GAIN = 2.000001"),
        ("traced", '-p["a"] * x', 'p["a"] * x'),
        ("untraced", "GAIN = 2.0", "GAIN = 2.000001"),
        ("untraced", "shifted(3.0)", "shifted(4.0)"),
        ("untraced", "[1.0, 5.0]", "[1.0, 6.0]"),
        ("untraced", "else 0.5", "else 0.6"),
        ("untraced", "a >= 30", "a >= 31"),
    ],
    ids=["global", "field", "global", "closure", "array", "helper at one point", "code alone"],
)
def test_a_store_is_refused_after_a_change_and_left_untouched(store, old, new):
    if store.stem == "untraced" and "GAIN" not in old and sys.version_info[:2] != (3, 11):
        pytest.skip("Only the store's own Python reads its digests, and a sample misses this.")
    before = contents(store)
    with pytest.raises(ValueError, match="another function"):
        resume(store, old, new)
    assert contents(store) == before

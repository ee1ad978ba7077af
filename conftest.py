import gc
import os
from pathlib import Path

# The workers, and the processes that tests start, share their compiled programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parent / ".jax_cache")
os.environ.pop("JAXPEND_CACHE", None)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # They share a GPU's memory too.
os.environ["MPLBACKEND"] = "Agg"
# The workers fill the cores, so compiling one program on several only adds work.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")

import hypothesis
import pytest

import jaxpend as jp
from jaxpend._jax import interpreting, programs, store

pytest_plugins = ["costs"]

gc.set_threshold(100_000)  # Tracing makes millions of objects, and few of them are garbage.
jp.use_cache()
store.MAX_BYTES *= 8  # Room for all programs of a run.
# No core is free to compile a second program, and no clock shall decide which one a test runs.
interpreting.has_spare_core = lambda: False
interpreting.patience = lambda cost, spent: 20
interpreting.REFUSALS = interpreting.NotInterpretable  # Any other error is a fault, and shall show.
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")

SLOWEST = [
    "transformations",
    "cases",
    "units",
    "variational",
    "motion",
    "find",
    "search",
    "branches",
]


@pytest.fixture(autouse=True)
def schedule(request, monkeypatch):
    """Obey the marks `compiled` and `unoptimised`, which save time and change only rounding."""
    marks = {mark.name for mark in request.node.iter_markers()}
    if marks & {"compiled", "unoptimised"}:
        monkeypatch.setenv(interpreting.VARIABLE, "off")
    if "unoptimised" in marks:
        monkeypatch.setitem(programs.EFFORTS, "some", programs.EFFORTS["none"])


def pytest_sessionfinish():
    """Pytest's last collections of garbage would take so long that a worker is interrupted."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The slowest files go first, so that the workers finish together."""
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent / "validation"):
            item.add_marker("slow")
    rank = {f"test_{name}": index for index, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))

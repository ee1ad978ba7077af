"""AUTO-07p at the fastest of its settings that is accurate enough."""

import itertools
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from time import perf_counter

import numpy as np

Table = list[list[str]]


def _run(folder: str, constants: str) -> tuple[Table, float]:
    """The rows of its branch, and the time that it reports for its solver."""
    done = subprocess.run(
        "./problem", input=constants, cwd=folder, text=True, capture_output=True, timeout=60
    )
    rows = [line.split() for line in Path(folder, "fort.7").read_text().splitlines()]
    time = re.search(r"Total Time\s+(\S+)", done.stdout)
    return [row for row in rows if row[0] != "0"], float(time[1]) if time else np.inf


def _compiles(source: str, folder: str) -> bool:
    """Build the program of a Fortran file in `folder`, unless AUTO is not installed."""
    objects = sorted(Path("/usr/lib/auto-07p/lib").glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return False
    path = Path(__file__).resolve().with_name(source)
    command = ["gfortran", "-O2", "-fopenmp", str(path), *map(str, objects), "-o", "problem"]
    subprocess.run(command, cwd=folder, check=True)
    return True


def from_source(source: str, constants: str) -> float | None:
    """The seconds from a Fortran file to its branch: compiling, linking and running."""
    with tempfile.TemporaryDirectory() as folder:
        start = perf_counter()
        if not _compiles(source, folder):
            return None
        assert _run(folder, constants)[0]
        return perf_counter() - start


def fastest(
    source: str,
    constants: str,
    meshes: Iterable[tuple[int, int]],
    steps: Iterable[float],
    is_accurate: Callable[[Table], bool],
    start: np.ndarray | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> tuple[str, float | None]:
    """Its name with those settings, and its time.

    Args:
        start: The first orbit, in rows of a time and a state.
        meanwhile: It takes turns with the last runs, so that a slow spell hits both.
    """
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        if not _compiles(source, folder):
            return "AUTO-07p", None
        if start is not None:
            np.savetxt(Path(folder, "start.dat"), start)
        for (intervals, points), step in itertools.product(meshes, steps):
            text = constants.format(intervals=intervals, points=points, step=step)
            rows, time = _run(folder, text)
            if rows and time < np.inf and is_accurate(rows):
                name = f"NTST={intervals}, NCOL={points}, DSMAX={step}"
                times[name, text] = min(time, *(_run(folder, text)[1] for _ in range(4)))
        name, text = min(times, key=times.__getitem__)
        rounds = [(meanwhile(), *(_run(folder, text)[1] for _ in range(5))) for _ in range(20)]
    return f"AUTO-07p, {name}", min(min(times) for _, *times in rounds)

"""Duffing's response curve from omega = 3 to 0.5, with both folds to 1e-8."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from common import loosest, row, seconds

import jaxpend as jp

FOLDS = np.array([1.3128100851, 1.737971779])
DUFFING = jp.System(
    lambda t, x, p: [x[1], -0.1 * x[1] - x[0] - 0.5 * x[0] ** 3 + 0.4 * jnp.cos(p["omega"] * t)],
    lambda p: 2 * jnp.pi / p["omega"],
    {"omega": 3.0},
)
CONSTANTS = """NDIM=4, IPS=2, IRS=0, ILP=1, ICP=[1,11], NTST={intervals}, NCOL={points}, IAD=3
ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0, NMX=2000, NPR=2000, MXBF=0, IID=0, ITMX=8, ITNW=7, NWTN=3
JAC=1, EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS=-0.05, DSMIN=1e-6, DSMAX={step}, IADS=1, NPAR=11
THL={{11: 0.0}}, UZSTOP={{1: 0.5}}
"""


def error(folds: list[float]) -> float:
    return np.abs(np.array(folds) - FOLDS).max() if len(folds) == 2 else np.inf


def with_auto(folder: str, **settings: float) -> tuple[list[float], float]:
    """The folds, and the time that AUTO reports for its solver."""
    constants = CONSTANTS.format(**settings)
    done = subprocess.run(
        "./duffing", input=constants, cwd=folder, text=True, capture_output=True, timeout=60
    )
    rows = [line.split() for line in Path(folder, "fort.7").read_text().splitlines()]
    time = re.search(r"Total Time\s+(\S+)", done.stdout)
    folds = [float(row[4]) for row in rows if row[0] != "0" and row[2] == "5"]
    if not time or abs(float(rows[-1][4]) - 0.5) > 1e-6:
        return [], np.inf
    return folds, float(time[1])


def auto_time() -> tuple[str, float | None]:
    """At the fastest of a grid of meshes and steps that finds both folds well enough."""
    objects = sorted(Path("/usr/lib/auto-07p/lib").glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return "AUTO-07p", None
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).resolve().with_name("duffing.f90")
        subprocess.run(
            ["gfortran", "-O2", "-fopenmp", source, *objects, "-o", "duffing"],
            cwd=folder,
            check=True,
        )
        for intervals, points in ((5, 7), (8, 6), (10, 5), (15, 4), (20, 4), (30, 4)):
            for step in (0.2, 0.5):
                runs = [
                    with_auto(folder, intervals=intervals, points=points, step=step)
                    for _ in range(5)
                ]
                if error(runs[0][0]) < 1e-8:
                    times[f"NTST={intervals}, NCOL={points}, DSMAX={step}"] = min(
                        time for _, time in runs
                    )
    best = min(times, key=times.__getitem__)
    return f"AUTO-07p, {best}", times[best]


def trace(orbit: jp.Orbit) -> list[float]:
    return [point.value for point in jp.continue_orbit(orbit, "omega", 0.5).bifurcations]


if __name__ == "__main__":
    tols = [10.0**-k for k in range(6, 14)]
    tol = loosest(lambda tol: error(trace(jp.find_orbit(DUFFING, [0, 0], tol=tol))), 1e-8, tols)
    start = jp.find_orbit(DUFFING, [0, 0], tol=tol)
    row("Duffing's response curve", seconds(lambda: trace(start)), *auto_time(), 1.5)

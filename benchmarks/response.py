"""Duffing's response curve from omega = 3 to 0.5, with both folds to 1e-8."""

import jax.numpy as jnp
import numpy as np
from auto import fastest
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


def folds(rows: list[list[str]]) -> float:
    """The error of those in AUTO's table."""
    found = [float(row[4]) for row in rows if row[2] == "5"]
    return error(found) if abs(float(rows[-1][4]) - 0.5) < 1e-6 else np.inf


def auto_time() -> tuple[str, float | None]:
    meshes = (5, 7), (8, 6), (10, 5), (15, 4), (20, 4), (30, 4)
    return fastest("duffing.f90", CONSTANTS, meshes, (0.2, 0.5), lambda rows: folds(rows) < 1e-8)


def trace(orbit: jp.Orbit) -> list[float]:
    return [point.value for point in jp.continue_orbit(orbit, "omega", 0.5).bifurcations]


if __name__ == "__main__":
    tols = [10.0**-k for k in range(6, 14)]
    tol = loosest(lambda tol: error(trace(jp.find_orbit(DUFFING, [0, 0], tol=tol))), 1e-8, tols)
    start = jp.find_orbit(DUFFING, [0, 0], tol=tol)
    row("Duffing's response curve", seconds(lambda: trace(start)), *auto_time(), 1.5)

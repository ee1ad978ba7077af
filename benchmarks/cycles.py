"""Lorenz's cycle AB from r = 28 to 300, with its multipliers, at a given error of the last period.

It stops short of the pitchfork at r = 312.97, which AUTO does not locate to that accuracy.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from auto import Table, fastest
from common import race, row, seconds

import jaxpend as jp

PERIOD = 0.4201056797551068  # By SciPy's DOP853.
LORENZ = jp.Autonomous(
    lambda x, p: [10 * (x[1] - x[0]), x[0] * (p["r"] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
    {"r": 28},
)
X = [-13.763610682134, -19.578751942452, 27]
CONSTANTS = """NDIM=3, IPS=2, IRS=0, ILP=1, ICP=[1,11], NTST={intervals}, NCOL={points}, IAD=3
ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0, NMX=2000, NPR=2000, MXBF=0, IID=0, ITMX=8, ITNW=7, NWTN=3
JAC=1, EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS=5, DSMIN=1e-6, DSMAX={step}, IADS=1, NPAR=11
THL={{11: 0.0}}, UZSTOP={{1: 300}}, dat='start'
"""


def error(period: float) -> float:
    return abs(period / PERIOD - 1)


def trace(cycle: jp.Orbit) -> float:
    return jp.continue_orbit(cycle, "r", 300).period[-1]


def our_job(allowed: float) -> Callable[[], float]:
    """At the fastest order and tolerance that are accurate enough, as for AUTO's meshes."""
    settings = itertools.product((12, 18), allowed * np.array([30, 10, 3, 1, 0.3]))
    cycles = [jp.find_cycle(LORENZ, X, tol=tol, solver=jp.Taylor(order)) for order, tol in settings]
    jobs = [partial(trace, cycle) for cycle in cycles if error(trace(cycle)) < allowed]
    times = race({job: job for job in jobs})
    return min(jobs, key=times.__getitem__)


def against_auto(allowed: float) -> tuple[float, str, float | None]:
    job = our_job(allowed)
    ours = [seconds(job)]
    cycle = jp.find_cycle(LORENZ, X)
    times = np.linspace(0, cycle.period, 200)
    meshes = itertools.product((8, 10, 12, 15, 20, 30, 40, 60), (4, 5, 6, 7))

    def is_accurate(rows: Table) -> bool:
        return error(float(rows[-1][-1])) < allowed

    start = np.column_stack([times, cycle.at(times)])
    settings = CONSTANTS, meshes, (20, 200), is_accurate, start
    peer = fastest("lorenz.f90", *settings, lambda: ours.append(seconds(job, 0.05)))
    return min(ours), *peer


if __name__ == "__main__":
    for digits in (8, 10):
        job, allowed = f"Lorenz's cycle along r, to 1e-{digits}", 10.0**-digits
        row(job, *against_auto(allowed), 1)

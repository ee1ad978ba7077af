"""The response of ten masses from omega = 1 to 1.6, with the last orbit's norm to 1e-8."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from auto import fastest
from common import loosest, row, seconds

import jaxpend as jp

TIMES = np.linspace(0, 1, 201)
CONSTANTS = """NDIM=22, IPS=2, IRS=0, ILP=1, ICP=[1,11], NTST={intervals}, NCOL={points}, IAD=3
ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0, NMX=2000, NPR=2000, MXBF=0, IID=0, ITMX=8, ITNW=7, NWTN=3
JAC=1, EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS=0.05, DSMIN=1e-6, DSMAX={step}, IADS=1, NPAR=11
THL={{11: 0.0}}, UZSTOP={{1: 1.6}}, dat='start'
"""


def field(t: Any, x: Any, p: dict) -> Any:
    u, v = jnp.split(x, 2)
    force = -u + 0.05 * jnp.diff(jnp.pad(u, 1), 2) - 0.3 * v - 0.2 * u**3
    return jnp.concatenate([v, force.at[0].add(0.5 * jnp.cos(p["omega"] * t))])


CHAIN = jp.System(field, lambda p: 2 * jnp.pi / p["omega"], {"omega": 1.0})


def norm(orbit: jp.Orbit) -> float:
    """AUTO's L2 norm, to which its appended oscillator adds 1."""
    return np.sqrt(1 + np.square(orbit.at(TIMES[:-1] * orbit.period)).sum(axis=1).mean())


def trace(start: jp.Orbit) -> jp.Orbit:
    return jp.continue_orbit(start, "omega", 1.6)._points[-1].orbit()


def start_at(tol: float) -> jp.Orbit:
    return jp.find_orbit(CHAIN, np.zeros(20), tol=tol)


if __name__ == "__main__":
    exact, t = norm(jp.find_orbit(CHAIN.replace(omega=1.6), np.zeros(20))), 2 * np.pi * TIMES
    tols = [10.0**-k for k in range(5, 14)]
    start = start_at(loosest(lambda tol: abs(norm(trace(start_at(tol))) - exact), 1e-8, tols))

    def is_accurate(rows: list[list[str]]) -> bool:
        return abs(float(rows[-1][4]) - 1.6) < 1e-6 and abs(float(rows[-1][5]) - exact) < 1e-8

    first = np.column_stack([t, start_at(1e-13).at(t), np.sin(t), np.cos(t)])
    meshes = (3, 7), (4, 7), (5, 6), (8, 5), (12, 4), (20, 4)
    peer = fastest("chain.f90", CONSTANTS, meshes, (0.2, 0.5), is_accurate, first)
    row("Response of ten masses", seconds(lambda: trace(start)), *peer, 1)

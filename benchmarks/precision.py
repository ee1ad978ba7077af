"""Time against error for `iterate` on the pendulum, drawn into figures/precision.png."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np
from common import PERIOD, heyoka, heyoka_batch, heyoka_system, seconds, user_system
from iterate import POINTS, with_heyoka, with_scipy
from matplotlib.figure import Figure

import jaxpend as jp

PENDULUM, COUNT = user_system("pendulum"), 10
TOLS = 10.0 ** -np.arange(5, 16)
Run = Callable[[int], Any]  # From a number of periods to the last images.


def with_jaxpend(tol: float) -> Run:
    return lambda count: jp.strobe(PENDULUM, POINTS, count, tol=tol)


@jp.jit
def _dopri8(count: int, tol: float) -> jax.Array:
    term = diffrax.ODETerm(lambda t, x, _: PENDULUM.field(t, x))
    options = {"stepsize_controller": diffrax.PIDController(tol, tol), "max_steps": None}

    def end(x: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0, count * PERIOD, None, x, **options
        ).ys[0]

    return jax.vmap(end)(POINTS)


def with_dopri8(tol: float) -> Run:
    return lambda count: _dopri8(count, tol)


def with_batches(tol: float) -> Run:
    integrator = heyoka_batch(heyoka_system("pendulum"), 16, tol)
    return lambda count: with_heyoka(integrator, count, dense=True)


def with_dop853(tol: float) -> Run:
    return lambda count: with_scipy("pendulum", POINTS[:8], count, tol)


def measure(run: Run, exact: np.ndarray) -> tuple[float, float]:
    """The largest error after one period, and the microseconds for each point and period."""
    images = np.asarray(run(1))
    time = seconds(lambda: run(COUNT), 0.1) / (COUNT * len(images))
    return np.abs(images - exact[: len(images)]).max(), 1e6 * time


if __name__ == "__main__":
    contenders = {
        "jaxpend": with_jaxpend,
        "Diffrax Dopri8": with_dopri8,
        "SciPy DOP853": with_dop853,
    }
    if heyoka():
        contenders["heyoka, batches of 16"] = with_batches
    exact = np.asarray(jp.strobe(PENDULUM, POINTS, solver=jp.Taylor(24, unroll=False), tol=1e-16))
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    for (name, make), marker, color in zip(
        contenders.items(), "os^D", ["#0072B2", "#E69F00", "#009E73", "#D55E00"]
    ):
        errors, times = zip(*(measure(make(tol), exact) for tol in TOLS))
        ax.loglog(errors, times, marker=marker, color=color, label=name)
    ax.set(
        xlim=(3e-6, 3e-15),
        xlabel="largest error after one period",
        ylabel="µs per point and period",
    )
    ax.legend(fontsize="small")
    ax.grid(alpha=0.3)
    path = Path(__file__).resolve().parents[1] / "figures" / "precision.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print("The work-precision plot is in figures/precision.png.")

"""The stability of the 1/3 orbit that is born elliptic, over the plane of eps and omega."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from output import figure, main
from pendulum import PENDULUM

import jaxpend as jp

EPS, OMEGA = np.linspace(0.02, 2, 40), np.linspace(1.6, 2.9, 60)
STEPS = 16


def run(eps: np.ndarray = EPS, omega: np.ndarray = OMEGA) -> dict:
    speeds = np.linspace(0.01, 1.995, 200)
    periods = jp.orbit_period(PENDULUM, np.outer(speeds, [0, 1]))

    def trace(system: jp.PerturbedHamiltonian) -> dict:
        """A sweep treats each point alone, so each follows its own orbit from eps = 0."""
        p, t0 = system.params, system.period / 2  # The zero of M that gives the elliptic orbit.

        def advance(state: tuple, fraction: jax.Array) -> tuple[tuple, jax.Array]:
            v, rise = state
            weaker = system.replace(eps=fraction * p["eps"])
            orbit = jp.find_orbit(weaker, [0.0, v + rise], m=3, t0=t0)
            return (orbit.x[1], orbit.x[1] - v), orbit.trace

        level = jnp.interp(3 * system.period, periods, speeds)
        rise = p["eps"] / STEPS / p["omega"]  # What the forcing alone adds to v in one step.
        _, traces = jax.lax.scan(advance, (level, rise), np.arange(1, STEPS + 1) / STEPS)
        return {"trace": traces[-1]}

    chart = jp.sweep(trace, PENDULUM, {"eps": eps, "omega": omega})

    ax = figure("stability-chart", r"The 1/3 orbit is stable where $|\mathrm{tr}\, Ds^3| < 2$")
    colors = plt.get_cmap("viridis").with_extremes(over="lightgrey")
    mesh = ax.contourf(
        omega, eps, chart["trace"], np.linspace(-2, 2, 17), cmap=colors, extend="max"
    )
    ax.contour(omega, eps, chart["trace"], [2], colors="black")
    ax.figure.colorbar(mesh, label=r"$\mathrm{tr}\, Ds^3$ (grey: a saddle)")
    ax.set(xlabel=r"$\omega$", ylabel=r"$\varepsilon$")
    return {"chart": chart}


if __name__ == "__main__":
    main(run)

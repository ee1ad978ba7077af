"""The Ince–Strutt chart: where the zero solution of Mathieu's equation is stable."""

import jax
import jax.numpy as jnp
import numpy as np
from output import figure, main

import jaxpend as jp

A, Q = np.linspace(-5, 20, 400), np.linspace(0, 10, 240)


def trace(system: jp.System) -> dict:
    monodromy = jax.jacfwd(lambda x: jp.strobe(system, x))(jnp.zeros(2))
    return {"trace": jnp.trace(monodromy)}


def run(a: np.ndarray = A, q: np.ndarray = Q) -> dict:
    chart = jp.sweep(trace, jp.systems.mathieu(), {"q": q, "a": a})

    # The multipliers leave the unit circle where |trace| = 2.
    size = np.abs(chart["trace"].values)
    growth = np.ma.masked_equal(np.arccosh(np.maximum(size / 2, 1)) / np.pi, 0)
    ax = figure("ince-strutt", r"$\ddot y + (a - 2q \cos 2t)\, y = 0$ is stable in the white")
    mesh = ax.pcolormesh(a, q, growth, cmap="viridis_r", vmin=0)
    ax.contour(a, q, chart["trace"], [-2, 2], colors="black", linewidths=0.7, linestyles="solid")
    ax.figure.colorbar(mesh, label="growth rate")
    ax.set(xlabel="$a$", ylabel="$q$")
    return {"chart": chart}


if __name__ == "__main__":
    main(run)

"""The strange attractor of Duffing's double well, and its Lyapunov exponents."""

import numpy as np
from output import figure, main

import jaxpend as jp


def run(count: int = 16_000) -> dict:
    system = jp.systems.duffing(alpha=-1, damping=0.25, amplitude=0.4)
    starts = np.outer(np.linspace(0.1, 0.5, 64), [1, 0])
    points = jp.iterate(system, starts, count, skip=100)
    exponents = np.asarray(jp.lyapunov(system, starts[0], count, skip=100))
    print(f"Lyapunov exponents {exponents}, whose sum is minus the damping: {exponents.sum():.12f}")

    ax = figure("attractor", r"$\ddot u + 0.25\, \dot u - u + u^3 = 0.4 \cos t$")
    jp.plot.portrait(points, ax, color="#0072B2", size=0.4)
    ax.set_title("Lyapunov exponents ${:.3f}$ and ${:.3f}$".format(*exponents), fontsize="medium")
    return {"points": points, "exponents": exponents}


if __name__ == "__main__":
    main(run)

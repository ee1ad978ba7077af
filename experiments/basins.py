"""The basins of two attractors that coexist, one in each well of Duffing's equation."""

import numpy as np
from output import figure, main

import jaxpend as jp


def run(side: int = 400) -> dict:
    # Above the amplitude 0.188, Melnikov's threshold, the boundary of the basins is fractal.
    system = jp.systems.duffing(alpha=-1, damping=0.25, amplitude=0.23)
    sinks = [jp.find_orbit(system, guess) for guess in ([-0.75, 0.05], [1.25, 0.1])]
    print(*sinks, sep="\n")

    mesh = np.stack(np.meshgrid(np.linspace(-2, 2, side), np.linspace(-1.5, 1.5, side)), axis=-1)
    labels = jp.basins(system, mesh, sinks)

    ax = figure("basins", r"$\ddot u + 0.25\, \dot u - u + u^3 = 0.23 \cos t$")
    jp.plot.basins(labels, mesh, ax, attractors=sinks)
    return {"sinks": sinks, "mesh": mesh, "labels": labels}


if __name__ == "__main__":
    main(run)

"""Figure 9, and what it hides: the 2/3 orbits of the pure sine, which appear at order eps⁴.

Melnikov's function vanishes identically here. `jp.resonant_orbits(system, 3, 2)` finds the same
four orbits with no guess, from the bifurcation function, which takes longer to compile.
"""

import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run(count: int = 2000) -> dict:
    # The orbits pass the top of the level about T/8 apart. Newton's matrix degenerates as eps⁴,
    # so find them where the forcing is strong, and follow them down.
    system = tuned(1.7, 2 / 3, eps=0.1)
    found = [jp.find_orbit(system, [0, 1.7], m=3, t0=k * system.period / 8) for k in range(4)]
    branches = [jp.continue_orbit(orbit, "eps", to=0.004) for orbit in found]
    orbits = [branch.at(0.01)[0] for branch in branches]
    print(*(f"{orbit.kind}: trace - 2 = {orbit.trace - 2:.3e}" for orbit in orbits), sep="\n")

    starts = np.outer(np.linspace(1.5, 1.85, 64), [0, 1])
    points = jp.iterate(system.replace(eps=0.01), starts, count)
    title = r"The 2/3 level at $\varepsilon = 0.01$, $g = \sin \omega t$: orbits, but no islands"
    jp.plot.portrait(
        np.asarray(points)[::7], figure("09-portrait-two-thirds", title), orbits=orbits
    )

    eps = np.geomspace(0.004, 0.1, 12)
    traces = np.array([[branch.at(value)[0].trace for value in eps] for branch in branches])
    excess = np.abs(traces - 2)
    power = np.polyfit(np.log(eps), np.log(excess[0]), 1)[0]

    ax = figure("fourth-order-law", r"The 2/3 orbits of $g = \sin \omega t$ appear at fourth order")
    ax.loglog(
        eps, excess[0, 0] * (eps / eps[0]) ** 4, color="grey", label=r"$\propto\varepsilon^4$"
    )
    ax.loglog(eps, excess[0], "o", color="#D55E00", markersize=9, label=orbits[0].kind)
    ax.loglog(eps, excess[1], "x", color="black", label=orbits[1].kind)
    ax.set(xlabel=r"$\varepsilon$", ylabel=r"$|\mathrm{tr}\, Ds^3 - 2|$")
    ax.legend(title=f"fitted power {power:.2f}")
    return {"orbits": orbits, "power": power}


if __name__ == "__main__":
    main(run)

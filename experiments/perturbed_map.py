"""Figures 6 and 7: forcing breaks the resonant level into islands, which turn with t0."""

import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run(count: int = 2000) -> dict:
    system = tuned(1.6, 1 / 3, eps=0.2)
    saddle, elliptic = orbits = jp.resonant_orbits(system, m=3, n=1)
    print(saddle, elliptic, sep="\n")

    # Start on a line through the origin and the elliptic orbit, wherever that is at t0.
    starts = {t0: np.outer(np.linspace(0.55, 1.2, 64), elliptic.at(t0)) for t0 in (0.0, 1.0)}
    portraits = {t0: np.asarray(jp.iterate(system, x, count, t0)) for t0, x in starts.items()}
    for name, t0 in [("06-portrait-t0-0", 0.0), ("07-portrait-t0-1", 1.0)]:
        ax = figure(name, rf"The 1/3 resonance at $\varepsilon = 0.2$, $t_0 = {t0:g}$")
        jp.plot.portrait(portraits[t0][::2], ax, orbits=orbits, t0=t0, box=[(-3, 3), (-2.3, 2.3)])

    # The field has the period T, so t0 = T gives the map of t0 = 0 again.
    shifted = np.asarray(jp.iterate(system, starts[0.0], count, t0=system.period))
    gap = np.abs(shifted - portraits[0.0])[:, :11].max()
    print(f"Over ten iterates, t0 = T and t0 = 0 differ by {gap:.0e}.")
    return {"orbits": orbits, "portraits": portraits, "shifted": shifted}


if __name__ == "__main__":
    main(run)

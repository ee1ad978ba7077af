"""Figure 17: with a second harmonic the 2/3 orbit survives, and can be followed to eps = 0.5."""

from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run() -> dict:
    system = tuned(1.7, 2 / 3, eps=0.01, second=4)
    start = jp.resonant_orbits(system, m=3, n=2)[0]  # From the first zero of M, at t0 = T/8.
    branch = jp.continue_orbit(start, "eps", to=0.5)
    print(branch)

    (orbit,) = branch.at(0.5)
    title = r"The 2/3 orbit at $\varepsilon = 0.5$: two loops in $3T$"
    left, right = figure("17-two-thirds-in-time", title, panels=2)
    jp.plot.time_series(orbit, left)
    jp.plot.orbit(orbit, right)

    left, right = figure("two-thirds-branch", "The 2/3 orbit on its way there", panels=2)
    jp.plot.branch(branch, left, measure=1)
    jp.plot.multipliers(branch, right)
    return {"orbit": orbit, "branch": branch}


if __name__ == "__main__":
    main(run)

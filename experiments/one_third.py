"""Figures 13 to 16: the two 1/3 orbits as the forcing grows, and the branch that joins them."""

import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run(count: int = 3000) -> dict:
    saddle, start = jp.resonant_orbits(tuned(1.6, 1 / 3, eps=0.17), m=3, n=1)
    ax = figure("13-saddle", r"The 1/3 saddle at $\varepsilon = 0.17$")
    jp.plot.portrait([saddle, start], ax, count=count)

    # The elliptic orbit never reaches eps = 8: it turns at a fold, and comes back as the saddle.
    branch = jp.continue_orbit(start, "eps", to=8.0, bounds=(0.17, 8.0))
    print(branch)
    left, right = figure("one-third-branch", "The whole 1/3 branch", panels=2)
    jp.plot.branch(branch, left, measure=1)
    right.axhspan(-2, 2, color="grey", alpha=0.15, label="elliptic")
    fold = branch.bifurcations[0].value
    eps = fold - np.linspace(2.6, 1e-3, 120) ** 2  # Closer together where the branch turns.
    traces = np.array([[orbit.trace for orbit in branch.at(value)] for value in eps])
    right.plot(eps, traces[:, 0], "-", eps, traces[:, 1], "--", color="#0072B2")
    right.set(xlabel=r"$\varepsilon$", ylabel=r"$\mathrm{tr}\, Ds^3$")
    right.legend()

    elliptic = branch.at(2.9)[0]
    system, x, t0 = elliptic.system, np.asarray(elliptic.x), elliptic.t0
    title = r"The elliptic 1/3 orbit at $\varepsilon = 2.9$"
    starts = x + np.outer(np.linspace(0.002, 0.13, 64), [0, 1])
    points = np.asarray(jp.iterate(system, starts, count, t0))
    ax, box = figure("14-elliptic", title), [(-np.pi, np.pi), (-2.6, 5)]
    jp.plot.portrait(points, ax, orbits=[elliptic], t0=t0, box=box, color="#0072B2")
    ax, box = figure("15-elliptic-zoom", f"{title}, enlarged"), [(-0.6, 0.6), (2.8, 3.2)]
    jp.plot.portrait(points, ax, orbits=[elliptic], t0=t0, box=box, size=0.7)

    left, right = figure("16-elliptic-in-time", f"{title}: one loop in $3T$", panels=2)
    jp.plot.time_series(elliptic, left)
    jp.plot.orbit(elliptic, right)
    return {"saddle": saddle, "elliptic": elliptic, "branch": branch}


if __name__ == "__main__":
    main(run)

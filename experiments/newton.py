"""Figures 11 and 12: plain Newton from Melnikov's seed, and Newton on the Poincaré map."""

from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run() -> dict:
    # M(0) = 0, so a saddle lies within O(eps) of (0, 1.6) at t0 = 0. But Newton's matrix is
    # singular at eps = 0, and plain steps reach that saddle only if eps is small.
    system, seed = tuned(1.6, 1 / 3), [0, 1.6]
    plain = {
        eps: jp.find_orbit(system.replace(eps=eps), seed, m=3, damped=False)
        for eps in (0.05, 0.04, 0.01)
    }
    for eps, orbit in plain.items():
        print(f"plain Newton at eps = {eps}: {orbit}")

    for name, eps, outcome in [
        ("11-newton-diverges", 0.05, "leaves the seed, and ends three turns away"),
        ("12-newton-converges", 0.01, "converges to the saddle"),
    ]:
        left, right = figure(name, rf"Plain Newton at $\varepsilon = {eps}$ {outcome}", panels=2)
        jp.plot.newton(plain[eps], left)
        jp.plot.residuals(plain[eps], right)

    # The default holds back long steps. On the section u = 0 the unknowns are v and t0 instead.
    damped = jp.find_orbit(system.replace(eps=0.05), seed, m=3)
    on_section = jp.find_orbit_on_section(system.replace(eps=0.05), seed, m=3, n=1)
    print(f"damped Newton at eps = 0.05: {damped}\non the Poincaré map: {on_section}")
    return {"plain": plain, "damped": damped, "on_section": on_section}


if __name__ == "__main__":
    main(run)

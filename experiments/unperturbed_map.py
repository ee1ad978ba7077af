"""Figures 3 to 5: without forcing, the stroboscopic map turns each level curve by T/T_c."""

import numpy as np
from matplotlib.axes import Axes
from output import figure, main
from pendulum import PENDULUM, tuned

import jaxpend as jp


def run(count: int = 500) -> dict:
    times = np.linspace(0, jp.orbit_period(PENDULUM, [0, 1.6]), 257)
    curve = np.asarray(jp.trajectory(PENDULUM, [0, 1.6], times))
    starts = curve[:-1:4]  # 64 points of the level through (0, 1.6).

    def on_level(name: str, title: str) -> Axes:
        ax = figure(name, title)
        ax.plot(*curve.T, color="grey", linewidth=0.8)
        return ax

    # T_c = 3T: every point of the level has period 3.
    third = np.asarray(jp.iterate(tuned(1.6, 1 / 3), starts, count))
    ax = on_level("03-rotation-one-third", "$T_c = 3T$: five points and their iterates")
    jp.plot.portrait(third[:20:4, :3], ax)

    # T_c = 5T/2: each iterate skips a point, so the cycle closes after two loops.
    two_fifths = np.asarray(jp.iterate(tuned(1.6, 2 / 5), starts, count))
    ax = on_level("04-rotation-two-fifths", "$T_c = 5T/2$: rotation number 2/5")
    jp.plot.portrait(two_fifths[0, :5], ax, color="#D55E00")
    for index, point in enumerate(two_fifths[0, :5]):
        ax.annotate(f"$x_{index}$", 0.88 * point, ha="center", va="center")

    # T_c = T/√2: the iterates never return, and they fill the curve.
    system = tuned(1.6, np.sqrt(2))
    irrational = np.asarray(jp.iterate(system, starts, count))
    ax = on_level("05-rotation-irrational", rf"$T_c = T/\sqrt{{2}}$: {count} iterates of one point")
    jp.plot.portrait(irrational[0], ax, color="#D55E00")

    # Without forcing the system is autonomous, so the initial time changes nothing.
    later = np.asarray(jp.iterate(system, starts, count, t0=1.0))
    print(f"At eps = 0, t0 = 1 and t0 = 0 differ by {np.abs(later - irrational).max():.0e}.")
    return {"third": third, "two_fifths": two_fifths, "irrational": irrational, "later": later}


if __name__ == "__main__":
    main(run)

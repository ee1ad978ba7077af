"""The rotation number along a line through a 1/3 island, where it locks."""

import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run(count: int = 1000) -> dict:
    system = tuned(1.6, 1 / 3, eps=0.2)
    v = np.linspace(1.3, 1.92, 128)
    starts, t0 = np.outer(v, [0, 1]), system.period / 2  # Then an island lies on the v axis.
    forced = jp.rotation_number(system, starts, count, t0)
    free = jp.rotation_number(system.replace(eps=0), starts, count, t0)

    ax = figure("rotation-numbers", "The rotation number from $(0, v)$ at $t_0 = T/2$")
    ax.axhline(1 / 3, color="grey", linestyle=":", label="1/3")
    ax.plot(v, free, color="#E69F00", label=r"$\varepsilon = 0$")
    jp.plot.rotation_number(forced, v, ax).lines[-1].set_label(r"$\varepsilon = 0.2$")
    ax.legend()
    return {"v": v, "forced": forced, "free": free}


if __name__ == "__main__":
    main(run)

"""Figure 1: the pendulum with and without forcing, and the exercise on its equilibria."""

import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run(count: int = 2000) -> dict:
    system, box = tuned(1.6, 1 / 3, eps=0.2), [(-3.5, 3.5), (-3.3, 3.3)]
    equilibria = jp.equilibria(system, box)
    print(*equilibria, sep="\n")

    left, right = figure("01-phase-portraits", "The pendulum", panels=2)
    # Given a system, portrait chooses the starting points and iterates them.
    jp.plot.portrait(system, left, box=[(-np.pi, np.pi), box[1]], count=count)
    left.set_title(r"Stroboscopic map at $\varepsilon = 0.2$")
    jp.plot.levels(system, box, right).set_title(r"Level curves at $\varepsilon = 0$")
    return {"equilibria": equilibria}


if __name__ == "__main__":
    main(run)

"""The whole response of Duffing's oscillator to a strong force, with its 1/3 subharmonic."""

from output import figure, main

import jaxpend as jp


def run() -> dict:
    system = jp.systems.duffing(damping=0.1, amplitude=4.5, beta=0.5)
    response = jp.diagram(system, "omega", (1.2, 7), m=(1, 3))
    print(response)
    ax = figure("response", r"$\ddot u + 0.1\, \dot u + u + 0.5\, u^3 = 4.5 \cos \omega t$")
    jp.plot.diagram(response, ax)
    return {"response": response}


if __name__ == "__main__":
    main(run)

"""Figure 2: the period of each level of the pendulum, and the level that has a given period."""

import numpy as np
from output import figure, main
from pendulum import PENDULUM

import jaxpend as jp


def run(levels: int = 200) -> dict:
    # The levels crowd toward the separatrix at c = 1, where the period has its asymptote.
    energy = 1 - np.geomspace(1.999, 1e-4, levels)
    starts = np.column_stack([np.zeros(levels), np.sqrt(2 * (energy + 1))])
    period = jp.orbit_period(PENDULUM, starts)

    # The inverse problem: the forcing period is given, and the level with T_c = 3T is wanted.
    system = PENDULUM.replace(omega=2.0)
    level = jp.resonance(system, m=3, n=1)
    print(f"T_c = 3T at omega = 2: {level}")

    ax = figure("02-periods", "Periods of the unperturbed pendulum")
    ax.plot(energy, period, color="#0072B2")
    ax.axvline(1, color="grey", linestyle=":", label="separatrix")
    ax.plot(
        level.energy, 3 * system.period, "o", color="#D55E00", label=r"$T_c = 3T$, $\omega = 2$"
    )
    ax.set(xlabel="energy $c$", ylabel="period $T_c$")
    ax.legend(loc="upper left")
    return {"energy": energy, "period": period, "level": level}


if __name__ == "__main__":
    main(run)

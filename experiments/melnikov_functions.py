"""Figures 8 and 10: Melnikov's function, whose simple zeros are the orbits that survive."""

from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run() -> dict:
    # On the 1/3 level the velocity has only odd harmonics, so cos 2ωt adds nothing to M.
    axes = figure("08-melnikov-one-third", "Melnikov's function of the 1/3 resonance", 3, (12, 3.8))
    third = {}
    for ax, second, term in zip(axes, [0, 20, 1e7], ["", "20", "10^7"]):
        third[second] = jp.melnikov_zeros(tuned(1.6, 1 / 3, second=second), [0, 1.6], m=3)
        harmonic = rf" + {term} \cos 2\omega t" if second else ""
        jp.plot.melnikov(third[second], ax).set_title(rf"$g = \sin \omega t{harmonic}$")
        print(f"1/3, second harmonic {second:g}: zeros at {third[second].t0}")

    # On the 2/3 level it is the other way round: only the second harmonic counts.
    sine = jp.melnikov_zeros(tuned(1.7, 2 / 3), [0, 1.7], m=3)
    both = jp.melnikov_zeros(tuned(1.7, 2 / 3, second=4), [0, 1.7], m=3)
    print(f"2/3, sine alone: M vanishes is {sine.vanishes}. With 4 cos 2ωt: zeros at {both.t0}")
    title = r"Melnikov's function of the 2/3 resonance, $g = \sin \omega t + 4 \cos 2\omega t$"
    jp.plot.melnikov(both, figure("10-melnikov-two-thirds", title))
    return {"third": third, "sine": sine, "both": both}


if __name__ == "__main__":
    main(run)

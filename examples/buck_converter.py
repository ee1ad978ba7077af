"""A buck converter under voltage control takes the period-doubling route to chaos. All in SI.

The switch conducts while the amplified error of the output lies below a ramp.
"""

import jax.numpy as jnp
import numpy as np

import jaxpend as jp

INDUCTANCE, CAPACITANCE, LOAD, CLOCK = 20e-3, 47e-6, 22, 400e-6


def field(t, x, p):
    voltage, current = x
    is_on = 8.4 * (voltage - 11.3) < 3.8 + 4.4 * (t / CLOCK % 1)
    supply = jnp.where(is_on, p["E"], 0)
    return [(current - voltage / LOAD) / CAPACITANCE, (supply - voltage) / INDUCTANCE]


converter = jp.System(field, CLOCK, {"E": 20})

if __name__ == "__main__":
    branch = jp.continue_orbit(jp.find_orbit(converter, [12, 0.6]), "E", to=35)
    ax = jp.plot.branch(branch, measure=0)
    for _ in range(3):
        doubling = branch.bifurcations[0]
        print(f"period {doubling.orbit.m} doubles at E = {doubling.value:.6f} V")
        branch = jp.switch_branch(doubling, to=35)
        jp.plot.branch(branch, ax, measure=0)

    state = [12, 0.6]
    for supply in np.linspace(20, 35, 400):
        points = np.asarray(jp.iterate(converter.replace(E=supply), state, 150, skip=500))
        ax.plot(np.full(len(points), supply), points[:, 0], ".", ms=1, mew=0, color="0.3", zorder=0)
        state = points[-1]
    exponent = jp.lyapunov(converter.replace(E=35), state, 5000)[0]
    print(f"at E = 35 V the largest Lyapunov exponent is {exponent * CLOCK:.1f} a period")
    ax.set(xlabel="supply (V)", ylabel="output at the clock (V)")
    ax.figure.savefig("buck_converter.png", dpi=150)

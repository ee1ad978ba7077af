"""A buck converter under voltage control takes the period-doubling route to chaos. All in SI.

The switch conducts while the amplified error of the output lies below a ramp.
"""

import jax.numpy as jnp

import jaxpend as jp

INDUCTANCE, CAPACITANCE, LOAD, CLOCK = 20e-3, 47e-6, 22, 400e-6


def field(t, x, p):
    voltage, current = x
    is_on = 8.4 * (voltage - 11.3) < 3.8 + 4.4 * (t / CLOCK % 1)
    supply = jnp.where(is_on, p["E"], 0)
    return [(current - voltage / LOAD) / CAPACITANCE, (supply - voltage) / INDUCTANCE]


converter = jp.System(field, CLOCK, {"E": 20})

if __name__ == "__main__":
    response = jp.diagram(converter, "E", (20, 35))
    for point in response.bifurcations:
        if point.kind == "period-doubling":
            print(f"period {point.orbit.m} doubles at E = {point.value:.6f} V")
    exponent = jp.lyapunov(converter.replace(E=35), [12, 0.6], 5000)[0]
    print(f"at E = 35 V the largest Lyapunov exponent is {exponent * CLOCK:.1f} a period")
    ax = jp.plot.diagram(response, cloud=True)
    ax.set(xlabel="supply (V)", ylabel="output at the clock (V)")
    ax.figure.savefig("buck_converter.png", dpi=150)

"""A resonator of a nanogram with a stop at 15 nm, in SI: its whole response in one call."""

import jax.numpy as jnp

import jaxpend as jp

mass, k, c = 1e-12, 40.0, 3e-7


def field(t, x, p):
    stop = 8 * k * jnp.maximum(x[0] - 15e-9, 0)
    force = p["F"] * jnp.cos(p["omega"] * t) - c * x[1] - k * x[0] - stop
    return [x[1], force / mass]


resonator = jp.System(field, lambda p: 2 * jnp.pi / p["omega"], {"F": 1e-7, "omega": 6e6})

if __name__ == "__main__":
    response = jp.diagram(resonator, "omega", (3e6, 1.5e7))
    print(response)
    ax = jp.plot.diagram(response)
    ax.set(xlabel="ω (rad/s)", ylabel="amplitude (m)")
    ax.figure.savefig("resonator.png", dpi=150)

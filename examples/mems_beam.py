"""The response curve of a MEMS beam, in SI: m x'' + c x' + k x + k3 x³ = F cos ωt."""

import jax.numpy as jnp

import jaxpend as jp


def field(t, x, p):
    spring = p["k"] * x[0] + p["k3"] * x[0] ** 3
    return [x[1], (p["F"] * jnp.cos(p["omega"] * t) - p["c"] * x[1] - spring) / p["m"]]


beam = jp.System(
    field,
    period=lambda p: 2 * jnp.pi / p["omega"],
    params={"m": 1e-12, "c": 6.3e-7, "k": 39.69, "k3": 1.9845e17, "F": 1.5876e-7, "omega": 1.89e7},
)


if __name__ == "__main__":
    response = jp.continue_orbit(jp.find_orbit(beam, [0, 0]), "omega", to=3.15e6)
    print(response)
    ax = jp.plot.branch(response)
    ax.set(xlabel="ω (rad/s)", ylabel="amplitude (m)")
    ax.figure.savefig("mems_beam.png")

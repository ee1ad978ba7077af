"""A machine on springs with a dry-friction damper, which sticks at low speeds. All in SI."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxpend as jp

MASS, STIFFNESS, VISCOUS, FORCE = 40, 1.6e5, 100, 300


def field(t, x, p):
    resistance = STIFFNESS * x[0] + VISCOUS * x[1] + p["friction"] * jnp.sign(x[1])
    return [x[1], (FORCE * jnp.cos(p["omega"] * t) - resistance) / MASS]


machine = jp.System(field, lambda p: 2 * jnp.pi / p["omega"], {"omega": 120, "friction": 150})

if __name__ == "__main__":
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    response = jp.continue_orbit(jp.find_orbit(machine, [0, 0]), "omega", to=15)
    jp.plot.branch(response, left).set(xlabel="frequency (rad/s)", ylabel="amplitude (m)")
    slow = response.orbits[-1]
    print(*slow.events, sep="\n")
    jp.plot.orbit(slow, right).set(xlabel="position (m)", ylabel="speed (m/s)", title="15 rad/s")
    figure.savefig("friction_damper.png", dpi=150)

"""A gas bubble of 2 µm in water, driven by sound of 1.4 atm at 26.5 kHz, in SI.

It swells to ten times its radius, and collapses within nanoseconds.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpend as jp

CORE = (2e-6 / 8.86) ** 3  # The cube of the radius at which the gas is incompressible.


def field(t, x, p):
    radius, speed = x
    room = radius**3 - CORE
    gas = 174125 * ((8e-18 - CORE) / room) ** (5 / 3) * (1 - radius**3 * speed / (300 * room))
    sound = 101325 * (p["drive"] * jnp.sin(53000 * jnp.pi * t) - 1)
    surface = (4.008e-3 * speed + 0.1456) / radius
    return [speed, ((gas + sound - surface) / 1000 - 1.5 * speed**2) / radius]


bubble = jp.System(field, period=1 / 26500, params={"drive": 1.4})

if __name__ == "__main__":
    orbit = jp.find_orbit(bubble, [2e-6, 0])
    print(orbit)

    times = np.linspace(0, orbit.period, 4000)
    figure, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    ax.plot(1e6 * times, 1e6 * jp.trajectory(bubble, orbit.x, times)[:, 0])
    ax.set(xlabel="time (µs)", ylabel="radius (µm)", ylim=(0, None))
    figure.savefig("bubble.png")

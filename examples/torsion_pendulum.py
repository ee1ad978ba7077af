"""The 3:1 resonance of a small magnet that swings in a field, under an alternating torque, in SI.

The state is the angle and the angular momentum. From the shell:

    jaxpend orbits --system examples/torsion_pendulum.py:pendulum --m 3 --plot portrait.png
"""

import jax.numpy as jnp

import jaxpend as jp

pendulum = jp.PerturbedHamiltonian(
    hamiltonian=lambda x, p: x[1] ** 2 / (2 * p["I"]) - p["K"] * jnp.cos(x[0]),
    perturbation=lambda t, x, p: [0, p["K"] * jnp.sin(p["omega"] * t)],
    period=lambda p: 2 * jnp.pi / p["omega"],
    params={"I": 1e-9, "K": 1e-3, "omega": 2361.741302189733, "eps": 0.2},
    angles=[0],
)

if __name__ == "__main__":
    orbits = jp.resonant_orbits(pendulum, m=3)
    print(*orbits, sep="\n")
    ax = jp.plot.portrait(orbits)
    ax.set(xlabel="angle (rad)", ylabel="angular momentum (kg m²/s)")
    ax.figure.savefig("torsion_pendulum.png")

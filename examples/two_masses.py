"""Two masses on springs, one of them cubic: their backbones over their forced response.

x1'' + 2 x1 − x2 + 0.5 x1³ = eps (cos ωt − c x1'), and x2'' + 2 x2 − x1 = −eps c x2'.
"""

import jax.numpy as jnp

import jaxpend as jp


def springs(x, p):
    x1, x2, v1, v2 = x
    return [v1, v2, x2 - 2 * x1 - 0.5 * x1**3, x1 - 2 * x2]


def drive(t, x, p):
    return [0, 0, jnp.cos(p["omega"] * t) - p["c"] * x[2], -p["c"] * x[3]]


masses = jp.Perturbed(
    springs, drive, lambda p: 2 * jnp.pi / p["omega"], {"eps": 0.2, "omega": 1.2, "c": 0.08}
)


if __name__ == "__main__":
    for orbit in jp.resonant_orbits(masses, m=1):
        print(orbit)
    ax = jp.plot.diagram(jp.diagram(masses, "omega", (0.8, 2.6), max_m=1))
    for mode, to in enumerate([1.3, 2.6]):
        jp.plot.backbone(jp.backbone(masses, [0, 0, 0, 0], to, mode), ax)
    ax.set_ylabel("amplitude of the first mass")
    ax.figure.savefig("two_masses.png")

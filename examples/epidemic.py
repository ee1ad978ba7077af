"""A seasonal epidemic that breaks out every third year. Time is in years.

S, E and I are the susceptible, exposed and infectious fractions of the population.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpend as jp


def field(t, x, p):
    susceptible, exposed, infectious = x
    new = 1800 * (1 + p["b"] * jnp.cos(2 * jnp.pi * t)) * susceptible * infectious
    return [
        0.02 - new - 0.02 * susceptible,
        new - 35.86 * exposed,
        35.84 * exposed - 100.02 * infectious,
    ]


epidemic = jp.System(field, period=1, params={"b": 0.2})

if __name__ == "__main__":
    orbit = jp.find_orbit(epidemic, [0.04424, 2.609e-6, 9.47e-7], m=3)
    branch = jp.continue_orbit(orbit, "b", to=0.1)
    print(branch)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    years = np.linspace(0, 6, 600)
    left.semilogy(years, orbit.at(years), label=["susceptible", "exposed", "infectious"])
    left.set(xlabel="year", ylabel="fraction of the population", title="b = 0.2")
    left.legend(loc="lower right")
    jp.plot.branch(branch, right, measure=2).set(ylabel="infectious at the start of year 0")
    figure.savefig("epidemic.png")

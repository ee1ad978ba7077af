"""The Arnold tongues of a Morris–Lecar neuron under a sinusoidal current.

Voltages are in mV, times in ms, currents in µA/cm², and the frequency of the current in Hz.
"""

import jax.numpy as jnp

import jaxpend as jp

C = 20  # µF/cm²


def membrane(x, p):
    v, w = x
    calcium = 4.4 * (1 + jnp.tanh((v + 1.2) / 18)) / 2 * (v - 120)
    potassium, leak = 8 * w * (v + 84), 2 * (v + 60)
    opening = (1 + jnp.tanh((v - 2) / 30)) / 2
    rate = 0.04 * jnp.cosh((v - 2) / 60)
    return [(p["I"] - calcium - potassium - leak) / C, rate * (opening - w)]


def current(t, x, p):
    return [jnp.sin(2 * jnp.pi * p["f"] * t / 1000) / C, 0]


neuron = jp.Perturbed(membrane, current, lambda p: 1000 / p["f"], {"I": 120, "f": 14, "eps": 10})


if __name__ == "__main__":
    print(jp.find_cycle(neuron.free, [-60, 0]))
    ax = None
    for m, n in [(1, 2), (1, 1), (3, 2), (2, 1), (3, 1)]:
        edges = jp.tongue(neuron, m, n, "f", to=12)
        print(f"{m}:{n} locks from", " to ".join(f"{e.params['f'][-1]:.4f} Hz" for e in edges))
        ax = jp.plot.tongue(edges, ax, label=f"{m}:{n}")
    ax.set(xlabel="frequency of the current (Hz)", ylabel="its amplitude (µA/cm²)")
    ax.legend(loc="lower right", bbox_to_anchor=(0.8, 0))
    ax.figure.savefig("neuron.png")

"""Gradient descent tunes a vibration absorber, to lower the peaks of a hardening machine. In SI.

At a peak the amplitude does not change with the frequency. So the gradient of the peak is that of
the amplitude at its frequency, which `jax.grad` gives.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpend as jp

MASS, STIFFNESS, HARDENING, DAMPING, FORCE = 10, 1e5, 1e8, 10, 80
SMALL_MASS, BAND = 0.5, (60, 140)


def field(t, x, p):
    machine, absorber, speed, absorber_speed = x
    link = p["k"] * (absorber - machine) + p["c"] * (absorber_speed - speed)
    mount = STIFFNESS * machine + HARDENING * machine**3 + DAMPING * speed
    drive = FORCE * jnp.cos(p["omega"] * t)
    return [speed, absorber_speed, (drive - mount + link) / MASS, -link / SMALL_MASS]


untuned = jp.System(field, lambda p: 2 * jnp.pi / p["omega"], {"omega": 100, "k": 3500, "c": 5})


def tuned(design):
    """The design holds the logarithms of the absorber's stiffness and damping."""
    return untuned.replace(k=jnp.exp(design[0]), c=jnp.exp(design[1]))


@jax.jit
@jax.value_and_grad
def log_amplitude(design, omega, guess):
    return jnp.log(jp.find_orbit(tuned(design).replace(omega=omega), guess).amplitude[0])


def cost(design):
    """A soft maximum of the logarithms of the peaks, and its gradient."""
    start = jp.find_orbit(tuned(design).replace(omega=BAND[0]), np.zeros(4))
    peaks = jp.continue_orbit(start, "omega", BAND[1]).peaks()
    each = [log_amplitude(design, peak.system.params["omega"], peak.x) for peak in peaks]
    heights, gradients = map(np.array, zip(*each))
    weights = np.exp(50 * (heights - heights.max()))
    return heights.max() + np.log(weights.sum()) / 50, weights @ gradients / weights.sum()


def descend(design, rate=0.05):
    value, gradient = cost(design)
    for _ in range(60):
        trial = design - rate * gradient * [1, 30]  # The peaks feel the damping far less.
        new_value, new_gradient = cost(trial)
        if new_value < value:
            design, value, gradient, rate = trial, new_value, new_gradient, 1.3 * rate
        else:
            rate /= 2
    return design


if __name__ == "__main__":
    first = np.log([untuned.params["k"], untuned.params["c"]])
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, name, design in zip(axes, ["before", "after"], [first, descend(first)]):
        response = jp.diagram(tuned(design), "omega", BAND)
        (k, c), peak = np.exp(design), max(orbit.amplitude[0] for orbit in response.peaks())
        title = f"{name}: k = {k:.0f} N/m, c = {c:.1f} N s/m, peak {1e3 * peak:.1f} mm"
        print(title)
        jp.plot.diagram(response, ax).set(xlabel="ω (rad/s)", ylabel="amplitude (m)", title=title)
    figure.savefig("absorber.png", dpi=150)

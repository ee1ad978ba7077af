"""What gradients are for: tune the forcing until an orbit has a prescribed multiplier."""

import jax
import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp


def run(multiplier: complex = 1j) -> dict:
    system = tuned(1.6, 1 / 3, eps=0.2)
    _, start = jp.resonant_orbits(system, m=3, n=1)
    # The map preserves area, so the multipliers are μ and 1/μ, and the trace decides them.
    target = (multiplier + 1 / multiplier).real

    def mismatch(eps: jax.Array, guess: jax.Array) -> tuple[jax.Array, jp.Orbit]:
        orbit = jp.find_orbit(system.replace(eps=eps), guess, m=3, t0=start.t0)
        return orbit.trace - target, orbit

    # The derivative goes through Newton's solve, by the implicit function theorem.
    with_slope = jp.jit(jax.value_and_grad(mismatch, has_aux=True))
    eps, orbit, steps = np.float64(0.2), start, []
    for _ in range(10):
        (error, orbit), slope = with_slope(eps, np.asarray(orbit.x))
        steps.append((eps, abs(float(error))))
        print(f"eps = {eps:.12f}, trace - target = {error:.1e}")
        if abs(error) < 1e-11:
            break
        eps = eps - float(error) / float(slope)

    left, right = figure("tuning", r"Tuning $\varepsilon$ by gradient to a given multiplier", 2)
    left.semilogy([error for _, error in steps], "o-", color="#0072B2")
    left.set(xlabel="step", ylabel="error of the trace", xticks=range(len(steps)))
    jp.plot.multipliers(orbit, right).set_title(rf"$\varepsilon = {eps:.10f}$")
    return {"orbit": orbit, "steps": steps}


if __name__ == "__main__":
    main(run)

"""The homoclinic tangle of the pendulum, and Melnikov's prediction of how far it opens."""

import numpy as np
from output import figure, main
from pendulum import PENDULUM

import jaxpend as jp


def height(branches: tuple, u: np.ndarray) -> np.ndarray:
    """v over `u` along the branch that sets off upward, on its first way across."""
    points = max(branches, key=lambda points: points[1, 1] - points[0, 1])
    points = points[np.cumprod(np.abs(points[:, 0] - points[0, 0]) < 5.7) == 1]
    return np.interp(u, *points.T, period=2 * np.pi)


def run(eps: float = 0.4, length: float = 32.0) -> dict:
    system = PENDULUM.replace(eps=eps, omega=2.0)
    saddle = jp.find_orbit(system, [np.pi, 0])
    unstable, stable = (jp.manifold(saddle, which, length) for which in ("unstable", "stable"))

    # The separatrix passes (0, 2) at time 0, and (u, v) at time s. There the manifolds differ by
    # eps · M(−s) in energy, and so by eps · M(−s) / v in height.
    s = np.linspace(-1.6, 1.6, 41)
    u, v = 2 * np.arctan(np.sinh(s)), 2 / np.cosh(s)
    predicted = eps * np.asarray(jp.homoclinic_melnikov(system, [0, 2], -s)) / v
    measured = height(unstable, u) - height(stable, u)

    title = rf"The tangle at $\varepsilon = {eps:g}$, $\omega = 2$"
    left, right = figure("tangle", title, panels=2, size=(12, 5))
    jp.plot.manifold(unstable, left, which="unstable", angles=[0])
    jp.plot.manifold(stable, left, which="stable", angles=[0])
    right.axhline(0, color="grey", linewidth=0.6)
    right.plot(u, predicted, color="#0072B2", label=r"Melnikov: $\varepsilon M / v$")
    right.plot(u, measured, "o", color="#D55E00", markersize=4, label="measured")
    right.set(xlabel="$u$", ylabel="gap in $v$ between the upper manifolds")
    right.legend()
    return {"s": s, "predicted": predicted, "measured": measured}


if __name__ == "__main__":
    main(run)

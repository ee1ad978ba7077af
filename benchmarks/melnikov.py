"""M on 1000 values of t0, to 1e-10."""

import math
import time

import jax.numpy as jnp
import numpy as np
from common import OMEGA, PERIOD, loosest, row, seconds
from scipy.integrate import quad, solve_ivp

import jaxpend as jp

T0 = np.linspace(0, PERIOD, 1000)
EXACT = 0.402157176846744 * np.sin(OMEGA * T0)  # 4π sech(ω K') sin ωt0
PENDULUM = jp.PerturbedHamiltonian(
    lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
    lambda t, x, p: [0, jnp.sin(OMEGA * t)],
    PERIOD,
    {"eps": 0.2},
)


def with_scipy(t0: np.ndarray, tol: float) -> np.ndarray:
    span = (0, 3 * PERIOD)
    options = {"rtol": tol, "atol": tol, "dense_output": True}
    loop = solve_ivp(lambda t, x: [x[1], -math.sin(x[0])], span, [0, 1.6], "DOP853", **options).sol

    def power(t: float, shift: float) -> float:
        return loop(t)[1] * math.sin(OMEGA * (t + shift))

    return np.array([quad(power, *span, (shift,), epsabs=1e-10, epsrel=0)[0] for shift in t0])


if __name__ == "__main__":
    assert np.abs(jp.melnikov(PENDULUM, [0, 1.6], 3, T0) - EXACT).max() < 1e-10
    tol = loosest(lambda tol: np.abs(with_scipy(T0[::50], tol) - EXACT[::50]).max(), 1e-10)
    start = time.perf_counter()
    with_scipy(T0, tol)
    theirs = time.perf_counter() - start
    ours = seconds(lambda: jp.melnikov(PENDULUM, [0, 1.6], 3, T0))
    row("M on 1000 values of t0", ours, "SciPy DOP853 and `quad`", theirs, 100)

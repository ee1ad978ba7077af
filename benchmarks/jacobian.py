"""One Ds³ of the pendulum, to 1e-12, called from Python."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import OMEGA, PERIOD, compare, heyoka, heyoka_system, loosest, user_system

import jaxpend as jp

X, PENDULUM = [0.3, 1.2], user_system("pendulum")
START = np.array([*X, 1, 0, 0, 1])


def ours(tol: float) -> Any:
    jacobian, x = jax.jit(jax.jacfwd(lambda x: jp.strobe(PENDULUM, x, 3, tol=tol))), jnp.array(X)
    return lambda: jacobian(x)


def theirs(tol: float) -> Any:
    hy = heyoka()
    equations = hy.var_ode_sys(heyoka_system("pendulum"), hy.var_args.vars)
    integrator = hy.taylor_adaptive(
        equations, X, pars=[0.2, OMEGA], tol=tol, fast_math=True, compact_mode=False
    )

    def run() -> np.ndarray:
        integrator.time, integrator.state[:] = 0.0, START
        integrator.propagate_until(3 * PERIOD)
        return integrator.state[2:].reshape(2, 2)

    return run


def accurate(make: Any, exact: np.ndarray) -> Any:
    return make(loosest(lambda tol: np.abs(make(tol)() - exact).max(), 1e-12))


if __name__ == "__main__":
    exact = np.asarray(jp.variational.strobe(PENDULUM, X, 3, tol=1e-16)[1])
    settings = {"variational": accurate(theirs, exact)} if heyoka() else {}
    compare("One Ds³", accurate(ours, exact), "heyoka", settings, 0.5)

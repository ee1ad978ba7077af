"""A new user's first 14 calls on one equation. It prints the seconds of the imports, and of all."""

import time

start = time.perf_counter()
import diffrax, jax, optimistix  # noqa: E401, E402, F401, I001

imports = time.perf_counter() - start
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxpend as jp  # noqa: E402

system = jp.PerturbedHamiltonian(
    lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
    lambda t, x, p: [0, jnp.sin(p["omega"] * t) - p["damping"] * x[1]],
    lambda p: 2 * jnp.pi / p["omega"],
    {"eps": 0.2, "omega": 2.36, "damping": 0.01},
    angles=[0],
)
saddle, sink = jp.resonant_orbits(system, 3)
branch = jp.continue_orbit(sink, "eps", to=8, bounds=(0.1, 8))
fold = next(point for point in branch.bifurcations if point.kind == "fold")
results = [
    jp.strobe(system, [0, 1.5], m=3),
    jp.trajectory(system, [0, 1.5], np.linspace(0, 20, 200)),
    jp.trajectory(system, [0, 1.5], np.linspace(0, 50, 500)),
    jp.continue_orbit(jp.find_orbit(system, [0, 0]), "omega", to=1.2),
    jp.plot.branch(branch),
    jp.continue_bifurcation(fold, "damping", to=0.012),
    jp.plot.portrait([saddle, sink]),
    jp.search_orbits(system, [(-3, 3), (-2, 2)], m=3),
    jp.lyapunov(system, [0, 2], 200),
    jp.lyapunov(system, [0, 2], 1000),
    jp.manifold(saddle, "unstable", 3),
]
jax.block_until_ready(results)
print(imports, time.perf_counter() - start)

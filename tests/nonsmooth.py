"""Systems with switches, friction and impacts, which tests share."""

import jax.numpy as jnp
import numpy as np
from cases import dop853, forcing_period

import jaxpend as jp


def _bilinear(t, x, p):
    stop = 3 * jnp.maximum(x[0] - 0.5, 0)
    return [x[1], p["A"] * jnp.cos(1.2 * t) - 0.1 * x[1] - x[0] - stop]


def _friction(t, x, p):
    return [x[1], jnp.cos(p["omega"] * t) - x[0] - p["f"] * jnp.sign(x[1])]


def _buck(t, x, p):
    is_on = 8.4 * (x[0] - 11.3) < 3.8 + 4.4 * (t / 400e-6 % 1)
    return [(x[1] - x[0] / 22) / 47e-6, (is_on * p["E"] - x[0]) / 0.02]


BILINEAR = jp.System(_bilinear, 2 * np.pi / 1.2, {"A": 0.4})
FRICTION = jp.System(_friction, forcing_period, {"omega": 0.8, "f": 0.3})
STICKING = FRICTION.replace(omega=0.5, f=0.6)
BUCK = jp.System(_buck, 400e-6, {"E": 20})
WALL = jp.System(
    lambda t, x, p: [x[1], p["A"] * jnp.cos(1.5 * t) - 0.1 * x[1] - x[0]],
    2 * np.pi / 1.5,
    {"A": 1.5},
    impacts=[jp.Impact(lambda t, x, p: 1 - x[0], lambda t, x, p: [x[0], -0.8 * x[1]])],
)
BALL = jp.System(
    lambda t, x, p: [x[1], -1],
    2 * np.pi,
    {"G": 1.2},
    impacts=[
        jp.Impact(
            lambda t, x, p: x[0] - p["G"] * jnp.sin(t),
            lambda t, x, p: [x[0], 1.5 * p["G"] * jnp.cos(t) - 0.5 * x[1]],
        )
    ],
)
BLOCK = jp.PerturbedHamiltonian(
    lambda x, p: x[1] ** 2 / 2 - x[0] ** 2 / 2 + jnp.abs(x[0]),
    lambda t, x, p: [0, -jnp.cos(5 * t)],
    2 * np.pi / 5,
    {"eps": 0.01, "rho": 0.05},
    impacts=[
        jp.Impact(
            lambda t, x, p: x[0], lambda t, x, p: [x[0], (1 - p["eps"] * p["rho"]) * x[1]], None
        )
    ],
)

# Independent values: the system, its orbit at t0 = 0, its trace and determinant, and its events.
ORBITS = {
    "bilinear": (
        *(BILINEAR, [0.92758931262, 2.3061570394], 1.3879105, 0.59238485),
        {1.3513617476: "switch", 5.0605514533: "switch"},
    ),
    "friction": (
        *(FRICTION, [2.4603128942, 0.7837432099], 0.04588091, 0.48591757),
        {0.4149793303: "switch", 4.3419701473: "switch"},
    ),
    "sticking": (
        *(STICKING, [1.20049381551, 0.29099908422], 0.03762991, 0),
        {0.3466496736: "stick", 1.7222240105: "slip", 6.6298349808: "stick", 8.0054093177: "slip"},
    ),
    "wall": (
        *(WALL, [-0.18183060906, 3.71580614077], 0.54393098, 0.42098161),
        {0.3068381169: "impact"},
    ),
    "buck": (BUCK, [11.969511538815025, 0.5915719359151889], -1.38378831167, 0.67919487113, None),
}


def by_modes(modes, mode, x, t1):
    """SciPy's solution from t = 0 and the times of its events, with each mode written out.

    `modes[mode]` is a field and its exits. An exit is a function that falls through zero, and one
    that then gives the next mode and state.
    """
    t, times = 0.0, []
    while True:
        field, *exits = modes[mode]
        # Not at once, so that the surface just left is not found again.
        events = [lambda s, y, g=g, t=t: g(s, y) if s > t + 1e-9 * t1 else 1.0 for g, _ in exits]
        for event in events:
            event.terminal, event.direction = True, -1
        solution = dop853(field, x, t, t1, events=events, max_step=t1 / 200)
        t, x = solution.t[-1], solution.y[:, -1]
        if not solution.status:
            return x, times
        times.append(t)
        mode, x = next(go for (_, go), ts in zip(exits, solution.t_events) if len(ts))(t, x)


def differences(function, x, step=1e-5):
    """The Jacobian, to fourth order."""
    x = np.asarray(x, float)
    weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    columns = [
        sum(w * np.asarray(function(x + k * step * e)) for k, w in weights.items()) / step
        for e in np.eye(len(x))
    ]
    return np.stack(columns, axis=-1)

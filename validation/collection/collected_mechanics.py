"""Structures in a flow, machines, friction and impacts."""

import jax.numpy as jnp
import numpy as np
from collected import Follow, Problem


def wake(x, p):
    """A cylinder and its wake (Facchinetti, de Langre and Biolley, 2004). Ur is our choice."""
    y, v, q, r = x
    delta, mu = 1 / (0.2 * p["Ur"]), 0.05 / p["M"]
    a = p["M"] * q - (2 * p["xi"] * delta + 0.8 / mu) * v - delta**2 * y
    return [v, a, r, 12 * a - 0.3 * (q**2 - 1) * r - q]


def airfoil(x, U, moment):
    """Pitch and plunge, with two lags for Jones's form of Wagner's function."""
    alpha, xi, dalpha, dxi, lags = *x[:4], x[4:]
    mu, a, offset, r2, ratio = 100, -0.5, 0.25, 0.25, 0.2
    psi, eps = np.array([0.165, 0.335]), np.array([0.0455, 0.3])
    wash = alpha + dxi + (0.5 - a) * dalpha
    lift = 0.5 * wash + (psi * eps) @ lags
    mass = [[r2 + (a**2 + 1 / 8) / mu, offset - a / mu], [offset - a / mu, 1 + 1 / mu]]
    pitch = ((1 + 2 * a) * lift - (0.5 - a) * dalpha) / mu - r2 * moment / U**2
    plunge = -(dalpha + 2 * lift) / mu - (ratio / U) ** 2 * xi
    return [dalpha, dxi, *(np.linalg.inv(mass) @ jnp.array([pitch, plunge])), *(wash - eps * lags)]


def flutter(x, p):
    """A cubic spring in pitch (Lee, Jiang and Wong, 1999), whose flutter speed is 6.2851."""
    return airfoil(x, p["U"], x[0] + 3 * x[0] ** 3)


def freeplay(x, p):
    """Half a degree of freeplay in pitch (Liu, Wong and Lee, 2002)."""
    return airfoil(x, 6.2851 * p["speed"], x[0] - jnp.clip(x[0], *np.radians([0.25, 0.75])))


def governor(x, p):
    """Watt's governor (Sotomayor, Mello and Braga, 2007): Hopf at eps = 2 α β^1.5. Our values."""
    angle, rate, speed = x
    lift = speed**2 * jnp.sin(angle) * jnp.cos(angle) - jnp.sin(angle)
    return [rate, lift - p["eps"] * rate, p["alpha"] * (jnp.cos(angle) - p["beta"])]


def tower(t, x, p):
    """A mooring tower whose line goes slack (Thompson, Bokaian and Ghaffari, 1983). Our eta."""
    stiffness = (1 + jnp.sqrt(p["alpha"])) ** 2 / 4 * jnp.where(x[0] > 0, 1 / p["alpha"], 1)
    return [x[1], (jnp.sin(t) - stiffness * x[0]) / p["eta"] ** 2 - 0.2 / p["eta"] * x[1]]


def belt(x, p):
    """Stick and slip on a belt (Thomsen and Fidlin, 2003). The speed is our choice."""
    slip = x[1] - p["speed"]
    return [x[1], -x[0] - 0.1 * x[1] - (0.4 * jnp.sign(slip) - 0.45 * slip + 0.6 * slip**3)]


def impact_damper(t, x, p):
    """A free mass in the cavity of an oscillator (Masri and Caughey, 1966). Our values."""
    return [x[1], jnp.sin(t) - 0.2 * x[1] - x[0], x[3], 0]


def collide(t, x, p):
    change = (1 + p["e"]) * (x[3] - x[1]) / (1 + p["mu"])
    return [x[0], x[1] + p["mu"] * change, x[2], x[3] - change]


def beads(t, x, p):
    """Ten Hertzian beads between a shaker and a wall, which lose contact. Our values."""
    u, v = x[:10], x[10:]
    places = jnp.concatenate([jnp.array([p["shake"] * jnp.sin(t)]), u, jnp.zeros(1)])
    force = jnp.maximum(p["load"] - jnp.diff(places), 0) ** 1.5
    return jnp.concatenate([v, -jnp.diff(force) - 0.3 * v])


def clock(x, p):
    """A clock with one kick a swing (Andronov, Vitt and Khaikin). Our values; T is exact."""
    return [x[1], -2 * p["h"] * x[1] - x[0]]


def worn_valve(x, p):
    """A tank under PI control, whose valve has play and so hunts. Our values."""
    level, flow, integral, valve = x
    rise = flow - 0.5
    command, rate = -p["gain"] * (level + integral / 5), -p["gain"] * (rise + level / 5)
    pushed = (abs(command - valve) >= 0.025) & ((command - valve) * rate > 0)
    return [rise, (valve - flow) / 0.8, level, jnp.where(pushed, rate, 0)]


def ball_bearing(t, x, p):
    """Nine balls with a radial clearance (after Fukata and others, 1985), in SI. Our values."""
    angles = p["cage"] * t + 2 * np.pi * np.arange(9) / 9
    normals = jnp.array([jnp.cos(angles), jnp.sin(angles)])
    force = normals @ (7.055e9 * jnp.maximum(x[:2] @ normals - 20e-6, 0) ** 1.5)
    return jnp.concatenate([x[2:], (jnp.array([6, 0]) - 200 * x[2:] - force) / 0.6])


PROBLEMS = {
    "wake": Problem(
        wake,
        {"Ur": 5, "M": 2e-4, "xi": 3.1e-3},
        [0, 0, 2, 0],
        period=6.287194834,
        peak=0.0574539474,
        follow=Follow("Ur", 7),
    ),
    "flutter": Problem(
        flutter,
        {"U": 7},
        [np.radians(1), 0, 0, 0, 0, 0],
        period=76.89029503,
        peak=0.3101639702,
        follow=Follow("U", 6, hopf=6.2851, rtol=1e-5),
    ),
    "freeplay": Problem(
        freeplay,
        {"speed": 0.9},
        [np.radians(3), 0, 0, 0, 0, 0],
        period=73.13720018,
        peak=0.04329797884,
        smooth=False,
        follow=Follow("speed", 0.8),
    ),
    "governor": Problem(
        governor,
        {"eps": 0.33, "alpha": 0.5, "beta": 0.5},
        [1, 0, 1.4],
        period=5.218253891,
        peak=1.512650917,
        follow=Follow("eps", 0.5, hopf=0.5**1.5),
    ),
    "tower": Problem(
        tower,
        {"eta": 1, "alpha": 10},
        [0, 0],
        2 * np.pi,
        peak=7.292354181,
        smooth=False,
        follow=Follow("eta", 2.5),
    ),
    "belt": Problem(
        belt,
        {"speed": 0.25},
        [0, 0],
        period=6.609942567,
        peak=0.6082251508,
        smooth=False,
        sticks=(1, "speed"),
        follow=Follow("speed", 0.05),
    ),
    "impact_damper": Problem(
        impact_damper,
        {"mu": 0.1, "e": 0.8, "gap": 8},
        [0, 0, 0, 0],
        2 * np.pi,
        peak=3.336815756,
        smooth=False,
        impacts=[
            (lambda t, x, p: p["gap"] / 2 - (x[2] - x[0]), collide),
            (lambda t, x, p: p["gap"] / 2 + (x[2] - x[0]), collide),
        ],
    ),
    "beads": Problem(
        beads, {"shake": 0.6, "load": 0.3}, np.zeros(20), 2 * np.pi, peak=0.550647503, smooth=False
    ),
    "clock": Problem(
        clock,
        {"h": 0.05, "kick": 0.2},
        [1, 0],
        period=2 * np.pi / np.sqrt(1 - 0.05**2),
        peak=0.686731998,
        smooth=False,
        impacts=[(lambda t, x, p: -x[0], lambda t, x, p: [x[0], x[1] + p["kick"]])],
    ),
    "worn_valve": Problem(
        worn_valve,
        {"gain": 0.5},
        [0, 0, 0, 0],
        period=25.05414204,
        peak=0.06410748778,
        multiplier=0.0712097051,  # Of SciPy's map between reversals, with each contact as an event.
        differences=False,  # In contact they would push the valve beyond its play.
        smooth=False,
        follow=Follow("gain", 1),
    ),
    "ball_bearing": Problem(
        ball_bearing,
        {"cage": 600},
        [0, 0, 0, 0],
        lambda p: 2 * np.pi / (9 * p["cage"]),
        peak=2.15818263e-05,
        smooth=False,
        follow=Follow("cage", 800),
    ),
}

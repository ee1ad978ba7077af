"""Lasers and optical cavities."""

import jax.numpy as jnp
import numpy as np
from collected import Follow, Problem


def yamada(x, p):
    """Yamada's saturable absorber, as in Dubbeldam and Krauskopf (1999). A is our choice."""
    light, gain, loss = x
    return [
        (gain - loss - 1) * light,
        0.04 * (p["A"] - gain - gain * light),
        0.04 * (5.8 - loss - 1.8 * loss * light),
    ]


def injection(x, p):
    """Optical injection (Wieczorek, Krauskopf and Lenstra, 1999). Our K and detuning."""
    field, n = x[0] + 1j * x[1], x[2]
    rate = p["K"] + (0.5 * (1 + 2j) * n - 1j * p["omega"]) * field
    return [rate.real, rate.imag, -0.07 * n - (1 + 0.03 * n) * (x[0] ** 2 + x[1] ** 2 - 1)]


def modulated_loss(t, x, p):
    """A CO₂ laser with modulated loss (after Arecchi and others, 1982), in seconds. Our values."""
    light, inversion = x
    loss = 1 + p["m"] * jnp.cos(2 * jnp.pi * 1e5 * t)
    return [1e7 * light * (inversion - loss), 1e4 * (2 - inversion * (1 + light))]


def multimode(t, x, p):
    """Five modes that burn holes (Tang, Statz and deMars, 1963), pumped in waves. Our values."""
    light, holes, mean = x[:5], x[5:10], x[10]
    gains = 1 - 0.02 * np.arange(5)
    net, pump = gains * (mean - holes / 2), 3 * (1 + p["m"] * jnp.cos(20 * t))
    burning = gains * mean * light - holes * (1 + gains @ light)
    return [*(1000 * (net - 1) * light), *burning, pump - mean - net @ light]


def second_harmonic(x, p):
    """Self-pulsing (Drummond, McNeil and Walls, 1980), above E = 6 at equal losses. Our E."""
    a, b, c, d = x
    return [p["E"] - a + a * c + b * d, -b + a * d - b * c, -c - (a**2 - b**2) / 2, -d - a * b]


def optomechanics(x, p):
    """A mirror that light sets swinging (after Marquardt, Harris and Girvin, 2006). Our values."""
    mirror, light = x[0] + 1j * x[1], x[2] + 1j * x[3]
    swing = -(1j + 0.01) * mirror + 0.1j * abs(light) ** 2
    shine = (1j * (p["detuning"] + 0.2 * mirror.real) - 0.25) * light + p["drive"]
    return [swing.real, swing.imag, shine.real, shine.imag]


PROBLEMS = {
    "yamada": Problem(
        yamada,
        {"A": 7},
        [1, 1, 1],
        period=88.39881338,
        peak=22.49608478,
        positive=True,
        follow=Follow("A", 6.85),
    ),
    "injection": Problem(
        injection, {"K": 0.5, "omega": 2}, [1, 0, 0], period=5.781943363, peak=1.143524771
    ),
    "modulated_loss": Problem(
        modulated_loss,
        {"m": 0.002},
        [1, 1],
        1e-5,
        peak=1.043088739,
        positive=True,
        follow=Follow("m", 0.1),
    ),
    "multimode": Problem(
        multimode, {"m": 0.05}, np.ones(11), np.pi / 10, peak=0.6475170096, positive=True
    ),
    "second_harmonic": Problem(
        second_harmonic,
        {"E": 8},
        [1, 1, 1, 1],
        period=2.912076071,
        peak=2.691595988,
        follow=Follow("E", 5, hopf=6),
    ),
    "optomechanics": Problem(
        optomechanics,
        {"detuning": 1, "drive": 1.5},
        [0, 0, 0, 0],
        period=6.305036007,
        peak=14.44890426,
        follow=Follow("detuning", 0.5),
    ),
}

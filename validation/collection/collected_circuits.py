"""Oscillators and converters. Those with named components are in SI units."""

import jax.numpy as jnp
import numpy as np
from collected import Follow, Problem


def ring(v, p):
    """Eleven inverters of 1 kΩ and 1 pF, with Hopf at a gain of 1 / cos(π / 11). Our values."""
    return (-jnp.tanh(p["gain"] * jnp.roll(v, 1)) - v) / 1e-9


def tunnel_diode(x, p):
    """The diode of Chua, Desoer and Kuh (1987), biased on its falling slope. Our bias and R."""
    v, i = x
    diode = 1e-3 * v * (17.76 + v * (-103.79 + v * (229.62 + v * (-226.31 + 83.72 * v))))
    return [(i - diode) / 2e-12, (p["E"] - p["R"] * i - v) / 5e-6]


def ferroresonance(t, x, p):
    """A saturating transformer behind a capacitor, per unit. Our values."""
    flux, v = x
    return [v, p["E"] * jnp.cos(t) - 0.1 * v - (0.0028 * flux + 0.0072 * flux**11) / 0.05]


def rectifier(t, v, p):
    """A half-wave rectifier on the mains, with a drop of 0.7 V and 2 Ω. Our values."""
    diode = jnp.maximum(17 * jnp.sin(100 * jnp.pi * t) - 0.7 - v, 0) / 2
    return (diode - v / p["load"]) / 1e-3


def resonant_converter(t, x, p):
    """A square wave drives a series tank and a diode bridge, above resonance. Our values."""
    i, v, out = x
    drive = 48 * jnp.sign(jnp.sin(2 * jnp.pi * p["f"] * t))
    return [
        (drive - 0.2 * i - v - out * jnp.sign(i)) / 100e-6,
        i / 100e-9,
        (abs(i) - out / 20) / 10e-6,
    ]


def wien_bridge(x, p):
    """Wien's bridge of 10 kΩ and 10 nF, whose amplifier clips at 12 V. Our values."""
    v, series = x
    i = (jnp.clip(p["gain"] * v, -12, 12) - series - v) / 1e4
    return [(i - v / 1e4) / 1e-8, i / 1e-8]


def inertial_generator(x, p):
    """Anishchenko and Astakhov's generator with a half-wave detector. Our values."""
    u, y, z = x
    return [p["m"] * u + y - u * z, -u, p["g"] * (jnp.where(u > 0, u**2, 0) - z)]


def speed_drive(t, x, p):
    """A DC motor under PI control, whose integrator stops at the supply of 24 V. Our values."""
    speed, i, integral = x
    error = p["swing"] * jnp.sin(4 * jnp.pi * t) - speed
    voltage = jnp.clip(0.2 * error + integral, -24, 24)
    held = (abs(integral) >= 24) & (integral * error > 0)
    return [
        (0.1 * i - 1e-4 * speed) / 2e-4,
        (voltage - 2 * i - 0.1 * speed) / 10e-3,
        jnp.where(held, 0, 5 * error),
    ]


def varactor(t, x, p):
    """A series resonator with an abrupt junction (after Linsay, 1981), in reverse. Our values."""
    charge, i = x
    v = charge / 80e-12 + (charge / 80e-12) ** 2 / (4 * 0.6)
    return [i, (3 + p["V"] * jnp.sin(2 * jnp.pi * 2.5e6 * t) - 180 * i - v) / 100e-6]


PROBLEMS = {
    "ring": Problem(
        ring,
        {"gain": 2},
        np.eye(11)[0],
        period=1.851320351e-08,
        peak=0.9547877337,
        follow=Follow("gain", 1, hopf=1 / np.cos(np.pi / 11)),
    ),
    "tunnel_diode": Problem(
        tunnel_diode, {"E": 0.3, "R": 100}, [0, 0], period=4.74488875e-08, peak=0.9836121371
    ),
    "ferroresonance": Problem(
        ferroresonance, {"E": 0.3}, [0, 0], 2 * np.pi, peak=0.3160286134, follow=Follow("E", 1.5)
    ),
    "rectifier": Problem(
        rectifier,
        {"load": 100},
        [0],
        0.02,
        peak=14.82079378,
        smooth=False,
        follow=Follow("load", 1000),
    ),
    "resonant_converter": Problem(
        resonant_converter,
        {"f": 60e3},
        [0, 0, 0],
        lambda p: 1 / p["f"],
        peak=2.780413205,
        smooth=False,
        follow=Follow("f", 100e3),
    ),
    "wien_bridge": Problem(
        wien_bridge, {"gain": 3.2}, [1, 1], period=0.0006400000379, peak=4.371773968, smooth=False
    ),
    "inertial_generator": Problem(
        inertial_generator,
        {"m": 0.6, "g": 0.3},
        [1, 1, 1],
        period=6.175446555,
        peak=1.658409424,
        smooth=False,
    ),
    "speed_drive": Problem(
        speed_drive,
        {"swing": 300},
        [0, 0, 0],
        0.5,
        peak=232.7393196,
        smooth=False,
        follow=Follow("swing", 150),
    ),
    "varactor": Problem(varactor, {"V": 0.5}, [0, 0], 4e-7, peak=2.198398351e-10),
}

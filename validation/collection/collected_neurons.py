"""Single neurons and populations."""

import jax.numpy as jnp
from collected import Follow, Problem


def hindmarsh_rose(x, p):
    """A burster (Hindmarsh and Rose, 1984), from its rest without current."""
    v, y, z = x
    return [y - v**3 + 3 * v**2 + p["I"] - z, 1 - 5 * v**2 - y, 0.001 * (4 * (v + 1.6) - z)]


def wilson_cowan(x, p):
    """Excitation and inhibition (Wilson and Cowan, 1972), in ms."""

    def rate(activity, drive, slope, threshold):
        offset = 1 / (1 + jnp.exp(slope * threshold))
        response = 1 / (1 + jnp.exp(-slope * (drive - threshold))) - offset
        return ((1 - offset - activity) * response - activity) / 8

    e, i = x
    return [rate(e, 16 * e - 12 * i + p["P"], 1.3, 4), rate(i, 15 * e - 3 * i, 2, 3.7)]


def wang_buzsaki(x, p):
    """A fast interneuron (Wang and Buzsáki, 1996), in mV and ms."""
    v, h, n = x
    am, bm = 0.1 * (v + 35) / (1 - jnp.exp(-0.1 * (v + 35))), 4 * jnp.exp(-(v + 60) / 18)
    ah, bh = 0.07 * jnp.exp(-(v + 58) / 20), 1 / (1 + jnp.exp(-0.1 * (v + 28)))
    an, bn = 0.01 * (v + 34) / (1 - jnp.exp(-0.1 * (v + 34))), 0.125 * jnp.exp(-(v + 44) / 80)
    ionic = 35 * (am / (am + bm)) ** 3 * h * (v - 55) + 9 * n**4 * (v + 90) + 0.1 * (v + 65)
    return [p["I"] - ionic, 5 * (ah * (1 - h) - bh * h), 5 * (an * (1 - n) - bn * n)]


def mckean(x, p):
    """McKean's (1970) caricature in three straight pieces, as in Coombes (2008)."""
    v, w = x
    current = jnp.where(v < 0.125, -v, jnp.where(v <= 0.625, v - 0.25, 1 - v))
    return [(current - w + p["I"]) / 0.1, v - 0.5 * w]


def firing_rate(t, x, p):
    """The exact mean field of Montbrió, Pazó and Roxin (2015), under a slow sine."""
    r, v = x
    current = p["I"] * jnp.sin(jnp.pi * t / 20)
    return [1 / jnp.pi + 2 * r * v, v**2 - 5 + 15 * r + current - (jnp.pi * r) ** 2]


def half_centre(x, p):
    """Two cells that inhibit each other and rebound (Wang and Rinzel, 1992). Our start."""
    v, h = x[:2], x[2:]
    m, rest = 1 / (1 + jnp.exp(-(v + 65) / 7.8)), 1 / (1 + jnp.exp((v + 81) / 11))
    synapse = 1 / (1 + jnp.exp(-(v[::-1] - p["threshold"]) / 2))
    current = 0.3 * m**3 * h * (v - 120) + 0.1 * (v + 60) + 0.3 * synapse * (v + 80)
    return jnp.concatenate([-current, 3 * (rest - h) / (rest * jnp.exp((v + 162.3) / 17.8))])


PROBLEMS = {
    "hindmarsh_rose": Problem(
        hindmarsh_rose, {"I": 2}, [-1.6, -11.8, 0], period=430.7756117, peak=1.782936955
    ),
    "wilson_cowan": Problem(
        wilson_cowan, {"P": 1.25}, [0, 0], period=39.96715443, peak=0.2696595019
    ),
    "wang_buzsaki": Problem(
        wang_buzsaki,
        {"I": 1},
        [-64, 0.78, 0.09],
        period=16.75000154,
        peak=26.77261487,
        follow=Follow("I", 20),
    ),
    "mckean": Problem(
        mckean,
        {"I": 0.5},
        [0, 0],
        period=3.516886492,
        peak=0.9725200725,
        smooth=False,
        follow=Follow("I", 0.7),
    ),
    "firing_rate": Problem(firing_rate, {"I": 3}, [0, 0], 40, peak=2.770377171),
    "half_centre": Problem(
        half_centre, {"threshold": -44}, [-80, -40, 0.5, 0], period=82.67833104, peak=-28.88788799
    ),
}

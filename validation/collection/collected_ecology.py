"""Populations in seasons and in chemostats."""

import jax.numpy as jnp
import numpy as np
from collected import Follow, Problem


def budworm(t, x, p):
    """The spruce budworm (Ludwig, Jones and Holling, 1978). The seasons and values are ours."""
    return p["r"] * (1 + 0.5 * jnp.sin(2 * jnp.pi * t)) * x * (1 - x / 10) - x**2 / (1 + x**2)


def seasonal_predator(t, x, p):
    """Rosenzweig and MacArthur's, after Rinaldi, Muratori and Kuznetsov (1993). Our values."""
    prey, predator = x
    eaten = 2 * prey * predator / (p["b"] * (1 + p["eps"] * jnp.sin(2 * jnp.pi * t)) + prey)
    return [2 * jnp.pi * (prey * (1 - prey) - eaten), 2 * jnp.pi * (eaten - predator)]


def rotifers(x, p):
    """Rotifers on algae (Fussmann and others, 2000), in µmol/l and days. Our dilution."""
    nitrogen, algae, fertile, total = x
    uptake, feeding, d = 3.3 * nitrogen / (4.3 + nitrogen), 2.25 * algae / (15 + algae), p["delta"]
    return [
        d * (80 - nitrogen) - uptake * algae,
        (uptake - d) * algae - feeding * total / 0.25,
        (feeding - d - 0.055 - 0.4) * fertile,
        feeding * fertile - (d + 0.055) * total,
    ]


def plankton(x, p):
    """Three species on three resources, by Liebig's minimum (Huisman and Weissing, 1999)."""
    species, resources = x[:3], x[3:]
    half = np.array([[1, 0.75, 0.25], [0.25, 1, 0.75], [0.75, 0.25, 1]])
    content = np.array([[0.1, 0.2, 0.15], [0.15, 0.1, 0.2], [0.2, 0.15, 0.1]])
    growth = jnp.min(resources[:, None] / (half + resources[:, None]), axis=0) * species
    return jnp.concatenate(
        [growth - 0.25 * species, 0.25 * (p["S"] - resources) - content @ growth]
    )


def day_and_night(t, x, p):
    """Droop's (1968) cell quota, with growth only by day. The light and the values are ours."""
    cells, quota, nutrient = x
    growth = 4 * jnp.maximum(jnp.sin(2 * jnp.pi * t), 0) * (1 - 1 / quota)
    uptake = 5 * nutrient / (0.5 + nutrient)
    return [
        (growth - p["D"]) * cells,
        uptake - growth * quota,
        p["D"] * (10 - nutrient) - uptake * cells,
    ]


def closed_sea(t, x, p):
    """Nitrogen in a closed sea (after Franks, Wroblewski and Flierl, 1986), in µmol/l and days.

    The total is conserved. The seasons, the Ivlev constant and the start are ours.
    """
    nutrient, plants, grazers = x
    light = 1 - p["season"] * jnp.cos(2 * jnp.pi * t / 365)
    uptake = 2 * light * nutrient / (1 + nutrient) * plants
    grazing = 1.5 * (1 - jnp.exp(-0.3 * plants)) * grazers
    return [
        0.1 * plants + 0.2 * grazers + 0.3 * grazing - uptake,
        uptake - grazing - 0.1 * plants,
        0.7 * grazing - 0.2 * grazers,
    ]


PROBLEMS = {
    "budworm": Problem(budworm, {"r": 0.3}, [1], 1, peak=0.327617784),
    "seasonal_predator": Problem(
        seasonal_predator,
        {"b": 0.45, "eps": 0.1},
        [1, 1],
        1,
        peak=0.4726860515,
        follow=Follow("eps", 0.7),
    ),
    "rotifers": Problem(
        rotifers,
        {"delta": 0.7},
        [1, 1, 1, 1],
        period=9.162187392,
        peak=62.28051128,
        follow=Follow("delta", 0.4),
    ),
    "plankton": Problem(
        plankton,
        {"S": 10},
        [0.11, 0.12, 0.13, 10, 10, 10],
        period=41.40692621,
        peak=34.31523304,
        smooth=False,
        follow=Follow("S", 20),
    ),
    "day_and_night": Problem(
        day_and_night, {"D": 0.4}, [1, 1, 1], 1, peak=7.473566737, smooth=False, settles=20
    ),
    "closed_sea": Problem(
        closed_sea, {"season": 0.3}, [1.6, 0.3, 0.1], 365, peak=0.458707057, totals=1
    ),
}

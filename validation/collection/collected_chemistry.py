"""Reactions, enzymes and genes."""

import jax.numpy as jnp
import numpy as np
from collected import Follow, Problem


def glycolysis(x, p):
    """Sel'kov's model as Strogatz gives it, with Hopf at 2 b² = 1 − 2a ± √(1 − 8a)."""
    rate = (p["a"] + x[0] ** 2) * x[1]
    return [rate - x[0], p["b"] - rate]


def surface_reaction(t, x, p):
    """A catalyst under a varying pressure (after McKarnin, Aris and Schmidt, 1988). Our values."""
    a, b = x
    free, pressure = 1 - a - b, 0.028 + p["A"] * jnp.cos(0.02 * t)
    rate = a * b * free**2
    return [0.017 * free - 0.001 * a - rate, pressure * free - 0.002 * b - rate]


def repressilator(x, p):
    """Three genes in a ring (Elowitz and Leibler, 2000). Our start, off the axis of symmetry."""
    rna, protein = x[:3], x[3:]
    made = p["alpha"] * (1 / (1 + jnp.roll(protein, 1) ** 2) + 1e-3)
    return jnp.concatenate([made - rna, p["beta"] * (rna - protein)])


def kinase_cascade(x, p):
    """The MAPK cascade (Kholodenko, 2000), in nM and seconds. It conserves three totals."""
    kkk, kkkp, kk, kkp, kkpp, k, kp, kpp = x

    def bound(s, K=15):
        return s / (K + s)

    v1, v2 = p["V1"] * bound(kkk, 10) / (1 + kpp / 9), 0.25 * bound(kkkp, 8)
    v3, v4 = 0.025 * kkkp * bound(kk), 0.025 * kkkp * bound(kkp)
    v5, v6 = 0.75 * bound(kkpp), 0.75 * bound(kkp)
    v7, v8 = 0.025 * kkpp * bound(k), 0.025 * kkpp * bound(kp)
    v9, v10 = 0.5 * bound(kpp), 0.5 * bound(kp)
    return [
        v2 - v1,
        v1 - v2,
        v6 - v3,
        v3 + v5 - v4 - v6,
        v4 - v5,
        v10 - v7,
        v7 + v9 - v8 - v10,
        v8 - v9,
    ]


def switching_genes(x, p):
    """A loop of three steps (Glass and Pasternack, 1978). The golden ratio gives its orbit."""
    return jnp.where(jnp.roll(x, 1) > p["threshold"], 0, 1) - x


def kai_clock(x, p):
    """The four forms of KaiC (Rust and others, 2007), in µM and hours. Their total is conserved."""
    u, t, d, s = x
    free = jnp.maximum(p["KaiA"] - 2 * s, 0)
    a = free / (0.43 + free)
    ut = 0.479077 * a * u - (0.21 + 0.0798462 * a) * t
    td = 0.212923 * a * t - 0.173 * a * d
    ds = (0.31 - 0.319885 * a) * d - 0.505692 * a * s
    su = (0.11 - 0.133077 * a) * s - 0.0532308 * a * u
    return [su - ut, ut - td, td - ds, ds - su]


def calcium(x, p):
    """Release by IP₃ receptors (Li and Rinzel, 1994), in µM and seconds. Our IP₃ and start."""
    c, h = x
    ip3, store = p["IP3"], (2 - c) / 0.185
    opened = (ip3 / (ip3 + 0.13) * c / (c + 0.08234) * h) ** 3
    return [
        0.185 * (6 * opened + 0.11) * (store - c) - 0.9 * c**2 / (0.1**2 + c**2),
        0.2 * (1.049 * (ip3 + 0.13) / (ip3 + 0.9434) * (1 - h) - c * h),
    ]


GOLDEN = (1 + np.sqrt(5)) / 2

PROBLEMS = {
    "glycolysis": Problem(
        glycolysis,
        {"a": 0.08, "b": 0.6},
        [1, 1],
        period=9.622607779,
        peak=1.517560966,
        follow=Follow("b", 1, hopf=np.sqrt(0.72)),
    ),
    "surface_reaction": Problem(
        surface_reaction, {"A": 0.02}, [0, 0], 100 * np.pi, peak=0.1802309903
    ),
    "repressilator": Problem(
        repressilator,
        {"alpha": 216, "beta": 0.2},
        [1, 0, 0, 0, 0, 0],
        period=43.44665416,
        peak=81.85137387,
    ),
    "kinase_cascade": Problem(
        kinase_cascade,
        {"V1": 2.5},
        [90, 10, 280, 10, 10, 280, 10, 10],
        period=1299.770281,
        peak=96.27611979,
        totals=3,
    ),
    "switching_genes": Problem(
        switching_genes,
        {"threshold": 0.5},
        [1, 0.2, 0],
        period=6 * np.log(GOLDEN),
        peak=GOLDEN / 2,
        smooth=False,
    ),
    "kai_clock": Problem(
        kai_clock,
        {"KaiA": 1.3},
        [1.02, 0.68, 1.36, 0.34],
        period=20.75063417,
        peak=2.505777615,
        totals=1,
        smooth=False,
        follow=Follow("KaiA", 1.6),
    ),
    "calcium": Problem(calcium, {"IP3": 0.5}, [0, 0], period=11.49198344, peak=0.4445587873),
}

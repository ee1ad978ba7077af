"""Finite-element cantilevers in SI, whose rates span many decades."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh, expm

import jaxpend as jp

OMEGA, FORCE = 120, 2


def cantilever(elements, length=0.7, side=0.014, modulus=2.05e11, density=7800.0):
    """M and K in Hermite elements. The deflection of the tip has the index −2."""
    h = length / elements
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    lever = np.outer([1, h, 1, h], [1, h, 1, h])
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        M[i : i + 4, i : i + 4] += density * side**2 * h / 420 * inertia * lever
        K[i : i + 4, i : i + 4] += modulus * side**4 / 12 / h**3 * bending * lever
    return M[2:, 2:], K[2:, 2:]


def modal(M, K):
    """1% of critical in every mode."""
    squares, shapes = eigh(K, M)
    return M @ shapes @ np.diag(0.02 * np.sqrt(squares)) @ shapes.T @ M


def rayleigh(M, K):
    return 2.5 * M + 2e-5 * K


def _field(t, x, p):
    q, v = jnp.split(x, 2)
    force = FORCE * jnp.cos(OMEGA * t) - p["cubic"] * q[-2] ** 3
    return jnp.concatenate([v, p["tip"] * force - p["C"] @ v - p["K"] @ q])


def beam(elements, damping=modal, cubic=0.0):
    M, K = cantilever(elements)
    inverse = np.linalg.inv(M)
    params = {"tip": inverse[:, -2], "C": inverse @ damping(M, K), "K": inverse @ K, "cubic": cubic}
    return jp.System(_field, 2 * np.pi / OMEGA, params)


def tip_from_rest(elements, damping):
    """After one period of the linear beam, mode by mode."""
    M, K = cantilever(elements)
    squares, shapes = eigh(K, M)
    tip = 0.0
    for square, c, share in zip(squares, np.diag(shapes.T @ damping(M, K) @ shapes), shapes[-2]):
        w, steady = np.sqrt(square), FORCE * share / (square - OMEGA**2 + 1j * OMEGA * c)
        start = np.real([steady, 1j * OMEGA / w * steady])
        tip += share * (start - expm(np.array([[0, w], [-w, -c]]) * 2 * np.pi / OMEGA) @ start)[0]
    return tip

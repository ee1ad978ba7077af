"""Classic forced oscillators. Each is a few lines that you can copy and change."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ._core.perturbed import PerturbedHamiltonian
from ._core.system import System
from ._core.types import Numbers, Params, Scalar, State

__all__ = ["duffing", "mathieu", "pendulum", "van_der_pol"]


def _period(p: Params) -> Scalar:
    return 2 * jnp.pi / p["omega"]


def _pendulum_energy(x: State, p: Params) -> Array:
    return x[1] ** 2 / 2 - jnp.cos(x[0])


@dataclasses.dataclass(frozen=True)  # Equal forcings give equal systems, which compile once.
class _Drive:
    forcing: Callable[[Numbers], Scalar]

    def __call__(self, t: Scalar, x: State, p: Params) -> list:
        return [0.0, self.forcing(p["omega"] * t) - p["damping"] * x[1]]


def pendulum(
    eps: Scalar = 0.0,
    omega: Scalar = 1.0,
    damping: Scalar = 0.0,
    forcing: Callable[[Numbers], Scalar] = jnp.sin,
) -> PerturbedHamiltonian:
    """The forced pendulum u'' + sin u = eps · (forcing(omega t) − damping · u').

    `forcing` must be 2π-periodic. The state is (u, u'), and u is an angle.
    """
    params = {"eps": eps, "omega": omega, "damping": damping}
    return PerturbedHamiltonian(_pendulum_energy, _Drive(forcing), _period, params, angles=[0])


def _duffing_energy(x: State, p: Params) -> Array:
    return x[1] ** 2 / 2 + p["alpha"] * x[0] ** 2 / 2 + p["beta"] * x[0] ** 4 / 4


def _duffing_drive(t: Scalar, x: State, p: Params) -> list:
    return [0.0, p["amplitude"] * jnp.cos(p["omega"] * t) - p["damping"] * x[1]]


def duffing(
    eps: Scalar = 1.0,
    omega: Scalar = 1.0,
    damping: Scalar = 0.0,
    amplitude: Scalar = 1.0,
    alpha: Scalar = 1.0,
    beta: Scalar = 1.0,
) -> PerturbedHamiltonian:
    """The forced Duffing oscillator, with the state (u, u').

    u'' + alpha u + beta u³ = eps · (amplitude · cos(omega t) − damping · u').

    A negative `alpha` gives the double well.
    """
    params = dict(
        eps=eps, omega=omega, damping=damping, amplitude=amplitude, alpha=alpha, beta=beta
    )
    return PerturbedHamiltonian(_duffing_energy, _duffing_drive, _period, params)


def _mathieu(t: Scalar, x: State, p: Params) -> list:
    return [x[1], -(p["a"] - 2 * p["q"] * jnp.cos(2 * t)) * x[0]]


def mathieu(a: Scalar = 1.0, q: Scalar = 0.0) -> System:
    """Mathieu's equation y'' + (a − 2 q cos 2t) y = 0, with period π."""
    return System(_mathieu, jnp.pi, {"a": a, "q": q})


def _van_der_pol(t: Scalar, x: State, p: Params) -> list:
    u, v = x
    return [v, p["mu"] * (1 - u**2) * v - u + p["amplitude"] * jnp.cos(p["omega"] * t)]


def van_der_pol(mu: Scalar = 1.0, amplitude: Scalar = 1.0, omega: Scalar = 1.0) -> System:
    """The forced van der Pol oscillator u'' − mu (1 − u²) u' + u = amplitude · cos(omega t)."""
    return System(_van_der_pol, _period, {"mu": mu, "amplitude": amplitude, "omega": omega})

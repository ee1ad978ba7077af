"""Find an equilibrium of an autonomous system and its undamped linear modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autonomous import Autonomous, with_period
from .._core.scales import infer_scales
from .._core.status import Status
from .._core.types import Scalar, State
from .._jax.programs import program
from .._jax.rounding import EPS, with_rounding
from .._numerics.linear import times
from .._numerics.newton import Linearization, Units, newton

# A margin over the rounding of eigenvalues. A mode with a smaller damping ratio is undamped, and a
# ratio of frequencies this near to an integer is an internal resonance.
_EXACT = 1e-9
_MIN_SIZE = 1e-6  # Of a coordinate's unit. It keeps the noise above 0 at an equilibrium at 0.
_ERROR_MARGIN = 10  # A coordinate of the equilibrium within so many errors of 0 is set to 0.
_SLOWER = 100  # Scales are inferred for rates down to the expected frequency over this margin.
_SIZEABLE = 1e-3  # A smaller entry of a normalized eigenvector may be a zero, with a random phase.


class NoMode(ValueError):
    """The requested nonlinear normal mode does not exist, or could not be started."""


def _linearize(x: State, args: tuple) -> Linearization:
    system, unit = args
    f, rounding = with_rounding(system.field, np.zeros(()), x)
    jacobian = jax.jacfwd(system.field, 1)(0.0, x)
    noise = rounding + times(jnp.abs(jacobian), EPS * (jnp.abs(x) + _MIN_SIZE * unit))
    return Linearization(f, jacobian, noise, size=unit)


@program("none", interprets=True)
def _find_equilibrium(system: Autonomous, x: State, unit: State, rate: State) -> tuple[Array, ...]:
    """Solve for an equilibrium near `x` by Newton's method.

    Return it, the status code, the Jacobian, and the values and gradients there of the functions
    that define the impact surfaces.
    """
    root = newton(_linearize, x, (system, unit), 4 * EPS, Units(unit, unit * rate))
    centre = jnp.where(jnp.abs(root.z) <= _ERROR_MARGIN * root.error, 0, root.z)
    surfaces = system.surfaces(0.0, centre), jax.jacfwd(system.surfaces, 1)(0.0, centre)
    return centre, root.code, root.value.jacobian.matrix, *surfaces


class Modes(NamedTuple):
    """The undamped linear modes at an equilibrium, slowest first.

    Each is the motion x = centre + Re(shape · exp(i · frequency · t)).

    Attributes:
        shapes: One complex eigenvector in each row, scaled to the amplitude at which the mode stops
            being linear: where the field becomes nonlinear, or an impact surface is reached.
        span: For each coordinate, the distance over which the field stops being linear.
        eigenvalues: All eigenvalues of the Jacobian, including growing and decaying ones.
    """

    centre: State
    frequencies: np.ndarray
    shapes: np.ndarray
    span: State
    eigenvalues: np.ndarray
    is_linear: bool

    @classmethod
    def near(cls, system: Autonomous, x: State, frequency: Scalar) -> "Modes":
        """Linearize at the equilibrium near `x`. `frequency` is roughly that of the modes."""
        system, slowest = (
            with_period(system, 2 * np.pi / np.asarray(frequency)),
            frequency / _SLOWER,
        )
        seen = infer_scales(system, x, 0.0, slowest)
        found = _find_equilibrium(system, x, seen.surroundings, seen.here.rate)
        centre, code, jacobian, heights, slopes = jax.device_get(found)
        if code:
            reason = (
                "is not isolated, or has no stiffness"
                if code == Status.SINGULAR
                else "is not there"
            )
            raise NoMode(
                f"A mode needs an equilibrium near x = {_shown(x)}, and that {reason}. Start "
                "nearer to one, and leave out coordinates in which the system moves freely."
            )
        *_, span, bends = jax.device_get(infer_scales(system, centre, 0.0, slowest))
        values, vectors = np.linalg.eig(jacobian * span / span[:, None])
        order = [
            k for k in np.argsort(values.imag) if values[k].imag > abs(values[k].real) / _EXACT
        ]
        shapes = np.array([_normalized(vectors[:, k]) * span for k in order]).reshape(-1, len(x))
        with np.errstate(divide="ignore"):
            to_stop = np.min(np.abs(heights / (shapes @ slopes.T)), axis=1, initial=np.inf)
        reach = (
            np.minimum(to_stop, 1)
            if bends or not len(heights)
            else np.nan_to_num(to_stop, posinf=1)
        )
        is_linear = not (bends or len(heights))
        return cls(centre, values[order].imag, shapes * reach[:, None], span, values, is_linear)

    def dominant(self, x: State) -> int:
        """Return the index of the mode that contributes most to the displacement x − centre."""
        basis = np.vstack([self.shapes, self.shapes.conj()]) / self.span
        weights = np.linalg.lstsq(basis.T, (x - self.centre) / self.span)[0]
        return int(np.argmax(np.abs(weights[:, None] * basis).max(axis=1)[: len(self.shapes)]))

    def require(self, mode: int) -> None:
        """Raise `NoMode` if the system is linear, or `mode` is in internal resonance.

        Lyapunov's centre theorem gives a family of orbits if no other mode is a harmonic of this
        one.
        """
        frequency = self.frequencies[mode]
        if self.is_linear:
            raise NoMode(
                f"The system is linear: mode {mode} has the angular frequency {frequency:.10g} at "
                "every amplitude. Use find_orbit for its forced response."
            )
        ratios = self.eigenvalues[self.eigenvalues.imag > frequency / 2] / (1j * frequency)
        harmonics = np.sort(ratios[np.abs(ratios - ratios.real.round()) < _EXACT].real.round())
        if len(harmonics) > 1:
            raise NoMode(
                f"Mode {mode}, of angular frequency {frequency:.10g}, is in {harmonics[1]:.0f}:1 "
                "resonance with another mode, so that no single family of orbits grows from it. "
                "Detune them a little."
            )

    def require_any(self) -> None:
        """Raise `NoMode` if the equilibrium has no undamped mode."""
        if not len(self.frequencies):
            values = ", ".join(f"{z:.4g}" for z in self.eigenvalues[:6])
            raise NoMode(
                f"The equilibrium {_shown(self.centre)} has no undamped mode: its eigenvalues are "
                f"{values}. A backbone needs a conservative system and a centre, so leave out the "
                "damping, or start near another equilibrium."
            )


def _normalized(vector: np.ndarray) -> np.ndarray:
    """Scale an eigenvector to a largest modulus of 1, with its first sizeable entry positive.

    That coordinate is then at its maximum at t = 0.
    """
    vector = vector / np.abs(vector).max()
    first = vector[np.argmax(np.abs(vector) > _SIZEABLE)]
    return vector * abs(first) / first


def _shown(x: State) -> str:
    return f"({', '.join(f'{a:.4g}' for a in x)})"

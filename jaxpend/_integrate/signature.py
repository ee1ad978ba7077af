"""Hash the events of a solution, so that a path of orbits can tell where they change."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.types import Flag
from .guards import Place
from .modes import Mode

_CONTINUOUS = 1e-9  # Two velocities that agree to this differ by rounding, or an event's error.


def _hash(numbers: Array) -> Array:
    """A number from 0 to 2 that tells vectors apart. Its arbitrary weights avoid coincidences."""
    return 1 + jnp.sin(jnp.sum(np.sqrt(np.arange(len(numbers)) + 2.3) * numbers))


def mark_of_piece(place: Place, outcomes: Array) -> Array:
    """A hash of the smooth piece of the field that these `outcomes` select."""
    return _hash(place.modes.switches.piece(place.point, outcomes))


def mark_of_event(place: Place, before: Mode, after: Mode, fired: Array) -> tuple[Flag, Array]:
    """Whether a transition changes the motion, and a hash of that change.

    A switch may leave the field as it was, as one condition does while another fails. Of several
    switches on one surface, rounding decides which is due, but not what changes.

    Args:
        fired: Flags the impact that has happened, if any.
    """
    modes = place.modes
    old, new = (
        functools.reduce(jnp.add, (modes.switches.piece(place.point, row) for row in mode[:2]))
        for mode in (before, after)
    )
    changes = jnp.any(old != new) | (modes.held(after) != modes.held(before)) | fired.any()
    mark = _hash(jnp.append(new + 0.618 * (old != new), fired))  # The weight is arbitrary.
    return changes | modes.switches.are_simple, mark


def velocity_jumps(place: Place, before: Mode, after: Mode) -> Flag:
    """Whether the fields of two modes differ at `place`."""
    if not place.modes.switches.jumps.any():
        return False
    old, new = map(place.velocity, (before, after))
    return jnp.any(jnp.abs(new - old) > _CONTINUOUS * (jnp.abs(new) + jnp.abs(old)))

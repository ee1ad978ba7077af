"""The choice of the box. Nothing here needs to be right for a proof to be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from .balls import middles, moduli, radii
from .krawczyk import Shooting

_FLOOR = 2.0**-50  # A few units in the last place, so that a box has room for its rounding.
_LEFT = 1e-3  # Of a small correction, Newton's method leaves less than this share.


class Guess(NamedTuple):
    """For each step: Newton's `correction`, the corrected centre, and the radii of a box there.

    Attributes:
        noise: How much of the radii is the doubt in the equations, which no correction removes.
    """

    correction: np.ndarray
    centres: Sequence[Sequence[arb]]
    radii: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, equations: Shooting, spread: np.ndarray | float = 0.0) -> "Guess":
        """`spread` is what the width of an earlier box added to Krawczyk's."""
        centres = [step.centre for step in equations.steps]
        sizes = np.array([moduli(step.centre) + step.remainder.sizes for step in equations.steps])
        floors = _FLOOR * sizes

        def carried(middle: np.ndarray, radius: np.ndarray) -> list:
            boxes = np.reshape([*map(arb, middle, radius)], (-1, equations.size))
            return [y for s, box in zip(equations.segments, boxes) for y in s.carry(list(box))]

        shift = -equations.inverse @ middles(equations.gaps)
        doubt = np.abs(equations.inverse) @ radii(equations.gaps)
        moved = carried(shift, doubt)
        correction, noise = (np.array([*map(read, moved)]) for read in (middles, radii))
        slack = floors + _LEFT * np.abs(correction)
        at_nodes = 2 * (doubt + spread + slack[equations.cuts].ravel())
        widths = 1.5 * np.array([*map(radii, carried(shift, at_nodes))]) + slack
        widths[equations.cuts] = at_nodes.reshape(-1, equations.size)
        corrected = [[(x + y).mid() for x, y in zip(*pair)] for pair in zip(centres, moved)]
        return cls(correction, corrected, widths, noise)

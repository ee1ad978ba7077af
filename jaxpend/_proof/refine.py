"""Choose the box for Krawczyk's test: a Newton correction of the centres, and inflated radii.

A poor choice here can make a proof fail, but cannot make it wrong.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from .balls import middles, moduli, radii
from .krawczyk import Shooting

_MIN_RADIUS = 2.0**-50  # A few units in the last place, so that a box has room for its rounding.
_NEWTON_LEFTOVER = 1e-3  # The error after a small Newton correction is below this share of it.
# Margins on the radii. Krawczyk's image must fall strictly inside the boxes at the nodes, and the
# images of those boxes strictly inside the boxes of the later steps.
_NODE_INFLATION, _STEP_INFLATION = 2, 1.5


class Guess(NamedTuple):
    """A candidate box for each step: Newton's `correction`, the corrected centre, and the radii.

    Attributes:
        noise: The part of the radii due to the uncertainty of the equations, which no correction
            removes.
    """

    correction: np.ndarray
    centres: Sequence[Sequence[arb]]
    radii: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, equations: Shooting, spread: np.ndarray | float = 0.0) -> "Guess":
        """Take one Newton step on `equations`, and choose radii around the result.

        `spread` is |`Shooting.spread`| of a failed test: what the width of its box added to the
        radii of Krawczyk's image.
        """
        centres = [step.centre for step in equations.steps]
        sizes = np.array([moduli(step.centre) + step.remainder.sizes for step in equations.steps])
        floors = _MIN_RADIUS * sizes

        def propagated(middle: np.ndarray, radius: np.ndarray) -> list:
            boxes = np.reshape([*map(arb, middle, radius)], (-1, equations.size))
            return [y for s, box in zip(equations.segments, boxes) for y in s.propagate(list(box))]

        shift = -equations.inverse @ middles(equations.gaps)
        uncertainty = np.abs(equations.inverse) @ radii(equations.gaps)
        moved = propagated(shift, uncertainty)
        correction, noise = (np.array([*map(read, moved)]) for read in (middles, radii))
        slack = floors + _NEWTON_LEFTOVER * np.abs(correction)
        at_nodes = _NODE_INFLATION * (uncertainty + spread + slack[equations.cuts].ravel())
        widths = _STEP_INFLATION * np.array([*map(radii, propagated(shift, at_nodes))]) + slack
        widths[equations.cuts] = at_nodes.reshape(-1, equations.size)
        corrected = [[(x + y).mid() for x, y in zip(*pair)] for pair in zip(centres, moved)]
        return cls(correction, corrected, widths, noise)

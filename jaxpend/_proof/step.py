"""One validated Taylor step, for the state and for its derivative in the initial state.

The a priori enclosure of the solutions is verified with the Taylor polynomial and its remainder:
the high-order enclosure method (Corliss and Rihm 1996; Nedialkov, Jackson and Pryce 2001).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat, arb_poly

from .balls import ZERO, Balls, is_inside, moduli, radii, within
from .field import Field
from .series import Expansion

# The order of the remainder; the Taylor polynomials have the degree ORDER − 1. A higher order
# allows longer steps, but the cost of each grows as its square.
ORDER = 22
# The a priori box is widened by this share of the sizes, so its remainder serves nearby solutions.
_MARGIN = 1e-6


class NoEnclosure(Exception):
    """No a priori enclosure could be verified: the step is too long for the box."""


class Start:
    """The Taylor polynomials of the solutions that start in `centre` ± `widths` at time `s`."""

    def __init__(self, field: Field, s: float, centre: Balls, widths: np.ndarray) -> None:
        self.field, self.s, self.centre, self.offsets = field, s, centre, within(widths)
        box = [c + offset for c, offset in zip(centre, self.offsets, strict=True)]
        self._of_box = self._of_centre = Expansion(field, arb(s), box, ORDER - 1, True)
        if widths.any():
            self._of_centre = Expansion(field, arb(s), centre, ORDER - 1, False)

    def until(self, end: float) -> arb:
        """Enclose the length of the step from `s` to `end`."""
        return arb(end) - arb(self.s)

    def from_centre(self, h: arb) -> list[arb]:
        return [arb_poly(x)(h) for x in self._of_centre.state]

    def from_box(self, h: arb) -> list[arb]:
        return [arb_poly(x)(h) for x in self._of_box.state]

    def derivative(self, h: arb) -> arb_mat:
        return functools.reduce(lambda a, b: a * h + b, reversed(self._of_box.variation))


class Remainder(NamedTuple):
    """The Lagrange remainder at time `end`, for all solutions that stay in `rough` until then.

    Attributes:
        sizes: The typical size of each coordinate in this step.
        rough: The candidate for the a priori enclosure. `Step.of` verifies it.
        state: The remainder of the state.
        variation: The remainder of the derivative, once multiplied by an enclosure of the
            derivative over the step.
    """

    end: float
    sizes: np.ndarray
    rough: Balls
    state: Balls
    variation: arb_mat

    @classmethod
    def of(cls, start: Start, end: float, sizes: np.ndarray) -> "Remainder":
        h, times = start.until(end), arb(start.s).union(arb(end))
        reach = start.from_box(ZERO.union(h))
        rough = _plus(reach, within(_MARGIN * (sizes + radii(reach))))
        series, power = Expansion(start.field, times, rough, ORDER, True), h**ORDER
        state = [x[ORDER] * power for x in series.state]
        return cls(end, sizes, rough, state, series.variation[ORDER] * power)


class Step(NamedTuple):
    """A validated step: enclosures of the flow from the time `s` to `remainder.end`.

    Attributes:
        image: An enclosure of the image of the point `centre`.
        jacobian: An enclosure of the flow's derivative on the box `centre` + `offsets`.
    """

    s: float
    centre: Balls
    offsets: Balls
    remainder: Remainder
    image: Balls
    jacobian: arb_mat

    @classmethod
    def of(cls, start: Start, remainder: Remainder) -> "Step":
        h = start.until(remainder.end)
        _check_state_enclosure(start, remainder, ZERO.union(h))
        rough = _enclose_derivative(start, remainder, ZERO.union(h))
        image = _plus(start.from_centre(h), remainder.state)
        jacobian = start.derivative(h) + remainder.variation * rough
        return cls(start.s, start.centre, start.offsets, remainder, image, jacobian)


def _plus(a: Sequence[arb], b: Sequence[arb]) -> list[arb]:
    return [x + y for x, y in zip(a, b, strict=True)]


def _check_state_enclosure(start: Start, remainder: Remainder, span: arb) -> None:
    """Raise `NoEnclosure` unless every solution provably stays in `remainder.rough`.

    Taylor's formula holds until a solution first meets the edge of that box. If the formula keeps
    it in the interior, there is no such first time.
    """
    reach = _plus(start.from_box(span), [ZERO.union(rest) for rest in remainder.state])
    if not is_inside(reach, remainder.rough):
        raise NoEnclosure


def _enclose_derivative(start: Start, remainder: Remainder, span: arb) -> arb_mat:
    """Return a box about zero that the derivative cannot leave in the step, or raise.

    Taylor's formula holds until the derivative first meets the edge, and keeps it in the interior.
    """
    reach, sizes = start.derivative(span), remainder.sizes
    # Twice the polynomial's range, plus 1 in typical sizes, leaves a margin for the remainder.
    rough = arb_mat([within(row) for row in 2 * moduli(reach) + np.divide.outer(sizes, sizes)])
    if not is_inside((reach + remainder.variation * rough).entries(), rough.entries()):
        raise NoEnclosure
    return rough

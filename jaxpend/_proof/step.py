"""One validated Taylor step, of the state and of its derivative."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat, arb_poly

from .balls import ZERO, Balls, is_inside, moduli, radii, within
from .field import Field
from .series import Expansion

ORDER = 22  # That of the remainder. The polynomials have the degree ORDER − 1.
_MARGIN = 1e-6  # Relative to the sizes. It lets a remainder serve nearby solutions too.


class NoEnclosure(Exception):
    """The step is too long for the box."""


class Start:
    """The Taylor polynomials at the time `s`, for the box `centre` ± `widths`."""

    def __init__(self, field: Field, s: float, centre: Balls, widths: np.ndarray) -> None:
        self.field, self.s, self.centre, self.offsets = field, s, centre, within(widths)
        box = [c + offset for c, offset in zip(centre, self.offsets, strict=True)]
        self._of_box = self._of_centre = Expansion(field, arb(s), box, ORDER - 1, True)
        if widths.any():
            self._of_centre = Expansion(field, arb(s), centre, ORDER - 1, False)

    def until(self, end: float) -> arb:
        return arb(end) - arb(self.s)

    def from_centre(self, h: arb) -> list[arb]:
        return [arb_poly(x)(h) for x in self._of_centre.state]

    def from_box(self, h: arb) -> list[arb]:
        return [arb_poly(x)(h) for x in self._of_box.state]

    def derivative(self, h: arb) -> arb_mat:
        return functools.reduce(lambda a, b: a * h + b, reversed(self._of_box.variation))


class Remainder(NamedTuple):
    """Lagrange's, at the time `end`, for all solutions that stay in the box `rough` until then.

    Attributes:
        sizes: The typical size of each coordinate in this step.
        variation: That of the derivative, once it is multiplied by the derivative on the way.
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
    """What is proved of the flow from the time `s` to the end of its `remainder`.

    Attributes:
        image: It holds the image of the point `centre`.
        jacobian: It holds the derivative at each point of the box `centre` + `offsets`.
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
        _confine_state(start, remainder, ZERO.union(h))
        rough = _confine_derivative(start, remainder, ZERO.union(h))
        image = _plus(start.from_centre(h), remainder.state)
        jacobian = start.derivative(h) + remainder.variation * rough
        return cls(start.s, start.centre, start.offsets, remainder, image, jacobian)


def _plus(a: Sequence[arb], b: Sequence[arb]) -> list[arb]:
    return [x + y for x, y in zip(a, b, strict=True)]


def _confine_state(start: Start, remainder: Remainder, span: arb) -> None:
    """Until a solution first met the edge of `rough`, Taylor's formula would keep it inside."""
    reach = _plus(start.from_box(span), [ZERO.union(rest) for rest in remainder.state])
    if not is_inside(reach, remainder.rough):
        raise NoEnclosure


def _confine_derivative(start: Start, remainder: Remainder, span: arb) -> arb_mat:
    """A box about zero that the derivative cannot leave, for the same reason."""
    reach, sizes = start.derivative(span), remainder.sizes
    rough = arb_mat([within(row) for row in 2 * moduli(reach) + np.divide.outer(sizes, sizes)])
    if not is_inside((reach + remainder.variation * rough).entries(), rough.entries()):
        raise NoEnclosure
    return rough

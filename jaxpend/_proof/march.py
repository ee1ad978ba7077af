"""The choice of the steps along an orbit. Nothing here needs to be right for a proof to be."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .balls import ZERO, Balls, middles, moduli
from .field import Field
from .proof import Unproved
from .series import Singular
from .step import ORDER, NoEnclosure, Remainder, Start, Step

# The remainders that a step may have, relative to the sizes.
_OF_STATE, _OF_DERIVATIVE = 1e-16, 1e-13
_SHORTEST = 1e-13  # Of the period.
_PATIENCE = 500  # After so many steps, their pace tells whether the rest is hopeless.


class Node(NamedTuple):
    s: float
    centre: Balls


@dataclasses.dataclass
class March:
    """It calls `tick` after each step.

    Attributes:
        scale: The typical size of each coordinate. It grows to the extent of the motion.
    """

    field: Field
    scale: np.ndarray
    max_steps: int
    tick: Callable[[], object]

    def through(self, nodes: Sequence[Node]) -> list[Step]:
        """Steps from single points, along the trajectory from each node to the time of the next."""
        steps: list[Step] = []
        h, origin = 1 / 8, middles(nodes[0].centre)
        for (s, centre), stop in zip(nodes, [*(node.s for node in nodes[1:]), 1.0], strict=True):
            while s < stop:
                self._check_pace(len(steps), s)
                self.scale = np.fmax(self.scale, np.abs(middles(centre) - origin))
                with _near(self.field, centre):
                    step, h = self._longest(Start(self.field, s, centre, 0 * origin), h, stop)
                steps.append(step)
                s, centre = step.remainder.end, [x.mid() for x in step.image]
                self.tick()
        return steps

    def again(self, step: Step, centre: Balls, widths: np.ndarray) -> Step:
        """The same step from a box."""
        self.tick()
        with _near(self.field, centre):
            start, old = Start(self.field, step.s, centre, widths), step.remainder
            with contextlib.suppress(NoEnclosure):
                return Step.of(start, old)
            return Step.of(start, Remainder.of(start, old.end, old.sizes))

    def _longest(self, start: Start, h: float, stop: float) -> tuple[Step, float]:
        """An accurate step of at most the length `h`, and the length to try next."""
        while True:
            pieces = math.ceil((stop - start.s) / h)
            h = (stop - start.s) / pieces
            end = start.s + h if pieces > 1 else stop
            try:
                remainder = Remainder.of(start, end, self._sizes(start, end))
                if (excess := _excess(remainder)) <= 1:
                    return Step.of(start, remainder), h * _factor(excess)
                if h < _SHORTEST:
                    raise NoEnclosure
                h *= _factor(excess)
            except (Singular, NoEnclosure):
                if h < _SHORTEST:
                    raise
                h /= 2

    def _sizes(self, start: Start, end: float) -> np.ndarray:
        """What each coordinate reaches, or the others could give it: a trough keeps its digits."""
        span = ZERO.union(start.until(end))
        own = np.fmin(moduli(start.from_box(span)), self.scale)
        shares = np.fmin(moduli(start.derivative(span)) @ own / self.scale, 1)
        return self.scale * np.where(shares > 0, shares, shares[shares > 0].min(initial=1))

    def _check_pace(self, count: int, s: float) -> None:
        if count >= self.max_steps or (count >= _PATIENCE and count > 20 * s * self.max_steps):
            raise Unproved(
                f"{count} validated steps cover only {100 * s:.2g}% of the orbit, which is long or "
                "stiff: raise max_steps"
            )


def _excess(remainder: Remainder) -> float:
    """The remainder over its tolerance."""
    sizes = remainder.sizes
    of_state = moduli(remainder.state) / (_OF_STATE * (sizes + np.abs(middles(remainder.rough))))
    of_derivative = moduli(remainder.variation) @ sizes / (_OF_DERIVATIVE * sizes)
    return float(np.nan_to_num([*of_state, *of_derivative], nan=1e300, posinf=1e300).max())


def _factor(excess: float) -> float:
    """A longer step widens the box too, so that the remainder grows faster than its order says."""
    return min(max((10 * excess + 1e-300) ** (-0.7 / ORDER), 0.25), 2)


@contextlib.contextmanager
def _near(field: Field, centre: Balls) -> Iterator[None]:
    """It says why no step could be taken from here."""
    try:
        yield
    except (Singular, NoEnclosure) as error:
        state = centre[:-1] if field.duration is None else centre
        where = ", ".join(f"{x:.6g}" for x in middles(state))
        cause = f"{error} in the field is singular" if error.args else "no step can be validated"
        hint = ": the solution blows up, or leaves the domain of the field" * (not error.args)
        raise Unproved(f"{cause} near the state ({where}){hint}") from None

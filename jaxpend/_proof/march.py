"""Step-size control for the validated Taylor integration along an orbit.

A poor choice here can make a proof fail, but cannot make it wrong.
"""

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

# The tolerances on the Taylor remainders of a step, relative to the typical sizes. The state's
# widens the proved box, so it is at the rounding of a float. The derivative needs fewer digits.
_STATE_TOL, _DERIVATIVE_TOL = 1e-16, 1e-13
# As fractions of the period: the first step to try, and one so short that a singularity is ahead.
_FIRST_STEP, _MIN_STEP = 1 / 8, 1e-13
# The next step aims this many times below the tolerance, so that few are rejected. It makes only
# this share of the change that the order predicts, as a longer step widens the box too.
_SAFETY, _DAMPING = 10, 0.7
_MIN_FACTOR, _MAX_FACTOR = 0.25, 2  # The most by which one estimate may change the step.
_TINY, _HUGE = 1e-300, 1e300  # In place of a ratio of zero, and of one that is not finite.
_STEPS_TO_JUDGE = 500  # From this many steps on, their pace predicts the total.
_HOPELESS = 20  # Give up early if that total exceeds `max_steps` by this factor.


class Node(NamedTuple):
    """A shooting node: the state `centre` at the fraction `s` of the period."""

    s: float
    centre: Balls


@dataclasses.dataclass
class Integrator:
    """An adaptive validated Taylor integrator. It calls `tick` after each step.

    Attributes:
        scale: The typical size of each coordinate. It grows to the extent of the motion.
    """

    field: Field
    scale: np.ndarray
    max_steps: int
    tick: Callable[[], object]

    def through(self, nodes: Sequence[Node]) -> list[Step]:
        """Integrate from each node to the time of the next, by steps that start from points."""
        steps: list[Step] = []
        h, origin = _FIRST_STEP, middles(nodes[0].centre)
        for (s, centre), stop in zip(nodes, [*(node.s for node in nodes[1:]), 1.0], strict=True):
            while s < stop:
                self._check_pace(len(steps), s)
                self.scale = np.fmax(self.scale, np.abs(middles(centre) - origin))
                with _explain_failure(self.field, centre):
                    step, h = self._longest(Start(self.field, s, centre, 0 * origin), h, stop)
                steps.append(step)
                s, centre = step.remainder.end, [x.mid() for x in step.image]
                self.tick()
        return steps

    def repeat_from_box(self, step: Step, centre: Balls, widths: np.ndarray) -> Step:
        """Validate `step` again over the same times, from the box `centre` ± `widths`."""
        self.tick()
        with _explain_failure(self.field, centre):
            start, old = Start(self.field, step.s, centre, widths), step.remainder
            with contextlib.suppress(NoEnclosure):
                return Step.of(start, old)
            return Step.of(start, Remainder.of(start, old.end, old.sizes))

    def _longest(self, start: Start, h: float, stop: float) -> tuple[Step, float]:
        """Return an accurate step of at most the length `h`, and the length to try next."""
        while True:
            pieces = math.ceil((stop - start.s) / h)
            h = (stop - start.s) / pieces
            end = start.s + h if pieces > 1 else stop
            try:
                remainder = Remainder.of(start, end, self._sizes(start, end))
                if (ratio := _error_ratio(remainder)) <= 1:
                    return Step.of(start, remainder), h * _step_factor(ratio)
                if h < _MIN_STEP:
                    raise NoEnclosure
                h *= _step_factor(ratio)
            except (Singular, NoEnclosure):
                if h < _MIN_STEP:
                    raise
                h /= 2

    def _sizes(self, start: Start, end: float) -> np.ndarray:
        """Return the size of each coordinate in this step, against which errors are measured.

        It is what the coordinate reaches, or what the others could pass on to it. So a coordinate
        keeps its relative accuracy while it is very small.
        """
        span = ZERO.union(start.until(end))
        own = np.fmin(moduli(start.from_box(span)), self.scale)
        shares = np.fmin(moduli(start.derivative(span)) @ own / self.scale, 1)
        return self.scale * np.where(shares > 0, shares, shares[shares > 0].min(initial=1))

    def _check_pace(self, count: int, s: float) -> None:
        if count >= self.max_steps or (
            count >= _STEPS_TO_JUDGE and count > _HOPELESS * s * self.max_steps
        ):
            raise Unproved(
                f"{count} validated steps cover only {100 * s:.2g}% of the orbit, which is long or "
                "stiff: raise max_steps"
            )


def _error_ratio(remainder: Remainder) -> float:
    """Return the largest ratio of a Taylor remainder to its tolerance."""
    sizes = remainder.sizes
    of_state = moduli(remainder.state) / (_STATE_TOL * (sizes + np.abs(middles(remainder.rough))))
    of_derivative = moduli(remainder.variation) @ sizes / (_DERIVATIVE_TOL * sizes)
    return float(np.nan_to_num([*of_state, *of_derivative], nan=_HUGE, posinf=_HUGE).max())


def _step_factor(ratio: float) -> float:
    """Return the factor on the step length, given the `ratio` of remainder to tolerance."""
    return min(max((_SAFETY * ratio + _TINY) ** (-_DAMPING / ORDER), _MIN_FACTOR), _MAX_FACTOR)


@contextlib.contextmanager
def _explain_failure(field: Field, centre: Balls) -> Iterator[None]:
    """Turn a failed step from `centre` into an `Unproved` that gives the cause and the state."""
    try:
        yield
    except (Singular, NoEnclosure) as error:
        state = centre[:-1] if field.duration is None else centre
        where = ", ".join(f"{x:.6g}" for x in middles(state))
        cause = f"{error} in the field is singular" if error.args else "no step can be validated"
        hint = ": the solution blows up, or leaves the domain of the field" * (not error.args)
        raise Unproved(f"{cause} near the state ({where}){hint}") from None

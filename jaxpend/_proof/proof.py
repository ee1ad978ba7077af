"""The result of a proof, and its statement."""

import dataclasses
import decimal
import re
import textwrap

import numpy as np

from .._core.autonomous import is_free
from .._core.status import Status
from .._orbits.orbit import Orbit

ULPS = 4  # Each float stands for any real within so many units in its last place.

_KINDS = {
    "saddle": "It is a saddle: it has multipliers both inside and outside the unit circle.",
    "sink": "It is a sink: all its multipliers lie inside the unit circle.",
    "source": "It is a source: all its multipliers lie outside the unit circle.",
    None: "Its stability is not decided.",
}


class Unproved(Exception):
    """The message is the reason."""


@dataclasses.dataclass(frozen=True, eq=False)
class Proof:
    """What `prove` has shown. `print` states the theorem. If there is none, the numbers are NaN.

    The last axis of each enclosure has a lower and an upper bound, both rounded outward.

    Attributes:
        orbit: The numerical orbit that was given.
        verified: Whether exactly one solution of the shooting equations lies in `nodes`.
        message: `"verified"`, or the reason why not.
        nodes: The states at the starts of the segments, of shape (segments, d, 2).
        phases: The time from `orbit.t0` to each node, as an exact fraction of the period.
        period: mT, or the period of a free cycle, of shape (2,).
        monodromy: The derivative of the flow over one period from `box`, of shape (d, d, 2).
        kind: `"saddle"`, `"sink"`, `"source"`, or `None` where the enclosures do not decide.
        section: For a free cycle, the index of the coordinate that keeps its value in `orbit.x`.
    """

    orbit: Orbit
    verified: bool
    message: str
    nodes: np.ndarray
    phases: np.ndarray
    period: np.ndarray
    monodromy: np.ndarray
    kind: str | None = None
    section: int | None = None

    @classmethod
    def failed(cls, orbit: Orbit, reason: str) -> "Proof":
        d = len(orbit.x)
        blanks = (np.full(shape, np.nan) for shape in ((1, d, 2), 1, 2, (d, d, 2)))
        return cls(orbit, False, reason, *blanks)  # type: ignore[arg-type]

    @property
    def box(self) -> np.ndarray:
        """The state at `orbit.t0`, of shape (d, 2). It is the first of `nodes`."""
        return self.nodes[0]

    @property
    def status(self) -> Status:
        """`Status.SUCCESS` or `Status.UNPROVED`."""
        return Status.SUCCESS if self.verified else Status.UNPROVED

    def __bool__(self) -> bool:
        return self.verified

    def __repr__(self) -> str:
        if not self.verified:
            return f"Proof(not verified: {self.message})"
        box = " × ".join(map(interval, self.box))
        return f"Proof(verified{f', {self.kind}' * bool(self.kind)}, box={box})"

    def __str__(self) -> str:
        if not self.verified:
            return _paragraph(f"Not proved: {self.message}.")
        rows = [f"    x[{k}](t0) in {interval(bounds)}" for k, bounds in enumerate(self.box)]
        rows.append(f"    P in {interval(self.period)}")
        return "\n".join([_paragraph(self._claim()), *rows, _paragraph(self._consequences())])

    def _claim(self) -> str:
        orbit, winding = self.orbit, np.asarray(self.orbit.winding)
        gain = f" + 2π·{winding.tolist()}" * bool(winding.any())
        if is_free(orbit.system):
            given = f"the value `c = {float(np.asarray(orbit.x)[self.section])!r}`"
            solution, condition = "`x' = f(x)` has a cycle", f"x[{self.section}](t0) = c"
        else:
            given = f"the period T and the time `t0 = {float(orbit.t0)!r}`"
            solution = "`x' = f(t, x)` has a solution"
            condition = f"P = {orbit.m if orbit.m > 1 else ''}T"
        return (
            f"Theorem. Let the constants and parameters of the field f, and {given}, be any reals "
            f"within {ULPS} units in the last place of their floats; whole exponents are exact. "
            f"Then {solution} with `x(t0 + P) = x(t0){gain}` and `{condition}`, for which"
        )

    def _consequences(self) -> str:
        winding = np.flatnonzero(np.asarray(self.orbit.winding))
        hypotheses = ["the period T in t"] * (not is_free(self.orbit.system))
        hypotheses += [f"the period 2π in x[{k}]" for k in winding]
        boxes = f"that passes all {len(self.nodes)} nodes" if len(self.nodes) > 1 else "in the box"
        periodic = f" It is periodic if f has {' and '.join(hypotheses)}." * bool(hypotheses)
        return f"It is the only one {boxes} of this proof.{periodic} {_KINDS[self.kind]}"


def _paragraph(text: str) -> str:
    """Its lines are not broken within the formulas, which stand between backquotes."""
    joined = re.sub("`(.*?)`", lambda formula: formula[1].replace(" ", "\0"), text)
    return textwrap.fill(joined, 88, break_on_hyphens=False).replace("\0", " ")


def interval(bounds: np.ndarray) -> str:
    """Rounded outward, to about two digits of its width."""
    low, high = (decimal.Decimal(float(bound)) for bound in bounds)
    with decimal.localcontext(decimal.Context()) as context:
        digits = max(-low, high).adjusted() - (high - low).adjusted() + 2
        context.prec, context.rounding = min(max(digits, 2), 17), decimal.ROUND_FLOOR
        low = +low
        context.rounding = decimal.ROUND_CEILING
        return f"[{low:g}, {+high:g}]"

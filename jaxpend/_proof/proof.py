"""`Proof`, the result of `prove`, and the text of the theorem that it prints."""

import dataclasses
import decimal
import re
import textwrap

import numpy as np

from .._core.autonomous import is_free
from .._core.status import Status
from .._core.types import Numbers
from .._orbits.orbit import Orbit

# Each float stands for any real within so many units in its last place. That covers a constant
# such as 2π/3, which is rounded more than once.
ULPS = 4

_KINDS = {
    "saddle": "it is a saddle: it has multipliers both inside and outside the unit circle",
    "sink": "it is a sink: all its multipliers{} lie inside the unit circle",
    "source": "it is a source: all its multipliers{} lie outside the unit circle",
    None: "its stability is not decided",
}


class Unproved(Exception):
    """The proof failed. The message gives the reason."""


@dataclasses.dataclass(frozen=True, eq=False)
class Proof:
    """What `prove` has shown. `print` states the theorem. If there is none, the numbers are NaN.

    The last axis of each enclosure has a lower and an upper bound, both rounded outward.

    Attributes:
        orbit: The numerical orbit that was given.
        verified: Whether exactly one solution of the shooting equations lies in `nodes`.
        message: `"verified"`, or the reason why not.
        nodes: Bounds on the states at the starts of the segments, of shape (segments, d, 2).
        phases: The time from `orbit.t0` to each node, as an exact fraction of the period.
        period: Bounds on mT, or on the period of a free cycle, of shape (2,).
        monodromy: Bounds on the flow's derivative over one period from `box`, of shape (d, d, 2).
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
        """Bounds on the state at `orbit.t0`, of shape (d, 2). They are the first of `nodes`."""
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
        params = [f"{name} = {_shown(value)}" for name, value in self.orbit.system.params.items()]
        where = [f"The parameters are {', '.join(params)}."] * bool(params)
        return "\n".join(
            [_paragraph(self._claim()), *rows, _paragraph(self._consequences()), *where]
        )

    def _claim(self) -> str:
        orbit, winding = self.orbit, np.asarray(self.orbit.winding)
        gain = f" + 2π·({', '.join(map(str, winding))})" * bool(winding.any())
        if is_free(orbit.system):
            given = f"the height `ξ = {float(np.asarray(orbit.x)[self.section])!r}` of the section"
            solution, condition = (
                "for any t0, `x' = f(x)` has a cycle",
                f"x[{self.section}](t0) = ξ",
            )
        else:
            given = f"the period T and the time `t0 = {float(orbit.t0)!r}`"
            solution = "`x' = f(t, x)` has a solution"
            condition = f"P = {orbit.m if orbit.m > 1 else ''}T"
        return (
            f"Theorem. Let the constants and parameters of the field f, and {given}, be any reals "
            f"within {ULPS} units in the last place of their floats; zeros and whole exponents are "
            f"exact. Then {solution} with `x(t0 + P) = x(t0){gain}` and `{condition}`, for which"
        )

    def _consequences(self) -> str:
        winding = np.flatnonzero(np.asarray(self.orbit.winding))
        hypotheses = ["the period T in t"] * (not is_free(self.orbit.system))
        hypotheses += [f"the period 2π in x[{k}]" for k in winding]
        count, is_cycle = len(self.nodes), is_free(self.orbit.system)
        boxes = f"that passes all {count} of proof.nodes" if count > 1 else "from proof.box"
        unique = f"It is the only one {boxes}{' with P in proof.period' * is_cycle}."
        kind = _KINDS[self.kind].format(" but the trivial 1" * is_cycle)
        if not hypotheses:
            return f"{unique} {kind.capitalize()}."
        return f"{unique} If f has {' and '.join(hypotheses)}, it is periodic, and {kind}."


def _shown(value: Numbers) -> str:
    return f"an array of shape {np.shape(value)}" if np.ndim(value) else repr(float(value))


def _paragraph(text: str) -> str:
    """Wrap `text` without breaking the formulas between backquotes, and drop the backquotes."""
    joined = re.sub("`(.*?)`", lambda formula: formula[1].replace(" ", "\0"), text)
    return textwrap.fill(joined, 88, break_on_hyphens=False).replace("\0", " ")


def interval(bounds: np.ndarray) -> str:
    """Format bounds as `[low, high]`, rounded outward to about two digits of their width."""
    low, high = (decimal.Decimal(float(bound)) for bound in bounds)
    with decimal.localcontext(decimal.Context()) as context:
        digits = max(-low, high).adjusted() - (high - low).adjusted() + 2
        # 17 digits tell any two floats apart.
        context.prec, context.rounding = min(max(digits, 2), 17), decimal.ROUND_FLOOR
        low = +low
        context.rounding = decimal.ROUND_CEILING
        return f"[{low:g}, {+high:g}]"

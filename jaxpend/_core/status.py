"""The status codes of computations, their messages, and the warnings that report failures."""

import enum
import sys
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._jax.tracing import is_concrete
from .types import Code, Each, Flags

_PACKAGE = str(Path(__file__).parents[1])


class ConvergenceWarning(UserWarning):
    """A computation failed, so that its numbers are NaN or its result is incomplete."""


class Status(enum.IntEnum):
    """The outcome of a computation. In a batch or under `jit` it is an array of these codes."""

    SUCCESS = 0
    NOT_FINITE = 1
    BLOW_UP = 2
    MAX_STEPS = 3
    NO_RETURN = 4
    TANGENCY = 5
    SINGULAR = 6
    STALLED = 7
    MAX_ITERATIONS = 8
    NOT_CLOSED = 9
    NO_RESONANCE = 10
    BOUND = 11
    CLOSED = 12
    MIN_STEP = 13
    MAX_POINTS = 14
    REAL_PAIR = 15
    NOT_PERIODIC = 16
    FOLD = 17
    NO_SEPARATRIX = 18
    UNRESOLVED = 19
    RUNAWAY = 20
    WRONG_PERIOD = 21
    INTERRUPTED = 22
    CHATTER = 23
    DOUBLE_SLIDING = 24
    IRREVERSIBLE = 25
    HIDDEN_JUMP = 26
    NO_DERIVATIVE = 27
    BORDER = 28
    HARD_IMPACT = 29
    COLLAPSED = 30
    DEGENERATE = 31
    NEUTRAL_SADDLE = 32
    IMPERFECT = 33
    EQUILIBRIUM = 34
    NO_CYCLE = 35
    INFINITE_PERIOD = 36
    NOT_CONSERVATIVE = 37
    NOT_HYPERBOLIC = 38
    INTERNAL_RESONANCE = 39
    UNPROVED = 40
    MISMATCH = 41
    NOT_ISOLATED = 42
    TOO_UNSTABLE = 43
    VIRTUAL = 44
    NOT_CONSERVED = 45
    INFINITE_SLOPE = 46

    @property
    def message(self) -> str:
        """The cause in words, with the remedy."""
        return _MESSAGES[self]

    @property
    def cause(self) -> str:
        """The cause alone, for a failure within a call that has other options than the remedy's."""
        return self.message.partition(":")[0]


_MESSAGES = {
    Status.SUCCESS: "success",
    Status.NOT_FINITE: "the state, a time or the period is not a finite number",
    Status.BLOW_UP: "the solution blew up, or left the domain of the field",
    Status.MAX_STEPS: "the integration took too many steps in one period: raise "
    "max_steps, or pass an implicit solver if the system is stiff",
    Status.NO_RETURN: "the trajectory did not return to the section: raise max_steps if it should",
    Status.TANGENCY: "the trajectory is tangent to the section: choose another section",
    Status.SINGULAR: "Newton's matrix is singular within its error, so that it singles out no "
    "orbit: try another guess, or other parameters",
    Status.STALLED: "Newton's method stalled away from any solution: try another guess, or more "
    "segments",
    Status.MAX_ITERATIONS: "Newton's method did not converge in max_iterations: try another guess",
    Status.NOT_CLOSED: "the unperturbed orbit through x does not close as required",
    Status.NOT_PERIODIC: "the point is an equilibrium, or its unperturbed orbit does not close",
    Status.NO_RESONANCE: "no orbit of this family has the period mT/n",
    Status.FOLD: "turned back at a fold",
    Status.NO_SEPARATRIX: "the unperturbed orbit through x does not run from a saddle to a saddle",
    Status.UNRESOLVED: "the smallest exponent is lost in rounding: raise pieces",
    Status.BOUND: "reached a bound",
    Status.CLOSED: "closed on itself",
    Status.COLLAPSED: "met an orbit of a shorter period",
    Status.MIN_STEP: "the step became too small to go on",
    Status.MAX_POINTS: "took max_points steps: raise max_points",
    Status.RUNAWAY: "turned away from the target, toward ever longer or shorter periods: set "
    "bounds to go on",
    Status.WRONG_PERIOD: "at these parameters the field does not have the declared period or "
    "angles: give the period of every term, as a function of the parameters",
    Status.INTERRUPTED: "the integration was interrupted",
    Status.CHATTER: "impacts or switches accumulate (chatter), and the motion has no next event: "
    "model lasting contact as a stiff spring",
    Status.DOUBLE_SLIDING: "the state slides on two surfaces at once, where its motion is not "
    "defined: smooth one of the switches",
    Status.IRREVERSIBLE: "impacts and sliding cannot be followed backward in time",
    Status.HIDDEN_JUMP: "the field jumps within a loop, a sort or another operation in which no "
    "derivative can follow: write that switch outside it, with jnp.where",
    Status.NO_DERIVATIVE: "the state rests on a switch of the field, where it has no derivative",
    Status.BORDER: "met a grazing or a border beyond which no orbit continues the branch",
    Status.HARD_IMPACT: "an impact changes the state even at eps = 0, and Melnikov's method needs "
    "resets that vanish with eps: use find_orbit or search_orbits",
    Status.REAL_PAIR: "the multipliers on the unit circle met on the real axis, where tori end",
    Status.DEGENERATE: "Newton's method met no simple bifurcation of this kind, but a degenerate "
    "point, such as a branch point or a cusp in place of a fold: try another guess or kind",
    Status.NEUTRAL_SADDLE: "the multipliers whose product is 1 are real, so that this is a neutral "
    "saddle and no torus point: try another guess",
    Status.IMPERFECT: "two branches pass near each other but do not meet, as where a symmetry is "
    "broken: look for a fold",
    Status.EQUILIBRIUM: "the motion shrinks to an equilibrium",
    Status.NO_CYCLE: "the trajectory has no near return that leads to a cycle: start nearer to one",
    Status.INFINITE_PERIOD: "the period grows without bound, as toward a homoclinic orbit",
    Status.NOT_CONSERVATIVE: "the system gains or loses energy, so that it has no family of orbits",
    Status.NOT_HYPERBOLIC: "the cycle is not hyperbolic: it has a second multiplier on the unit "
    "circle, as at a bifurcation or without dissipation",
    Status.INTERNAL_RESONANCE: "the orbit has too many multipliers at 1: it is a mode in resonance "
    "with another, or one whose period does not change with its energy, or a cycle that is not "
    "hyperbolic",
    Status.UNPROVED: "the orbit could not be proved: the message of the proof says why",
    Status.MISMATCH: "the result disagrees with the field as JAX evaluates it, or with differences "
    "of the map, through a wrong derivative rule, a hidden jump or a fault of jaxpend's",
    Status.NOT_ISOLATED: "ran into a continuum of orbits, such as those within a clearance",
    Status.TOO_UNSTABLE: "the orbit is so unstable that a trajectory leaves it between two nodes: "
    "find it with more segments",
    Status.VIRTUAL: "the orbit lies wholly behind the surface of an impact, where the motion "
    "cannot go: try another guess",
    Status.NOT_CONSERVED: "a quantity that was conserved up to here is not conserved any more: "
    "find the orbit again at the new parameters",
    Status.INFINITE_SLOPE: "the trajectory is bounded, but its derivative is not finite: start "
    "where the field has a finite slope, or with more segments if errors grow fast",
}


class Result(eqx.Module):
    """The base class of results that have a status. `code` is the status as an array."""

    code: Array

    @property
    def status(self) -> Each[Status]:
        """A `Status`; in a batch or under `jit`, an array of its codes."""
        code = as_python(self.code)
        return Status(code) if isinstance(code, int) else code

    @property
    def converged(self) -> Each[bool]:
        """Whether the computation succeeded."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> Each[str]:
        """The status in words; for a batch, an array of them."""
        return as_python(np.array([status.message for status in Status])[np.asarray(self.code)])


def as_python(value: Any) -> Any:
    """`value` as a Python scalar if it is a concrete scalar, and otherwise unchanged."""
    return value.item() if is_concrete(value) and np.ndim(value) == 0 else value


def first_failure(*causes: tuple[Flags, Code | int]) -> Array:
    """The status of the first `(condition, status)` whose condition holds, else success."""
    code = jnp.zeros((), int)
    for condition, status in reversed(causes):
        code = jnp.where(condition, status.value if isinstance(status, Status) else status, code)
    return code


def nan_where(failed: Flags, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.where(failed, jnp.nan, a), tree)


def warn(message: str) -> None:
    """Emit a `ConvergenceWarning` that points at the user's call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def report(name: str, code: Code | int) -> None:
    """Warn once if the call `name` failed anywhere, provided that the codes are known."""
    if not is_concrete(code) or not (codes := np.asarray(code)).any():
        return
    causes = "; ".join(Status(c).message for c in np.unique(codes[codes != 0]))
    where = f" for {np.count_nonzero(codes)} of {codes.size} inputs" if codes.size > 1 else ""
    warn(f"{name} failed{where}: {causes}.")

"""Choose the solver for a problem: the Taylor method where it applies, and Dopri8 otherwise."""

import dataclasses
import functools
from typing import NamedTuple

import diffrax
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.autonomous import with_any_period
from .._core.checks import prepare_any
from .._core.settings import Solver
from .._core.system import System
from .._core.types import Coordinates, Input, Scalar
from .._jax.closures import call_lifted
from .._series.record import Recording, record
from .._series.series import convolutions
from .._series.tape import NoSeries
from .event_location import WithSwitchingFunctions
from .problem import Problem
from .start import Start
from .taylor import Taylor, TaylorOnCpu, unroll_limit

MAX_TERMS = 600  # Beyond this, compiling the recurrences costs more than they save.
_MIN_ORDER = 8  # The lowest order to unroll by default. A lower one would need too many steps.
# The longest step as a fraction of a piece of time, lest it pass over a pulse of the forcing: for
# Taylor where the forcing can have no pulse, for Taylor where it may, and for any other solver.
_LONGEST_PLAIN, _LONGEST_PULSED, _LONGEST_GENERIC = 1 / 2, 1 / 64, 1 / 32
# The order of an unrolled step, and the most convolutions for which it pays. With events each
# point takes its own steps, so that nothing is vectorised and each step has more overhead.
_IN_BLOCKS, _AMONG_EVENTS = (16, 40), (24, 4)


class SolverChoice(NamedTuple):
    """The Diffrax `solver` that a system gets by default, and the `reason` for that choice."""

    solver: diffrax.AbstractSolver
    reason: str

    @property
    def name(self) -> str:
        """The name of the solver: `"Taylor"` or `"Dopri8"`."""
        return type(self.solver).__name__

    def __repr__(self) -> str:
        return f"{self.name}: {self.reason}"


@dataclasses.dataclass(frozen=True)
class Method:
    """The solver for a problem, the reason for choosing it, and its limit on the step.

    Attributes:
        longest: The longest step, as a fraction of a piece of time. It keeps a step from passing
            over a pulse in the forcing that is invisible at both of its ends.
        unrolled: The solver for a block of points that share their steps, if there is one.
    """

    solver: diffrax.AbstractSolver
    reason: str
    longest: float = _LONGEST_GENERIC
    unrolled: Taylor | None = None

    def for_the_cpu(self) -> "Method":
        unrolled = self.unrolled and _on_cpu(self.unrolled)
        solver = _on_cpu(self.solver) if type(self.solver) is Taylor else self.solver
        return dataclasses.replace(self, solver=solver, unrolled=unrolled)


def _on_cpu(solver: Taylor) -> Taylor:
    return TaylorOnCpu(solver.degree, solver.unroll)


def choose_method(problem: Problem, start: Start, solver: Solver) -> Method:
    """Return the method for `problem`, using `solver` if given. Only `start`'s shapes matter."""
    if solver is not None and not isinstance(solver, Taylor):
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        return Method(solver if adaptive else diffrax.HalfSolver(solver), "it was asked for")
    is_rough = problem.is_rough
    try:
        mode = None
        if start.has_events:
            if (modes := start.modes).switches.has_steep_root and solver is None:
                raise NoSeries("the field has a root that may vanish at a switch")
            problem, mode = (
                WithSwitchingFunctions(problem),
                (np.zeros(modes.shape), np.zeros(modes.watched, bool)),
            )
        elif jax.eval_shape(lambda start: start.system.jumps, start).size:
            raise NoSeries("the forcing jumps")
        y = jax.eval_shape(problem.initial, start)
        recording = record(Rate(problem), y, (start, np.zeros((), int), mode))
        size = sum(term.degree > 0 for term in recording.terms)
        if size > MAX_TERMS and solver is None and not recording.externals:
            raise NoSeries(f"the field has {size} scalar operations, too many for series to pay")
    except NoSeries as error:
        if solver is not None:
            raise ValueError(f"Taylor does not apply: {error}. Leave out solver=.") from None
        return Method(diffrax.Dopri8(), str(error))
    longest = _LONGEST_PULSED if recording.may_pulse else _LONGEST_PLAIN
    reason = "every operation of the field has a series rule"
    order, most = _AMONG_EVENTS if start.has_events else _IN_BLOCKS
    unrolled = _for_blocks(recording, solver, _MIN_ORDER if is_rough else order, most)
    reason += ", or is a switch" * start.has_events
    return Method(solver or Taylor(), reason, longest, unrolled)


def _for_blocks(recording: Recording, asked: Taylor | None, order: int, most: int) -> Taylor | None:
    """Return a Taylor solver with unrolled recurrences, or None if it is not to be used."""
    limit = unroll_limit(recording)
    wanted = asked or Taylor(max(min(order, limit), _MIN_ORDER))
    is_small = len(convolutions(recording)) <= most
    unroll = wanted.degree <= limit and (is_small if wanted.unroll is None else wanted.unroll)
    return Taylor(wanted.degree, unroll=True) if unroll and not recording.externals else None


@dataclasses.dataclass(frozen=True)
class Rate:
    """The right-hand side of a problem with Diffrax's signature, for a vector or scalar tuple."""

    problem: Problem

    def __call__(self, s: Scalar, y: Coordinates, args: tuple) -> Coordinates:
        if isinstance(y, tuple):
            return tuple(self(s, jax.numpy.stack(y), args))
        return _rate(self.problem, s, y, *args)


@functools.partial(jax.jit, static_argnums=0)  # So that it is traced only once.
def _rate(problem: Problem, *args: PyTree) -> Array:
    return problem.rate(*args)


def solver_for(system: System, x: Input) -> SolverChoice:
    """The solver that `system` gets by default, and why.

    It is `Taylor` if every operation of the field has a series rule and there are not too many
    of them, and Diffrax's `Dopri8` otherwise. The state `x` gives only the dimension.
    """
    system, x = prepare_any(system, x, batch=True)
    start = jax.eval_shape(Start.of, with_any_period(system), np.zeros(x.shape[-1]), 0.0)
    method = call_lifted(functools.partial(choose_method, Problem(), solver=None), start)
    return SolverChoice(method.solver, method.reason)

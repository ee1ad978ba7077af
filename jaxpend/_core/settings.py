"""The options of an integration."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeAlias, TypedDict, TypeVar

import diffrax
import jax

from .._jax.executables import Linkage
from .._jax.interpreting import Interpretable, NotInterpretable
from .._jax.interrupt import flag, interruptible
from .._jax.progress import obeying_progress
from .._jax.rounding import EPS
from .._jax.tracing import is_concrete, library
from .inputs import as_integer, as_positive
from .limits import MAX_BOUND
from .types import Integer, Numbers, Scalar

P = ParamSpec("P")
R = TypeVar("R")
Solver: TypeAlias = diffrax.AbstractSolver | None

TOL = 1e-13  # The default: some hundreds of rounding errors.
MIN_TOL = 1e-16  # The rounding of float64, which no step can beat.
MAX_STEPS = 100_000  # In one period. It makes a stiff system fail, and not run on and on.
_ANY_TERM: diffrax.ODETerm = diffrax.ODETerm(lambda t, y, args: y)


class Options(TypedDict, total=False):
    """The keyword arguments of every function that integrates.

    Attributes:
        tol: The error allowed in each step, relative to the size of each coordinate then; and in
            Newton's method, relative to the typical sizes. By default 1e-13.
        solver: Any Diffrax solver, in place of the one that `solver_for` gives.
        max_steps: The most accepted steps in one forcing period. By default 100000.
    """

    tol: Scalar
    solver: Solver
    max_steps: Integer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings(Interpretable):
    """The checked `Options`, as one pytree in which only the solver is static.

    Attributes:
        halt: The flag that Ctrl-C sets, and that the step control reads.
    """

    tol: Scalar
    max_steps: Integer
    halt: Numbers
    solver: Solver = dataclasses.field(metadata={"static": True})

    @classmethod
    def checked(
        cls, tol: Scalar = TOL, solver: Solver = None, max_steps: Integer = MAX_STEPS
    ) -> "Settings":
        tol = as_positive(tol, "tol")
        if is_concrete(tol) and not MIN_TOL <= tol < 1:
            raise ValueError(f"tol must be at least {MIN_TOL} and below 1, got {tol}.")
        if solver is not None:
            require_usable(solver)
        return cls(tol, as_integer(max_steps, "max_steps", 1, MAX_BOUND), flag(), solver)

    def _interpreted(self, linkage: Linkage) -> "Settings":
        if self.solver is not None:
            raise NotInterpretable("a solver was asked for")
        return self

    @property
    def noise(self) -> Scalar:
        """The relative error to expect of an integration: `tol`, plus a margin of ten roundings."""
        return self.tol + 10 * EPS

    def allowance(self, margin: float) -> Scalar:
        """A relative misfit to forgive: `margin` times the noise, but never half of its digits.

        Without that bound a wide margin would forgive anything at a loose tolerance.
        """
        return library(self.tol).minimum(margin * self.noise, self.noise**0.5)

    def tighter(self) -> "Settings":
        """These settings with a hundredth of the tolerance, for unperturbed orbits.

        Near a separatrix a small error in the energy is a large one in the period.
        """
        return dataclasses.replace(self, tol=self.tol / 100 + MIN_TOL)


def with_options(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function that takes `**options`: help lists them, and Ctrl-C stops it."""
    signature, shared = inspect.signature(function), inspect.signature(Settings.checked).parameters
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    parameters = [*own, *(p.replace(kind=p.KEYWORD_ONLY) for p in shared.values())]
    names = {p.name for p in parameters}

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs.keys() - names:
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*args, **kwargs)

    vars(call)["__signature__"] = signature.replace(parameters=parameters)
    return interruptible(obeying_progress(call) if "progress" in names else call)


def require_usable(solver: diffrax.AbstractSolver) -> None:
    """Refuse, by name, a solver that cannot take a plain x' = f(t, x)."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be like diffrax.Dopri8(), got {solver!r}.")
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        reason = "it needs the equation split into several terms"
    elif type(solver).order(solver, _ANY_TERM) is None:  # Equinox is slow to bind a method.
        reason = "it has no order for an ODE"
    else:
        return
    raise ValueError(
        f"The solver {type(innermost(solver)).__name__} cannot be used: {reason}. Take "
        "diffrax.Dopri8(), or diffrax.Kvaerno5() for a stiff system."
    )


def innermost(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The solver inside any wrappers, such as `diffrax.HalfSolver`."""
    return innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver

"""The options of an integration."""

import dataclasses
from typing import Any, TypeAlias

import diffrax
import jax
import numpy as np

from .._jax.interrupt import flag
from .._jax.tracing import is_concrete
from .inputs import as_integer, as_positive
from .limits import MAX_BOUND

Solver: TypeAlias = diffrax.AbstractSolver | None

TOL = 1e-13
MIN_TOL = 1e-16
MAX_STEPS = 100_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """`tol`, `max_steps` and `solver`, as one pytree in which only the solver is static.

    Attributes:
        halt: The flag that Ctrl-C raises.
    """

    tol: Any
    max_steps: Any
    halt: Any
    solver: Solver = dataclasses.field(metadata={"static": True})

    @classmethod
    def checked(cls, tol: Any = TOL, solver: Any = None, max_steps: Any = MAX_STEPS) -> "Settings":
        tol = as_positive(tol, "tol")
        if is_concrete(tol) and not MIN_TOL <= tol < 1:
            raise ValueError(f"tol must be at least {MIN_TOL} and below 1, got {tol}.")
        if solver is not None:
            require_usable(solver)
        return cls(tol, as_integer(max_steps, "max_steps", 1, MAX_BOUND), flag(), solver)

    @property
    def noise(self) -> Any:
        """The relative error to expect of an integration; rounding sets its floor."""
        return self.tol + 10 * np.finfo(float).eps

    def tighter(self) -> "Settings":
        """For unperturbed orbits: near a separatrix an error in energy is a large one in period."""
        return dataclasses.replace(self, tol=self.tol / 100 + MIN_TOL)


def require_usable(solver: Any) -> None:
    """Refuse, by name, a solver that cannot take a plain x' = f(t, x)."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be like diffrax.Dopri8(), got {solver!r}.")
    term = diffrax.ODETerm(lambda t, y, args: y)
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        reason = "it needs the equation split into several terms"
    elif solver.order(term) is None:
        reason = "it has no order for an ODE"
    else:
        return
    raise ValueError(
        f"The solver {type(innermost(solver)).__name__} cannot be used: {reason}. Take "
        "diffrax.Dopri8(), or diffrax.Kvaerno5() for a stiff system."
    )


def innermost(solver: Any) -> Any:
    is_wrapped = isinstance(solver, diffrax.AbstractWrappedSolver)
    return innermost(solver.solver) if is_wrapped else solver

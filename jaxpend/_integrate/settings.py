"""The options of an integration."""

import dataclasses
from typing import Any, TypeAlias

import diffrax
import jax
import numpy as np

from .._core.compile import is_concrete
from .._core.inputs import as_integer, as_positive
from .._core.interrupt import flag
from .._core.limits import MAX_BOUND
from .generic import require_usable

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

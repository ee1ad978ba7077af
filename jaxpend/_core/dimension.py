"""Infer the dimension of a system from its field, where no state is given to show it."""

import numpy as np

from .checks import require_forced, require_shapes
from .perturbed import PerturbedHamiltonian
from .system import System

_MAX_DIMENSION = 200  # Each size that is tried costs a trace of the field.
_ADVICE = "Give box, with (lo, hi) for each coordinate."


def _fits(system: System, d: int) -> bool:
    try:
        require_shapes(system, d, _ADVICE)
    except ValueError:
        return False
    return True


def _is_entrywise(system: System) -> bool:
    """Whether the field acts on each coordinate alone, as x' = −x + cos t does: a scalar ODE."""
    x, t = np.array([0.3, 0.7]), 0.37 * system.period  # Arbitrary, and clear of any symmetry.
    apart = np.concatenate([system.field(t, x[:1]), system.field(t, x[1:])])
    return np.allclose(system.field(t, x), apart, rtol=1e-12, atol=0, equal_nan=True)


def dimension_of(system: System, advice: str = _ADVICE) -> int:
    """The size of the state that the field takes and returns. Raise if that is ambiguous."""
    require_forced(system)
    if isinstance(system, PerturbedHamiltonian):
        return 2
    if len(used := vars(system).get("_checked", ())) == 1:
        return used[0]
    least = next((d for d in range(1, _MAX_DIMENSION + 1) if _fits(system, d)), None)
    if least is None:
        require_shapes(system, 2, f"No other size up to {_MAX_DIMENSION} suits it either. {advice}")
    assert least is not None
    # A slice of one entry broadcasts, so that x[:2] and x[2:], meant for four coordinates, also
    # suit three. So of two sizes the larger is meant, unless it is double the other or more.
    sizes = [least, *(d for d in range(least + 1, 2 * least + 3) if _fits(system, d))]
    if len(sizes) == 1 or (len(sizes) == 2 and sizes[1] < 2 * least):
        return sizes[-1]
    if least == 1 and 2 in sizes and _is_entrywise(system):
        return 1
    raise ValueError(
        f"The field takes states of several sizes, such as {sizes[0]} and {sizes[1]}. {advice}"
    )

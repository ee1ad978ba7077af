"""A solver as its name. A file can choose among those of Diffrax, and cannot bring its own."""

import contextlib

import diffrax
import equinox as eqx

from .._core.settings import Solver
from .._integrate.taylor import Taylor
from .archive import Refusal

_DEFAULT, _HALF, _OWN = "default", "HalfSolver ", "own "
_UNROLLED = {None: "", True: " unrolled", False: " rolled"}


def name_of(solver: Solver) -> str:
    """Such as `"Tsit5"`, `"Taylor 12"` or `"HalfSolver Euler"`; or `"own "` and its class."""
    if solver is None:
        return _DEFAULT
    name = type(solver).__name__
    if isinstance(solver, Taylor):
        name = f"Taylor {solver.degree}{_UNROLLED.get(solver.unroll, '')}"
    elif isinstance(solver, diffrax.HalfSolver):
        name = _HALF + name_of(solver.solver)
    return name if eqx.tree_equal(_built(name), solver) else _OWN + type(solver).__name__


def solver_named(name: str) -> Solver:
    if (solver := _built(name)) is None and name != _DEFAULT:
        raise Refusal(
            f"it was computed with the solver {name.removeprefix(_OWN)}, in a form that a file "
            "cannot hold. Pass that solver again: load(path, system, solver=...)"
        )
    return solver


def _built(name: str) -> Solver:
    """`None` if the name is not enough."""
    if name.startswith(_HALF):
        inner = _plain(name.removeprefix(_HALF))
        return None if inner is None else diffrax.HalfSolver(inner)
    return _plain(name)


def _plain(name: str) -> Solver:
    with contextlib.suppress(TypeError, ValueError):  # It needs arguments, or other ones.
        if name.startswith("Taylor "):
            _, order, *rest = name.split()
            return Taylor(int(order), rest == ["unrolled"] if rest else None)
        found = vars(diffrax).get(name)
        if isinstance(found, type) and issubclass(found, diffrax.AbstractSolver):
            return found()
    return None

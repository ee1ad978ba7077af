"""Save and load a solver by name. A file can name a known solver, and cannot supply its code."""

import contextlib

import diffrax
import equinox as eqx

from .._core.settings import Solver
from .._integrate.taylor import Taylor
from .archive import Refusal

_DEFAULT, _HALF, _OWN = "default", "HalfSolver ", "own "
_UNROLLED = {None: "", True: " unrolled", False: " rolled"}


def name_of(solver: Solver) -> str:
    """The name under which `solver` is saved, such as `"Taylor 12"` or `"HalfSolver Euler"`.

    One of Diffrax's is like `"Tsit5"`. One that no name can rebuild gets `"own "` and its class.
    """
    if solver is None:
        return _DEFAULT
    name = type(solver).__name__
    if isinstance(solver, Taylor):
        name = f"Taylor {solver.degree}{_UNROLLED.get(solver.unroll, '')}"
    elif isinstance(solver, diffrax.HalfSolver):
        name = _HALF + name_of(solver.solver)
    return name if eqx.tree_equal(_built(name), solver) else _OWN + type(solver).__name__


def solver_named(name: str) -> Solver:
    """The solver of a saved `name`, or `None` for the default. Refuse a name that is not enough."""
    if (solver := _built(name)) is None and name != _DEFAULT:
        raise Refusal(
            f"it was computed with the solver {name.removeprefix(_OWN)}, in a form that a file "
            "cannot hold. Pass that solver again: load(path, system, solver=...)"
        )
    return solver


def _built(name: str) -> Solver:
    """The solver that `name` describes, or `None` if the name is not enough to build it."""
    if name.startswith(_HALF):
        inner = _plain(name.removeprefix(_HALF))
        return None if inner is None else diffrax.HalfSolver(inner)
    return _plain(name)


def _plain(name: str) -> Solver:
    """The Taylor or Diffrax solver called `name`, without wrappers, or else `None`."""
    with contextlib.suppress(TypeError, ValueError):  # The class needs other arguments.
        if name.startswith("Taylor "):
            _, order, *rest = name.split()
            return Taylor(int(order), rest == ["unrolled"] if rest else None)
        found = vars(diffrax).get(name)
        if isinstance(found, type) and issubclass(found, diffrax.AbstractSolver):
            return found()
    return None

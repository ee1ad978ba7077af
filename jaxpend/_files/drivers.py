"""The public functions `save` and `load`, which dispatch on the kind of result."""

import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, cast

from .._branches.branch import Branch
from .._branches.curve import Curve
from .._core.settings import Solver, require_usable
from .._core.system import System
from .._jax.interrupt import interruptible
from .._jax.tracing import eagerly, is_concrete
from .._orbits.orbit import Orbit
from .._search.diagram.result import Diagram
from . import witnesses
from .archive import Refusal, read_archive, write_archive
from .branches import branch_tree, curve_tree, read_branch, read_curve
from .cycles import LoadContext
from .diagrams import diagram_tree, read_diagram
from .group import Group, Tree, flattened, known
from .orbits import orbit_tree, read_orbit
from .samples import require_system, system_tree

FORMAT, VERSION = "jaxpend", 3

_READERS: dict[str, Callable[[Group, LoadContext], Any]] = {
    "orbit": read_orbit,
    "orbits": lambda group, given: [read_orbit(one, given) for one in group.each("orbits")],
    "branch": read_branch,
    "curve": read_curve,
    "diagram": read_diagram,
}


def _as_path(path: object, call: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, as in {call}, got {type(path).__name__}.")
    return Path(path)


def _witnesses(result: Any) -> list[Orbit]:
    """The few orbits of `result` at which its system is sampled, and checked on loading."""
    if isinstance(result, Diagram | Branch | Curve):
        return witnesses.along(result.branches if isinstance(result, Diagram) else [result])
    return witnesses.among([result] if isinstance(result, Orbit) else result)


def _contents(result: object) -> tuple[str, Tree]:
    """The name of the kind of `result`, and its arrays to save."""
    if isinstance(result, Diagram):
        return "diagram", diagram_tree(result)
    if isinstance(result, Branch):
        return "branch", branch_tree(result)
    if isinstance(result, Curve):
        return "curve", curve_tree(result)
    orbits: list = list(result) if isinstance(result, list | tuple) else [result]
    for other in (one for one in orbits if not isinstance(one, Orbit)):
        what = ("" if other is result else "a list with a ") + type(other).__name__
        raise TypeError(
            f"save takes an Orbit, a list of them, a Branch, a Curve or a Diagram, got {what}."
        )
    if not is_concrete(orbits):
        raise TypeError(
            "save writes a file, which JAX cannot trace. Return the orbit, and save it."
        )
    if isinstance(result, Orbit):
        return "orbit", orbit_tree(result)
    return "orbits", {"orbits": list(map(orbit_tree, orbits))}


def _least_version(names: Collection[str]) -> int:
    """The first version that has arrays of these names, so older readers open all they can."""
    if any(name.endswith("conserved/anchor") for name in names):
        return 3
    return 2 if any(name.startswith("system/autonomous") for name in names) else 1


@interruptible
def save(
    result: Orbit | Sequence[Orbit] | Branch | Curve | Diagram, path: str | os.PathLike
) -> None:
    """Write a result to an `.npz` file, which `load` reads in this and every later jaxpend.

    The file holds numbers and no code, so keep the source of the system too. A file that is at
    `path` is replaced only once the new one is complete.

    Args:
        result: An `Orbit`, which may have failed or be a batch; a list of orbits of one system, at
            any parameter values; a `Branch`; a `Curve`; or a `Diagram`.
        path: The name of the file, to which no suffix is added.
    """
    target = _as_path(path, 'save(result, "result.npz")')
    with eagerly():
        holds, tree = _contents(result)
        system = system_tree(_witnesses(result))
    arrays = dict(flattened(tree | {"system": system}))
    head = {"format": FORMAT, "version": _least_version(arrays), "holds": holds}
    write_archive(target, dict(flattened(head)) | arrays)


def _opened(path: Path) -> Group:
    """The arrays of the file at `path`, once its format and its version are checked."""
    arrays = read_archive(path)
    if "format" not in arrays or arrays["format"].shape or str(arrays["format"]) != FORMAT:
        raise Refusal("it was not written by jaxpend.save, or it is damaged")
    group = Group(arrays)
    if (version := group.integer("version")) > VERSION:
        raise Refusal(
            f"it has version {version} of the format, from a newer jaxpend. This one reads up to "
            f"version {VERSION}: upgrade it"
        )
    group.require(version > 0, "version", f"is {version}")
    return group


@interruptible
def load(path: str | os.PathLike, system: System, *, solver: Solver = None) -> Any:
    """Read the result that `save` wrote, with the same numbers and all its methods.

    It runs no code from the file. It raises `ValueError` if the file is damaged, if a newer
    jaxpend wrote it in a newer format, or if it is of another system.

    Args:
        system: The equation of the result, at any parameter values: the saved ones replace them.
            Its field, period, angles and impacts must agree with the saved samples to rounding,
            and the orbits must close.
        solver: A solver to use in place of the saved one. It is needed only where a name cannot
            describe that: a class of your own, or one of Diffrax's with options.
    """
    source = _as_path(path, 'load("result.npz", system)')
    if not isinstance(cast(object, system), System):
        raise TypeError(f"load needs the jaxpend System of the result, got {system!r}.")
    if not is_concrete(system):
        raise TypeError("load reads a file, which JAX cannot trace. Call it once outside.")
    if solver is not None:
        require_usable(solver)
    try:
        with eagerly():
            group = _opened(source)
            read = known(group.text("holds"), _READERS, "kind of result")
            result = read(group, LoadContext(*require_system(group["system"], system), solver))
            witnesses.require_closed(_witnesses(result))
            return result
    except Refusal as refusal:
        raise ValueError(f"Cannot load {source}: {refusal}.") from None

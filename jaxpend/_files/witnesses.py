"""Choose the few orbits of a result near which its system is sampled, and check that they close."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from .._branches.followed import ContinuationResult
from .._core.system import System, with_numbers
from .._orbits.check import Claim, is_open
from .._orbits.orbit import Orbit
from .archive import Refusal
from .cycles import another_system
from .group import Group, flattened
from .samples import require_system, system_tree

T = TypeVar("T")
_MAX_ORBITS = 8  # Each costs samples in the file and an integration on loading.
_MIXED = (
    "The orbits are not of one system, and load takes only one. Save them apart, or put all that "
    "differs between them into params, with the period a function of those."
)


def _evenly_spaced(items: Sequence[T]) -> list[T]:
    """Up to `_MAX_ORBITS` evenly spaced `items`, including the first and the last."""
    return [
        items[k] for k in np.linspace(0, len(items) - 1, min(len(items), _MAX_ORBITS), dtype=int)
    ]


def along(results: Sequence[ContinuationResult]) -> list[Orbit]:
    """A few orbits, evenly spaced among the points of these branches or curves."""
    return [
        point.orbit() for point in _evenly_spaced([p for result in results for p in result._points])
    ]


def among(orbits: Sequence[Orbit]) -> list[Orbit]:
    """A few single orbits out of `orbits`, which may be batches.

    Raise unless the systems of all differ in their parameters alone.
    """
    for orbit in orbits:
        _require_uniform(orbit)
    members = [(orbit, k) for orbit in orbits for k in _evenly_spaced(range(orbit.code.size))]
    chosen = [_member(*pair) for pair in _evenly_spaced(members)]
    for orbit in orbits:
        _require_alike(_member(orbit, 0), chosen[0])
    return chosen


def require_closed(orbits: Sequence[Orbit]) -> None:
    """Refuse the file unless each converged orbit still closes when it is integrated.

    Samples of the field may miss a narrow pulse, which an integration does not.
    """
    for orbit in orbits:
        if orbit.converged and is_open(Claim.of(orbit)):
            raise another_system("under this one a saved orbit does not close")


def _member(orbit: Orbit, k: int) -> Orbit:
    """Orbit `k` of a flattened batch, or `orbit` itself if it is single."""
    if not orbit.code.ndim:
        return orbit
    return jax.tree.map(lambda a: np.asarray(a)[np.unravel_index(k, orbit.code.shape)], orbit)


def _constants(system: System) -> tuple:
    """The leaves and the structure of what a file takes from the system that `load` is given.

    All orbits of one file must agree in these.
    """
    hints = dict.fromkeys(["params", "is_periodic", "together", "scale", "jumps", "hidden"])
    return jax.tree.flatten(with_numbers(system, None, **hints))


def _require_uniform(batch: Orbit) -> None:
    """Raise if `batch` is empty, or if its systems differ in more than their parameters."""
    if not batch.code.size:
        raise ValueError("The batch holds no orbit. Save an empty list instead.")
    first = (slice(1),) * batch.code.ndim
    for leaf in map(np.asarray, _constants(batch.system)[0] if first else ()):
        if not np.array_equal(leaf, np.broadcast_to(leaf[first], leaf.shape), equal_nan=True):
            raise ValueError(_MIXED)


def _require_alike(orbit: Orbit, first: Orbit) -> None:
    """Raise unless the systems of two orbits are one equation, perhaps at other parameters."""
    (ours, form), (theirs, other) = _constants(orbit.system), _constants(first.system)
    shapes = [{k: np.shape(v) for k, v in o.system.params.items()} for o in (orbit, first)]
    if orbit.x.shape != first.x.shape or shapes[0] != shapes[1]:
        raise ValueError(_MIXED)
    if form != other or not all(map(np.array_equal, ours, theirs)):
        try:  # It may be the same equation, written otherwise.
            require_system(Group(dict(flattened(system_tree([orbit])))), first.system)
        except Refusal:
            raise ValueError(_MIXED) from None

"""A function that JAX cannot trace, and that is therefore called point by point."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._core.system import System, as_read
from .._jax.progress import progress_bar
from .grid import Points, describe, scattered_points
from .point import Outcome, attempt
from .reach import DIALECT, Reach
from .reading import Reading
from .results import Chunk, Notes, Outputs, common_outputs, is_missing, not_arrays

Known = dict[tuple, Outcome]  # By the values of the swept parameters.

# The first calls: enough to compare the results of several points, and few enough that a function
# which always fails is soon reported.
_MIN_CALLS, _MAX_CALLS = 3, 64


@dataclasses.dataclass(frozen=True)
class Pointwise:
    """A function that is not traced, with what its code and a few calls have shown of it.

    Attributes:
        dimensions: The sizes of the states with which the system has been used.
        changing: The `Reach` paths of what the function changes itself, which is not compared.
        known: The outcomes of the first calls, by the values of the swept parameters.
        shown: The warnings that the user has seen already, for `listening`.
    """

    function: Callable
    system: System
    outputs: Outputs
    dimensions: list[int]
    changing: list[str]
    known: Known = dataclasses.field(default_factory=dict)
    shown: set[tuple] = dataclasses.field(default_factory=set)

    @property
    def code(self) -> dict[str, str]:
        """The digests of the code and the values that the function reaches now, by path."""
        return Reach({"function": self.function}, self.changing).digests

    @property
    def equation(self) -> dict[str, str]:
        """Digests of the system's functions: of their traces if any size of state is known."""
        reading, fits = Reading(self.system), []
        for d in self.dimensions:
            with contextlib.suppress(Exception):  # Then it is not the equation that had this size.
                as_read(reading.system, d)
                fits.append(d)
        written = Reach({} if self.dimensions else self.system._equation.functions, self.changing)
        return reading.digests | {"dimensions": str(fits)} | written.digests

    @property
    def record(self) -> dict[str, Any]:
        """What a store keeps, so that resuming it needs no search for the form of the results."""
        kept = {name: getattr(self, name) for name in ("dimensions", "changing", "code")}
        return kept | {"dialect": DIALECT}

    def compute(self, system: System, points: Points) -> tuple[Chunk, Notes]:
        """The results of one batch. A point that is repeated as padding is called only once."""
        keys, rows, causes = list(zip(*points.values(), strict=True)), {}, {}
        for key in dict.fromkeys(keys):
            point = dict(zip(points, key, strict=True))
            outcome = self.known.get(key) or attempt(self.function, system, point, self.shown)[0]
            rows[key], causes[key] = outcome.row(self.outputs, point), outcome.cause
        chunk = {name: np.stack([rows[key][name] for key in keys]) for name in self.outputs}
        in_order = np.array([causes[key] for key in keys], object)
        return chunk, Notes(np.zeros(len(keys), bool), np.ones(len(keys)), in_order)


def _changed(before: dict[str, str], after: dict[str, str]) -> list[str]:
    """The paths whose digest has changed, and any new paths just below them."""
    changed = {path for path in before.keys() & after.keys() if before[path] != after[path]}
    new = {path for path in after.keys() - before.keys() if path.rpartition("/")[0] in changed}
    return sorted(changed | new)


def _shows_all(known: Known) -> bool:
    """Whether each result has had a value at some point."""
    sound = [outcome.results for outcome in known.values() if not outcome.is_void]
    seen = {name for results in sound for name, a in results.items() if not is_missing(a)}
    return bool(seen) and all(seen.issuperset(results) for results in sound)


def explore(
    function: Callable, system: System, axes: Points, obstacle: Exception, progress: bool
) -> Pointwise:
    """Call the function until each result has been seen. If it only ever raises, raise that.

    Args:
        obstacle: The error in which tracing ended. If a call ends in it too, no number is to blame.
    """
    roots = {**system._equation.functions, "function": function}
    before, shown = Reach(roots).digests, set[tuple]()
    calls, known = [], Known()
    with progress_bar(None, "sweep, first points", progress) as bar:
        for point in scattered_points(axes, _MAX_CALLS):
            outcome, error = attempt(function, system, point, shown)
            if error is not None and repr(error) == repr(obstacle):
                raise error
            calls.append((point, outcome, error))
            known[tuple(point.values())] = outcome
            bar.update()
            if len(known) >= _MIN_CALLS and _shows_all(known):
                break
    for point, outcome, error in calls:
        if error is not None and not any(other.results for other in known.values()):
            error.add_note(
                f"sweep got no number at any of the {len(known)} points that it tried. At "
                f"{describe(point)}: {outcome.cause.rstrip('.')}. If that is no mistake, catch the "
                "error, and return NaN for each result, in the shape that it has."
            )
            raise error
    if all(outcome.cause.endswith("returned None") for outcome in known.values()):
        raise not_arrays({"value": None})
    outputs = common_outputs([o.results for o in sorted(known.values(), key=lambda o: o.is_void)])
    for point, outcome, _ in calls:
        outcome.row(outputs, point)  # This raises if the results do not fit together.
    changing, dimensions = _changed(before, Reach(roots).digests), system._equation.dimensions
    return Pointwise(function, system, outputs, dimensions, changing, known, shown)


def recall(function: Callable, system: System, found: Mapping[str, Any]) -> Pointwise:
    """Take the form of the results from the attributes `found` in the store to be resumed."""
    record, layout = json.loads(found["pointwise"]), json.loads(found["outputs"])
    outputs = {k: jax.ShapeDtypeStruct(shape, dtype) for k, (dtype, *shape) in layout.items()}
    return Pointwise(function, system, outputs, record["dimensions"], record["changing"])

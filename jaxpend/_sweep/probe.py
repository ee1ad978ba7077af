"""The first calls of a function that cannot be traced, which show its results and its mistakes."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._core.system import System
from .._jax.parallel import progress_bar
from .grid import Point, Points, describe
from .point import Outcome, attempt
from .results import Outputs, common_outputs, is_missing, not_arrays

Known = dict[tuple, Outcome]  # By the values of the swept parameters.

# The first calls: enough to compare the results of several points, and few enough that a function
# which always fails is soon reported. Only so many go to corners, which leaves most for the inside.
_MIN_CALLS, _MAX_CALLS, _MAX_CORNERS = 3, 64, 16


def _scattered(axes: Points) -> Iterator[Point]:
    """Yield each point once: the first, the last, the other corners, and then scattered ones."""
    shape = tuple(map(len, axes.values()))
    total = math.prod(shape)
    # A stride near the golden section spreads evenly, and one coprime to `total` misses no point.
    step = next(s for s in itertools.count(round(0.618 * total)) if math.gcd(s, total) == 1)
    ends = itertools.islice(itertools.product(*((0, n - 1) for n in shape)), _MAX_CORNERS)
    corners = dict.fromkeys([0, total - 1, *(int(np.ravel_multi_index(c, shape)) for c in ends)])
    others = (index for i in range(total) if (index := i * step % total) not in corners)
    for index in itertools.chain(corners, others):
        yield {k: axes[k][i] for k, i in zip(axes, np.unravel_index(index, shape), strict=True)}


def _shows_all(known: Known) -> bool:
    """Whether each result has had a value at some point."""
    sound = [outcome.results for outcome in known.values() if not outcome.is_void]
    seen = {name for results in sound for name, a in results.items() if not is_missing(a)}
    return bool(seen) and all(seen.issuperset(results) for results in sound)


def probe(
    function: Callable,
    system: System,
    axes: Points,
    obstacle: Exception,
    shown: set[tuple],
    progress: bool,
) -> Known:
    """Call the function until each result has been seen. If it only ever raises, raise that.

    Args:
        obstacle: The error in which tracing ended. If a call ends in it too, no number is to blame.
    """
    known: Known = {}
    errors: list[tuple[Point, Exception]] = []
    with progress_bar(None, "sweep, first points", progress) as bar:
        for point in itertools.islice(_scattered(axes), _MAX_CALLS):
            known[tuple(point.values())], error = attempt(function, system, point, shown)
            if error is not None and repr(error) == repr(obstacle):
                raise error
            errors = errors or ([] if error is None else [(point, error)])
            bar.update()
            if len(known) >= _MIN_CALLS and _shows_all(known):
                break
    if errors and not any(outcome.results for outcome in known.values()):
        raise _hopeless(*errors[0], known)
    if all(outcome.cause.endswith("returned None") for outcome in known.values()):
        raise not_arrays({"value": None})
    return known


def _hopeless(point: Point, error: Exception, known: Known) -> Exception:
    error.add_note(
        f"sweep got no number at any of the {len(known)} points that it tried. At "
        f"{describe(point)}: {known[tuple(point.values())].cause.rstrip('.')}. If that is no "
        "mistake, catch the error, and return NaN for each result, in the shape that it has."
    )
    return error


def outputs_of(known: Known, axes: Points) -> Outputs:
    """The form of the results of the first calls. Raise if they do not fit together."""
    outcomes = sorted(known.values(), key=lambda outcome: outcome.is_void)
    outputs = common_outputs([outcome.results for outcome in outcomes])
    for values, outcome in known.items():
        outcome.row(outputs, dict(zip(axes, values, strict=True)))
    return outputs

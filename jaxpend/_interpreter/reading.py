"""Read a traced function of an equation as a `Listing`, if the interpreter can run it."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._jax.fingerprint import RULES
from .._jax.jaxprs import equations, type_of
from .._jax.traced import Traced
from .._series.freeze import Freezer
from .._series.graph import OUTCOME, PARAMS, STATE, TIME
from .._series.pulses import SHARP_EXPONENT
from .._series.record import Reader, Recording
from .._series.series import convolutions
from .._series.tape import NoSeries, Tape
from .functions import Function
from .instructions import require_known, require_room
from .listing import Listing

# Bounds on a function, for each coordinate. Within them its routines fit, with their tangents.
_TERMS, _CONVOLUTIONS = 40, 6


def _require_smooth(function: Traced, sources: Sequence[int]) -> None:
    """Raise unless the function has neither a switch nor a derivative rule of its own."""
    if any(eqn.primitive.name in RULES for eqn in equations(function.jaxpr)):
        raise NoSeries("a function has a derivative rule of its own")
    freezer, sources = Freezer(), [*sources, *[PARAMS] * len(function.jaxpr.invars)]
    inputs = [
        freezer.graph.input(type_of(v).shape, s) for v, s in zip(function.jaxpr.invars, sources)
    ]
    if any(node.sources & OUTCOME for node in freezer.read(function, inputs)) or freezer.hidden:
        raise NoSeries("the field is not smooth")


def _parameters(tape: Tape, shapes: Mapping[str, tuple], leaves: Mapping) -> list[np.ndarray]:
    """The terms of each parameter: its input among `leaves`, or else its place in the code."""
    places, arrays = itertools.count(), []
    for name, shape in shapes.items():
        terms = [tape.apply("parameter", function=next(places)) for _ in range(math.prod(shape))]
        arrays.append(np.array(leaves.get(name, terms), object).reshape(shape))
    return arrays


def read_function(
    name: str, function: Traced, shapes: Mapping[str, tuple], leaves: Sequence[str | None]
) -> tuple[Function, Listing]:
    """Describe and list a function of (t, x, p) or of (x, p), or raise `NoSeries`.

    Args:
        shapes: The shape of each parameter, in the order in which the function takes them.
        leaves: The names of the parameters that are operands, after t and x.
    """
    *of_time, of_state = function.jaxpr.invars[: len(function.jaxpr.invars) - len(shapes)]
    _require_smooth(function, [TIME] * len(of_time) + [STATE])
    tape, d = Tape(), type_of(of_state).size
    time, state = tape.input(degree=1, forced=True), [tape.input(math.inf) for _ in range(d)]
    given = [tape.input(0) for _ in leaves]
    operands = [np.array(time)] * len(of_time) + [np.array(state)]
    with np.errstate(all="ignore"):
        (result,) = Reader(tape).read(
            function,  # type: ignore[arg-type]
            [*operands, *_parameters(tape, shapes, dict(zip(leaves, given)))],
        )
    recording = Recording.of(time, state, given, result.ravel().tolist())
    require_known(recording.terms)
    if any(exponent >= SHARP_EXPONENT for _, exponent in tape.powers):
        raise NoSeries("a listing would not show the pulse that a high power can make")
    require_room(len(recording.terms), _TERMS * max(d, 2), "operations")
    require_room(len(convolutions(recording)), _CONVOLUTIONS * max(d, 2), "convolutions")
    listing = Listing.of([time] * len(of_time) + state + given, recording.rates)
    return Function(name, (), result.size, recording.may_pulse), listing

"""Read a lifted function of an equation as listings, if the interpreter can run it."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.constants import Constants
from .._jax.fingerprint import RULES
from .._jax.jaxprs import ClosedJaxpr, equations, type_of
from .._jax.side import side
from .._jax.traced import Traced
from .._series.pulses import SHARP_EXPONENT
from .._series.record import Recording, jaxpr_of
from .._series.series import convolutions
from .._series.switches import Switches
from .._series.tape import NoSeries, Tape
from .functions import Function
from .instructions import require_known, require_room
from .listing import Listing
from .logic import LogicReader

# Bounds on a function, for each coordinate. Within them its routines fit, with their tangents.
_TERMS, _CONVOLUTIONS = 40, 6


class _Side(NamedTuple):
    """The attributes of one switch, as in `Switches`."""

    on_state: bool
    jumps: bool
    slides: bool


class Signature(NamedTuple):
    """All that a program knows of one function of the user's. It is smooth but for its `sides`.

    Attributes:
        frozen: The function, with the outcomes of the switches as its last operand.
        switching: The switching functions, whose signs those outcomes are.
        on_state: Whether it depends on the state, as the surface of a kick does not.
    """

    frozen: Function
    switching: Function
    sides: tuple[_Side, ...]
    on_state: bool

    def __call__(self, code: Array, point: Sequence[ArrayLike], params: Sequence[Array]) -> Array:
        """The function at the `point` (t, x) or (x,)."""
        points = {True: point, False: (*point[:-1], jnp.zeros_like(point[-1]))}
        heights = {on: self.switching(code, *points[on], *params) for on, *_ in self.sides}
        outcomes = [
            side(heights[on_state][k], jumps=jumps, slides=slides)
            for k, (on_state, jumps, slides) in enumerate(self.sides)
        ]
        last = [jnp.stack(outcomes)] if outcomes else []
        return self.frozen(code, *points[self.on_state], *params, *last)


@functools.lru_cache(maxsize=32)
def _frozen(
    function: Traced, arity: int, place: int, is_field: bool
) -> tuple[ClosedJaxpr, tuple[_Side, ...]]:
    """The frozen function and its switching functions, of (t, x, outcomes, *others); the sides.

    Args:
        arity, place: How many of (t, x) the function takes, and after how many other inputs.
    """
    if any(eqn.primitive.name in RULES for eqn in equations(function.jaxpr)):
        raise NoSeries("a function has a derivative rule of its own")
    others = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(type_of, function.jaxpr.invars)]
    x = others[place + arity - 1]
    del others[place : place + arity]

    def without_surfaces(t: Array, x: Array, others: list) -> tuple[Array, Array]:
        return function((), others[:place], (t, x)[-arity:], others[place:]), jnp.zeros(0)

    def both(t: Array, x: Array, outcomes: Array, others: list) -> tuple[Array, Array]:
        point = t, x, others
        return switches.field(point, outcomes), switches.arguments(point, outcomes)

    if not (switches := Switches(without_surfaces, x, others)).are_simple:
        raise NoSeries("the switches are not all simple")
    if switches.count and not is_field:
        raise NoSeries("a Hamiltonian, a perturbation or an impact has a switch")
    sides = zip(*(a.tolist() for a in (switches.on_state, switches.jumps, switches.slides)))
    closed = jaxpr_of(both, np.zeros(()), x, np.zeros(switches.count), others)
    return closed, tuple(itertools.starmap(_Side, sides))


def _parameters(tape: Tape, shapes: Mapping[str, tuple], leaves: Mapping) -> list[np.ndarray]:
    """The terms of each parameter: its input among `leaves`, or else its place in the code."""
    places, arrays = itertools.count(), []
    for name, shape in shapes.items():
        terms = [tape.apply("parameter", function=next(places)) for _ in range(math.prod(shape))]
        arrays.append(np.array(leaves.get(name, terms), object).reshape(shape))
    return arrays


def _require_fit(name: str, recording: Recording) -> None:
    require_known(recording.terms)
    if name == "perturbation" and recording.sharp:
        raise NoSeries("its perturbation has a function that could make a narrow pulse")
    if any(exponent >= SHARP_EXPONENT for _, exponent in recording.time.tape.powers):
        raise NoSeries("a listing would not show the pulse that a high power can make")
    d = max(len(recording.state), 2)
    require_room(len(recording.terms), _TERMS * d, "operations")
    require_room(len(convolutions(recording)), _CONVOLUTIONS * d, "convolutions")


def read_function(
    name: str,
    function: Traced,
    constants: Constants,
    shapes: Mapping[str, tuple],
    leaves: Sequence[str | None],
) -> tuple[Signature, dict[str, Listing]]:
    """Describe and list a function of (`constants`, t, x, p), perhaps without t; or `NoSeries`.

    Args:
        shapes: The shape of each parameter, in the order in which the function takes them.
        leaves: The names of the parameters that are operands, after t and x.
    """
    arity = len(function.jaxpr.invars) - len(constants) - len(shapes)
    closed, sides = _frozen(function, arity, len(constants), name in ("field", "free"))
    tape, d = Tape(), closed.in_avals[1].size
    time, state = tape.input(degree=1, forced=True), [tape.input(math.inf) for _ in range(d)]
    given, outcomes = ([tape.input(0) for _ in each] for each in (leaves, sides))
    params = _parameters(tape, shapes, dict(zip(leaves, given)))
    with np.errstate(all="ignore"):
        inputs = [*(np.array(a, object) for a in (time, state, outcomes)), *constants, *params]
        values, heights = (a.ravel().tolist() for a in LogicReader(tape).read(closed, inputs))
    _require_fit(name, recording := Recording.of(time, state, given, values + heights))

    operands = [time, *state, *given][2 - arity :]
    frozen = Function(name, len(values), recording.may_pulse)
    switching = Function(f"switches of {name}", len(heights), False)
    on_state = not name.startswith("surface") or any(term.on_state for term in recording.terms)
    return Signature(frozen, switching, sides, on_state), {
        frozen.name: Listing.of(operands + outcomes, values),
        switching.name: Listing.of(operands, heights),
    }

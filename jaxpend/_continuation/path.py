"""A problem in scaled unknowns, and the calls of the compiled loop that make its points."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from .._core.status import Status
from .._core.types import Matrix, Numbers, Scalar, Vector
from .._jax.interrupt import flag
from .._jax.kernel import on_this_device
from .._jax.packing import Packed
from .._jax.programs import program
from .._jax.tracing import library
from .control import StepState
from .corrector import MAX_ITERATIONS
from .march import LISTED, Layouts, Request, Shape, layouts_of, march
from .point import P, Rejected
from .problem import Problem
from .units import Range, in_powers_of_two


class Position(NamedTuple):
    """All that the next step depends on.

    Attributes:
        before: The point before `point`, if it is on the same path.
        jacobian: The Jacobian at `point`, if it is at hand. No other point keeps one.
    """

    point: Any
    control: StepState
    before: Any = None
    jacobian: Matrix | None = None

    @classmethod
    def at(cls, point: P, step: Scalar, cause: Scalar = 0) -> "Position":
        """The position at `point`, with a first step of this length and no history."""
        return cls(point, StepState(step, 0.0, cause, point.path.scale))


@dataclasses.dataclass(frozen=True, eq=False)
class Path(Generic[P]):
    """The solution curve of a problem, in units in which its features have a size near 1.

    Attributes:
        scale: The unit of each unknown.
        ranges, names: For each parameter among the unknowns, the rule for its unit, and its name.
        packed: The problem as the compiled loop takes it.
    """

    problem: Any
    scale: Vector
    ranges: tuple[Range, ...]
    names: tuple[str, ...] = ()
    packed: Any = None

    @classmethod
    def of(cls, problem: Problem[P], units: Numbers, ranges: dict[str, Range]) -> "Path[P]":
        """The path with the parameters in `ranges`, and these `units` for the other unknowns."""
        path = cls(problem, np.zeros(0), (), tuple(ranges), Packed.of(problem))
        return path.with_units(units, list(ranges.values()))

    def with_units(self, units: Numbers, ranges: Sequence[Range]) -> "Path[P]":
        scale = in_powers_of_two(np.append(units, [r.unit(r.start) for r in ranges]))
        return dataclasses.replace(self, scale=scale, ranges=tuple(ranges))

    def with_problem(self, problem: Problem[P]) -> "Path[P]":
        return dataclasses.replace(self, problem=problem, packed=Packed.of(problem))

    @property
    def size(self) -> int:
        """The number of unknowns that are not parameters."""
        return len(self.scale) - len(self.ranges)

    @property
    def leading(self) -> Vector:
        """The unit vector of the leading parameter."""
        return np.eye(1, len(self.scale), len(self.scale) - 1)[0]

    def parameter_units(self, z: Vector) -> Vector:
        """The unit that its `Range` gives to each parameter, at the unknowns `z`."""
        return library(z).array([r.unit(z[self.size + k]) for k, r in enumerate(self.ranges)])

    def at_start(self, state: Numbers) -> Vector:
        """The scaled unknowns for this `state`, with each parameter at the start of its range."""
        return np.append(state, [r.start for r in self.ranges]) / self.scale

    @functools.cached_property
    def columns(self) -> dict[str, int]:
        """The position of each test function, by name, in the `tests` of a point."""
        return {function.name: k for k, function in enumerate(self.problem.tests)}

    @functools.cached_property
    def _shape(self) -> Shape:
        n, problem = len(self.scale), self.problem
        shapes = dict.fromkeys(["w", "tangent", "errors"], (n,)) | problem.shapes(self.size)
        shapes["tests"] = (len(problem.tests),)
        names = [field.name for field in dataclasses.fields(problem.point_type)[1:]]
        return Shape(n, len(self.ranges), tuple((name, shapes.get(name, ())) for name in names))

    @functools.cached_property
    def _layouts(self) -> Layouts:
        return layouts_of(self._shape)

    @functools.cached_property
    def _blank(self) -> Request:
        layout = self._layouts.request
        blank = Request(**layout.unpack(np.zeros(layout.size)))
        return blank._replace(scale=self.scale, ranges=np.array(self.ranges))

    def _points_in(self, rows: Matrix) -> list[P]:
        point_type = self.problem.point_type
        return [point_type(self, *fields) for fields in self._layouts.point.rows(rows)]

    def blank_point(self) -> P:
        """A point whose numbers are all zero."""
        return self._points_in(np.zeros((1, self._layouts.point.size)))[0]

    def _run(self, request: Request, jacobian: Matrix) -> tuple[list[P], Matrix, Matrix]:
        """Call the loop: the points, their packed step states and the last, the last Jacobian."""
        layouts = self._layouts
        packed = layouts.request.pack(request._asdict())
        result, jacobian = _march(packed, self.packed, jacobian, flag(), shape=self._shape)
        rows = np.asarray(result)
        rows = np.concatenate([rows[: int(rows[-1, 0])], rows[-1:]])
        return self._points_in(rows[:-1]), rows[:, layouts.point.size :], jacobian

    def _correct(self, guesses: Matrix, normal: Vector, iterate: bool) -> tuple[list[P], Matrix]:
        """The points for as many `guesses` as one call takes, and the Jacobian at the last."""
        n, count = len(normal), min(len(guesses), LISTED, self._layouts.capacity)
        table = np.zeros((LISTED, n))
        table[:count] = guesses[:count]
        request = self._blank._replace(
            wanted=count, budget=MAX_ITERATIONS * iterate, is_listed=1, guesses=table, normal=normal
        )
        points, _, jacobian = self._run(request, np.zeros((n - 1, n)))
        return points, jacobian

    def points(self, guesses: Matrix, normal: Vector, *, iterate: bool = True) -> list[P]:
        """The points of the path in the hyperplanes through `guesses`; tangents follow `normal`.

        With `iterate=False` they are the guesses, for where Newton's matrix is singular.
        """
        found: list[P] = []
        while len(found) < len(guesses):
            found += self._correct(guesses[len(found) :], normal, iterate)[0]
            _require_success(found[-1])
        return found

    def point(self, w: Vector, normal: Vector, *, iterate: bool = True) -> P:
        """The point of the path in the hyperplane through `w` with this `normal`; see `points`."""
        (point,) = self.points(w[None], normal, iterate=iterate)
        if not normal[:-1].any():  # A parameter that was held fixed keeps its last digit.
            return dataclasses.replace(point, w=np.append(point.w[:-1], w[-1]))
        return point

    def linearized(self, w: Vector, normal: Vector) -> tuple[P, np.ndarray]:
        """The uncorrected point `w`, and the Jacobian there in the scaled unknowns."""
        (point,), jacobian = self._correct(w[None], normal, False)
        return _require_success(point), np.asarray(jacobian)

    def jacobian(self, w: Vector) -> np.ndarray:
        """The Jacobian of the equations in the scaled unknowns, at `w`."""
        return np.asarray(self._correct(w[None], self.leading, False)[1])

    def start(self, state: Numbers, direction: float) -> P:
        """The first point, with its tangent toward larger or smaller values of the parameter."""
        w = self.at_start(state)
        try:
            return self.point(w, direction * self.leading)
        except Rejected:  # At a fold the parameter cannot be held fixed.
            return self.point(w, self.point(w, direction * self.leading, iterate=False).tangent)

    def steps(
        self, position: Position, count: int, limits: Sequence[float], max_step: float
    ) -> tuple[list[Position], Position]:
        """The positions after each of up to `count` steps, and the one to go on from."""
        (point, control, before, jacobian), layouts = position, self._layouts
        request = self._blank._replace(
            wanted=min(count, layouts.capacity),
            budget=MAX_ITERATIONS,
            before=layouts.point.pack(vars(before)) if before else self._blank.before + np.nan,
            start=layouts.point.pack(vars(point)),
            step_state=layouts.step_state.pack(control._asdict()),
            limits=np.array([*limits, math.nan, math.nan][:3]),
            max_step=max_step,
        )
        jacobian = self.jacobian(point.w) if jacobian is None else jacobian
        points, controls, jacobian = self._run(request, jacobian)
        *each, final = (StepState(*fields) for fields in layouts.step_state.rows(controls))
        steps = list(map(Position, points, each, [point, *points]))
        return steps, [position, *steps][-1]._replace(control=final, jacobian=jacobian)


@program("some", interprets=True)
def _march(
    request: Vector, problem: Packed, jacobian: Matrix, halt: Numbers, *, shape: Shape
) -> list[Matrix]:
    """The program of `march`.

    Args:
        request: A packed `Request`.
        halt: The flag by which Ctrl-C stops a long computation.
    """
    layouts = layouts_of(shape)

    def loop(packed: Vector, numbers: Matrix, jacobian: Matrix, halt: Numbers) -> list[Matrix]:
        request = Request(**layouts.request.unpack(packed))
        ranges = tuple(Range(*row) for row in request.ranges)
        path: Path = Path(problem.frame.filled(numbers[0]).with_halt(halt), request.scale, ranges)
        return march(path, request, jacobian, layouts)

    # Around the interpreter, a kernel would take twice as long to compile, and gain little.
    operands = request, problem.numbers, jacobian, halt
    return loop(*operands) if problem.is_interpreted else on_this_device(loop, operands, 3)


def _require_success(point: P) -> P:
    if point.code:
        raise Rejected(Status(int(point.code)))
    return point

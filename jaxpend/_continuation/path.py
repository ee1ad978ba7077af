"""The scaled equations of a path, its points, and the calls of the compiled loop that make them."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from .._core.autonomous import is_free
from .._core.status import Status
from .._core.system import with_params
from .._core.types import Jacobian, Matrix, Multipliers, Nodes, Numbers, Scalar, Vector
from .._jax.interrupt import flag
from .._jax.packing import Frame
from .._maps.states import states_at
from .._orbits.multipliers import margins
from .._orbits.node_shift import at_t0, best_node_shift, carry
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .._orbits.varied import Varied
from .adaptation import is_well_posed, needs_rescaling, needs_segments
from .control import StepState
from .equations import MAX_ITERATIONS
from .kinds import Kind
from .march import LISTED, Request, Shape, march
from .solution import Solution
from .units import Range, as_sizes, in_powers_of_two, inner_range, units

_MARGIN = 0.01  # The time, in periods, to keep between a node and an event where possible.


class Rejected(Exception):
    """A point could not be computed, or cannot be trusted."""

    def __init__(self, cause: Status = Status.MIN_STEP) -> None:
        self.cause = cause


@dataclasses.dataclass(eq=False)
class Point(Solution):
    """A `Solution` together with the path that it is on.

    Attributes:
        value: The value of the leading parameter.
        signs: The sign of each test function, or 0 within the noise.
    """

    path: "Path"

    def __post_init__(self) -> None:
        noise = float(self.noise)
        self.value: float = self.w.item(-1) * self.path.scale.item(-1)
        self.signs = [(test > noise) - (test < -noise) for test in self.tests.tolist()]

    @property
    def z(self) -> Vector:
        """The unknowns in the user's units."""
        return self.w * self.path.scale

    def with_error(self, error: Scalar) -> "Point":
        return dataclasses.replace(self, errors=np.full(len(self.w), error), error=float(error))

    @property
    def nontrivial(self) -> Multipliers:
        """The Floquet multipliers, without the trivial one of a free cycle."""
        return self.multipliers[: self.path.cycle.multiplier_count]

    @property
    def margins(self) -> Numbers:
        """The error of each of the `nontrivial` multipliers."""
        return margins(self.nontrivial, np.asarray(self.uncertainty))

    def split(self) -> tuple[ShootingProblem, Nodes]:
        """The cycle at the parameter values of this point, and the nodes."""
        return self.path.split(self.w)

    @functools.cached_property
    def at_t0(self) -> tuple[Nodes, Jacobian]:
        """The nodes and the monodromy from `t0`, undoing any phase shift that avoids events."""
        if self.path.cycle.lead:
            return at_t0(*self.split())
        return self.z[: self.sizes.size].reshape(self.sizes.shape), self.monodromy

    def orbit(self) -> Orbit:
        cycle, (nodes, monodromy) = self.split()[0]._replace(lead=None), self.at_t0
        sizes = np.where(self.sizes > 0, self.sizes, self.path.sizes)
        errors = (self.errors * self.path.scale)[: nodes.shape[1]]
        numbers = monodromy, self.nontrivial, self.uncertainty, self.residual, errors.max()
        record = nodes[:1], np.array([self.residual])
        arrays = nodes[0], nodes, *map(np.asarray, numbers), *record, errors
        code, *rest = jax.device_put((np.zeros((), int), *arrays))
        return Orbit(code, cycle._replace(scale=sizes.max(axis=0)), *rest)


def _packed(cycle: ShootingProblem, names: Sequence[str]) -> tuple[Frame, Vector]:
    return Frame.of(cycle._replace(system=Varied.of(cycle.system, names)))


@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """The equations of a path, in units in which its features have a size near 1.

    Attributes:
        names: The free parameters.
        kind: With two free parameters, the bifurcation that the orbit must be at.
        scale: The unit of each unknown.
        ranges: The rule for the unit of each free parameter.
        energy: The size of Melnikov's function, for the form that is regular at eps = 0; or 0.
        packed: The cycle with the free parameters `Varied`, as its static part and its numbers.
        margin: The nodes shift in phase when an event comes nearer to one than so many periods.
    """

    cycle: ShootingProblem
    names: tuple[str, ...]
    kind: Kind | None
    scale: Vector
    ranges: tuple[Range, ...]
    energy: float
    packed: tuple[Frame, Vector]
    margin: float = _MARGIN

    @classmethod
    def of(
        cls,
        cycle: ShootingProblem,
        sizes: Nodes,
        ranges: dict[str, Range],
        kind: Kind | None = None,
        energy: float = 0.0,
    ) -> "Path":
        """The path for nodes of these typical `sizes`, with the parameters in `ranges` free.

        A free cycle gets its period, or its unfolding parameter, as a further unknown.
        """
        cycle = cycle._replace(scale=None).on_host()
        names = tuple(ranges := inner_range(cycle.system) | ranges)
        if cycle.lead is None and cycle.has_events:
            cycle = cycle._replace(lead=np.zeros(()))
        path = cls(cycle, names, kind, np.zeros(0), (), energy, _packed(cycle, names))
        return path.with_units(sizes, list(ranges.values()))

    def at(self, values: Vector) -> ShootingProblem:
        """The cycle at these values of the free parameters."""
        params = dict(zip(self.names, values, strict=True))
        return self.cycle._replace(system=with_params(self.cycle.system, params))

    def split(self, w: Vector) -> tuple[ShootingProblem, Nodes]:
        """The cycle at the parameter values in `w`, and the nodes."""
        z, free = w * self.scale, len(self.names)
        return self.at(z[-free:]), z[:-free].reshape(-1, self.shape.d)

    def clear_start(self, nodes: Nodes) -> tuple["Path", np.ndarray]:
        """The path and its first orbit's nodes, shifted in phase if an event is near a node."""
        values = np.array([r.start for r in self.ranges])
        w = np.append(nodes, values) / self.scale
        if (
            self.cycle.lead is None
            or self.point(w, self.leading, iterate=False).clearance > _MARGIN
        ):
            return self, np.asarray(nodes)
        new, _, moved = clear_of_events(self, nodes, values)
        return new, np.asarray(moved)

    def with_units(self, sizes: Nodes, ranges: Sequence[Range]) -> "Path":
        table = Range(*np.array(ranges).T)
        scale = in_powers_of_two(units(sizes, table, table.start))
        return dataclasses.replace(self, scale=scale, ranges=tuple(ranges))

    @functools.cached_property
    def shape(self) -> Shape:
        d, free = len(self.cycle.winding), len(self.names)
        return Shape((len(self.scale) - free) // d, d, free)

    @property
    def sizes(self) -> Nodes:
        """The typical sizes at the nodes, as the units imply them."""
        return as_sizes(self.scale[: -len(self.names)], self.shape.d)

    @property
    def leading(self) -> Vector:
        """The unit vector of the leading parameter."""
        return np.eye(1, len(self.scale), len(self.scale) - 1)[0]

    @functools.cached_property
    def _blank(self) -> Request:
        blank = Request(**self.shape.request.unpack(np.zeros(self.shape.request.size)))
        ranges = np.array(self.ranges).T
        return blank._replace(
            scale=self.scale, energy=self.energy, ranges=ranges, margin=self.margin
        )

    def _run(self, request: Request) -> tuple[list[Point], Matrix]:
        """Call the compiled loop: the new points, and their packed step states plus the last."""
        shape, (frame, numbers) = self.shape, self.packed
        packed = np.concatenate([shape.request.pack(request._asdict()), numbers])
        rows = np.asarray(march(packed, flag(), shape=shape, frame=frame, kind=self.kind))
        rows = np.concatenate([rows[: int(rows[-1, 0])], rows[-1:]])
        points = [Point(*fields) for fields in shape.solution.rows(rows[:-1], self)]
        return points, rows[:, shape.solution.size :]

    def points(self, guesses: Matrix, normal: Vector, *, iterate: bool = True) -> list[Point]:
        """The points of the path in the hyperplanes through `guesses`; tangents follow `normal`.

        With `iterate=False` they are the guesses, for where Newton's matrix is singular.
        """
        found: list[Point] = []
        while count := len(part := guesses[len(found) :][: min(LISTED, self.shape.capacity)]):
            table = np.zeros((2, LISTED, len(normal)))
            table[0, :count], table[1] = part, normal
            listed = {"guesses": table[0], "normals": table[1], "is_listed": 1}
            request = self._blank._replace(wanted=count, budget=MAX_ITERATIONS * iterate, **listed)
            found += self._run(request)[0]
            if code := found[-1].code:
                raise Rejected(Status(int(code)))
        return found

    def point(self, w: Vector, normal: Vector, *, iterate: bool = True) -> Point:
        (point,) = self.points(w[None], normal, iterate=iterate)
        if not normal[:-1].any():  # A parameter that was held fixed keeps its last digit.
            return dataclasses.replace(point, w=np.append(point.w[:-1], w[-1]))
        return point

    def steps(
        self, start: Point, step_state: StepState, count: int, limits: Sequence[float]
    ) -> tuple[list[tuple[Point, StepState]], StepState]:
        """Up to `count` further points with their step states, and the state to go on with."""
        shape = self.shape
        request = self._blank._replace(
            wanted=min(count, shape.capacity),
            budget=MAX_ITERATIONS,
            start=shape.solution.pack(vars(start)),
            step_state=shape.step_state.pack(step_state._asdict()),
            limits=np.array([*limits, math.nan, math.nan][:3]),
        )
        points, step_states = self._run(request)
        *each, final = (StepState(*fields) for fields in shape.step_state.rows(step_states))
        return list(zip(points, each)), final

    def step_state(self, step: Scalar) -> StepState:
        """A state of the step-size control with this `step`, and no history."""
        blank = self.shape.step_state.unpack(np.zeros(self.shape.step_state.size))
        return StepState(**blank)._replace(step=step, wanted=self.scale)

    def start(self, nodes: Nodes, direction: float) -> Point:
        """The first point, with its tangent toward larger or smaller values of the parameter."""
        w = np.append(nodes, [r.start for r in self.ranges]) / self.scale
        try:
            return self.point(w, direction * self.leading)
        except Rejected:  # At a fold the parameter cannot be held fixed.
            return self.point(w, self.point(w, direction * self.leading, iterate=False).tangent)


def _rescaled(point: Point, wanted: Vector) -> Point:
    """Restate `point` on a path whose units are `wanted`, rounded to powers of two."""
    path, scale = point.path, in_powers_of_two(wanted)
    new = dataclasses.replace(path, scale=scale)
    tangent = point.tangent * path.scale / scale
    return new.point(point.z / scale, tangent / np.linalg.norm(tangent), iterate=False)


def _quartered(cycle: ShootingProblem, nodes: Nodes) -> Nodes:
    length, (system, t0, _, _, settings, *_) = cycle.m / len(nodes), cycle
    parts = [
        states_at(system, x[None], t0, np.arange(4) / 4 * length, settings, shift)[0][0]
        for shift, x in zip(cycle.shifts(len(nodes)), nodes, strict=True)
    ]
    return np.vstack(parts)


def with_segments(point: Point) -> Point:
    """Restate `point` on a path with four times as many shooting segments."""
    path, (_, d, count) = point.path, point.path.shape
    finer = _quartered(*point.split())
    largest = path.scale[:-count].reshape(-1, d).max(axis=0)
    scale = np.append(np.tile(2 * largest, len(finer)), path.scale[-count:])
    normal = np.zeros(len(scale))
    normal[:d] = 4 * point.tangent[:d] * path.scale[:d] / scale[:d]
    if is_free(path.cycle.system):  # The new phase condition changes the part along the flow.
        flow = point.speed / scale[:d]
        normal[:d] -= (normal[:d] @ flow) / (flow @ flow) * flow
    normal[-count:] = point.tangent[-count:]
    new = dataclasses.replace(path, scale=scale)
    return new.point(np.append(finer, point.z[-count:]) / scale, normal)


def clear_of_events(path: Path, nodes: Nodes, values: Vector) -> tuple[Path, Scalar, Nodes]:
    """Shift the nodes in phase, away from events: the new path, the shift in periods, the nodes."""
    periods, moved, clearance = best_node_shift(path.at(values), nodes)
    cycle = path.cycle._replace(lead=np.asarray(path.cycle.lead + periods))
    margin = min(float(clearance) / 4, _MARGIN)
    new = dataclasses.replace(path, cycle=cycle, packed=_packed(cycle, path.names), margin=margin)
    return new, periods, moved


def _with_shifted_phase(point: Point) -> Point:
    """Restate `point` on a path whose nodes are shifted in phase, away from events."""
    path, free = point.path, len(point.path.names)
    new, periods, _ = clear_of_events(path, point.split()[1], point.z[-free:])

    def carried(w: Vector) -> Vector:
        z = w * path.scale
        nodes = carry(path.at(z[-free:]), z[:-free].reshape(point.sizes.shape), periods)[0]
        return np.append(nodes, z[-free:]) / path.scale

    tangent = (w := carried(point.w)) - carried(point.w - 1e-8 * point.tangent)
    return new.point(w, tangent / np.linalg.norm(tangent))


def reformulated(point: Point, step_state: StepState) -> tuple[Point, StepState]:
    """The point and its step state, on a better conditioned path if the present one needs it.

    This may shift the nodes away from events, leave the energy form, rescale or add segments.
    """
    path = point.path
    if point.clearance < path.margin:
        new = _with_shifted_phase(point)
        return reformulated(
            new, new.path.step_state(step_state.step)._replace(cause=step_state.cause)
        )
    if path.energy and is_well_posed(point):
        new = dataclasses.replace(path, energy=0.0).point(point.w, point.tangent)
    elif needs_rescaling(step_state.wanted / path.scale):
        new = _rescaled(point, step_state.wanted)
    elif needs_segments(point, is_free(path.cycle.system)):
        new = with_segments(point)
        return reformulated(
            new, new.path.step_state(step_state.step)._replace(cause=step_state.cause)
        )
    else:
        return point, step_state
    return new, step_state._replace(curvature=0 * step_state.curvature, wanted=new.path.scale)

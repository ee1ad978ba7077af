"""The path for an orbit, and its first point: at that orbit, or on a branch that is born there."""

import math

import jax
import numpy as np

from .._bifurcations.curves import AtBifurcation
from .._bifurcations.kinds import KINDS, TORUS, Kind
from .._continuation.path import Path
from .._continuation.switching import switch
from .._continuation.units import Range
from .._core.limits import MAX_UNKNOWNS, require_at_most
from .._core.perturbed import PerturbedHamiltonian
from .._core.system import value_of
from .._core.types import Nodes, Vector
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .._orbits.sizes import AT_REST
from .._orbits.varied import Varied
from .._problems.cycles import problem_for
from .._problems.gaps import EnergyBalance, Gaps
from .._problems.mesh import clear_start, may_stay_single
from .._problems.orbits import PeriodicOrbits
from .._problems.point import OrbitPoint
from .._problems.scaling import node_units, sizes_of

_RESOLVED = 1e7  # A response of fewer rounding errors than this may be noise, and gives no size.
_REST_MARGIN = 100  # A coordinate below so many times `AT_REST` is what is left of a guess for 0.


def path_of(
    cycle: ShootingProblem,
    sizes: Nodes,
    ranges: dict[str, Range],
    gaps: Gaps | None = None,
    problem: type[PeriodicOrbits] | None = None,
) -> Path[OrbitPoint]:
    """The path of orbits with nodes of these typical `sizes`, and the parameters in `ranges` free.

    The form of the equations and the kind of problem default to those that the system calls for.
    """
    cycle, problem = cycle._replace(scale=None).on_host(), problem or problem_for(cycle.system)
    ranges = problem.own_unknowns(cycle.system) | ranges
    if cycle.lead is None and cycle.has_events:
        cycle = cycle._replace(lead=np.zeros(()))
    # Every branch of a `PerturbedHamiltonian` shares the compiled loop of its resonances.
    gaps = gaps or (EnergyBalance() if isinstance(cycle.system, PerturbedHamiltonian) else Gaps())
    # The multipliers of a conservative family come in pairs with product 1: no torus test works.
    tests = tuple(kind for kind in KINDS if not (kind is TORUS and problem.neutral_multipliers))
    varied = cycle._replace(system=Varied.of(cycle.system, list(ranges)))
    return Path.of(problem(varied, gaps, tests=tests), node_units(sizes), ranges)


def _with_initial_units(nodes: np.ndarray, path: Path, to: float) -> Path:
    """Rescale `path` for its start, by how fast the orbit changes with the parameter."""
    *others, leading = path.ranges
    first, jacobian = path.linearized(path.at_start(nodes), path.leading)
    slope = np.abs(np.linalg.lstsq(jacobian[:, :-1], jacobian[:, -1])[0])
    slope = slope * path.scale[:-1] / path.scale[-1]
    sizes, slope = first.sizes, slope[: first.sizes.size].reshape(first.sizes.shape)
    if not sizes.all():
        here, _, _, span, bends = jax.device_get(first.cycle.survey(nodes[0]))
        reach = slope * leading.most
        # A linear system at rest has no size of its own, so take that of the response to come.
        is_to_come = ~bends & (reach > _RESOLVED * here.grain)
        sizes = np.where(sizes > 0, sizes, np.where(is_to_come, reach, span))
    with np.errstate(divide="ignore"):
        effective = float(np.min(sizes / slope))
    ranges = [*others, Range.toward(float(leading.start), to, effective)]
    return path.with_units(node_units(sizes), ranges)


def first_point(
    orbit: Orbit, name: str, to: float, others: dict[str, Range], kind: Kind | None = None
) -> OrbitPoint:
    """The point at `orbit` of a path in the parameter `name`, heading toward `to`.

    Args:
        others: Any further free parameter, with the rule for its unit.
        kind: The bifurcation to follow, if there is such a parameter.

    Raises:
        Rejected: If no single path leads through the orbit.
    """
    nodes, value = np.asarray(orbit.nodes), float(value_of(orbit.system, name))
    remedy = "Find the orbit again with fewer segments: continuation adds those that it needs"
    require_at_most(nodes.size, MAX_UNKNOWNS, "segments × dimension", remedy)
    sizes = np.broadcast_to(orbit.scale, nodes.shape)
    is_remnant_of_guess = np.abs(nodes) < _REST_MARGIN * AT_REST * sizes
    nodes = np.where(is_remnant_of_guess, 0, nodes)
    ranges, gaps = others | {name: Range.toward(value, to)}, AtBifurcation(kind) if kind else None
    path, nodes = clear_start(path_of(orbit.cycle, sizes, ranges, gaps), nodes)
    return _with_initial_units(nodes, path, to).start(nodes, math.copysign(1, to - value))


def start_of_new_branch(
    kind: Kind, old: OrbitPoint, heading: Vector, to: float
) -> tuple[OrbitPoint, float]:
    """The singular start of the branch that is born at a bifurcation, and a first step length.

    Args:
        heading: The direction of the old branch.
    """
    (cycle, nodes), size = kind.on_new_branch(*old.split()), old.sizes.size
    if may_stay_single(old):  # Then both branches share a compiled program.
        nodes = nodes[:1]
    heading = heading * old.path.scale
    heading = np.append(np.resize(heading[:size], nodes.size), heading[size:])
    ranges = {old.path.names[-1]: Range.toward(old.value, to, float(old.path.scale[-1]))}
    path = path_of(cycle, np.resize(sizes_of(old.path), nodes.shape), ranges)
    return switch(path, np.append(nodes, old.z[size:]), heading)

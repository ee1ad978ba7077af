"""`find_bifurcation`: solve for a bifurcation from a guess, as a differentiable JAX function."""

import functools
from collections.abc import Sequence
from typing import Any, Self, Unpack

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from .._bifurcations.defining_system import BifurcationRoot, solve_defining_system
from .._bifurcations.jets import LOCATED, CriticalOrbit
from .._bifurcations.kinds import KINDS, Kind
from .._continuation.units import Range
from .._core.checks import prepare
from .._core.inputs import as_integer, as_parameter, as_scalar
from .._core.limits import MAX_BOUND, MAX_UNKNOWNS, require_at_most
from .._core.periodicity import require_periodic
from .._core.settings import Options, Settings, with_options
from .._core.status import as_python, report
from .._core.system import System, with_params
from .._core.types import Each, Input, Integer, Nodes, Numbers, Scalar, Vector
from .._jax.programs import program
from .._jax.tracing import is_concrete, is_eager, library
from .._numerics.newton import MAX_ITERATIONS
from .._orbits.check import checked
from .._orbits.conservation import conserved_by_equation
from .._orbits.find import as_guess, as_winding
from .._orbits.node_shift import at_t0, best_node_shift
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem, subdivide
from .._orbits.varied import Varied
from .._problems.point import OrbitPoint
from .bifurcation import Bifurcation
from .starts import path_of

_PATH_UNIT_FACTOR = 4  # The parameter's unit on a path, as a multiple of that in Newton's method.
_NEARBY = 1.0381966  # The period must also hold at this arbitrary multiple of the parameter.


@jax.tree_util.register_pytree_node_class
class _Found(Bifurcation):
    """The result of `find_bifurcation`: a `Bifurcation` that lies on no branch.

    It is a pytree, and builds its point of a path only when that is needed.
    """

    _numbers: BifurcationRoot
    _lead: Any

    def __init__(
        self, kind: str, parameter: str, orbit: Orbit, numbers: BifurcationRoot, lead: Any
    ) -> None:
        public = dict(kind=kind, parameter=parameter, index=None, orbit=orbit)
        vars(self).update(public, _numbers=numbers, _lead=lead)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.orbit, self._numbers, self._lead), (self.kind, self.parameter)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, str], children: Sequence) -> Self:
        return cls(*static, *children)

    @property
    def value(self) -> Each[float]:
        return as_python(self._numbers.value)

    @functools.cached_property
    def _site(self) -> CriticalOrbit:
        cycle = self.orbit.cycle._replace(lead=self._lead).on_host()
        _, nodes, _, spectrum, units, errors, _ = jax.device_get(self._numbers)
        sizes, error = units[:-1].reshape(nodes.shape), max((errors / units).max(), LOCATED)
        return CriticalOrbit(
            cycle, nodes, spectrum.multipliers, sizes, {self.parameter: units[-1]}, error
        )

    @functools.cached_property
    def _point(self) -> OrbitPoint:
        cycle, nodes, _, sizes, units, error = self._site
        own = Range.fixed(self.value, _PATH_UNIT_FACTOR * units[self.parameter])
        path = path_of(cycle, sizes, {self.parameter: own})
        point = path.point(np.append(nodes, self.value) / path.scale, path.leading, iterate=False)
        return point.with_error(error)

    @functools.cached_property
    def _heading(self) -> Vector:
        """The tangent of the branch through the bifurcation.

        At a branch point it is taken orthogonal to the critical mode, as the symmetric branch is.
        """
        jacobian = self._point.path.jacobian(self._point.w)
        if self.kind != "branch-point":
            return self._point.tangent
        u, values, vh = np.linalg.svd(jacobian[:, :-1])
        return np.append(-vh[:-1].T @ (u[:, :-1].T @ jacobian[:, -1] / values[:-1]), 1)

    def _criticality(self) -> Each[str | None]:
        if not is_concrete(self):
            raise TypeError("criticality is text, which JAX cannot trace. Read it outside.")
        if not np.ndim(self.value):
            return super()._criticality() if self.converged else None
        batch = jax.device_get(self)
        each = [jax.tree.map(lambda a, i=i: a[i], batch) for i in np.ndindex(np.shape(self.value))]
        return np.array([one.criticality for one in each], object).reshape(np.shape(self.value))

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.value):
            return f"Bifurcation({self.kind}, batch of shape {np.shape(self.value)})"
        if not self.converged:
            return f"Bifurcation({self.kind}, failed: {self.message})"
        return super().__repr__()


def _as_kind(name: str, d: int) -> Kind:
    kinds = {kind.name: kind for kind in KINDS}
    if not isinstance(name, str) or name not in kinds:
        raise ValueError(
            f"kind must be one of {', '.join(map(repr, kinds))}, got {name!r}. "
            "A grazing or a border is found by continue_orbit."
        )
    if name == "torus" and d == 1:
        raise ValueError("A torus point needs a pair of multipliers, but x has one coordinate.")
    return kinds[name]


def _varied(system: System, parameter: str, x: Numbers) -> Varied:
    value = as_parameter(parameter, system.params, "solve for")
    if not is_concrete(system):
        return Varied(system, lax.stop_gradient(value)[None], {parameter: np.ones(1)})
    require_periodic(system, x, {parameter: _NEARBY * value[None]})
    return eqx.tree_at(lambda varied: varied.values, Varied.of(system, [parameter]), value[None])


@program("some", interprets=True)
def _along_the_trajectory(cycle: ShootingProblem, x: Nodes, *, segments: int) -> Array:
    return subdivide(*lax.stop_gradient((cycle, x)), segments)


def _guesses(cycle: ShootingProblem, x: Nodes, segments: int) -> tuple[ShootingProblem, Numbers]:
    """The cycle, shifted in phase away from events, and one or two guesses for its nodes.

    The trajectory of x is the better guess for a mild orbit, and x itself for a very unstable one.
    """
    xp, nodes = np if is_eager() else jax.numpy, x
    if len(x) < segments:
        nodes = xp.asarray(_along_the_trajectory(cycle, x, segments=segments))
    if not cycle.has_events:
        return cycle, xp.stack([nodes] + [xp.tile(x, (segments, 1))] * (len(x) < segments))
    periods, moved, clearance = best_node_shift(cycle._replace(lead=np.zeros(())), nodes)
    # Where the guess itself fails, Newton's method says why.
    periods, moved = xp.where(clearance < 0, 0, periods), xp.where(clearance < 0, nodes, moved)
    return cycle._replace(lead=periods), moved[None]


def _orbit(cycle: ShootingProblem, found: BifurcationRoot) -> Orbit:
    code, nodes, _, (monodromy, multipliers, uncertainty), units, errors, residual = found
    if cycle.lead is not None:
        nodes, monodromy = at_t0(cycle, nodes)
    errors, scale = errors[: nodes.shape[1]], units[:-1].reshape(nodes.shape).max(axis=0)
    distance = abs(abs(multipliers) - 1).min()  # Zero but for the error.
    uncertainty = library(found).maximum(uncertainty, 2 * distance)
    numbers = nodes[0], nodes, monodromy, multipliers, uncertainty, residual, errors.max()
    arrays = code, *numbers, nodes[:1], residual[None], errors
    code, *rest = jax.device_put(arrays) if is_eager() else arrays
    return Orbit(code, cycle._replace(scale=scale, lead=None), *rest)


@with_options
def find_bifurcation(
    system: System,
    x: Input,
    parameter: str,
    kind: str,
    m: Integer = 1,
    t0: Scalar = 0.0,
    *,
    segments: int = 1,
    winding: Input = 0,
    max_iterations: int = MAX_ITERATIONS,
    **options: Unpack[Options],
) -> Bifurcation:
    """The bifurcation that Newton's method finds from `x` and the system's own parameters.

    The unknowns are an orbit of period mT and the value of one parameter. The derivatives of both
    in the other parameters come from the implicit function theorem. If the search fails, the
    numbers are NaN and the result's `message` says why.

    Args:
        x: A guess for the state at `t0`, or one for each segment, of shape (segments, d).
        parameter: The name of the parameter to solve for. The system's value of it is the guess.
        kind: `"fold"`, `"period-doubling"`, `"torus"` or `"branch-point"`. Under `jit`,
            `parameter` and `kind` are static. The other arguments are those of `find_orbit`.
    """
    x, segments = as_guess(x, segments, "jax.vmap")
    system, x = prepare(system, x, batch=True)
    system, turns = as_winding(winding, system, d := x.shape[-1])
    chosen, varied = _as_kind(kind, d), _varied(system, parameter, x)
    require_at_most(segments * d, MAX_UNKNOWNS, "segments × dimension", "Lower segments")
    limit = as_integer(max_iterations, "max_iterations", 0, MAX_BOUND)
    times = as_scalar(t0, "t0"), as_integer(m, "m", 1)
    cycle = ShootingProblem(system, *times, turns, Settings.checked(**options))
    cycle = cycle._replace(conserved=conserved_by_equation(cycle, x.reshape(-1, d)[0]))
    cycle, guesses = _guesses(cycle, x.reshape(-1, d), segments)
    scale = cycle.survey(guesses[0, 0], cycle.shifts(1)[0], False).typical
    found = solve_defining_system(
        cycle._replace(system=varied, scale=scale), guesses, limit, kind=chosen
    )
    found = jax.device_get(found) if is_eager() else found
    cycle = cycle._replace(system=with_params(system, {parameter: found.value[()]}))
    if (orbit := checked(unchecked := _orbit(cycle, found))) is not unchecked:
        found = found._replace(code=orbit.code, value=np.nan * found.value)
    report("find_bifurcation", found.code)
    return _Found(kind, parameter, orbit, found, cycle.lead)

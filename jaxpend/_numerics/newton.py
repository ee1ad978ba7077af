"""Newton's method for all of jaxpend: Optimistix's step, with damping and a status around it.

Near a resonance the residual has a narrow curved valley, which a line search can only creep along.
So the damping is that of Levenberg (1944) and Marquardt (1963), with a weight proportional to the
residual. Unlike in their method, the residual may rise for a few steps before the search returns to
its best point, as in the watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

Steps are measured in the `Units` that the caller gives, so that the user's units cannot matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax
from jaxtyping import PyTree

from .._core.status import Status, first_failure
from .._core.types import Code, Flag, Scalar, Vector
from .linear import Dense, Direct, Matrix, Solver, times

MAX_ITERATIONS = 60  # The default budget. A far guess or a multiple root may take dozens.
_PATIENCE = 6  # Steps without a new best residual, before the search returns to the best point.
_PROGRESS = 0.999  # A new best residual is below this fraction of the old, so creeping is a miss.
# Toward a root of any order above 1.2, each step multiplies J⁻¹ by more than this.
_MULTIPLE_ROOT_GROWTH = 1.3
# Trust radii, in the units of the unknowns: the first, which is multiplied by √n for n unknowns,
# and that below which the search has stalled. Each return to the best point shrinks the radius.
_FIRST_RADIUS, _MIN_RADIUS, _SHRINK = 0.1, 2e-5, 0.25
_SLIGHT_DAMPING = 0.01  # Damping that changes a step by less is dropped, for quadratic convergence.
_DEFAULT_UNIT = 0.7  # Times 1 + max |z|, if no `Units` are given. It sets the first trust radius.
# The error of the linear model, relative to the change of the residual that it predicted.
_GOOD_MODEL = 0.01  # Below this the radius grows fourfold, and the step does not count as a miss.
_FAIR_MODEL = 0.25  # Below this the radius doubles.
_AT_ROOT, _NEAR_ROOT = 10, 1e4  # Residuals, in units of their noise. Both are margins.
# J counts as singular where the noise alone could move the root by its whole size; at a root, by
# this fraction of it. Damping can pass such a point, unless it is the guess or is near a root.
_MAX_ROOT_ERROR = 1e-2


class Linearization(NamedTuple):
    """The residual and the Jacobian J of a system of equations at one point.

    Attributes:
        noise: The error of each residual, from integration and rounding.
        code: The status of the computation that gave the residual.
        extra: Any other results of that computation, which are passed on to the caller.
        jacobian: An array, or a `Cyclic` matrix.
        size: The typical size of each unknown here. It may be `None` only for scaled unknowns.
    """

    residual: Vector
    jacobian: PyTree
    noise: Vector
    code: Code | int = 0
    extra: PyTree = ()
    size: Vector | None = None


class Units(NamedTuple):
    """The typical size of each unknown, and of each residual."""

    unknowns: Vector
    residuals: Vector


class Root(NamedTuple):
    """The last iterate `z` of Newton's method, whether or not it converged.

    Attributes:
        value: The residual and the Jacobian J at `z`.
        error: A bound on the distance of each unknown from the true root, |J⁻¹| (|residual| +
            noise). With a `Cyclic` matrix it covers only the unknowns of the first node.
        history: The iterates of the unknowns that `error` covers, in rows, and then NaN.
        residuals: The maximum norm of the residual at each row of `history`.
        gain: The largest entry of |J⁻¹|, in the `Units` of the solve.
        is_multiple: Whether `gain` still grew after the residual had fallen to its noise. Then J is
            singular at the true root.
    """

    z: Array
    value: Linearization
    code: Array
    error: Array
    history: Array
    residuals: Vector
    evaluations: Array
    gain: Array
    is_multiple: Array


class _Damping(NamedTuple):
    """The state of the Levenberg–Marquardt damping, from one step to the next."""

    best: tuple[Array, Array, Matrix]  # The point with the least residual: z, F and J.
    misses: Array  # The steps since then, but for those that the linear model predicted well.
    radius: Array  # The trust radius: the damping weight is |F| / radius.
    expected: Array  # The residual that the linear model predicts for the next point.
    last: Array  # The residual at the point from which the last step was taken.


class _State(NamedTuple):
    root: Root
    damping: _Damping | None
    done: Array
    notes: tuple


def _max_norm(a: Vector) -> Array:
    return jnp.max(jnp.abs(a))


def _two_norm(a: Array) -> Array:
    return jnp.sqrt(jnp.sum(a * a))


def _is_noise(value: Linearization, factor: float = _AT_ROOT) -> Array:
    """Whether every residual is within `factor` times its own error."""
    return jnp.all(jnp.abs(value.residual) <= factor * value.noise)


def _damp(state: _Damping, here: tuple, step: Array, noise: Array, has_failed: Array) -> tuple:
    """Damp Newton's `step`. Return the base point, the step to subtract from it, and the new state.

    The base point is `here`, or the best point so far after a failure or too many misses.
    """
    f = here[1]
    deviation = _two_norm(f - state.expected)
    model_error = jnp.where(
        deviation < _two_norm(noise), 0, deviation / _two_norm(state.last - state.expected)
    )
    is_best = _two_norm(f) < _PROGRESS * _two_norm(state.best[1])
    best = jax.tree.map(lambda a, b: jnp.where(is_best, a, b), here, state.best)
    misses = jnp.where(is_best, 0, state.misses + ~(model_error < _GOOD_MODEL))
    retreat = (misses >= _PATIENCE) | has_failed
    growth = jnp.where(model_error < _GOOD_MODEL, 4, jnp.where(model_error < _FAIR_MODEL, 2, 1))
    radius = state.radius * jnp.where(retreat, _SHRINK, growth)

    z, f, jacobian = jax.tree.map(lambda a, b: jnp.where(retreat, a, b), best, here)
    damped = jacobian.damped(f, _two_norm(f) / radius)
    step = jnp.where(
        ~retreat & (_two_norm(damped - step) < _SLIGHT_DAMPING * _two_norm(step)), step, damped
    )
    expected = f - jacobian.times(step)
    return z, step, _Damping(best, jnp.where(retreat, 0, misses), radius, expected, f)


def _newton_step(f: Array, jacobian: Matrix, known: Solver) -> Array:
    """The undamped step J⁻¹ f, from Optimistix's Newton solver on the linear model."""
    solver: optx.Newton = optx.Newton(rtol=0.0, atol=1.0, linear_solver=Direct(known))

    def model(step: Array, _: None) -> tuple[Array, None]:
        return f + jacobian.times(step), None

    zero, tags = jnp.zeros_like(f), frozenset[object]()
    start = solver.init(model, zero, None, {}, jax.ShapeDtypeStruct(f.shape, f.dtype), None, tags)
    return solver.step(model, zero, None, {}, start, tags)[1].diff


class _GuardedNewton(optx.AbstractRootFinder):
    """Newton's method as an Optimistix solver, with damping, an error bound and a `Status`."""

    rtol: Any  # Optimistix has a float here.
    atol: float
    norm: Callable
    budget: Scalar
    units: Units
    revise: Callable = eqx.field(static=True)
    damped: Flag
    length: int = eqx.field(static=True)

    def init(
        self,
        fn: Callable,
        y: Array,
        args: PyTree,
        options: dict,
        f: jax.ShapeDtypeStruct,
        aux: PyTree,
        tags: frozenset,
    ) -> _State:
        far, zero = jnp.full(f.shape, jnp.inf), jnp.zeros((), int)
        value = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), aux)._replace(residual=far)
        watched = y.size if isinstance(value.jacobian, Dense) else value.jacobian.blocks.shape[1]
        history = jnp.full((self.length, watched), jnp.nan)
        root = Root(
            y, value, zero, far[:watched], history, history[:, 0], zero, far[0], jnp.array(False)
        )
        radius = jnp.array(_FIRST_RADIUS * y.size**0.5)
        damping = _Damping((y, far, value.jacobian), zero, radius, far, far)
        return _State(root, None if self.damped is False else damping, jnp.array(False), args[1])

    def step(
        self, fn: Callable, y: Array, args: PyTree, options: dict, state: _State, tags: frozenset
    ) -> tuple:
        notes = self.revise(y, args[0], state.notes)
        value, old, damping = fn(y, (args[0], notes))[1], state.root, state.damping
        unit, rows = self.units
        f, noise, jacobian = (
            value.residual / rows,
            value.noise / rows,
            value.jacobian.in_units(unit, rows),
        )
        solver = jacobian.solver()
        full = _newton_step(f, jacobian, solver)
        base, step = y, full
        # Without damping, a failed or singular point ends the search. With it, only a first one.
        is_final, stalled = jnp.array(True), jnp.array(False)
        if damping is not None:
            base, step, damping = _damp(damping, (y, f, jacobian), full, noise, value.code != 0)
            base, step = jnp.where(self.damped, base, y), jnp.where(self.damped, step, full)
            is_final = (old.evaluations == 0) | jnp.logical_not(self.damped)
            stalled = (damping.radius < _MIN_RADIUS) & self.damped

        size = jnp.full(y.shape, 1 + _max_norm(y)) if value.size is None else value.size
        size = size / unit
        watched = len(amplify := solver.amplification())
        relative_error = _max_norm(times(amplify, noise) / jnp.maximum(size[:watched], 1))
        error = times(amplify, jnp.abs(f) + noise) * unit[:watched]
        is_singular = ~(relative_error < jnp.where(_is_noise(value), _MAX_ROOT_ERROR, 1))
        converged = _is_noise(value) & (
            (_max_norm(full / size) <= self.rtol) | _is_noise(old.value)
        )
        code = first_failure(
            ((is_final | (value.code == Status.INTERRUPTED.value)) & (value.code != 0), value.code),
            (is_singular & (is_final | _is_noise(value, _NEAR_ROOT)), Status.SINGULAR),
            (converged, Status.SUCCESS),
            (stalled, Status.STALLED),
            (old.evaluations >= self.budget, Status.MAX_ITERATIONS),
        )
        is_latest = jnp.arange(self.length) == old.evaluations
        history = jnp.where(is_latest[:, None], y[:watched], old.history)
        residuals = jnp.where(is_latest, _max_norm(value.residual), old.residuals)
        gain = _max_norm(amplify)
        is_multiple = _is_noise(old.value) & (gain > _MULTIPLE_ROOT_GROWTH * old.gain)
        root = Root(
            y, value, code, error, history, residuals, old.evaluations + 1, gain, is_multiple
        )
        return base - unit * step, _State(root, damping, converged | (code != 0), notes), value

    def terminate(
        self, fn: Callable, y: Array, args: PyTree, options: dict, state: _State, tags: frozenset
    ) -> tuple:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Callable, y: Array, aux: PyTree, *_: object) -> tuple:
        return y, aux, {}


def newton(
    linearize: Callable[..., Linearization],
    z: Vector,
    args: PyTree,
    tol: Scalar,
    units: Units | None = None,
    *,
    damped: Flag = True,
    max_iterations: int = MAX_ITERATIONS,
    budget: Scalar | None = None,
    notes: tuple = (),
    revise: Callable[[Array, PyTree, tuple], tuple] = lambda z, args, notes: notes,
) -> Root:
    """Solve `linearize(z, args).residual = 0` from `z`. The result carries no derivatives.

    Args:
        tol: The iteration has converged once the residual is lost in its noise, and either the
            relative step is this small or the previous residual was lost in its noise too.
        units: The typical sizes of the unknowns and the residuals. Required unless both are scaled.
        damped: It may be traced. A plain `False` keeps the damping out of the program.
        max_iterations: The static bound on the iterations, which sets the length of the history.
        budget: A traced bound in place of `max_iterations`. Zero only evaluates the equations.
        notes: Further arguments of `linearize`.
        revise: A function of `(z, args, notes)` that updates `notes` before each evaluation.
    """

    def equations(z: Array, args: PyTree) -> PyTree:
        value = linearize(lax.stop_gradient(z), args[0], *args[1])
        matrix = value.jacobian if isinstance(value.jacobian, Matrix) else Dense(value.jacobian)
        return value.residual, value._replace(jacobian=matrix, code=jnp.asarray(value.code, int))

    units = units or Units(*[jnp.full(z.shape, _DEFAULT_UNIT * (1 + _max_norm(z)))] * 2)
    z, args, tol, units = lax.stop_gradient((z, (args, notes), tol, units))
    budget = max_iterations if budget is None else budget
    solver = _GuardedNewton(tol, 0.0, _max_norm, budget, units, revise, damped, max_iterations + 1)
    solution: optx.Solution = optx.root_find(
        equations, solver, z, args, has_aux=True, max_steps=None, throw=False
    )
    root, _, done, _ = solution.state
    # Optimistix itself stops at a point that is not finite.
    code = first_failure(
        (~jnp.isfinite(z).all(), Status.NOT_FINITE), (~done, Status.SINGULAR), (True, root.code)
    )
    return root._replace(code=code)

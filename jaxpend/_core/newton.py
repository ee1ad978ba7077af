"""The one Newton driver: Optimistix's Newton step, with damping and a diagnosis around it.

Near a resonance the residual has a narrow curved valley, which a line search can only creep along.
So the damping is Levenberg and Marquardt's, with a weight proportional to the residual, and the
residual may rise for a few steps before the search returns to its best point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from .linear import Direct, inverse
from .status import Status, first_failure

MAX_ITERATIONS = 60
_PATIENCE = 6  # Steps without a new best residual.
_FIRST_RADIUS, _MIN_RADIUS = 0.07, 1e-5  # Relative to the size of the unknowns.
_NEWTON: optx.Newton = optx.Newton(rtol=0.0, atol=1.0, linear_solver=Direct())


class Linearization(NamedTuple):
    """Equations at one point.

    Attributes:
        noise: The error of each residual, from integration and rounding.
        code: The status of the computation that gave the residual.
        extra: Whatever else that computation found.
    """

    residual: Array
    jacobian: Array
    noise: Array
    code: Any = 0
    extra: Any = ()


class Root(NamedTuple):
    """The last point of Newton's method, whether or not it converged.

    Attributes:
        error: A bound on the distance to the true root: |J⁻¹| (|residual| + noise).
        history: The points so far, then NaN; `residuals` has the norms that go with them.
    """

    z: Array
    value: Linearization
    code: Array
    error: Array
    history: Array
    residuals: Array
    evaluations: Array


class _Damping(NamedTuple):
    best: tuple[Array, Array, Array]  # The point with the least residual: z, F and J.
    misses: Array
    radius: Array
    expected: Array  # The residual that the linear model predicts for the next point.


class _State(NamedTuple):
    root: Root
    damping: _Damping | None
    done: Array


def _norm(a: Array) -> Array:
    return jnp.max(jnp.abs(a))


def _length(a: Array) -> Array:
    return jnp.sqrt(jnp.sum(a * a))


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=1)  # Unlike `@`, XLA fuses this.


def _is_noise(value: Linearization, factor: float = 10) -> Array:
    return jnp.all(jnp.abs(value.residual) <= factor * value.noise)


def _damped_step(f: Array, jacobian: Array, weight: Array) -> Array:
    """The minimum of |f − J step|² + |weight · step|², without squaring the condition of J."""
    diagonal = weight * jnp.eye(len(f))
    matrix = jnp.block([[diagonal, jacobian], [jacobian.T, -diagonal]])
    return _times(inverse(matrix)[len(f) :, : len(f)], f)


def _damp(state: _Damping, before: Root, z: Array, value: Linearization, step: Array) -> tuple:
    """The next point and the new state, given Newton's own `step` from `z`."""
    f, last = value.residual, before.value.residual
    as_predicted = _length(f - state.expected) < 0.25 * _length(last - state.expected)
    is_best = _length(f) < 0.999 * _length(state.best[1])
    here = z, f, value.jacobian
    best = jax.tree.map(lambda a, b: jnp.where(is_best, a, b), here, state.best)
    misses = jnp.where(is_best, 0, state.misses + 1)
    retreat = (misses >= _PATIENCE) | (value.code != 0)
    radius = state.radius * jnp.where(retreat, 0.25, jnp.where(as_predicted, 2, 1))

    z, f, jacobian = jax.tree.map(lambda a, b: jnp.where(retreat, a, b), best, here)
    damped = _damped_step(f, jacobian, _length(f) / radius)
    step = jnp.where(~retreat & (_length(damped - step) < 0.01 * _length(step)), step, damped)
    return z - step, _Damping(
        best, jnp.where(retreat, 0, misses), radius, f - _times(jacobian, step)
    )


class _GuardedNewton(optx.AbstractRootFinder):
    rtol: Any
    atol: float
    norm: Callable
    budget: Any
    damped: bool = eqx.field(static=True)
    length: int = eqx.field(static=True)

    def init(
        self, fn: Any, y: Array, args: Any, options: Any, f: Any, aux: Any, tags: Any
    ) -> _State:
        far, zero = jnp.full(f.shape, jnp.inf), jnp.zeros((), int)
        value = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), aux)._replace(residual=far)
        history = jnp.full((self.length, y.size), jnp.nan)
        root = Root(y, value, zero, far[0], history, history[:, 0], zero)
        radius = _FIRST_RADIUS * y.size**0.5 * (1 + _norm(y))
        damping = _Damping((y, far, value.jacobian), zero, radius, far) if self.damped else None
        return _State(root, damping, jnp.array(False))

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any) -> tuple:
        start = _NEWTON.init(fn, y, args, {}, jax.ShapeDtypeStruct(y.shape, y.dtype), None, tags)
        new, newton, value = _NEWTON.step(fn, y, args, {}, start, tags)
        old, damping, size = state.root, state.damping, 1 + _norm(y)
        # Without damping, any bad point is final.
        is_final, stalled = jnp.array(True), jnp.array(False)
        if damping is not None:
            new, damping = _damp(damping, old, y, value, newton.diff)
            is_final, stalled = old.evaluations == 0, damping.radius < _MIN_RADIUS * size

        amplify = jnp.abs(inverse(value.jacobian))
        blur = _norm(_times(amplify, value.noise))
        error = _norm(_times(amplify, jnp.abs(value.residual) + value.noise))
        is_singular = ~(blur < jnp.where(_is_noise(value), 1e-2, 1) * size)
        converged = _is_noise(value) & (
            (_norm(newton.diff) <= self.rtol * size) | _is_noise(old.value)
        )
        code = first_failure(
            (is_final & (value.code != 0), value.code),
            (is_singular & (is_final | _is_noise(value, 1e4)), Status.SINGULAR),
            (converged, Status.SUCCESS),
            (stalled, Status.STALLED),
            (old.evaluations >= self.budget, Status.MAX_ITERATIONS),
        )
        here = jnp.arange(self.length) == old.evaluations
        history = jnp.where(here[:, None], y, old.history)
        residuals = jnp.where(here, _norm(value.residual), old.residuals)
        root = Root(y, value, code, error, history, residuals, old.evaluations + 1)
        return new, _State(root, damping, converged | (code != 0)), value

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: Any, *_: Any) -> tuple:
        return y, aux, {}


def newton(
    linearize: Callable[[Array, Any], Linearization],
    z: Array,
    args: Any,
    tol: Any,
    *,
    damped: bool = True,
    max_iterations: int = MAX_ITERATIONS,
    budget: Any = None,
) -> Root:
    """Solve `linearize(z, args).residual = 0` from `z`. The result carries no derivatives.

    Args:
        tol: Newton stops at a step this small, or where the residual is lost in its noise.
        budget: A traced bound on the iterations, below `max_iterations`. Zero only evaluates.
    """

    def equations(z: Array, args: Any) -> Any:
        # Optimistix differentiates this. The Jacobian came with the residual, so pass it on.
        here = lax.stop_gradient(z)
        value = linearize(here, args)
        value = value._replace(code=jnp.asarray(value.code, int))
        return value.residual + _times(value.jacobian, z - here), value

    z, args, tol = lax.stop_gradient((z, args, tol))
    budget = max_iterations if budget is None else budget
    solver = _GuardedNewton(tol, 0.0, _norm, budget, damped, max_iterations + 1)
    solution: Any = optx.root_find(
        equations, solver, z, args, has_aux=True, max_steps=None, throw=False
    )
    root, _, done = solution.state
    # Optimistix itself stops at a point that is not finite.
    code = first_failure(
        (~jnp.isfinite(z).all(), Status.NOT_FINITE), (~done, Status.SINGULAR), (True, root.code)
    )
    return root._replace(code=code)

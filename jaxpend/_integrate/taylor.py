"""The Taylor-series method for ODEs (Jorba and Zou 2005), as a Diffrax solver.

Jorba and Zou choose the order from the tolerance, and the step from the last two coefficients. Here
the order is fixed, and a controller accepts or rejects each step by an error estimate: the last
term of the series plus the defect of the polynomial at the end of the step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._core.types import Jump, Time
from .._interpreter.taylor import InterpretedStep
from .._jax.kernel import MAX_LOOP_INPUTS
from .._jax.rounding import EPS
from .._jax.tracing import branch
from .._series import series
from .._series.compiled import CompiledStep
from .._series.pulses import can_be_shorter
from .._series.record import Recording, record

_MAX_ORDER = 40  # A mere cap on the user's choice, well above the default order.
_STALLED_CHANGE = 1e-5  # A step that changes a coordinate by a smaller fraction hardly moves it.


class _Polynomial(diffrax.AbstractLocalInterpolation):
    """The dense output: each leaf of `coefficients` holds the orders along its first axis."""

    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    coefficients: PyTree

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(lambda c: jnp.polyval(c[::-1], theta), self.coefficients)


class Taylor(diffrax.AbstractAdaptiveSolver):
    """A Taylor-series method whose recurrences are derived from the jaxpr of the field.

    It is the default solver, so pass one as `solver=` only to change its settings. It is an
    ordinary Diffrax solver, with the polynomial as its dense output.

    Args:
        order: The degree of the polynomial.
        unroll: Whether to write out the recurrences for all orders, which runs faster and
            compiles more slowly. By default jaxpend does so for large batches.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Polynomial]] = _Polynomial

    degree: int = eqx.field(static=True)
    unroll: bool | None = eqx.field(static=True)
    on_cpu: ClassVar[bool] = False

    def __init__(self, order: int = 18, unroll: bool | None = None) -> None:
        if not isinstance(order, int | np.integer) or not 2 <= order <= _MAX_ORDER:
            raise ValueError(f"The order must be an integer from 2 to {_MAX_ORDER}, got {order!r}.")
        self.degree, self.unroll = int(order), unroll

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.degree

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return self.degree

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Jump,
    ) -> tuple:
        arrays, rest = eqx.partition((terms, t0, t1, args), eqx.is_array_like)
        leaves, structure = jax.tree.flatten(rest)
        recording = record(_InStepTime(tuple(leaves), structure), y0, arrays)
        unroll = bool(self.unroll) and self.degree <= unroll_limit(recording)
        y1, error, coefficients, skips = _step(
            recording, self.degree, unroll, self.on_cpu, y0, arrays
        )
        if skips is not None:
            is_refused = skips & can_be_shorter(t0, t1)
            error = jax.tree.map(lambda a: jnp.where(is_refused, jnp.inf, a), error)
        return y1, error, {"coefficients": coefficients}, None, diffrax.RESULTS.successful


class TaylorOnCpu(Taylor):
    """The Taylor solver with optimisations for XLA's CPU compiler, undefined on other devices."""

    on_cpu: ClassVar[bool] = True


def unroll_limit(recording: Recording) -> int:
    """The highest order at which XLA makes one loop of a step; beyond it, a step is very slow.

    Each coefficient of a factor is an input of that loop, and the sums need some more.
    """
    if MAX_LOOP_INPUTS is None:
        return _MAX_ORDER
    factors = {term for pair in series.convolutions(recording) for term in pair[:2]}
    return MAX_LOOP_INPUTS // (
        sum(term.on_state for term in factors) + len(recording.state) // 2 + 1
    )


@dataclasses.dataclass(frozen=True)
class _InStepTime:
    """The field in the scaled time θ that runs from 0 to 1 over a step."""

    static_leaves: tuple
    structure: PyTreeDef

    def __call__(self, theta: Array, y: PyTree, arrays: PyTree) -> PyTree:
        rest = jax.tree.unflatten(self.structure, self.static_leaves)
        terms, t0, t1, args = eqx.combine(arrays, rest)
        return terms.vf_prod(t0 + theta * (t1 - t0), y, args, terms.contr(t0, t1))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _step(
    recording: Recording, order: int, unroll: bool, on_cpu: bool, y0: PyTree, arrays: PyTree
) -> tuple[PyTree, PyTree, PyTree, Array | None]:
    """Take one Taylor step.

    Returns the state at its end, the error estimate, the coefficients of the polynomial, and
    whether the step may have passed over a narrow pulse, or `None` if the field can have none.
    """
    constants = dict(zip(recording.constants, jax.tree.leaves(arrays), strict=True))

    start = _scalars(y0)
    step: CompiledStep | InterpretedStep
    if recording.externals:
        step = InterpretedStep(recording, constants, start, order)
    else:
        options = {"unroll": unroll, "on_cpu": on_cpu, "is_dense": not isinstance(y0, tuple)}
        step = CompiledStep(recording, constants, start, order, **options)
    plain = step.expansion
    regular = branch(
        order > 4 and step.has_quotients,  # The last order is compared with orders 2 to 4.
        lambda: _across_removable_poles(plain, series.stack(start)),
        lambda: plain,
    )
    expansion = branch(
        step.has_branch_points,
        lambda: _or_euler(regular, step.rates) if unroll else _finite_part(regular),
        lambda: regular,
    )
    end = [y + change for y, change in zip(start, expansion.change, strict=True)]

    # The last term misleads where it happens to vanish, as at rest or at a point of symmetry.
    # The defect, the field at the end less the slope of the polynomial, reflects all later terms.
    # It also contains the rounding of the field, which no shorter step reduces: think of an angle
    # after a million turns, or of exp(u) − 1 near zero. That is subtracted, with a margin of 2.
    # The rest grows as θ^order, so its integral over the step is about 1 / order of it.
    sizes = [lax.abs(a) + lax.abs(b) for a, b in zip(start, end, strict=True)]
    rates, rounding, is_skipped = step.arrive(end, sizes)
    parts = expansion.last, rates, expansion.slope, rounding

    def estimate(
        last: series.Scalar, rate: series.Scalar, slope: series.Scalar, rounding: series.Scalar
    ) -> Array:
        return jnp.abs(last) + jnp.maximum(jnp.abs(rate - slope) - 2 * EPS * rounding, 0) / order

    # The estimate compiles faster on stacked arrays, and runs faster on scalars in a block.
    error = list(map(estimate, *parts) if unroll else estimate(*map(series.stack, parts)))
    if unroll:
        scalars = [c for row in (start, *expansion.coefficients) for c in row]
        dense = series.stack(scalars).reshape(order + 1, -1)
    else:
        dense = jnp.concatenate([series.stack(start)[None], expansion.coefficients])
    is_vector = isinstance(y0, Array) and y0.ndim == 1
    return (
        _like(y0, end),
        _like(y0, error),
        dense if is_vector else jax.vmap(ravel_pytree(y0)[1])(dense),
        is_skipped,
    )


def _across_removable_poles(expansion: series.Expansion, start: Array) -> series.Expansion:
    """Truncate to first order the series of coordinates that stall at a removable singularity.

    Rounding turns a quotient such as sin u / u into a pole, toward which the steps shrink. Once
    they hardly move a coordinate and its series grows, the first term alone steps across. The
    defect tells whether that is right, so no true pole is passed.
    """
    sizes = jnp.abs(expansion.coefficients)
    is_stalled = (sizes[-1] > sizes[1:4].sum(axis=0)) & (
        sizes[0] < _STALLED_CHANGE * jnp.abs(start)
    )
    first, is_kept = expansion.coefficients[0], ~is_stalled | (np.arange(len(sizes)) == 0)[:, None]
    sums = zip(expansion[1:4], (first, first, 0.0), strict=True)
    change, slope, last = (list(jnp.where(is_stalled, new, series.stack(old))) for old, new in sums)
    coefficients = jnp.where(is_kept, expansion.coefficients, 0)
    return series.Expansion(coefficients, change, slope, last, expansion.variations)


def _finite_part(expansion: series.Expansion) -> series.Expansion:
    """Cut the series of each coordinate where it stops being finite, but not before first order.

    At a point such as u = 0 of u**1.5 the field exists and its series does not. A short step, whose
    error the defect shows, leaves that point. A coordinate further down a chain keeps more orders,
    and so the power of t with which it rises from zero.
    """
    is_lost = ~jnp.isfinite(expansion.coefficients)
    orders = np.arange(len(is_lost))[:, None]
    first_lost = jnp.min(jnp.where(is_lost, orders, len(orders)), axis=0)
    kept = jnp.where(orders < jnp.maximum(first_lost, 1), expansion.coefficients, 0)
    return series.Expansion.of(kept, expansion.variations)


def _or_euler(expansion: series.Expansion, rates: list[series.Scalar]) -> series.Expansion:
    """Replace an unrolled expansion that is not finite by a step of Euler's method.

    It stands for `_finite_part`, whose search through the orders would slow down every step.
    """
    exists = jnp.isfinite(series.total(expansion.change))
    linear = [rates] + [[0.0] * len(rates)] * (len(expansion.coefficients) - 1)
    euler = series.Expansion(linear, rates, rates, [0.0] * len(rates), expansion.variations)
    return jax.tree.map(lambda a, b: jnp.where(exists, a, b), expansion, euler)


def _scalars(tree: PyTree) -> list[series.Scalar]:
    return [s for leaf in jax.tree.leaves(tree) for s in (leaf.ravel() if leaf.ndim else [leaf])]


def _like(tree: PyTree, scalars: list[series.Scalar]) -> PyTree:
    """Arrange a flat list of scalars as a pytree shaped like `tree`."""
    remaining = iter(scalars)

    def gather(leaf: Array) -> series.Scalar:
        part = [next(remaining) for _ in range(leaf.size)]
        return series.stack(part).reshape(leaf.shape) if leaf.ndim else part[0]

    return jax.tree.map(gather, tree)

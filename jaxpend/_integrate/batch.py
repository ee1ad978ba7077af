"""Integration as a JAX primitive, so that jaxpend decides what `vmap` does to it.

However the user batches, over states or parameters, the batch arrives here whole. It is cut into
blocks that stay in the cache, and the points of a block share their steps. A primitive also keeps
the solver out of the jaxpr until it is compiled: it is traced once, and only if it is needed.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core.compile import jit
from .._core.parallel import pad
from .._core.settings import Settings
from .._numerics.derivatives import restrict
from .kernel import as_kernel
from .method import Method, choose_method
from .problem import Problem, Start
from .stepper import Stepper
from .taylor import Taylor

_BLOCK = 256
_MIN_BLOCK = 16  # Fewer points go one after another.
_MIN_STATES = 256  # A batch that returns no more states than this keeps the rolled solver.


class Task(Protocol):
    """What to do with a `Stepper`. It is hashable, and its numbers come as `goal`."""

    @property
    def can_share_steps(self) -> bool:
        """Whether points with the same goal make the same calls to the stepper."""

    def shapes(self, y: Any, goal: Any) -> list:
        """The shapes and types of the results, for a state shaped like `y`."""

    def __call__(self, stepper: Stepper, goal: Any) -> list[Array]: ...


@dataclasses.dataclass(frozen=True)
class _Job:
    """What is static about an integration. The `mapped` operands have a first axis of `size`."""

    task: Task
    problem: Problem
    structure: Any
    results: tuple
    mapped: tuple[bool, ...]
    size: int | None = None

    @property
    def shares_steps(self) -> bool:
        """Whether all points have the same goal."""
        *_, goal = self.structure.unflatten(self.mapped)
        return self.task.can_share_steps and not any(jax.tree.leaves(goal))

    def run(self, method: Method, axis: str | None, *operands: Array) -> list[Array]:
        start, settings, goal = self.structure.unflatten(operands)
        return self.task(Stepper(self.problem, start, settings, method, axis), goal)

    def merge(self, operands: Sequence, rows: Sequence) -> list:
        """`operands`, with `rows` in place of the mapped ones."""
        new = iter(rows)
        return [next(new) if mapped else a for a, mapped in zip(operands, self.mapped, strict=True)]


_integrate = Primitive("integrate")
_integrate.multiple_results = True


def integrate(task: Task, problem: Problem, start: Start, settings: Settings, goal: Any) -> list:
    """`task(stepper, goal)`, with a stepper for this problem. The task adds derivatives."""
    operands, structure = jax.tree.flatten((start, settings, goal))
    results = tuple(task.shapes(jax.eval_shape(problem.initial, start), goal))
    job = _Job(task, problem, structure, results, (False,) * len(operands))
    return _integrate.bind(*map(jnp.asarray, operands), job=job)


@_integrate.def_abstract_eval
def _shapes(*_: Any, job: _Job) -> list:
    batch = () if job.size is None else (job.size,)
    return [jax.core.ShapedArray(batch + a.shape, a.dtype) for a in job.results]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, job: _Job) -> tuple:
    """Fold one more `vmap` axis into the batch."""
    outer = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    batch = (outer,) if job.size is None else (outer, job.size)

    def fold(a: Array, axis: int | None, mapped: bool) -> Array:
        if axis is None and not mapped:
            return a
        a = a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        a = a if mapped or job.size is None else a[:, None]
        shape = a.shape[len(batch) :]
        return jnp.broadcast_to(a, batch + shape).reshape(math.prod(batch), *shape)

    mapped = tuple(m or axis is not None for m, axis in zip(job.mapped, axes, strict=True))
    folded = dataclasses.replace(job, mapped=mapped, size=math.prod(batch))
    results = _integrate.bind(*map(fold, operands, axes, job.mapped), job=folded)
    return [a.reshape(batch + a.shape[1:]) for a in results], [0] * len(results)


def _jvp(operands: Sequence[Array], tangents: Sequence, *, job: _Job) -> tuple:
    """Under `grad`, a `scan` drops custom rules, so a second derivative arrives here.

    The task then supplies its rule again. A task without one must get no tangents.
    """

    def run(operands: list) -> list[Array]:
        task: Any = job.task
        return task.with_derivatives(job.problem, *job.structure.unflatten(operands))

    axes = [0 if mapped else None for mapped in job.mapped]
    moves = [not isinstance(dot, ad.Zero) for dot in tangents]
    whole = run if job.size is None else jax.vmap(run, (axes,))
    function, values = restrict(whole, list(operands), moves)
    return jax.jvp(function, (values,), ([dot for dot, m in zip(tangents, moves) if m],))


def _lower(*operands: Array, job: _Job, on_cpu: bool) -> list[Array]:
    if job.size == 0:
        return [jnp.zeros(a.shape, a.dtype) for a in _shapes(job=job)]
    one = [jax.ShapeDtypeStruct(a.shape[m:], a.dtype) for a, m in zip(operands, job.mapped)]
    start, settings, _ = job.structure.unflatten(one)
    method = choose_method(job.problem, start, settings.solver)
    if job.size is not None and on_cpu and not _pays_to_unroll(job):
        method = dataclasses.replace(method, unrolled=None)
    is_rolled = isinstance(method.solver, Taylor) and method.unrolled is None
    if job.size is None:
        program = functools.partial(job.run, method, None)
    elif on_cpu and (job.size < _MIN_BLOCK or is_rolled or not job.task.can_share_steps):
        program = functools.partial(_one_by_one, job, method)
    else:  # No kernel here: within one, LLVM cannot always prove that a loop may be vectorised.
        return _in_blocks(job, method, _BLOCK if on_cpu else job.size, *operands)
    halt = job.structure.unflatten(range(len(operands)))[1].halt
    return as_kernel(program, operands, halt) if on_cpu else program(*operands)


def _pays_to_unroll(job: _Job) -> bool:
    """Unrolled steps run ten times as fast, and take seconds longer to compile."""
    states = (job.size or 0) * job.results[0].shape[0]
    return states > (_MIN_STATES if job.shares_steps else 16 * _MIN_STATES)


def _one_by_one(job: _Job, method: Method, *operands: Array) -> list[Array]:
    rows = [a for a, mapped in zip(operands, job.mapped, strict=True) if mapped]
    return lax.map(lambda row: job.run(method, None, *job.merge(operands, row)), rows)


def _in_blocks(job: _Job, method: Method, largest: int, *operands: Array) -> list[Array]:
    size = job.size or 0
    count = -(-size // largest)
    width = -(-size // (8 * count)) * 8  # Whole vectors.
    axis = "block" if method.unrolled is not None and job.shares_steps else None
    if method.unrolled is not None:
        method = dataclasses.replace(method, solver=method.unrolled)

    def point(row: list[Array]) -> list[Array]:
        return job.run(method, axis, *job.merge(operands, row))

    rows = [pad(a, count * width) for a, mapped in zip(operands, job.mapped, strict=True) if mapped]
    blocks = [a.reshape(count, width, *a.shape[1:]) for a in rows]
    results = lax.map(jax.vmap(point, axis_name=axis), blocks)
    return [a.reshape(count * width, *a.shape[2:])[:size] for a in results]


_integrate.def_impl(jit(lambda *args, job: _integrate.bind(*args, job=job), static_argnames="job"))
ad.primitive_jvps[_integrate] = _jvp
batching.primitive_batchers[_integrate] = _batch
mlir.register_lowering(_integrate, mlir.lower_fun(functools.partial(_lower, on_cpu=False)))
mlir.register_lowering(_integrate, mlir.lower_fun(functools.partial(_lower, on_cpu=True)), "cpu")

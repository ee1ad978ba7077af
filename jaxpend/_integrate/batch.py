"""Integration as a JAX primitive, so that jaxpend decides what `vmap` does to it.

However the user batches, over states or parameters, the batch arrives here whole. It is cut into
blocks that stay in the cache, and the points of a block share their steps. A primitive also keeps
the solver out of the jaxpr until it is compiled: it is traced once, and only if it is needed.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._core.settings import Settings
from .._jax.batching import Batched
from .._jax.kernel import as_kernel
from .._jax.parallel import pad
from .hybrid import HybridStepper
from .method import Method, choose_method
from .modes import Modes, modes_of
from .problem import Problem
from .start import Start
from .stepper import Stepper
from .taylor import Taylor

_BLOCK = 256  # The most points in a block on a CPU, so that it stays in the cache.
_MIN_BLOCK = 16  # A smaller batch is integrated one point after another.
_MIN_STATES = 256  # A batch that returns no more states than this does not repay unrolling.
_MIN_UNSHARED_STATES = 16 * _MIN_STATES  # The same without shared steps, where it gains less.


class Task(Protocol):
    """A computation that drives a `Stepper`. It is hashable; its array inputs come as `goal`."""

    def can_share_steps(self, differs: PyTree) -> bool:
        """Whether all points make the same calls to the stepper.

        Args:
            differs: For each leaf of `goal`, whether it differs between the points of the batch.
        """

    def shapes(self, y: jax.ShapeDtypeStruct, goal: PyTree, modes: Modes | None) -> list:
        """The shapes and types of the results, for a state shaped like `y`."""

    def __call__(self, stepper: Stepper, goal: PyTree) -> list[Array]: ...


@dataclasses.dataclass(frozen=True)
class _Job(Batched):
    """The static description of an integration: its task, its problem and its operands' tree."""

    task: Task
    problem: Problem
    structure: PyTreeDef

    @property
    def could_share_steps(self) -> bool:
        """Whether the points would share their steps if all had the same goal."""
        return self.task.can_share_steps(self.structure.unflatten([False] * len(self.mapped))[-1])

    @property
    def shares_steps(self) -> bool:
        *_, goal = self.structure.unflatten(self.mapped)
        return self.task.can_share_steps(goal)

    def run(self, method: Method, axis: str | None, *operands: Array) -> list[Array]:
        start, settings, goal = self.structure.unflatten(operands)
        kind = HybridStepper if start.has_events else Stepper
        return self.task(kind(self.problem, start, settings, method, axis), goal)

    def merge(self, operands: Sequence, rows: Sequence) -> list:
        """Return `operands`, with `rows` in place of the batched ones."""
        new = iter(rows)
        return [next(new) if mapped else a for a, mapped in zip(operands, self.mapped, strict=True)]

    def lower(self, *operands: Array, on_cpu: bool) -> list[Array]:
        return _lower(*operands, job=self, on_cpu=on_cpu)

    def with_derivatives(self, operands: list[Array]) -> list[Array]:
        """Run the task under its own derivative rule. A task without one must get no tangents."""
        task: Any = self.task
        return task.with_derivatives(self.problem, *self.structure.unflatten(operands))


def integrate(task: Task, problem: Problem, start: Start, settings: Settings, goal: PyTree) -> list:
    """Return `task(stepper, goal)`, with a stepper for `problem`. The task supplies derivatives."""
    operands, structure = jax.tree.flatten((start, settings, goal))
    results = tuple(
        task.shapes(
            jax.eval_shape(problem.initial, start), goal, modes_of(start.system, start.size)
        )
    )
    job = _Job(results, (False,) * len(operands), None, task, problem, structure)
    return job.bind(*map(jnp.asarray, operands))


def _lower(*operands: Array, job: _Job, on_cpu: bool) -> list[Array]:
    one = [jax.ShapeDtypeStruct(a.shape[m:], a.dtype) for a, m in zip(operands, job.mapped)]
    start, settings, _ = job.structure.unflatten(one)
    method = choose_method(job.problem, start, settings.solver)
    if job.size is not None and on_cpu and not _pays_to_unroll(job):
        method = dataclasses.replace(method, unrolled=None)
    if on_cpu:
        method = method.for_the_cpu()
    if start.has_events:  # Each point takes its own steps.
        solver = method.unrolled if job.size and method.unrolled else method.solver
        method = dataclasses.replace(method, solver=solver, unrolled=None)
    is_rolled = start.has_events or (isinstance(method.solver, Taylor) and method.unrolled is None)
    if job.size is None:
        program = functools.partial(job.run, method, None)
    elif on_cpu and (job.size < _MIN_BLOCK or is_rolled or not job.could_share_steps):
        program = functools.partial(_one_by_one, job, method)
    else:  # No kernel here: within one, LLVM cannot always prove that a loop may be vectorised.
        return _in_blocks(job, method, _BLOCK if on_cpu else job.size, *operands)
    halt = job.structure.unflatten(range(len(operands)))[1].halt
    return as_kernel(program, operands, halt) if on_cpu else program(*operands)


def _pays_to_unroll(job: _Job) -> bool:
    """Whether a batch repays unrolled steps: ten times as fast, but seconds longer to compile."""
    states = (job.size or 0) * job.results[0].shape[0]
    return states > (_MIN_STATES if job.shares_steps else _MIN_UNSHARED_STATES)


def _one_by_one(job: _Job, method: Method, *operands: Array) -> list[Array]:
    rows = [a for a, mapped in zip(operands, job.mapped, strict=True) if mapped]
    return lax.map(lambda row: job.run(method, None, *job.merge(operands, row)), rows)


def _in_blocks(job: _Job, method: Method, largest: int, *operands: Array) -> list[Array]:
    size = job.size or 0
    count = -(-size // largest)
    width = -(-size // (8 * count)) * 8  # A multiple of 8 fills whole SIMD vectors.
    axis = "block" if method.unrolled is not None and job.shares_steps else None
    if method.unrolled is not None:
        method = dataclasses.replace(method, solver=method.unrolled)

    def point(row: list[Array]) -> list[Array]:
        return job.run(method, axis, *job.merge(operands, row))

    rows = [pad(a, count * width) for a, mapped in zip(operands, job.mapped, strict=True) if mapped]
    blocks = [a.reshape(count, width, *a.shape[1:]) for a in rows]
    results = lax.map(jax.vmap(point, axis_name=axis), blocks)
    return [a.reshape(count * width, *a.shape[2:])[:size] for a in results]

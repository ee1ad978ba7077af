"""The JAX primitive of an integration, which merges all enclosing `vmap`s into one batch.

Its body is traced only when it is compiled, and so can suit the size of the batch and the device.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from .compile import jit
from .tangents import restrict


@dataclasses.dataclass(frozen=True)
class Batched:
    """The static description of a computation that the primitive runs on a whole batch.

    Attributes:
        results: The shapes and types of the results for one member of the batch.
        mapped: Whether each operand has the batch as its first axis.
        size: The size of the batch, or `None` outside any `vmap`.
    """

    results: tuple[jax.ShapeDtypeStruct, ...]
    mapped: tuple[bool, ...]
    size: int | None

    def lower(self, *operands: Array, on_cpu: bool) -> list[Array]:
        """Compute the results of the whole batch. This is what XLA compiles."""
        raise NotImplementedError

    def with_derivatives(self, operands: list[Array]) -> list[Array]:
        """Compute the results of one member, in a way that JAX can differentiate."""
        raise NotImplementedError

    def bind(self, *operands: Array) -> list[Array]:
        """Apply the primitive to `operands`, with this description as its parameter."""
        return _integrate.bind(*operands, job=self)


_integrate = Primitive("integrate")
_integrate.multiple_results = True


@_integrate.def_abstract_eval
def _shapes(*_: object, job: Batched) -> list:
    batch = () if job.size is None else (job.size,)
    return [jax.core.ShapedArray(batch + a.shape, a.dtype) for a in job.results]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, job: Batched) -> tuple:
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


def _jvp(operands: Sequence[Array], tangents: Sequence, *, job: Batched) -> tuple:
    """The JVP rule, which second derivatives reach because `scan` drops custom rules in `grad`."""
    axes = [0 if mapped else None for mapped in job.mapped]
    moves = [not isinstance(dot, ad.Zero) for dot in tangents]
    whole = job.with_derivatives if job.size is None else jax.vmap(job.with_derivatives, (axes,))
    function, values = restrict(whole, list(operands), moves)
    return jax.jvp(function, (values,), ([dot for dot, m in zip(tangents, moves) if m],))


@functools.lru_cache(maxsize=128)
def _lowered_jaxpr(job: Batched, on_cpu: bool, *types: jax.core.ShapedArray) -> ClosedJaxpr:
    """The jaxpr of `job.lower`, cached so that programs with the same job trace it only once."""
    return jax.make_jaxpr(functools.partial(job.lower, on_cpu=on_cpu))(*types)


def _lower(*operands: Array, job: Batched, on_cpu: bool) -> list[Array]:
    if job.size == 0:
        return [jnp.zeros(a.shape, a.dtype) for a in _shapes(job=job)]
    closed = _lowered_jaxpr(job, on_cpu, *map(jax.typeof, operands))
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *operands)


def on_the_cpu(eqn: JaxprEqn) -> list[Jaxpr]:
    """The jaxpr to which `eqn` lowers on a CPU, in a list that is empty for other primitives."""
    if eqn.primitive is not _integrate:
        return []
    return [_lowered_jaxpr(eqn.params["job"], True, *(v.aval for v in eqn.invars)).jaxpr]


_integrate.def_impl(jit(lambda *args, job: _integrate.bind(*args, job=job), static_argnames="job"))
ad.primitive_jvps[_integrate] = _jvp
batching.primitive_batchers[_integrate] = _batch
mlir.register_lowering(_integrate, mlir.lower_fun(functools.partial(_lower, on_cpu=False)))
mlir.register_lowering(_integrate, mlir.lower_fun(functools.partial(_lower, on_cpu=True)), "cpu")

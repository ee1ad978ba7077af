"""A primitive that receives every `vmap` as one batch, and is traced only when it is compiled."""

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
    """What is static about a computation. The `mapped` operands have a first axis of `size`.

    Attributes:
        results: The shapes and types for one member of the batch.
    """

    results: tuple[jax.ShapeDtypeStruct, ...]
    mapped: tuple[bool, ...]
    size: int | None

    def lower(self, *operands: Array, on_cpu: bool) -> list[Array]:
        """The results of the whole batch."""
        raise NotImplementedError

    def with_derivatives(self, operands: list[Array]) -> list[Array]:
        """The results of one member, as a function that JAX can differentiate."""
        raise NotImplementedError

    def bind(self, *operands: Array) -> list[Array]:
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
    """Under `grad`, a `scan` drops custom rules, so a second derivative arrives here."""
    axes = [0 if mapped else None for mapped in job.mapped]
    moves = [not isinstance(dot, ad.Zero) for dot in tangents]
    whole = job.with_derivatives if job.size is None else jax.vmap(job.with_derivatives, (axes,))
    function, values = restrict(whole, list(operands), moves)
    return jax.jvp(function, (values,), ([dot for dot, m in zip(tangents, moves) if m],))


@functools.lru_cache(maxsize=128)
def _written_out(job: Batched, on_cpu: bool, *types: jax.core.ShapedArray) -> ClosedJaxpr:
    """Programs that hold the same job trace it only once."""
    return jax.make_jaxpr(functools.partial(job.lower, on_cpu=on_cpu))(*types)


def _lower(*operands: Array, job: Batched, on_cpu: bool) -> list[Array]:
    if job.size == 0:
        return [jnp.zeros(a.shape, a.dtype) for a in _shapes(job=job)]
    closed = _written_out(job, on_cpu, *map(jax.typeof, operands))
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *operands)


def on_the_cpu(eqn: JaxprEqn) -> list[Jaxpr]:
    """What an equation of this primitive will be there; nothing for any other."""
    if eqn.primitive is not _integrate:
        return []
    return [_written_out(eqn.params["job"], True, *(v.aval for v in eqn.invars)).jaxpr]


_integrate.def_impl(jit(lambda *args, job: _integrate.bind(*args, job=job), static_argnames="job"))
ad.primitive_jvps[_integrate] = _jvp
batching.primitive_batchers[_integrate] = _batch
mlir.register_lowering(_integrate, mlir.lower_fun(functools.partial(_lower, on_cpu=False)))
mlir.register_lowering(_integrate, mlir.lower_fun(functools.partial(_lower, on_cpu=True)), "cpu")

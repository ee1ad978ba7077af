"""The equations of a periodic orbit, by single or multiple shooting."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core.newton import Linearization
from .._core.system import with_params
from .._integrate.problem import Extended
from .._integrate.settings import Settings
from .._integrate.solve import solve


class Cycle(NamedTuple):
    """What is asked of an orbit: to gain 2π · `winding` in `m` periods from `t0`.

    The unknowns are its nodes, of shape (segments, d): the states at equally spaced times.
    """

    system: Any
    t0: Any
    m: Any
    winding: Any
    settings: Settings

    def with_values(self, names: tuple[str, ...], values: Any) -> "Cycle":
        return self._replace(system=with_params(self.system, dict(zip(names, values, strict=True))))


class Shot(NamedTuple):
    """The segments of an orbit, integrated with their derivatives.

    Attributes:
        equations: The gaps between the segments. The columns are the nodes, then the parameters.
        blocks: The Jacobian of each segment.
        log_det: The log determinant of their product, by Liouville's formula, if d ≤ 2.
        integral: The extra integral over the whole orbit, with its gradient.
    """

    equations: Linearization
    blocks: Array
    log_det: Array
    integral: tuple[Array, Array]


def _gaps(cycle: Cycle, nodes: Array, ends: Array) -> Array:
    targets = jnp.concatenate([nodes[1:], nodes[:1] + 2 * np.pi * cycle.winding])
    return (ends - targets).ravel()


def _each_segment(function: Callable, cycle: Cycle, nodes: Array) -> Any:
    """`function(x, shift, length)` for each segment, with both times in periods."""
    count = len(nodes)
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(nodes[0], 0.0, cycle.m))
    length = cycle.m / count
    return jax.vmap(function, (0, 0, None))(nodes, np.arange(count) * length, length)


def gaps(z: Array, cycle: Cycle) -> Array:
    """The residual alone, for the flattened nodes `z`."""
    nodes = z.reshape(-1, len(cycle.winding))

    def end(x: Array, shift: Any, length: Any) -> Array:
        return solve(cycle.system, x, cycle.t0, length, cycle.settings, shift)[0]

    return _gaps(cycle, nodes, _each_segment(end, cycle, nodes))


def _with_integrals(system: Any, with_power: bool) -> Extended:
    integrand = _divergence_and_power if with_power else _divergence
    return Extended(system, Partial(integrand), 1 + with_power)


def _divergence(system: Any, t: Array, x: Array) -> Array:
    if len(x) > 2:
        return jnp.zeros(())
    # One `jvp` for each coordinate lets the zeros of the unit vectors fold away.
    columns = [jax.jvp(lambda x: system.field(t, x), (x,), (e,))[1] for e in np.eye(len(x))]
    return sum((column[i] for i, column in enumerate(columns)), jnp.zeros(()))


def _divergence_and_power(system: Any, t: Array, x: Array) -> Array:
    return jnp.stack([_divergence(system, t, x), system.power(t, x)])


def shoot(
    cycle: Cycle, nodes: Array, names: tuple[str, ...] = (), with_power: bool = False
) -> Shot:
    """Integrate each segment, with `jax.jacfwd` in its node and in the parameters `names`."""
    count, d = nodes.shape
    values = [cycle.system.params[name] for name in names]

    def segment(x: Array, shift: Any, length: Any) -> tuple:
        def end(x: Array, values: list) -> tuple:
            system = _with_integrals(cycle.with_values(names, values).system, with_power)
            y, code = solve(system, x, cycle.t0, length, cycle.settings, shift)
            return y, (y, code)

        (by_x, by_values), (y, code) = jax.jacfwd(end, (0, 1), has_aux=True)(x, values)
        return y, jnp.column_stack([by_x, *by_values]), code

    y, derivative, code = _each_segment(segment, cycle, nodes)
    blocks, by_values = derivative[:, :d, :d], derivative[:, :, d:]
    diagonal = (np.eye(count)[:, None, :, None] * blocks[:, :, None, :]).reshape(count * d, -1)
    jacobian = jnp.hstack(
        [
            diagonal - np.roll(np.eye(count * d), d, axis=1),
            by_values[:, :d].reshape(count * d, len(names)),
        ]
    )
    size = 1 + jnp.abs(nodes)
    noise = cycle.settings.noise * (jnp.sum(jnp.abs(blocks) * size[:, None], axis=2) + size)
    equations = Linearization(_gaps(cycle, nodes, y[:, :d]), jacobian, noise.ravel(), code.max())
    gradient = jnp.append(derivative[:, -1, :d], by_values[:, -1].sum(axis=0))
    return Shot(equations, blocks, y[:, d].sum(), (y[:, -1].sum(), gradient))


def subdivide(cycle: Cycle, nodes: Array, factor: int) -> Array:
    """The nodes of the same orbit with `factor` times as many segments."""

    def inner(x: Array, shift: Any, length: Any) -> Array:
        periods = np.arange(factor) / factor * length
        return solve(cycle.system, x, cycle.t0, periods, cycle.settings, shift)[0]

    return _each_segment(inner, cycle, nodes).reshape(-1, nodes.shape[1])

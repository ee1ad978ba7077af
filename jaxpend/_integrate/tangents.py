"""The variational equations of a problem, with the saltation matrix at its events."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.types import Coordinates, Matrix, Scalar, Vector
from .._jax.tangents import restrict
from .modes import Mode
from .problem import Problem, Transition
from .start import Start


@dataclasses.dataclass(frozen=True)
class Tangents(Problem):
    """The problem `base` with its variational equations, obtained by `jax.jvp`.

    `chosen` flags the leaves of the `Start` (the state, the times and the parameters) in which to
    differentiate. Each of their entries gives a column of the Jacobian, and `y` holds the state of
    `base` and then those columns, one after another.

    A step of a Taylor or Runge–Kutta solver on this problem is the forward-mode derivative of its
    step on `base`. The difference is that here the tangents take part in the error control.
    """

    base: Problem
    chosen: tuple[bool, ...]

    @property
    def has_tangents(self) -> bool:
        return True

    @property
    def is_one_sided(self) -> bool:
        return self.base.is_one_sided

    def _lift(self, function: Callable, y: Vector, dy: Matrix, start: Start) -> Array:
        """Return `function(y, start)` followed by its derivative along each tangent, flattened."""
        restricted, values = restrict(
            lambda both: function(*both), (y, start), [True, *self.chosen]
        )
        basis = _basis(values[1:])
        value, push = jax.linearize(restricted, values)
        return jnp.concatenate([value, jax.vmap(push)([dy, *basis]).ravel()])

    def initial(self, start: Start) -> Vector:
        none = jnp.zeros((self.columns(start), 0))  # No state precedes the first.
        return self._lift(lambda _, start: self.base.initial(start), none[0], none, start)

    def rate(self, s: Scalar, y: Vector, start: Start, piece: Array, mode: Mode | None) -> Array:
        rows = y.reshape(1 + self.columns(start), -1)
        return self._lift(
            lambda y, start: self.base.rate(s, y, start, piece, mode), rows[0], rows[1:], start
        )

    def jump(self, s: Scalar, y: Vector, start: Start, event: Transition) -> Array:
        """Return the state after an event, and the tangents multiplied by the saltation matrix.

        A neighbouring solution meets the surface a little later, and so has spent that time in the
        old mode instead of the new (di Bernardo, Budd, Champneys and Kowalczyk 2008). With the
        reset R, the guard g and the new rate f, a tangent becomes δR + δs (dR/ds − f), where
        δs = −δg / (dg/ds). The matrix is never formed. This method can be differentiated in turn.
        """
        rows, piece = y.reshape(1 + self.columns(start), -1), event.piece

        def both(s: Scalar, y: Vector, start: Start) -> Array:
            guards = start.guards(piece, s, y, event.before)
            # An index would become a gather for the tangents, which XLA cannot put in a kernel.
            guard = jnp.where(np.arange(len(guards)) == event.trigger, guards, 0).sum()
            return jnp.append(self.base.jump(s, y, start, event), guard)

        lifted = self._lift(lambda y, start: both(s, y, start), rows[0], rows[1:], start)
        moved, gaps = (lifted := lifted.reshape(len(rows), -1))[:, :-1], lifted[1:, -1:]
        before = self.base.rate(s, rows[0], start, piece, event.before)
        _, along = jax.jvp(lambda s, y: both(s, y, start), (s, rows[0]), (np.ones(()), before))
        after = self.base.rate(s + event.push[0], moved[0], start, piece, event.after)
        delays = -gaps / jnp.where(along[-1] == 0, np.inf, along[-1])
        return jnp.append(moved[0], moved[1:] + delays * (along[:-1] - after))

    def error_scales(self, sizes: Coordinates, is_new: Coordinates, start: Start) -> Coordinates:
        """Return the sizes for error control, enlarged for tangent entries that rise from zero.

        An entry of the Jacobian that links two coordinates through k others starts as t^(k + 1),
        and its relative error does not fall with the step. While `is_new` flags such entries, they
        are measured relative to their column, in the units of the state.
        """
        if start.x.size <= 4:  # These powers stay below the order of any solver of use.
            return sizes
        rows, new = (jnp.asarray(a).reshape(1 + self.columns(start), -1) for a in (sizes, is_new))
        own, tangents = rows[0], rows[1:]
        column = jnp.max(jnp.where(own > 0, tangents / own, 0), axis=1, keepdims=True)
        tangents = jnp.where(new[1:], jnp.fmax(own * column, tangents), tangents)
        lent = jnp.append(self.base.error_scales(own, new[0], start), tangents)
        return tuple(lent) if isinstance(sizes, tuple) else lent

    def columns(self, start: Start) -> int:
        return sum(a.size for a, c in zip(jax.tree.leaves(start), self.chosen, strict=True) if c)


def _basis(leaves: list[Array]) -> list[np.ndarray]:
    """Return the unit vectors of the space of `leaves`, in NumPy so that zeros cost nothing."""
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return [part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]

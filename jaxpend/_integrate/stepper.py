"""Advance one solution through the pieces of time, by the library's only call to Diffrax."""

import dataclasses

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.types import Coordinates
from .._jax.libraries import ForwardToKnownEnd
from .control import FIRST_STEP, Controller, Node, across_block
from .generic import Generic
from .method import Method, Rate
from .problem import Problem
from .start import Start
from .taylor import Taylor


class _Resume(diffrax.AbstractAdjoint):
    """Diffrax's plain loop, entered at `s`.

    With `t0=s` instead, the direction would be computed at run time. The last state comes back
    with that of the controller, because under `vmap` saving it would be a scatter.
    """

    s: Array

    def loop(self, *, init_state: PyTree, **options: PyTree) -> PyTree:
        state = eqx.tree_at(lambda state: state.tprev, init_state, self.s)
        final, stats = ForwardToKnownEnd().loop(init_state=state, **options | {"t1": 1.0})
        both = final.y, final.controller_state
        return eqx.tree_at(lambda state: state.controller_state, final, both), stats


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Integrates one solution from one `Node` to a later one.

    Attributes:
        axis: The name of the `vmap` axis along which points share their steps.
        repeatable: Whether the steps must be independent of the output times; see `Controller`.
    """

    problem: Problem
    start: Start
    settings: Settings
    method: Method
    axis: str | None = None
    repeatable: bool = True

    def first(self) -> Node:
        y: Coordinates = self.problem.initial(self.start)
        is_valid = (
            jnp.isfinite(y).all() & jnp.isfinite(self.start.time) & (self.start.system.period > 0)
        )
        if (
            isinstance(self.method.solver, Taylor)
            and self.method.solver.unroll
            and not self.start.has_events
        ):
            y = tuple(y)  # Under `vmap`, one contiguous array for each coordinate.
        zero = jnp.zeros((), int)
        is_wrong = jnp.logical_not(self.start.system.is_periodic)
        code = first_failure((~is_valid, Status.NOT_FINITE), (is_wrong, Status.WRONG_PERIOD))
        return Node(zero, jnp.zeros(()), y, jnp.array(FIRST_STEP), zero, code)

    def state(self, node: Node) -> Array:
        return jnp.where(node.code == 0, jnp.asarray(node.y), jnp.nan)

    def advance(self, node: Node, piece: Array, s: Array | None) -> tuple[Array, Node]:
        """Return the state at (piece, s), not before `node`, and the node from which to go on.

        With `s=None` the target is the start of that piece, which takes less to compile and to run.
        """
        here, node = self.reach(node, piece, s)
        return self.state(here), node

    def reach(self, node: Node, piece: Array, s: Array | None) -> tuple[Node, Node]:
        """Return the node at (piece, s), not before `node`, and the node from which to go on.

        With `s=None` the target is the start of that piece.
        """

        def unfinished(carry: tuple[Coordinates, Node, Array]) -> Array:
            _, node, arrived = carry
            return ~arrived & (across_block((node.code == 0).astype(int), self.axis) > 0)

        def one_piece(carry: tuple[Coordinates, Node, Array]) -> tuple[Coordinates, Node, Array]:
            if s is None:
                y, node = self._solve(carry[1], None)
                return y, node, node.piece >= piece
            is_last = carry[1].piece >= piece
            y, node = self._solve(carry[1], jnp.where(is_last, s, jnp.inf))
            return y, node, is_last | ((node.piece == piece) & (s == 0))

        arrived = node.piece >= piece if s is None else jnp.array(False)
        y, node, _ = lax.while_loop(unfinished, one_piece, (node.y, node, arrived))
        return node._replace(y=y), node

    def _solver(self, problem: Problem) -> diffrax.AbstractSolver:
        if isinstance(solver := self.method.solver, Taylor):
            return solver
        return Generic(solver, self.settings.tol, problem.initial(self.start))

    def _diffeqsolve(
        self,
        problem: Problem,
        solver: diffrax.AbstractSolver,
        control: type[Controller],
        node: Node,
        stop: Array | None,
        s: Array,
        mode: PyTree = None,
    ) -> tuple[Coordinates, tuple]:
        """Run Diffrax from `s` within one piece; return the last state and the controller's."""
        settings, static = self.settings, (problem, self.method.longest, self.axis, self.repeatable)
        bounds = settings.tol, 0.0, max, settings.max_steps, settings.halt
        has_series = isinstance(self.method.solver, Taylor)
        solution: PyTree = diffrax.diffeqsolve(
            diffrax.ODETerm(Rate(problem)),
            solver,
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=node.y,
            args=(self.start, node.piece, mode),
            saveat=diffrax.SaveAt(controller_state=True),
            stepsize_controller=control(*bounds, node, stop, *static, has_series),
            adjoint=_Resume(s),
            max_steps=None,
            throw=False,
        )
        return solution.controller_state

    def _solve(self, node: Node, stop: Array | None) -> tuple[Coordinates, Node]:
        """Integrate to `stop`, or to the end of the piece if that comes first."""
        solver = self._solver(self.problem)
        y, (last, kept, _) = self._diffeqsolve(self.problem, solver, Controller, node, stop, node.s)
        resume, at_end = (last._replace(y=y), True) if stop is None else (kept[0], stop > 1)
        node = resume._replace(
            piece=node.piece + at_end,
            s=jnp.where(at_end, 0, resume.s),
            steps=jnp.where(at_end, 0, resume.steps),
            code=last.code,
        )
        return y, node

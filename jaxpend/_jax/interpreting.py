"""Run a program with its equation interpreted, until compiling for that equation would have paid.

A program that interprets serves all equations of one shape, so a new equation starts at once. It
runs several times as slowly. Once it has used up the time that a compilation takes, that is made.
This is the ski-rental rule (Karlin, Manasse, Rudolph and Sleator 1988): it never spends more than
twice what the better choice would have.

The first equation of a shape has nothing to start on. It is compiled, and the program that
interprets is compiled beside it on another core, ready for the first edit.
"""

import contextlib
import contextvars
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
from jaxtyping import PyTree

from . import store
from .closures import closures_in, map_closures
from .compile import cores
from .executables import Executable, Instance, Linkage
from .interrupt import in_main_thread, within

VARIABLE = "JAXPEND_INTERPRETER"
_IS_ALLOWED = contextvars.ContextVar("may_interpret", default=True)
_LOG = logging.getLogger("jaxpend")
_NOTED = 0.2  # Each time that so many more seconds are spent, the disk cache gets the sum.


class NotInterpretable(Exception):
    """The interpreter cannot take these arguments; the message says why."""


# Whatever keeps a program from interpreting, compiling may still work, and else raises it again.
REFUSALS: type[Exception] = Exception


class Interpretable:
    """A node of a pytree that must change, or object, before a program can interpret."""

    def _interpreted(self, linkage: Linkage) -> Self:
        """A copy that says nothing of its equation but by data, with the code for `linkage`."""
        raise NotImplementedError

    def _restored(self, result: Any) -> Self:
        """Undo `_interpreted` on a copy of this closure that a program has returned."""
        raise NotImplementedError


def is_on() -> bool:
    """Whether programs may interpret. Only the main thread can stop one that runs for too long."""
    return _IS_ALLOWED.get() and not store.is_off(VARIABLE) and in_main_thread()


def has_spare_core() -> bool:
    return cores() > 1


def patience(cost: float, spent: float) -> float:
    """The seconds that interpreting may still take, if a compilation takes `cost`."""
    return cost - spent


@contextlib.contextmanager
def allowed(is_allowed: bool) -> Iterator[None]:
    """Forbid interpreting unless `is_allowed`, for results that must repeat to the last bit."""
    token = _IS_ALLOWED.set(is_allowed and _IS_ALLOWED.get())
    try:
        yield
    finally:
        _IS_ALLOWED.reset(token)


def interpreted(tree: PyTree, linkage: Linkage) -> PyTree:
    """`tree`, as a program takes it that interprets and has this `linkage`."""

    def is_node(node: object) -> bool:
        return isinstance(node, Interpretable)

    return jax.tree.map(
        lambda a: a._interpreted(linkage) if is_node(a) else a, tree, is_leaf=is_node
    )


class Account:
    """The time that has gone into interpreting in place of one `compiled` program.

    It adds up over processes, so that a script that is run again and again gets compiled too.
    """

    def __init__(self, compiled: Instance) -> None:
        self._name = compiled.key and f"{compiled.key.text}-seconds"
        self._linkage, self._spent = Linkage(), 0.0
        with contextlib.suppress(ValueError):
            self._spent = float((self._name and store.read(self._name)) or 0)

    def _charge(self, seconds: float) -> None:
        before, self._spent = self._spent, self._spent + seconds
        if self._name and before // _NOTED < self._spent // _NOTED:
            store.write(self._name, repr(self._spent).encode())

    def _linked(self, args: tuple, executable: Executable, leaves: list) -> list:
        """The `leaves` of the interpreted `args`, with the code that `executable` needs."""
        if executable.linkage is self._linkage:
            return leaves
        self._linkage = executable.linkage
        return jax.tree.leaves(interpreted(args, self._linkage))

    def run(self, args: tuple, instance_for: Callable[[list, Any], Instance]) -> list[PyTree]:
        """A list of the interpreted result, which is empty if it is time to compile.

        Args:
            instance_for: Gives the program for the leaves and the structure of some arguments.
        """
        if self._spent == math.inf:
            return []
        try:
            leaves, tree = jax.tree.flatten(interpreted(args, self._linkage))
            if not (instance := instance_for(leaves, tree)).is_begun and has_spare_core():
                instance.begin()
                return []
            leaves = self._linked(args, executable := instance.obtain(), leaves)
        except REFUSALS as refusal:
            _LOG.info("Compiling for this equation, as %s.", refusal)
            self._spent = math.inf
            return []
        if (seconds := patience(executable.cost, self._spent)) <= 0:
            return []
        jax.block_until_ready(leaves)  # Or else the alarm might end the program that computes them.
        began = time.perf_counter()
        results = within(seconds, lambda: jax.block_until_ready(executable.run(*leaves)))
        self._charge(time.perf_counter() - began)
        if results is None:
            return []
        result = executable.result.unflatten(results)
        return [map_closures(lambda a: closures_in(args)[0]._restored(a), result)]

"""Pass the constants in the static part of a pytree to compiled programs as data.

A user's system keeps its constants out of its leaves, so that `grad` and `vmap` see only its
parameters. On the way into a program its code is exchanged for a lifted one, which takes them as
leaves. On the way out it is exchanged back.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree


class Code(Protocol):
    """The static part of a `Closure`."""

    def lifted(self) -> tuple["Code", PyTree] | None:
        """The code that takes the constants as data, and their values; `None` if there is none."""


class Closure:
    """A node of a pytree whose static part is some code, which has constants."""

    def _parts(self) -> tuple[Any, PyTree]:
        """The code, and its constants if they are among the leaves, or else `None`."""
        raise NotImplementedError

    def _from_parts(self, code: Any, constants: PyTree) -> Self:
        """A copy with other `_parts`."""
        raise NotImplementedError


def _is_closure(node: object) -> bool:
    return isinstance(node, Closure)


def closures_in(tree: PyTree) -> list[Any]:
    return list(filter(_is_closure, jax.tree.leaves(tree, _is_closure)))


def map_closures(function: Callable[[Any], Closure], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: function(a) if _is_closure(a) else a, tree, is_leaf=_is_closure)


def _changed(tree: PyTree, code: Code | None = None, constants: PyTree = None) -> PyTree:
    """`tree`, in which each closure has these `constants`, and this `code` if one is given."""
    return map_closures(lambda node: node._from_parts(code or node._parts()[0], constants), tree)


def _numbered(structure: PyTreeDef) -> PyTree:
    return structure.unflatten(range(structure.num_leaves))


class Lifting(NamedTuple):
    """How a pytree becomes one of this `structure`, with its constants among its leaves.

    Attributes:
        sources: For each new leaf, the position of an old one, or else the constant itself.
        original: The code that was lifted, if any was.
    """

    structure: PyTreeDef
    sources: list
    original: Code | None

    @classmethod
    def of(cls, structure: PyTreeDef) -> "Lifting":
        """The lifting of trees of this structure. It does nothing unless they have one code."""
        tree = _numbered(structure)
        code, *others = [closure._parts()[0] for closure in closures_in(tree)] or [None]
        found = code and all(other == code for other in others) and code.lifted()
        sources, structure = jax.tree.flatten(_changed(tree, *found) if found else tree)
        return cls(structure, sources, code if found else None)

    def leaves(self, old: Sequence) -> list:
        """The leaves of the lifted tree, from those of the original one."""
        return [old[a] if type(a) is int else a for a in self.sources]

    def described(self, old: Sequence, describe: Callable) -> tuple:
        """Descriptions of the leaves of the lifted tree, from those of the original one."""
        return tuple(old[a] if type(a) is int else describe(a) for a in self.sources)

    def undone(self, result: PyTreeDef) -> PyTreeDef:
        """The structure of a `result`, which is `without_constants`, with the original code."""
        if self.original is None:
            return result
        return jax.tree.structure(_changed(_numbered(result), self.original))


def call_lifted(function: Callable, *args: PyTree) -> PyTree:
    """Call `function` on lifted arguments, and give its result the original code."""
    leaves, structure = jax.tree.flatten(args)
    lifting = Lifting.of(structure)
    result = function(*lifting.structure.unflatten(lifting.leaves(leaves)))
    return _changed(result, lifting.original) if lifting.original else result


def without_constants(tree: PyTree) -> PyTree:
    """`tree` without the constants of its closures, which a program need not return."""
    return _changed(tree)


def vmap(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`jax.vmap` over all the leaves of a tree but the constants, which its members share."""

    def mapped(tree: PyTree) -> PyTree:
        constants = closures_in(tree)[0]._parts()[1]
        return jax.vmap(lambda one: function(_changed(one, None, constants)))(_changed(tree))

    return mapped

"""A frozen dataclass that is a pytree, for objects whose methods Python calls in inner loops."""

import dataclasses
from typing import dataclass_transform

import jax


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """The base class. A field with the metadata `STATIC` is part of the structure, and no leaf.

    An `equinox.Module` would do, but it builds another module at each call of a method.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


STATIC = {"static": True}

"""A piecewise-smooth field as one smooth field for each mode, with sliding as in Filippov (1988).

A mode is an array. Its first row holds the frozen outcomes of the switches, such as the value of
each sign function. If the field can slide, the second row holds the outcomes on the other side of
the sliding surface. The third marks that surface: with 1 for the lower edge of a switch and −1 for
its upper one, or all zeros while the state does not slide.
"""

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._core.types import Flag, Forced, Numbers, Scalar, State
from .._jax.closures import Lifting
from .._jax.interpreting import NotInterpretable
from .._jax.tracing import is_eager
from .._series.switches import Switches

Mode: TypeAlias = Array


def is_sliding(mode: Mode) -> Array:
    return jnp.any(mode[2] != 0) if len(mode) > 1 else jnp.array(False)


@dataclasses.dataclass(frozen=True, eq=False)
class Modes:
    """The smooth field, the switching functions and the guards of one system in each mode.

    Attributes:
        slides: For each switch, whether the state can slide on its surface.
    """

    switches: Switches
    slides: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return 3 if self.slides.any() else 1, self.switches.count

    @property
    def watched(self) -> int:
        """The number of functions that `arguments` returns, which are integrated with the state."""
        return 2 * self.switches.count + 2 if self.slides.any() else self.switches.count

    @functools.cached_property
    def may_rest(self) -> np.ndarray:
        """For each switch, whether a case of the field may keep the state just beside its surface.

        That takes a jump and a further condition, as in a slider that is at its limit of force.
        """
        switches = self.switches
        return self.slides & switches.is_side & ~switches.holds & (not switches.are_simple)

    @property
    def is_impact(self) -> np.ndarray:
        return np.arange(self.switches.count) >= self.switches.count - self.switches.surfaces

    @property
    def is_logged(self) -> np.ndarray:
        """Flag the entries of `arguments` whose events give the map a kink or a jump.

        Those are all but the switches of the forcing, which depend on the time alone.
        """
        return self.tiled(self.switches.on_state | self.is_impact, True)

    def directions(self, system: Forced) -> Array:
        """Return the direction of each impact (0 for either), and 0 for each other switch."""
        return jnp.pad(system.directions, (self.switches.count - self.switches.surfaces, 0))

    def tiled(self, flags: np.ndarray, on_release: bool) -> np.ndarray:
        """Extend a flag per switch to one per entry of `arguments`, alike on both sides.

        The two functions that end sliding get the flag `on_release`.
        """
        return np.hstack([flags, flags, on_release, on_release])[: self.watched]

    def widened(self, flags: Numbers) -> Array:
        """Extend a flag per switch to one per entry of `arguments`, false past the first side."""
        return jnp.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, self.watched - flags.shape[-1])])

    def of_side(self, values: Array, is_second: Flag) -> Array:
        """Select, from a value per guard, those of the first side or of the second."""
        count = self.switches.count
        second = values[:, count : 2 * count] if self.slides.any() else values
        return jnp.where(is_second, second, values[:, :count])

    def folded(self, flags: Array) -> Array:
        """Reduce a flag per guard to one per edge of a switch, set if it is set on either side."""
        return self.of_side(flags, False) | self.of_side(flags, True)

    def is_of_second(self, flags: Array) -> Array:
        """Whether a flagged guard belongs to the second side, or releases the state to it."""
        count, index = self.switches.count, np.arange(self.watched)
        return (flags & (index >= count) & (index != 2 * count)).any()

    def stuck(self, mode: Mode) -> Array:
        """Whether the field's separate case on each surface, as for v == 0, holds the state."""
        return self.switches.holds & (mode[0] == 0)

    def held(self, mode: Mode) -> Array:
        """Count the surfaces on which the state slides or is stuck."""
        return is_sliding(mode) + self.stuck(mode).sum()

    def plain(self, outcomes: Array) -> Mode:
        """Return the mode with these outcomes and no sliding."""
        return jnp.stack([outcomes, outcomes, jnp.zeros_like(outcomes)][: self.shape[0]])

    def _fields_and_normal_speeds(
        self, point: tuple, mode: Mode
    ) -> tuple[list[Array], list[Array]]:
        """Return the fields on both sides, and the normal speed of each toward the first side."""
        t, x, system = point

        def height(t: Array, x: Array) -> Array:
            u = self.switches.arguments((t, x, system), mode[0])
            return sum((m * jnp.where(m, a, 0) for m, a in zip(mode[2], u)), jnp.zeros(()))

        fields = [self.switches.field(point, outcomes) for outcomes in mode[:2]]
        return fields, [jax.jvp(height, (t, x), (np.ones(()), f))[1] for f in fields]

    def field(self, t: Scalar, x: State, system: Forced, mode: Mode) -> Array:
        """Evaluate the smooth field of a mode.

        During sliding it is Filippov's: the convex combination of both sides that is tangent.
        """
        if len(mode) == 1:
            return self.switches.field((t, x, system), mode[0])
        (first, second), (a, b) = self._fields_and_normal_speeds((t, x, system), mode)
        return jnp.where(is_sliding(mode), first + a / (a - b) * (second - first), first)

    def arguments(self, t: Scalar, x: State, system: Forced, mode: Mode) -> Array:
        """Return the switching functions of each side, then the normal speeds that end sliding."""
        sides = [self.switches.arguments((t, x, system), outcomes) for outcomes in mode[:2]]
        if len(mode) == 1:
            return sides[0]
        return jnp.concatenate(
            [*sides, jnp.stack(self._fields_and_normal_speeds((t, x, system), mode)[1])]
        )

    def guards(self, t: Scalar, x: State, system: Forced, mode: Mode) -> Array:
        """Return how far each of `arguments` lies above its lower edge, then below its upper."""
        edges = [self.switches.edges((t, x, system), outcomes) for outcomes in mode[:2]]
        release = [np.array([[-np.inf, 0], [0, np.inf]])] * (len(mode) > 1)
        (lower, upper), u = jnp.hstack(edges + release), self.arguments(t, x, system, mode)
        return jnp.concatenate([u - lower, upper - u])


def _field_and_surfaces(t: Array, x: Array, system: Forced) -> tuple[Array, Array]:
    return system.field(t, x), system.surfaces(t, x)


@functools.lru_cache(maxsize=256)
def _read(structure: PyTreeDef, types: tuple, d: int) -> Modes:
    system = structure.unflatten([jax.ShapeDtypeStruct(*both) for both in types])
    x = jax.ShapeDtypeStruct((d,), float)
    with jax.no_tracing(False):
        switches = Switches(_field_and_surfaces, x, system)
        return Modes(switches, switches.slides)


@functools.lru_cache(maxsize=32)
def _read_lifted(structure: PyTreeDef, types: tuple, d: int) -> Modes:
    lifting = Lifting.of(structure)
    return _read(lifting.structure, lifting.described(types, _type_of), d)


def _type_of(leaf: Numbers) -> tuple:
    return np.shape(leaf), getattr(leaf, "dtype", type(leaf))


def _reading(system: Forced, d: int) -> Modes:
    """Read the system. Outside a trace that gives the sizes and flags that its programs see."""
    leaves, structure = jax.tree.flatten(system)
    return (_read_lifted if is_eager() else _read)(structure, tuple(map(_type_of, leaves)), d)


def switches_of(system: Forced, d: int) -> Switches:
    return _reading(system, d).switches


def _user_switches(system: Forced, d: int) -> Switches:
    """Return the switches of the user's system, from which `system` (dimension `d`) is derived."""
    while hasattr(system, "system"):
        system, d = system.system, d - getattr(system, "count", 0)
    return switches_of(system, d)


def modes_of(system: Forced, d: int) -> Modes | None:
    """Return the modes of a system with `d` coordinates in all, or None if it is smooth."""
    if not _user_switches(system, d).count:
        return None
    modes = _reading(system, d)
    return modes if modes.switches.count else None


def hidden_jump(system: Forced, d: int) -> str | None:
    """Return the name of a primitive that may jump with the state without a switch, or None."""
    return _user_switches(system, d).hidden


def may_pulse(system: Forced, d: int) -> bool:
    """Whether the field has any function that can make a narrow pulse."""
    if _user_switches(system, d).has_externals:
        raise NotInterpretable("only the Taylor solver sees the pulses of an interpreted field")
    return bool(_user_switches(system, d).sharp and switches_of(system, d).sharp)

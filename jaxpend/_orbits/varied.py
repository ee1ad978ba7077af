"""A system with free parameters that are chosen at run time, so that one program serves all."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from .._core.interpreted import interpretation
from .._core.system import System, hidden_of, value_of, with_params
from .._core.types import Scalar, State, Vector
from .._integrate.derived import Derived
from .._jax.executables import Linkage
from .._jax.interpreting import Interpretable

# JAX primitives whose derivative is finite wherever their value is, unless a divisor is zero.
_SMOOTH = """abs add add_any and atan broadcast_in_dim concatenate convert_element_type copy cos
cosh cumsum div dot_general dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt
integer_pow le log log1p logistic lt max min mul ne neg not or pad reduce_sum rem reshape rev
scatter scatter-add select_n sign sin sinh slice split square squeeze stack stop_gradient sub tan
tanh transpose unstack"""


class Varied(Derived, Interpretable):
    """A `system` in which some parameters are replaced by the entries of the vector `values`.

    Attributes:
        masks: For each parameter that may be free, a one-hot vector that picks its entry of
            `values`; or zeros, if it keeps the value that it has in `system`.
    """

    system: System
    values: Vector
    masks: dict[str, Vector]

    @classmethod
    def of(cls, system: System, names: Sequence[str]) -> "Varied":
        """Free the parameters `names` of `system`.

        Most others get a mask of zeros, so that freeing them later needs no new program. One under
        a square root, say, gets no mask: zero times its derivative might be NaN.
        """
        harmless = {*_SMOOTH.split()}
        maskable = [
            name
            for name, uses in system._equation.uses(system.params).items()
            if not np.ndim(value := system.params[name])
            and uses <= (harmless | {"divisor"} if np.asarray(value) else harmless)
        ]
        masks: dict[str, Vector] = {
            name: np.array([name == free for free in names], float) for name in {*maskable, *names}
        }
        return cls(system, np.zeros(len(names)), masks)

    def _interpreted(self, linkage: Linkage) -> "Varied":
        masks: dict[str, Vector] = {name: np.asarray(mask) for name, mask in self.masks.items()}
        free = [next(name for name in masks if masks[name][k]) for k in range(len(self.values))]
        found = interpretation(self.system._equation, free)
        names = found.names | {name: name for name in hidden_of(self.system)}
        masks = {names[name]: mask for name, mask in masks.items() if name in names}
        masks |= dict.fromkeys(found.unused, np.zeros(len(free)))
        return Varied(self.system._interpreted(linkage, free), self.values, masks)

    def without_first(self, name: str) -> "Varied":
        """A copy in which the first free parameter, called `name`, is fixed at its value."""
        masks = {other: mask[1:] for other, mask in self.masks.items() if other != name}
        return Varied(with_params(self.system, {name: self.values[0]}), self.values[1:], masks)

    @property
    def moved(self) -> System:
        """The plain system with the free parameters set to `values`."""
        params = {
            name: value_of(self.system, name) * (1 - mask.sum()) + (mask * self.values).sum()
            for name, mask in self.masks.items()
        }
        return with_params(self.system, params)

    @property
    def period(self) -> Scalar:
        return self.moved.period

    @property
    def jumps(self) -> Vector:
        return self.moved.jumps

    @property
    def angles(self) -> tuple[int, ...]:
        return self.system.angles

    @property
    def scale(self) -> State | None:
        return self.moved.scale

    def field(self, t: Scalar, x: State) -> Array:
        return self.moved.field(t, x)

    def surfaces(self, t: Scalar, x: State) -> Array:
        return self.moved.surfaces(t, x)

    def resets(self, t: Scalar, x: State) -> Array:
        return self.moved.resets(t, x)

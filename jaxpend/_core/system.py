"""Periodically forced systems x' = f(t, x, p), as JAX pytrees.

Beside the user's parameters a system may carry hidden ones, such as the unknown period of a limit
cycle. jaxpend varies them like any parameter, and the user's functions never see them.
"""

from collections.abc import Mapping, Sequence
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._jax.closures import Closure
from .._jax.executables import Linkage
from .._jax.interpreting import Interpretable, NotInterpretable
from .._jax.tracing import is_concrete, library
from .equation import Equation
from .impact import Impact, as_impacts
from .inputs import as_count, as_finite, as_positive, as_real, require_function, require_known
from .interpreted import interpretation
from .types import (
    Dynamics,
    Field,
    Flag,
    Forced,
    Input,
    Numbers,
    OfParams,
    Params,
    Scalar,
    State,
    States,
    Times,
    Vector,
)

S = TypeVar("S", bound="System")


class System(Closure, Interpretable):
    """The equation x' = `field(t, x, p)`, periodic in t, in any dimension.

    A system is an immutable pytree whose leaves are its numbers, so that `jit`, `vmap` and `grad`
    see its parameters. Its functions are traced at the first call, with the constants that they
    see then. Systems that compute the same share their compiled programs.

    Args:
        field: Written with `jax.numpy`. It may return an array, a list or a tuple.
        period: The forcing period T: a number, or a function of `p`.
        params: The numbers that `field` receives as `p`, by name.
        angles: The indices of the coordinates that are taken modulo 2π. Several may be periodic
            only together, as where a spring couples two pendulums.
        jumps: Times within one period at which the integration stops, or a function of `p` that
            returns them. Switches such as `where` and `sign` need none: they are found.
        scale: The typical size of each coordinate, or a function of `p` that returns them. By
            default they are inferred, so that the units do not matter.
        impacts: A list of `Impact`, each a surface at which the state itself jumps.
    """

    # "period", "jumps" and "scale" are each in `_equation` if given as a function, and otherwise in
    # `_numbers`. That may also hold "hidden" parameters, to be solved for; see `with_hidden`.
    # Inside a program it holds the "constants" of the equation too.
    _equation: Equation
    _numbers: dict[str, PyTree]
    angles: tuple[int, ...]

    def __init__(
        self,
        field: Field,
        period: Scalar | OfParams,
        params: Mapping[str, Input] | None = None,
        angles: Sequence[int] = (),
        jumps: Input | OfParams = (),
        scale: Input | OfParams | None = None,
        impacts: Sequence[Impact] = (),
    ) -> None:
        functions = {"field": require_function(field, "field(t, x, p)")}
        self._build(functions, params, angles, impacts, period=period, jumps=jumps, scale=scale)

    def _build(
        self,
        functions: dict,
        params: Mapping[str, Input] | None,
        angles: Sequence[int],
        impacts: Sequence[Impact],
        **others: Input | OfParams | None,
    ) -> None:
        params = {} if params is None else params
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise TypeError(f"params must be a dict from names to numbers, got {params!r}.")
        numbers: dict[str, PyTree] = {"params": _as_params(params), "captured": ()}
        for name, value in others.items():
            if callable(value):
                functions[name] = value
            elif value is not None or name != "scale":
                numbers[name] = as_real(cast(Input, value), name).copy()
        for k, impact in enumerate(impacts := as_impacts(impacts)):
            functions |= {f"surface {k}": impact.surface, f"reset {k}": impact.reset}
        if impacts:
            numbers["directions"] = np.array([impact.direction or 0 for impact in impacts], float)
        indices = tuple(as_count(i, "An index in angles") for i in np.ravel(angles))
        equation = Equation.of(functions, numbers["params"])
        vars(self).update(_equation=equation, _numbers=numbers, angles=indices)
        self._check_numbers()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    @property
    def params(self) -> Params:
        """The parameters, as a new dict."""
        return dict(self._numbers["params"])

    @property
    def period(self) -> Scalar:
        """The forcing period T, as a number."""
        return self._number("period")[()]

    @property
    def jumps(self) -> Times:
        """The times at which the forcing jumps."""
        return self._number("jumps").reshape(-1)

    @property
    def scale(self) -> State | None:
        """The typical sizes that were given, or `None` if they are inferred."""
        is_given = "scale" in self._numbers or "scale" in self._equation.functions
        return self._number("scale") if is_given else None

    @property
    def is_periodic(self) -> Flag:
        """False if a check under `jit` or `vmap`, which cannot raise, found the period wrong."""
        return self._numbers.get("is_periodic", True)

    @property
    def directions(self) -> Vector:
        """The direction in which each impact's surface must cross zero: −1, 1, or 0 for either."""
        return self._numbers.get("directions", np.zeros(0))

    def field(self, t: Scalar, x: Input) -> Array:
        """The derivative x' at time `t`."""
        return self._call("field", as_float(t), as_float(x))

    def surfaces(self, t: Scalar, x: Input) -> Array:
        """The value of the surface of each impact."""
        return self._of_impacts("surface", t, x, 1)[:, 0]

    def resets(self, t: Scalar, x: Input) -> Array:
        """The state just after each impact, were it to occur at `(t, x)`, in a row each."""
        return self._of_impacts("reset", t, x, len(as_float(x)))

    def _of_impacts(self, name: str, t: Scalar, x: Input, size: int) -> Array:
        count = self.directions.size
        rows = [self._call(f"{name} {k}", as_float(t), as_float(x)) for k in range(count)]
        for shape in {row.shape for row in rows} - {(size,)}:
            raise ValueError(f"the {name} of an impact must return shape ({size},), got {shape}")
        return jnp.stack(rows) if rows else jnp.zeros((0, size))

    def replace(self, /, **params: Input) -> Self:
        """A copy of the system with other values of some parameters."""
        require_known(params, self.params)
        new = _as_params(params)
        for name, value in new.items():
            if value.shape != (shape := np.shape(self.params[name])):
                raise ValueError(
                    f"Parameter {name!r} has shape {shape}, got shape {value.shape}. "
                    "For many values use jaxpend.sweep or jax.vmap."
                )
        system = with_params(self, new)
        system._check_numbers()
        return system

    def _call(self, name: str, *args: Numbers) -> Array:
        return cast(Array, self._equation.call(name, self.params, _closed_over(self), *args))

    def _parts(self) -> tuple[Equation, PyTree]:
        return self._equation, self._numbers.get("constants")

    def _from_parts(self, code: Equation, constants: PyTree) -> Self:
        return with_numbers(self, code, constants=constants)

    def _interpreted(self, linkage: Linkage, free: Sequence[str] = ()) -> Self:
        if self.jumps.size:
            raise NotInterpretable("the forcing jumps")
        found, params = interpretation(self._equation, free), self.params
        constants = found.closed_over(params, linkage)
        return with_numbers(self, found.equation, params=found.params(params), constants=constants)

    def _restored(self, result: Self) -> Self:
        names = interpretation(self._equation, ()).names
        params = self.params | {name: result.params[new] for name, new in names.items()}
        return with_numbers(result, self._equation, params=dict(sorted(params.items())))  # As JAX.

    def _number(self, name: str) -> Numbers:
        """The period, the jumps or the scale, whether given as numbers or as a function."""
        return self._numbers[name] if name in self._numbers else self._call(name)

    def _check_numbers(self) -> None:
        try:
            if "period" in {*self._numbers, *self._equation.functions}:
                as_positive(self._number("period"), "The period")
            as_finite(self.jumps, "jumps")
            scale = self.scale
        except KeyError as error:
            require_known(error.args, self.params)
            raise
        if scale is not None and is_concrete(scale) and not np.all(as_finite(scale, "scale") > 0):
            raise ValueError(f"scale must be positive, got {scale}.")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A system is immutable: use system.replace(name=value).")

    def __getstate__(self) -> dict[str, object]:
        return {k: value for k, value in vars(self).items() if k not in ("_checked", "_span")}

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value}" for name, value in self.params.items())
        return f"{type(self).__name__}({params})"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self._numbers,), (self._equation, self.angles)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Sequence) -> Self:
        system = object.__new__(cls)
        vars(system).update(_equation=static[0], _numbers=children[0], angles=static[1])
        return system


jax.tree_util.register_pytree_node_class(System)


def _as_params(params: Mapping[str, Input]) -> Params:
    # `copy`, because the system must not change when the user's array does.
    return {k: as_finite(value, f"Parameter {k!r}").copy()[()] for k, value in params.items()}


def _closed_over(system: System) -> tuple:
    """What the functions take beside their arguments: constants in a program, or else tracers."""
    return system._numbers.get("constants", system._numbers["captured"])


def as_float(value: Input) -> Array:
    return jnp.asarray(value, float)


def with_numbers(system: S, equation: Equation | None = None, **changes: PyTree) -> S:
    """`system` with some entries of `_numbers` replaced, or dropped where they are `None`."""
    numbers = {k: v for k, v in (system._numbers | changes).items() if v is not None}
    return system.tree_unflatten((equation or system._equation, system.angles), [numbers])


def with_params(system: S, params: Mapping[str, Input]) -> S:
    """`system` with other values of some parameters, hidden ones too, and without any checks."""
    hidden = {name: params.get(name, value) for name, value in hidden_of(system).items()}
    own = {name: value for name, value in params.items() if name not in hidden}
    return with_numbers(system, params=system.params | own, hidden=hidden or None)


def hidden_of(system: System) -> Params:
    """The hidden parameters of `system`, by name: those that the user's functions never see."""
    return system._numbers.get("hidden", {})


def with_hidden(system: S, hidden: Mapping[str, Input]) -> S:
    """`system` with these hidden parameters, which the user's functions never see, and no other."""
    for name in hidden.keys() & system.params.keys():
        raise ValueError(f"jaxpend needs the name {name!r} for itself. Rename that parameter.")
    return with_numbers(system, hidden=dict(hidden) or None)


def value_of(system: System, name: str) -> Numbers:
    """The value of the parameter `name`, which may be a hidden one."""
    return (system.params | hidden_of(system))[name]


def period_formula(system: System) -> Scalar:
    """The period, never folded to a constant: a trace records each operation of its function."""
    if "period" in system._numbers:
        return system.period
    return system._equation.call("period", system.params, _closed_over(system), is_folded=False)


def as_read(system: S, d: int) -> S:
    """`system` with its functions traced for `d` coordinates, and their tracers as leaves.

    The tracers are those that the functions close over, as under the user's `jit` or `grad`.
    """
    equation, captured = system._equation.read(d, system.params)
    return system if captured is None else with_numbers(system, equation, captured=captured)


def is_angle(system: Dynamics, d: int) -> np.ndarray:
    """A mask of the `d` coordinates that is true for the angles."""
    return np.array([index in system.angles for index in range(d)])


def original_of(system: Dynamics | Forced) -> System:
    """The `System` inside any wrappers that hold it as their attribute `system`."""
    while hasattr(system, "system"):
        system = system.system
    return cast(System, system)


def turning_together(system: Dynamics) -> Numbers | None:
    """A mask of the angles in which the field is periodic only jointly, if a check found some."""
    return getattr(original_of(system), "_numbers", {}).get("together")


def turns_in(system: Dynamics, x: States) -> States:
    """The whole turns nearest to the angles of `x`; for those that turn together, to their mean."""
    if (together := turning_together(system)) is not None:
        xp = library((x, together))
        mean = xp.where(together, x, 0).sum(axis=-1, keepdims=True) / xp.maximum(together.sum(), 1)
        x = xp.where(together, mean, x)
    return is_angle(system, x.shape[-1]) * (x / (2 * np.pi)).round()


def wrap(system: Dynamics, x: States) -> States:
    """`x` less its `turns_in`, which brings an angle that turns alone into [−π, π]."""
    return x - 2 * np.pi * turns_in(system, x)

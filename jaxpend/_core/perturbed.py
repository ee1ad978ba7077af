"""Autonomous oscillators under a small periodic perturbation, for Melnikov's method."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .autonomous import Autonomous, free_field
from .impact import Impact
from .inputs import require_function
from .system import System, as_float, hidden_of, with_numbers, with_params
from .types import Field, Input, OfParams, OfState, Scalar

# The name of a hidden parameter that multiplies the whole field. It rescales time, as if the
# forcing period were longer by that factor.
TIME_RESCALING = "haste of the field"


class Perturbed(System):
    """The system x' = `field(x, p)` + `p["eps"]` · `perturbation(t, x, p)`, in any dimension.

    `period`, `angles`, `jumps`, `scale` and `impacts` are as for `System`.

    Args:
        field: The unperturbed field f, which is conservative or has a limit cycle.
        perturbation: The perturbation g, periodic in t. It may include damping.
        params: The parameters by name, which must include `"eps"`.
    """

    def __init__(
        self,
        field: OfState,
        perturbation: Field,
        period: Scalar | OfParams,
        params: Mapping[str, Input],
        angles: Sequence[int] = (),
        jumps: Input | OfParams = (),
        scale: Input | OfParams | None = None,
        impacts: Sequence[Impact] = (),
    ) -> None:
        functions = {
            **self._unperturbed_function(field),
            "perturbation": require_function(perturbation, "perturbation(t, x, p)"),
        }
        self._build(functions, params, angles, impacts, period=period, jumps=jumps, scale=scale)
        if "eps" not in self.params:
            raise ValueError(
                f'params must contain "eps", the size of the perturbation, got {list(self.params)}.'
            )

    @staticmethod
    def _unperturbed_function(function: OfState) -> dict:
        return {"free": require_function(function, "field(x, p)")}

    @property
    def free(self) -> Autonomous:
        """The system at eps = 0, for `find_cycle` and `backbone`."""
        bare = with_numbers(with_params(self, {"eps": np.float64(0)}), hidden=None)
        return Autonomous.tree_unflatten((self._equation, self.angles), [bare._numbers])

    def field(self, t: Scalar, x: Input) -> Array:
        """The derivative x' at time `t`."""
        f, g, hidden = self.unperturbed(x), self.perturbation(t, x), hidden_of(self)
        if g.shape != f.shape:
            raise ValueError(f"the perturbation must return shape {f.shape}, got {g.shape}")
        whole = f + self.params["eps"] * g
        return whole * hidden[TIME_RESCALING] if hidden else whole

    def perturbation(self, t: Scalar, x: Input) -> Array:
        """The perturbation g at `(t, x)`."""
        return self._call("perturbation", as_float(t), as_float(x))

    def unperturbed(self, x: Input) -> Array:
        """The unperturbed field f at `x`."""
        return free_field(self, as_float(x))

    def _first_order(self, t: Scalar, x: Input) -> Array:
        """The derivative of the field in eps, at 0. It is g unless f has eps in it too."""

        def field(eps: Array) -> Array:
            return with_params(self, {"eps": eps}).field(t, x)

        return jax.jvp(field, (np.zeros(()),), (np.ones(()),))[1]


class PerturbedHamiltonian(Perturbed):
    """The planar system x' = (∂H/∂v, −∂H/∂u) + `p["eps"]` · g, with x = (u, v).

    `period`, `angles`, `jumps` and `scale` are as for `System`.

    Args:
        hamiltonian: H = `hamiltonian(x, p)`. It need not be separable.
        perturbation: g = `perturbation(t, x, p)`, periodic in t. It may include damping.
        params: The parameters by name, which must include `"eps"`.
        impacts: A list of `Impact`. Melnikov's method needs each reset to be the identity at
            eps = 0.
    """

    def __init__(
        self,
        hamiltonian: OfState,
        perturbation: Field,
        period: Scalar | OfParams,
        params: Mapping[str, Input],
        angles: Sequence[int] = (),
        jumps: Input | OfParams = (),
        scale: Input | OfParams | None = None,
        impacts: Sequence[Impact] = (),
    ) -> None:
        super().__init__(hamiltonian, perturbation, period, params, angles, jumps, scale, impacts)

    @staticmethod
    def _unperturbed_function(function: OfState) -> dict:
        return {"hamiltonian": require_function(function, "hamiltonian(x, p)")}

    def hamiltonian(self, x: Input) -> Array:
        """The energy H at `x`."""
        return self._call("hamiltonian", as_float(x))

    def _first_order(self, t: Scalar, x: Input) -> Array:
        return self.perturbation(t, x)

    def power(self, t: Scalar, x: Input) -> Array:
        """The Melnikov integrand f ∧ g at `(t, x)`, which is dH/dt divided by eps."""
        f, g = self.unperturbed(x), self.perturbation(t, x)
        return f[0] * g[1] - f[1] * g[0]

    def work(self, t: Scalar, x: Input) -> Array:
        """The energy that each impact would add at `(t, x)`, divided by eps.

        It is computed as the mean of ∂H(reset)/∂eps over [0, eps], and so is defined at eps = 0
        too. The 8-point Gauss–Legendre rule is exact if H(reset) has degree 16 or less in eps.
        """

        def energies(eps: Array) -> Array:
            return jax.vmap(self.hamiltonian)(with_params(self, {"eps": eps}).resets(t, x))

        nodes, weights = np.polynomial.legendre.leggauss(8)
        slopes = jax.vmap(jax.jacfwd(energies))((nodes + 1) / 2 * self.params["eps"])
        return jnp.sum(weights[:, None] / 2 * slopes, axis=0)

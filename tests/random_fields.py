"""Random fields, composed of every operation that jaxpend reads.

A recipe is a list of steps. Each applies an operation to earlier arrays, and the field sums the
last few. Constants are halves, so that arguments often sit exactly on a step.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

D = 3
SHAPES = [(), (3,), (2, 3), (3, 1)]
KNOTS, ROW = np.array([-1.5, 0, 0.5, 2]), np.array([1.5, -0.5, 2])


def shaped(u, shape):
    """Its entries, repeated or cut to fill that shape."""
    flat = jnp.append(u, 0.5) if u.size == 0 else u.ravel()
    return jnp.concatenate([flat] * 6)[: int(np.prod(shape))].reshape(shape)


def row(u):
    return shaped(u, (3,))


def grid(u):
    return shaped(u, (2, 3))


@jax.custom_jvp
def ruled(u):
    return u * jnp.exp(-u * u)


ruled.defjvp(lambda u, du: (ruled(*u), (1 - 2 * u[0] ** 2) * jnp.exp(-(u[0] ** 2)) * du[0]))


def total(function):
    return lambda u: jnp.sum(function(u))


def sort_of(side, method):
    return lambda u: jnp.searchsorted(KNOTS, u, side, method=method)


SMOOTH = [
    *(jnp.sin, jnp.cos, jnp.tan, jnp.exp, jnp.expm1, jnp.exp2, jnp.sinh, jnp.cosh, jnp.tanh),
    *(jnp.arctan, jnp.arcsinh, special.erf, special.erfc, jax.nn.sigmoid, jnp.square, jnp.negative),
    *(jnp.log, jnp.log1p, jnp.sqrt, jnp.cbrt, lax.rsqrt, jnp.arcsin, jnp.arccos, jnp.arctanh),
    *(jnp.arccosh, jnp.reciprocal, ruled, jax.jit(ruled), jax.checkpoint(jnp.sin), jnp.sinc),
    *(lambda u: u**3, lambda u: u**-2, lambda u: u**1.5, lambda u: 2.0**u, lambda u: u**2.0),
    *(lambda u: jnp.exp(u) - 1, lambda u: u - u, lambda u: 0 * u, lambda u: u / 4, special.gammaln),
    *(jax.grad(total(jnp.sin)), jax.grad(total(ruled)), lambda u: jnp.real(jnp.exp(1j * u))),
]
SWITCHES = [
    *(jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.trunc, jax.nn.relu),
    *(jax.nn.softplus, jax.nn.elu, jax.nn.hard_tanh, jax.nn.log_sigmoid, jnp.isnan, jnp.isinf),
    *(lambda u: jnp.heaviside(u, 0.5), lambda u: jnp.sqrt(u * u), lambda u: jnp.clip(u, -1.5, 0.5)),
    *(lambda u: jnp.clip(u, -2, 2).astype(int), lambda u: lax.clamp(-1.0, u, 2.5), jnp.nan_to_num),
    *(lambda u: jnp.maximum(u, 0) ** 1.5, lambda u: jnp.sqrt(jnp.maximum(u, 0)), jnp.isfinite),
    *(lambda u: jnp.minimum(u, np.inf), lambda u: u > -np.inf, lambda u: u.astype(bool)),
    *(lambda u: jnp.interp(u, KNOTS, KNOTS**2), lambda u: jnp.interp(u, KNOTS, -KNOTS, period=4)),
    *(sort_of(side, method) for side in ("left", "right") for method in ("scan", "compare_all")),
    *(lambda u: jnp.digitize(u, KNOTS), lambda u: jnp.signbit(jnp.where(u > 0, u, -0.0))),
    *(jax.grad(total(lambda u: jnp.maximum(u, 0.5) ** 2)), jax.grad(total(jnp.abs))),
    jax.grad(total(lambda u: u * jnp.interp(u, KNOTS, KNOTS**2))),
    lambda u: jnp.asarray(KNOTS)[jnp.clip(u, 0, 3).astype(int)],
    lambda u: jnp.piecewise(u, [u < 0, u > 1], [jnp.sin, jnp.cos, 0.5]),
    lambda u: jnp.where(u > 0, 1.0, jnp.where(u < 0, -2.0, 0.5)),
    lambda u: jnp.where(jnp.abs(u) > 0, 1.0, 3.0),
    lambda u: jnp.where(jnp.linalg.norm(u.ravel()[:1]) > 0, u, 3.0) + (u**2 <= 0),
    lambda u: lax.fori_loop(0, 2, lambda k, a: jnp.abs(a) - 0.5, u),
]
PAIRS = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.power, jnp.maximum, jnp.minimum),
    *(jnp.remainder, jnp.fmod, jnp.floor_divide, jnp.hypot, jnp.logaddexp, jnp.fmax),
    *(jnp.less, jnp.greater_equal, jnp.equal, lambda u, w: jnp.copysign(u, w + 0.25)),
    *(lambda u, w: jnp.arctan2(u + 0.25, w + 0.25), lambda u, w: jnp.angle(u + 1j * (w + 0.25))),
    *(lambda u, w: jnp.arctan(u / (w + 0.25)), lambda u, w: jnp.arctan(u - 2 / (w + 0.25))),
    *(lambda u, w: jnp.where(u > w, u, 2 * w), lambda u, w: jnp.where(u == w, jnp.abs(u), w * w)),
    lambda u, w: jnp.maximum(u, 0) ** 1.5 * (1 + w) > 0,
    lambda u, w: jnp.maximum(2 * (a := jnp.maximum(u, 0)) ** 1.5 - a**0.25 * w, 0),
    lambda u, w: jnp.where(u > 0, jnp.sqrt(u), 0) * w < 0,
]
ARRAYS = [
    *(jnp.sum, jnp.prod, jnp.mean, jnp.ravel, jnp.transpose, jnp.flip, jnp.cumsum, jnp.cumprod),
    *(lambda u, f=f: f(row(u)) for f in (jnp.max, jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort)),
    *(lambda u, f=f: f(row(u)) for f in (jnp.diff, jnp.linalg.norm, jax.nn.softmax, jnp.median)),
    *(lambda u, f=f, k=k: f(grid(u), k) for f in (jnp.min, jnp.argmax, jnp.sum) for k in (0, 1)),
    *(lambda u, k=k: lax.top_k(grid(u), 2)[k] for k in (0, 1)),
    *(lambda u: jnp.roll(row(u), 1), lambda u: jnp.pad(row(u), (1, 2)), lambda u: grid(u) @ ROW),
    *(lambda u: jnp.tile(row(u), 2), lambda u: jnp.outer(row(u), ROW)[1:], lambda u: grid(u)[2:]),
    *(lambda u: grid(u)[:, ::2], lambda u: row(u)[np.array([2, 0, 2])], lambda u: grid(u)[:, :0]),
    *(lambda u: row(u).at[1].set(2.0), lambda u: row(u).at[np.array([0, 0])].add(row(u)[1:])),
    *(lambda u: row(u).at[0].multiply(2.0), lambda u: jnp.convolve(row(u), ROW, "same")),
    *(lambda u: jnp.sum(jnp.atleast_1d(u), 0), lambda u: jnp.pad(jnp.atleast_1d(u), 1)),
    lambda u: 1 / jnp.fill_diagonal(grid(u) ** 2 + 1, np.inf, inplace=False),
    lambda u: jnp.exp(-(row(u) ** 2 + np.array([0, np.inf, 1]))),
    lambda u: jnp.asarray(row(u)).at[np.array([1, 7])].get(mode="fill", fill_value=1.5),
    lambda u: lax.pad(grid(u), 0.5, [(0, -1, 0), (-1, 1, 1)]),
    lambda u: lax.broadcast_in_dim(grid(u), (3, 2), (1, 0)),
    lambda u: jnp.linalg.solve(np.diag(ROW) + 0.25, row(u)),
    lambda u: jnp.einsum("ij,kj->ik", grid(u), grid(u)),
    lambda u: lax.scan(lambda a, b: (jnp.maximum(a, b), a * b), 0.5, row(u), reverse=True)[1],
    lambda u: lax.cond(row(u)[0] > 0.5, jnp.abs, jnp.sin, row(u)),
    lambda u: lax.switch(jnp.clip(row(u)[1], 0, 2).astype(int), [jnp.cos, jnp.abs, ruled], row(u)),
]
WRAPPERS = ["plain"] * 3 + ["jit", "rows", "columns", "stopped"]
ELEMENTWISE = [*SMOOTH, *SWITCHES]

_earlier = st.integers(0, 5)
_shape = st.sampled_from(SHAPES)
_wrapper = st.sampled_from(WRAPPERS)
STEPS = st.one_of(
    st.tuples(st.just("one"), st.integers(0, len(ELEMENTWISE) - 1), _wrapper, _earlier),
    st.tuples(st.just("two"), st.integers(0, len(PAIRS) - 1), _wrapper, _earlier, _earlier, _shape),
    st.tuples(st.just("array"), st.integers(0, len(ARRAYS) - 1), _wrapper, _earlier),
)
RECIPES = st.lists(STEPS, min_size=1, max_size=5)


def _step(arrays, is_stopped, kind, index, wrapper, *operands):
    u, *rest = (arrays[-1 - k % len(arrays)] for k in operands[:2])
    function = {"one": ELEMENTWISE, "two": PAIRS, "array": ARRAYS}[kind][index]
    if rest:
        rest = [shaped(rest[0], shape := operands[2])]
        u = shaped(u, {(): u.shape, (3, 1): (3, 2)}.get(shape, (2, 3)))
    if wrapper == "stopped" and is_stopped:
        u = lax.stop_gradient(u)
    if wrapper == "jit":
        function = jax.jit(functools.partial(function))
    if wrapper in ("rows", "columns"):  # Of a square, so that a wrong axis shows in no shape.
        u, rest = shaped(u, (2, 2)), [shaped(w, (2,)) for w in rest]
        function = jax.vmap(function, (int(wrapper == "columns"), *[0] * len(rest)))
    result = jnp.asarray(function(u, *rest), float)
    return result if result.size <= 6 else grid(result)


def field_of(recipe, is_stopped=True):
    """Without `is_stopped` it leaves out `stop_gradient`, so that JAX's derivative is true."""

    def field(t, x, p):
        arrays = [jnp.asarray(ROW), p["a"] * x, jnp.sin(2 * np.pi * t) + x[1], x[0], x]
        for step in recipe:
            arrays.append(_step(arrays, is_stopped, *step))
        return sum(grid(a).T @ np.array([1, 0.375]) for a in arrays[-min(len(recipe), 2) :])

    return field

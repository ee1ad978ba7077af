"""The JAX primitives that are known to be continuous. Any other is a switch, or may hide a jump."""

import numpy as np

from .._jax.jaxprs import CALLS, JaxprEqn, equations, inner_jaxprs, is_float, type_of

# Primitives that only copy, rearrange or select entries.
MOVES = """broadcast_in_dim concatenate convert_element_type copy device_put dynamic_slice
dynamic_update_slice gather name optimization_barrier pad pattern reshape rev scatter select_n
sharding_constraint slice split squeeze stack stop_gradient tile transpose unstack"""
_ENTIRE = """add add_any conv_general_dilated cos cosh cumprod cumsum dot_general erf erfc exp exp2
expm1 fft mul neg one_minus_square reduce_prod reduce_sum reduce_window_sum scatter-add scatter-mul
sin sinh square sub"""
_KINKS = """abs clamp cummax cummin max min reduce_max reduce_min reduce_window_max
reduce_window_min scatter-max scatter-min"""
_ON_ALL_REALS = "asinh atan bessel_i0e bessel_i1e cbrt cumlogsumexp logistic tanh"
_WITH_POLES = "div integer_pow tan"
_ON_A_DOMAIN = """acos acosh asin atanh cholesky digamma erf_inv external igamma igammac lgamma log
log1p polygamma pow regularized_incomplete_beta rsqrt sqrt zeta"""
# The pivots of `lu` jump, but the solutions computed from them are continuous.
_SOLVES = "lu triangular_solve tridiagonal_solve"
_CONTAINERS = {*CALLS, "cond", "custom_linear_solve", "scan", "while"}

# Total functions: primitives that are defined for all finite operands.
TOTAL = {*f"{MOVES} {_ENTIRE} {_KINKS} {_ON_ALL_REALS}".split()}
_CONTINUOUS_ON_COMPLEX = {
    *f"{MOVES} {_ENTIRE} {_WITH_POLES} {_SOLVES} abs conj imag real tanh".split()
}
CONTINUOUS = {*TOTAL, *f"{_WITH_POLES} {_ON_A_DOMAIN} {_SOLVES} complex".split()}
# Bounded functions, which turn a pole of their argument into a jump.
BOUNDED = {"atan", "erf", "erfc", "logistic", "tanh"}


def _is_continuous(eqn: JaxprEqn) -> bool:
    name, kinds = eqn.primitive.name, [getattr(type_of(v), "dtype", bool) for v in eqn.invars]
    if name in _CONTAINERS:
        return True
    if any(kind in (np.complex64, np.complex128) for kind in kinds):
        return name in _CONTINUOUS_ON_COMPLEX  # Other complex functions have branch cuts.
    if name == "convert_element_type" and is_float(eqn.invars[0]):
        return np.issubdtype(eqn.params["new_dtype"], np.inexact)
    is_of_reals = any(map(is_float, eqn.invars))
    # An equality of reals holds only at isolated points.
    is_equality = name in ("eq", "ne") and eqn.invars[0] is not eqn.invars[1]
    return name in CONTINUOUS or is_equality or not is_of_reals


def may_jump(eqn: JaxprEqn) -> bool:
    """Whether a jaxpr equation may be discontinuous in its floating-point operands."""
    inner = (other for jaxpr in inner_jaxprs(eqn) for other in equations(jaxpr))
    return not all(map(_is_continuous, (eqn, *inner)))

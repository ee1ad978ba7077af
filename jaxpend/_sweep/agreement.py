"""Whether stored results are those of the function, up to rounding and its amplification."""

from collections.abc import Iterator

import jax
import numpy as np

from .._core.settings import TOL, Settings
from .._jax.jaxprs import Jaxpr, Literal, inner_jaxprs
from .._jax.traced import Traced
from .results import holds_nan

NUDGE = 1e-12  # The relative change of the parameters that shows how sensitive a result is.
_SHAKY = 1e-6  # A result that moves by this much under a nudge is chaos, or rounding error itself.
_ROUNDINGS = 100  # A margin: no result is held to fewer roundings of its own floating-point type.
_MIN_SHARE = 1e-3  # Of the largest entry. One that is zero by symmetry has the error of the others.
# Margins for another version's steps and rounding: results may differ by this share, or by this
# multiple of the integration's `tol` if that is more. A smaller change of the function is missed.
_ACCURACY, _TOL_MARGIN = 1e-9, 100
_COPIES = ("convert_element_type", "stop_gradient", "copy", "device_put")


def _columns(values: np.ndarray) -> np.ndarray:
    """The values as real numbers, with a row for each point."""
    values = values.reshape(len(values), -1)
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return np.hstack(parts).astype(float)


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """|a − b|, but 0 between NaNs or equal infinities, and infinite from those to all else."""
    gap = np.abs(a - b)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0, np.where(np.isnan(gap), np.inf, gap))


def disagreement(stored: np.ndarray, runs: list[np.ndarray], accuracy: float) -> np.ndarray:
    """For each point, whether a `stored` result differs from its recomputation beyond its error.

    Args:
        runs: The result computed again, and then with several nudges of the parameters.
        accuracy: The relative error that two versions of the same computation may have.
    """
    old, new, *nudged = map(_columns, [stored, *runs])
    with np.errstate(all="ignore"):
        gap = _distance(old, new)
        spread = np.max([_distance(new, other) for other in nudged], axis=0)
        # Nudges that all lead to one other value show a jump, as of `a == 1`, and no chaos.
        # The stored result may be on either side of it, but must be on one.
        scatter = np.max([_distance(nudged[0], other) for other in nudged], axis=0)
        jumps = scatter < _SHAKY * spread
        gap = np.where(jumps, np.minimum(gap, _distance(old, nudged[0])), gap)
        spread = np.where(jumps, scatter, spread)
        if holds_nan(stored):
            rounding = _ROUNDINGS * float(np.spacing(stored.real.dtype.type(1)))
            accuracy = max(accuracy, rounding)
            size = np.abs(np.nan_to_num(new, posinf=0, neginf=0))
            scale = size + np.median(size, axis=0) + _MIN_SHARE * size.max(initial=0)
            # `spread / NUDGE` is the factor by which the function amplifies a relative error.
            allowed = accuracy * scale + min(accuracy / NUDGE, 1 / _SHAKY) * spread
            shaky = spread > max(_SHAKY, rounding) * size
        else:
            allowed, shaky = np.zeros_like(gap), spread > 0
    wrong = (gap > allowed) & ~shaky
    # A boolean or a residual has few values, so that by chance it may stay put under every nudge.
    # So each column is excused as many such points as it has shaky ones, but no more.
    chance = wrong & (spread == 0)
    return (wrong & ~(chance & (chance.sum(axis=0) <= shaky.sum(axis=0)))).any(axis=1)


def accuracy_of(traced: Traced | None) -> float:
    """The relative error that two versions of a function may have, by its trace if it has one."""
    return _ACCURACY if traced is None else max(_ACCURACY, _TOL_MARGIN * loosest_tol(traced))


def loosest_tol(traced: Traced) -> float:
    """The largest `tol` that reaches an integration as a constant, and at least the default."""
    known = dict(zip(traced.jaxpr.constvars, traced.consts))
    return max([TOL, *_tols(traced.jaxpr, known)])


def _tols(jaxpr: Jaxpr, known: dict) -> Iterator[float]:
    for eqn in jaxpr.eqns:
        values = [v.val if isinstance(v, Literal) else known.get(v) for v in eqn.invars]
        if eqn.primitive.name in _COPIES:
            known.update(zip(eqn.outvars, values))
        if eqn.primitive.name == "integrate":
            operands = eqn.params["job"].structure.unflatten(values)
            for part in jax.tree.leaves(operands, is_leaf=lambda a: isinstance(a, Settings)):
                if isinstance(part, Settings) and part.tol is not None:
                    yield float(np.max(np.asarray(part.tol)))
        for inner in inner_jaxprs(eqn):  # A call or a loop takes the last operands.
            yield from _tols(inner, dict(zip(inner.invars[::-1], values[::-1])))

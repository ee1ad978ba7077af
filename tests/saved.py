"""Whether a loaded result is the one that was saved, to the last bit."""

import jax
import numpy as np

import jaxpend as jp

_OF_ORBITS = """x nodes monodromy multipliers uncertainty residual error errors history residuals t0
m winding scale status message kind stable"""
_OF_BRANCHES = "parameter values x multipliers trace stable status message"


def same(a, b):
    a, b = np.asarray(a), np.asarray(b)
    assert a.dtype == b.dtype
    np.testing.assert_array_equal(a, b, strict=True)


def assert_same(a, b):
    assert type(a) is type(b) and repr(a) == repr(b)
    if isinstance(a, list):
        for one, other in zip(a, b, strict=True):
            assert_same(one, other)
    elif isinstance(a, jp.Orbit):
        for name in _OF_ORBITS.split():
            same(getattr(a, name), getattr(b, name))
        jax.tree.map(same, a.system.params, b.system.params)
        ours, theirs = a.cycle.settings, b.cycle.settings
        same([ours.tol, ours.max_steps], [theirs.tol, theirs.max_steps])
        assert ours.solver == theirs.solver
    elif isinstance(a, jp.Bifurcation):
        assert (a.value, a.index) == (b.value, b.index)
        assert_same(a.orbit, b.orbit)
    elif isinstance(a, jp.CodimensionTwoPoint):
        assert (a.kind, a.params) == (b.kind, b.params)
        assert_same(a.orbit, b.orbit)
    elif isinstance(a, jp.Diagram):
        assert (a.parameter, a.bounds, a.shortfalls) == (b.parameter, b.bounds, b.shortfalls)
        jax.tree.map(same, a.searched, b.searched)
        assert_same(a.branches, b.branches)
        assert_same(a.bifurcations, b.bifurcations)
    else:
        for name in _OF_BRANCHES.split():
            same(getattr(a, name), getattr(b, name))
        assert_same(a.orbits, b.orbits)
        assert_same(getattr(a, "bifurcations", []), getattr(b, "bifurcations", []))


def reloaded(result, system, folder, **options):
    jp.save(result, folder / "result.npz")
    loaded = jp.load(folder / "result.npz", system, **options)
    assert_same(loaded, result)
    return loaded


def assert_same_between_the_points(a, b, count=5):
    for value in np.linspace(a.values.min(), a.values.max(), count + 2)[1:-1]:
        assert_same(a.at(value), b.at(value))

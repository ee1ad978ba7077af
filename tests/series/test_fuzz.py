"""The frozen graph and the tape of a random field, against JAX's own evaluation of it.

All is evaluated at single points, one operation after another, so that no field is compiled.
`make fuzz` runs this at length, from a new seed each time.
"""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from random_fields import ARRAYS, ELEMENTWISE, PAIRS, RECIPES, D, field_of

import jaxpend as jp
from jaxpend._core.system import as_read
from jaxpend._integrate.modes import _field_and_surfaces, switches_of
from jaxpend._jax.closures import call_lifted
from jaxpend._series import series
from jaxpend._series.record import record
from jaxpend._series.switches import Switches
from jaxpend._series.tape import NoSeries

COUNT = int(os.environ.get("FUZZ", 0))
PARAMS, WAY = {"a": np.float64(0.5)}, np.array([0.7, -0.4, 0.9])
WILD = 1e6  # Beyond this, rounding decides the digits of a sine or of a remainder.


def agree(found, expected, what):
    """Wherever the user's function has a tame value."""
    is_tame = np.abs(expected) < WILD
    found, expected = np.asarray(found)[is_tame], np.asarray(expected)[is_tame]
    np.testing.assert_allclose(found, expected, 1e-7, 1e-7, equal_nan=False, err_msg=what)


def on_tape(recording, t, x, args):
    inputs = recording.time, *recording.state, *recording.constants
    numbers = t, *x, *jax.tree.leaves(args)
    return series.evaluate(recording, dict(zip(inputs, map(jnp.asarray, numbers), strict=True)), {})


def check_at(t, x, field, system, switches, recording):
    point = t, x, system
    outcomes, value = switches.outcomes(point), field(t, x, PARAMS)
    if switches.count:
        u, (lower, upper) = switches.arguments(point, outcomes), switches.edges(point, outcomes)
        gaps = np.minimum(u - lower, upper - u)
        # Outside the domain of the field no mode holds, and beside an edge rounding decides.
        if not np.all(np.abs(u) < WILD, where=~np.isinf(u)) or np.any(
            (gaps != 0) & (abs(gaps) < 1e-9)
        ):
            return
        assert not np.any(gaps < 0), "an outcome lies outside its own edges"
        is_constant = np.asarray(switches.are_constant(point, outcomes))
        elsewhere = switches.arguments((t + 0.01, x + 0.01 * WAY, system), outcomes)
        assert np.all(
            elsewhere == u, where=is_constant & (outcomes != 0).all() & ~np.isnan(elsewhere)
        )
    agree(switches.field(point, outcomes), value, "frozen")

    def along(function):
        return jax.jvp(function, (t, x), (np.float64(1), WAY))[1]

    is_clear = not switches.count or np.all(gaps > 0, where=~is_constant)
    slope = np.asarray(along(lambda t, x: field(t, x, PARAMS)))
    nearby = [field(t + h, x + h * WAY, PARAMS) for h in (-1e-6, 1e-6)]
    # JAX's derivative is the measure only where differences confirm it.
    is_true = np.isclose(np.diff(nearby, axis=0)[0] / 2e-6, slope, 1e-4, 1e-6).all() and is_clear
    if is_true:
        agree(along(lambda t, x: switches.field((t, x, system), outcomes)), slope, "frozen slope")
    if recording and np.isfinite(value).all():
        values = on_tape(recording, t, x, (outcomes, system))
        agree([series.value_of(values, rate) for rate in recording.rates], value, "tape")
        new = series.one_order(recording, values, 1.0, 1.0, list(WAY), lambda _: 0.0)
        found = np.array([series.coefficient_of(new, rate) for rate in recording.rates])
        if is_true and np.isfinite(found).all():  # Otherwise Taylor's step fails, or is Euler's.
            agree(found, slope, "series")


def check(recipe, seed):
    system = as_read(jp.System(field_of(recipe), 1, PARAMS), D)
    call_lifted(check_lifted, system, recipe, seed)
    # That the constants are data must not split a surface, nor lose or add a special case.
    lifted, written = switches_of(system, D), Switches(_field_and_surfaces, np.zeros(D), system)
    assert lifted.count <= written.count
    assert lifted.holds.any() == written.holds.any()
    assert lifted.has_steep_root == written.has_steep_root
    assert bool(lifted.hidden) <= bool(written.hidden)


def check_lifted(system, recipe, seed):
    switches, recording = switches_of(system, D), None
    with contextlib.suppress(NoSeries):
        args = np.zeros(switches.count), system
        recording = record(lambda t, x, a: switches.field((t, x, a[1]), a[0]), np.zeros(D), args)
    random = np.random.default_rng(seed)
    points = [(0.0, random.integers(-5, 6, D) / 2) for _ in range(2)]
    points += [(random.random(), random.normal(size=D) * size) for size in (0.5, 2)]
    with jax.disable_jit(), np.errstate(all="ignore"):
        for t, x in points:
            field = field_of(recipe, is_stopped=False)
            check_at(jnp.float64(t), jnp.asarray(x), field, system, switches, recording)


@settings(max_examples=COUNT or 15, derandomize=not COUNT, suppress_health_check=list(HealthCheck))
@given(RECIPES, st.integers(0, 99))
def test_a_random_field_is_read_as_jax_evaluates_it(recipe, seed):
    check(recipe, seed)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", ["plain", "columns"] if COUNT else ["plain"])
def test_so_is_each_operation_by_itself(wrapper):
    steps = [("one", k, wrapper, 0) for k in range(len(ELEMENTWISE))]
    steps += [("two", k, wrapper, 0, 3, (3,)) for k in range(len(PAIRS))]
    steps += [("array", k, wrapper, 0) for k in range(len(ARRAYS))]
    for seed, step in enumerate(steps):
        check([step], seed)

"""A field as the interpreter runs it, against JAX's own evaluation. No test here integrates.

`make fuzz` runs the random fields at length, from a new seed each time.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from random_fields import ARRAYS, ELEMENTWISE, PAIRS, RECIPES, D, field_of

import jaxpend as jp
from jaxpend._core.system import as_read
from jaxpend._integrate.modes import may_pulse, switches_of
from jaxpend._interpreter.taylor import InterpretedStep
from jaxpend._jax import store
from jaxpend._jax.executables import Linkage
from jaxpend._jax.interpreting import NotInterpretable, allowed, interpreted
from jaxpend._jax.programs import program
from jaxpend._jax.rounding import EPS, with_rounding
from jaxpend._orbits.varied import Varied
from jaxpend._series.compiled import CompiledStep
from jaxpend._series.record import record

COUNT = int(os.environ.get("FUZZ", 0))
X = np.array([0.7, -0.4])


@pytest.fixture(autouse=True, scope="module")
def no_store():
    """The key of a program does not cover the functions of this file."""
    with store.turned_off():
        yield


def refusal(system):
    """Why the system cannot be interpreted, or None."""
    try:
        interpreted(system, Linkage())
    except NotInterpretable as error:
        return str(error)
    return None


def first_order(system, t, x):
    return system.field(t, x), jax.jacfwd(system.field, 1)(t, x)


_first_order = program("none", interprets=True)(first_order)


def check(recipe, seed):
    system = as_read(jp.System(field_of(recipe), 1, {"a": 0.5}), D)
    if refusal(system):
        return False
    ours, theirs = switches_of(interpreted(system, Linkage()), D), switches_of(system, D)
    for name in ("on_state", "jumps", "slides", "is_side", "holds"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), name)
    random = np.random.default_rng(seed)
    halves = 0.0, random.integers(-5, 6, D) / 2  # Often on a surface, where only values agree.
    for k, (t, x) in enumerate([halves, *((random.random(), random.normal(size=D)) for _ in "ab")]):
        found = _first_order(system, np.float64(t), x)
        with jax.disable_jit():
            expected = first_order(system, t, x)
        for a, b in list(zip(found, expected))[: 2 if k else 1]:
            is_tame = (np.abs(b) < 1e6) & np.isfinite(expected[0]).all()
            np.testing.assert_allclose(a[is_tame], b[is_tame], 1e-7, 1e-7, equal_nan=False)
    return True


@settings(max_examples=COUNT or 15, derandomize=not COUNT, suppress_health_check=list(HealthCheck))
@given(RECIPES, st.integers(0, 99))
def test_a_random_field_is_run_as_jax_evaluates_it_or_else_refused(recipe, seed):
    check(recipe, seed)


@pytest.mark.slow
def test_so_is_each_operation_by_itself():
    steps = [("one", k, "plain", 1) for k in range(len(ELEMENTWISE))]
    steps += [("two", k, "plain", 1, 2, ()) for k in range(len(PAIRS))]
    steps += [("array", k, "plain", 0) for k in range(len(ARRAYS))]
    assert sum(check([step], seed) for seed, step in enumerate(steps)) > 55


def oscillator(force, params=(), **options):
    def field(t, x, p):
        return [x[1], force(t, x[0], x[1], p)]

    return as_read(jp.System(field, 2 * np.pi, dict(params), **options), 2)


@pytest.mark.parametrize(
    ("force", "on_state", "slides"),
    [
        (lambda t, u, v, p: -jnp.maximum(u - 1.5, 0) - v * jnp.abs(v), [1, 1], [0, 0]),
        (lambda t, u, v, p: jnp.where(u > 0, -jnp.log1p(u), 2.0), [1], [0]),
        (lambda t, u, v, p: jnp.sign(jnp.sin(t)) - jnp.sign(v), [0, 1], [0, 1]),
        (lambda t, u, v, p: 2.0 * (u >= 0.7) + u * ~(v > 0) + v * (u <= -3), [1, 1, 1], [0, 1, 0]),
    ],
)
def test_simple_switches_keep_their_kind(force, on_state, slides):
    switches = switches_of(interpreted(system := oscillator(force), Linkage()), 2)
    assert (switches.on_state.tolist(), switches.slides.tolist()) == (on_state, slides)
    for x in (X, -3 * X, 4 * X):  # At the second, the branch that is not taken is NaN.
        close(_first_order(system, np.float64(1), x)[0], system.field(1, x), 1e-15)


@pytest.mark.parametrize(
    ("force", "reason"),
    [
        (lambda t, u, v, p: jnp.where((u >= 0.7) & (v > 0), 0, v), "not all simple"),
        (lambda t, u, v, p: jnp.clip(u, -1.5, 2), "simple"),
        (lambda t, u, v, p: jnp.where(u > 2, u, jnp.where(v > 3, u, v)), "simple"),
        (lambda t, u, v, p: jnp.maximum(u, 0) ** 1.5, "simple"),
        (lambda t, u, v, p: jnp.floor(u), "simple"),
        (lambda t, u, v, p: jax.nn.relu(u), "rule of its own"),
        (lambda t, u, v, p: jnp.arcsinh(u), "lacks `asinh`"),
        (lambda t, u, v, p: jnp.cos(t) ** 40, "pulse"),
        (lambda t, u, v, p: sum(jnp.sin(k * u) for k in range(2, 30)), "exceed"),
    ],
)
def test_what_the_interpreter_cannot_run_is_refused(force, reason):
    assert reason in refusal(oscillator(force))


def test_parameters_are_found_under_any_name_and_in_arrays():
    first = oscillator(lambda t, u, v, p: p["z"] * u + p["a"][1] * v, {"z": 2, "a": [3, 5]})
    second = oscillator(lambda t, u, v, p: jnp.where(p["free 0"] > 0, u, v), {"free 0": -1})
    for system, slopes in ((first, [2, 5]), (first.replace(z=7), [7, 5]), (second, [0, 1])):
        close(_first_order(system, np.float64(0), X)[1][1], slopes, 0)


@program("none", interprets=True)
def _by_parameter(varied, x):
    return jax.jacfwd(lambda a: Varied(varied.system, a, varied.masks).field(0.0, x))(varied.values)


@pytest.mark.parametrize(("name", "slope"), [("k", 0.7**2.5), ("c", -0.4 * 2 * 3), ("unused", 0)])
def test_any_parameter_can_be_the_free_one(name, slope):
    params = {"k": 2, "c": 3, "unused": 1}
    system = oscillator(lambda t, u, v, p: p["k"] * u**2.5 + p["c"] ** 2 * v, params)
    varied = Varied.of(system, [name])
    varied = Varied(system, np.array([params[name]], float), varied.masks)
    close(_by_parameter(varied, X)[1], [slope], 1e-15)


def test_the_hyperbolic_functions_keep_their_digits_near_zero():
    system = oscillator(lambda t, u, v, p: jnp.sinh(u) * jnp.cosh(v))
    assert refusal(system) is None
    value, jacobian = _first_order(system, np.float64(0), np.array([1e-9, 2]))
    expected = [1e-9 * np.cosh(2), np.cosh(2), 1e-9 * np.sinh(2)]
    np.testing.assert_allclose([value[1], *jacobian[1]], expected, 1e-15)


def test_no_pulse_hides_in_what_is_interpreted():
    def bell(t, x, p):
        return [0, jnp.exp(-1e6 * jnp.sin(t) ** 2)]

    kicked = jp.PerturbedHamiltonian(lambda x, p: x @ x / 2, bell, np.pi, {"eps": 0.1})
    assert "pulse" in refusal(as_read(kicked, 2))
    with pytest.raises(NotInterpretable, match="pulses"):
        may_pulse(interpreted(oscillator(lambda t, u, v, p: jnp.tanh(u)), Linkage()), 2)


def test_a_switch_outside_the_field_is_refused():
    wall = jp.Impact(lambda t, x, p: x[0] - jnp.sign(x[1]), lambda t, x, p: -x)
    assert "has a switch" in refusal(oscillator(lambda t, u, v, p: -u, impacts=[wall]))


def test_a_power_has_its_slope_at_zero():
    system = oscillator(lambda t, u, v, p: u**1.5 + v)
    close(_first_order(system, np.float64(0), np.zeros(2))[1][1], [0, 1], 0)


@program("none", interprets=True)
def _rounding(system, x):
    return with_rounding(system.field, 0.0, x)


def test_the_bound_on_rounding_sees_a_cancellation():
    value, bound = _rounding(oscillator(lambda t, u, v, p: jnp.cos(u) - 1), np.array([1e-5, 0]))
    assert abs(value[1] + 2 * np.sin(0.5e-5) ** 2) <= bound[1] < 4 * EPS


def _field(t, x, system):
    return system.field(t, x)


@program("none", interprets=True)
def _series(system, x):
    recording = record(_field, x, system)
    constants = dict(zip(recording.constants, jax.tree.leaves(system), strict=True))
    if recording.externals:
        return InterpretedStep(recording, constants, list(x), 12).expansion.coefficients, True
    options = {"unroll": False, "on_cpu": False, "is_dense": True}
    return CompiledStep(recording, constants, list(x), 12, **options).expansion.coefficients, False


def test_the_series_is_the_compiled_one():
    def force(t, u, v, p):
        return jnp.sqrt(1 + u) / (2 + jnp.sin(t * v)) + jnp.tanh(u) - jnp.exp(v) * u**0.3

    ours, is_interpreted = _series(system := oscillator(force), X)
    with allowed(False):
        theirs, was_interpreted = _series(system, X)
    assert (is_interpreted, was_interpreted) == (True, False)
    np.testing.assert_allclose(ours, theirs, 1e-12)

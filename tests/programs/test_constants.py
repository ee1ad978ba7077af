"""The numbers in an equation are data: another value compiles nothing, and is never stale."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, compilations
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxpend as jp
from jaxpend._core.system import as_read
from jaxpend._integrate.modes import modes_of, switches_of
from jaxpend._jax.constants import lift
from jaxpend._jax.traced import trace
from jaxpend._series.record import record

KNOTS = np.array([-2, 0, 0.5, 3])


def banded(c, n=3):
    return c * (np.eye(n, k=1) + np.eye(n, k=-1)) - 2.5 * np.eye(n)


# Functions of a state x and a constant c, which has the same structure from 0.2 to 0.9.
USES = {
    "a factor": lambda x, c: c * x,
    "beside an equal number": lambda x, c: c * x[0] + 0.5 * x[1] + 0.5,
    "a whole result": lambda x, c: jnp.array([c, 3 * c]),
    "an entry of the result": lambda x, c: jnp.array([x[0], c]),
    "a JAX scalar": lambda x, c: jnp.exp(jnp.float64(c)) * x,
    "single precision": lambda x, c: np.float32(c) * x,
    "a base": lambda x, c: c**x,
    "a threshold": lambda x, c: jnp.where(x > c, jnp.sqrt(x - c), 0) + jnp.clip(x, -c, c),
    "a modulus": lambda x, c: x % c,
    "a filled array": lambda x, c: jnp.full(3, c) * x,
    "a matrix": lambda x, c: banded(c) @ x,
    "a matrix of either sign": lambda x, c: np.sin(40 * c * np.arange(1, 10)).reshape(3, 3) @ x,
    "an inverse": lambda x, c: jnp.linalg.inv(banded(c)) @ x,
    "a solve": lambda x, c: jnp.linalg.solve(banded(c), x),
    "a table": lambda x, c: jnp.interp(x, KNOTS, c * KNOTS**2 / 7),
    "in a jitted helper": lambda x, c: jax.jit(lambda u: c * jax.jit(lambda w: w + c)(u))(x),
    "closed over by a loop": lambda x, c: jax.lax.fori_loop(0, 2, lambda _, u: banded(c) @ u, x),
}
# Pairs of constants that decide the structure.
STRUCTURES = {
    "zero": (USES["a factor"], 0.5, 0.0),
    "one": (USES["a factor"], 0.5, 1.0),
    "infinity": (USES["a factor"], 0.5, np.inf),
    "the zeros of a matrix": (USES["a matrix"], 0.5, 0.0),
    "an exponent": (lambda x, c: jnp.abs(x) ** c, 1.5, 2.0),
    "a computed exponent": (lambda x, c: jnp.power(x, jnp.float64(c) - 1), 3.0, 4.0),
    "two surfaces": (lambda x, c: jnp.sign(x - 0.5) + (x == c), 0.5, 0.6),
    "a pole": (lambda x, c: jnp.tanh(1 / (c + x * x)), 0.5, -0.5),
    "a branch": (lambda x, c: jax.lax.cond(x[0] > 0, lambda: c * x, lambda: x), 0.5, 0.6),
}
X = np.array([0.95, -0.3, 2.0])


def lifted(use, c):
    (function,), constants = lift(trace(lambda x: use(x, c), X)[0])
    return function, constants


@pytest.mark.parametrize("name", USES)
def test_the_program_for_one_value_serves_another(name):
    function, _ = lifted(USES[name], 0.5)
    other, constants = lifted(USES[name], 0.7)
    assert other == function
    with jax.disable_jit():
        close(function((), constants, X), USES[name](jnp.asarray(X), 0.7), 1e-15)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_number_that_decides_the_structure_is_in_the_key(name):
    use, first, second = STRUCTURES[name]
    assert lifted(use, first)[0] != lifted(use, second)[0]


NUMBERS = st.sampled_from([0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 0.7, 2.0, np.inf])


@given(st.lists(NUMBERS, min_size=5, max_size=5), st.lists(NUMBERS, min_size=5, max_size=5))
def test_equal_keys_mean_equal_functions(first, second):
    def use(x, c):
        return jnp.maximum(c[0] * x, c[1]) - c[2] * jnp.exp(x) + np.array([*c[3:], 0.3]) * x

    (function, own), (other, constants) = lifted(use, first), lifted(use, second)
    with jax.disable_jit():
        np.testing.assert_array_equal(function((), own, X), use(X, first))
        assert other != function or np.array_equal(function((), constants, X), use(X, second), True)


def test_a_threshold_is_one_switch_in_all_the_functions_of_a_system():
    system = jp.Perturbed(
        lambda x, p: [x[1], -x[0] - jnp.where(x[0] > 1.5, x[0] - 1.5, 0)],
        lambda t, x, p: [0, jnp.where(x[0] > 1.5, -x[1], 0)],
        1,
        {"eps": 0.1},
    )
    assert switches_of(as_read(system, 2), 2).count == 1


def belt(v, pull):
    """Friction on a belt of speed 0.5, with one of its thresholds inside a `cond`."""
    return jax.lax.cond(
        v > 0.5, lambda: 0.2, lambda: jax.lax.cond(v < 0.5, lambda: -0.2, lambda: pull.clip(-3, 3))
    )


FORCES = {
    "a comparison alone": lambda u, v: jnp.where(v > 0, 2.0, -2.0),
    "copysign": lambda u, v: jnp.copysign(2.0, v),
    "a belt": lambda u, v: jnp.where(v == 0.5, u.clip(-3, 3), 2 * jnp.sign(v - 0.5)),
    "a belt in branches": lambda u, v: belt(v, u),
    "a contact in a branch": lambda u, v: jax.lax.cond(
        u > 1.5, lambda: (u - 1.5) ** 1.5, lambda: 0.0
    ),
    "a piecewise contact": lambda u, v: jnp.piecewise(
        u, [u > 1.5], [lambda u: (u - 1.5) ** 1.5, 0]
    ),
    "a library's threshold": lambda u, v: jax.nn.relu6(u) + jnp.where(u > 6, v, 0),
    "a remainder": lambda u, v: u % 2.5 + u // 2.5,
}


@pytest.mark.parametrize("name", FORCES)
def test_the_switches_are_those_of_the_equation_as_written(name):
    def summary(system):
        modes = modes_of(system, 2)
        flags = modes.slides, modes.switches.holds, modes.switches.jumps
        return [a.tolist() for a in flags], modes.switches.has_steep_root

    system = as_read(jp.System(lambda t, x, p: [x[1], -FORCES[name](*x)], 1), 2)
    as_written = []
    jax.eval_shape(lambda system: as_written.append(summary(system)), system)
    assert summary(system) == as_written[0]


def test_a_state_slides_on_a_lone_comparison():
    relay = jp.System(lambda t, x, p: jnp.where(x > 0, -1, 1) + 0.3 * jnp.cos(t), 2 * np.pi)
    assert modes_of(as_read(relay, 1), 1).slides.all()


def test_one_system_with_a_switch_serves_two_dimensions_in_any_order():
    system = jp.System(lambda t, x, p: 0.3 * jnp.cos(t) - 0.7 * jnp.abs(x), 2 * np.pi)
    assert {jp.solver_for(system, np.zeros(d)).name for d in (1, 2, 1)} == {"Taylor"}


def test_a_divisor_that_is_positive_hides_no_jump():
    def hidden(c):
        system = jp.System(lambda t, x, p: jnp.tanh(1 / (c + x * x)), 1)
        return switches_of(as_read(system, 1), 1).hidden

    assert (hidden(0.5), hidden(-0.5)) == (None, "tanh")


def tape_of(use, c, x):
    (function,), constants = lift(trace(lambda x: use(x, c), x)[0])
    return record(lambda t, x, constants: function((), constants, x), x, constants).terms


def test_the_zeros_of_a_large_matrix_are_not_on_the_tape():
    terms = tape_of(lambda x, c: banded(c, 150) @ x, 0.5, np.zeros(150))
    assert sum(term.op == "mul" for term in terms) == 3 * 150 - 2


@pytest.mark.parametrize("c", [0.5, -0.5])
def test_an_exponential_less_its_factor_keeps_its_digits(c):
    terms = tape_of(lambda x, c: (c * jnp.exp(x) - c, c - c * jnp.exp(2 * x)), c, np.zeros(1))
    assert [term.name for term in terms if term.op == "call"] == ["expm1"] * 2


def oscillator(damping):
    """u'' + damping · u' + 4 u = F cos t, in matrix form."""
    matrix = np.array([[0, 1], [-4, -damping]])
    return jp.System(
        lambda t, x, p: matrix @ x + jnp.array([0, p["F"] * jnp.cos(t)]), 2 * np.pi, {"F": 1}
    )


def response(damping):
    orbit = jp.find_orbit(system := oscillator(damping), [0, 0])
    end = jp.continue_orbit(orbit, "F", to=2).orbits[-1]
    assert jax.tree.structure(orbit.system) == jax.tree.structure(system)
    return [*np.asarray(orbit.x), orbit.amplitude[0], *np.asarray(end.x)], orbit.monodromy


def test_another_damping_compiles_nothing_and_has_its_own_response():
    response(0.1)
    with compilations() as compiled:
        numbers, monodromy = response(0.12)
    z = 1 / (3 + 0.12j)
    assert compiled == []
    close(numbers, [z.real, -z.imag, abs(z), 2 * z.real, -2 * z.imag], 1e-12)
    close(monodromy, expm(2 * np.pi * np.array([[0, 1], [-4, -0.12]])), 1e-12)


def test_no_cache_keeps_every_equation_that_was_tried():
    def tried(damping):
        jp.strobe(system := oscillator(damping), [0, 0])
        return weakref.ref(system._equation)

    first, *_ = [tried(damping) for damping in np.linspace(0.2, 0.3, 40)]
    gc.collect()
    assert first() is None


def test_a_jit_of_the_users_tells_two_constants_apart():
    image = jax.jit(lambda system: jp.strobe(system.replace(F=0), [1, 0]))
    for damping in (0.1, 0.12):
        close(
            image(oscillator(damping)),
            expm(2 * np.pi * np.array([[0, 1], [-4, -damping]]))[:, 0],
            1e-12,
        )


def test_another_period_and_another_section_compile_nothing():
    def crossing(speed, level):
        system = jp.System(lambda t, x, p: [speed, 0], lambda p: speed + p["a"], {"a": 1})
        found = jp.poincare(system, [0, 0], section=jp.Section(lambda x: x[0] - level))
        return system.period, found.t, np.asarray(system.field(0, [0, 0]))[0]

    crossing(2, 3)
    with compilations() as compiled:
        close(crossing(4, 5), [5, 5 / 4, 4], 1e-13)
    assert compiled == []


@pytest.mark.slow
def test_another_long_table_compiles_nothing():
    def image(height):
        """x' = a triangle of this height over the period, tabulated at 1001 times."""
        times = np.linspace(0, 1, 1001)
        table = height * np.minimum(times, 1 - times)
        system = jp.System(lambda t, x, p: jnp.interp(t % 1, times, table), 1)
        assert jp.solver_for(system, [0]).name == "Taylor"
        return np.asarray(jp.strobe(system, [0]))

    image(0.3)
    with compilations() as compiled:
        close(image(0.7), 0.7 / 4, 1e-13)
    assert compiled == []

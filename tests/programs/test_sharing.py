"""Counts, lengths and names are data, so that they compile nothing."""

import gc
import inspect
import weakref

import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHECKS, DUFFING, compilations, names_of

import jaxpend as jp
from jaxpend._jax import programs, store


def _branch(name, to):
    return jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), name, to)


CALLS = {
    "times": (lambda n: jp.trajectory(DUFFING, [0, 1], np.linspace(0, 9, n)), 5, 700),
    "iterates": (lambda n: jp.iterate(DUFFING, [0, 1], n), 3, 300),
    "iterates of a batch": (lambda n: jp.iterate(DUFFING, np.ones((300, 2)), n), 3, 70),
    "points": (lambda n: jp.strobe(DUFFING, np.ones((n, 2))), 2, 37),
    "periods": (lambda m: jp.find_orbit(DUFFING, [0, 0], m), 1, 2),
    "exponents": (lambda n: jp.lyapunov(DUFFING, [0, 1], n, skip=n), 4, 9),
    "rotation": (lambda n: jp.rotation_number(DUFFING, [0, 1], n), 10, 99),
    "parameter": (lambda goal: _branch(*goal), ("omega", 2.5), ("beta", 0.9)),
}


@pytest.mark.parametrize("name", CALLS)
def test_another_value_compiles_nothing(name):
    call, first, second = CALLS[name]
    call(first)
    with compilations() as compiled:
        call(second)
    assert compiled == []


@pytest.mark.parametrize(
    "call",
    [
        lambda forced, free, x: jp.strobe(forced, [x, x]),
        lambda forced, free, x: jp.trajectory(free, x, [0, 1]),
        lambda forced, free, x: jp.lyapunov(forced, x, 9),
        lambda forced, free, x: jp.find_orbit(forced, x).multipliers,
        lambda forced, free, x: jp.find_cycle(free, x).period,
    ],
)
def test_a_start_that_is_nan_fails_before_a_solver_is_compiled(call):
    forced = jp.System(lambda t, x, p: jnp.arcsinh(x) + jnp.cos(t), 2 * np.pi)
    free = jp.Autonomous(lambda x, p: jnp.arcsinh(x))
    with store.turned_off(), compilations() as compiled, pytest.warns(match="not a finite"):
        assert np.isnan(call(forced, free, [0, np.nan, 0, 0, 0])).all()
    assert names_of(compiled) <= CHECKS


@pytest.mark.parametrize("function", [jp.strobe, jp.find_orbit, jp.variational.poincare])
def test_the_shared_options_are_keywords_like_any_other(function):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in jp.Options.__annotations__} == {
        "tol": 1e-13,
        "solver": None,
        "max_steps": 100_000,
    }
    with pytest.raises(TypeError, match=f"{function.__name__}.*unexpected keyword argument 'rtol'"):
        function(DUFFING, [0, 1], rtol=1e-9)


def test_only_the_programs_that_were_used_last_stay_in_memory():
    @programs.program("none")
    def doubled(x):
        return 2 * x

    def loaded():
        gc.collect()
        found = (a for a in gc.get_objects() if type(a) is programs.Instance)
        return [weakref.ref(a) for a in found if a.function is doubled.__wrapped__]

    with store.turned_off():
        doubled(np.ones(1))
        (first,) = loaded()
        for size in range(2, programs.MAX_LOADED + 2):
            doubled(np.ones(size))
        assert (len(loaded()), first()) == (programs.MAX_LOADED, None)
        assert doubled(np.ones(1)) == 2

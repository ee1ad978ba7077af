"""Counts, lengths and names are data, so that they compile nothing."""

import inspect

import numpy as np
import pytest
from cases import DUFFING, compilations

import jaxpend as jp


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

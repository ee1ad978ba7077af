"""The rules that hold everywhere: what is refused, what is accepted, and what recompiles."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, OMEGA3, close, compilations, third, third_orbits

import jaxpend as jp
from jaxpend._core.checks import prepare
from jaxpend._core.periodicity import require_periodic_during

X = [0.3, 1.2]


def oscillator(t, x, p):
    return x[1], jnp.cos(t) - x[0]


def planar(hamiltonian):
    return jp.PerturbedHamiltonian(hamiltonian, oscillator, 2 * np.pi, {"eps": 0})


REFUSED = {
    "Expected a state of shape (2,), got shape (3,)": lambda: jp.strobe(third(), [1, 2, 3]),
    "The state is the last axis": lambda: jp.strobe(CHAIN, np.zeros((4, 7))),
    "returns shape (2,) for a state of shape (3,)": lambda: jp.strobe(
        jp.System(oscillator, 2 * np.pi), [1, 2, 3]
    ),
    "Unknown parameter 'epsilon'. The system has: eps, omega": lambda: third().replace(epsilon=1),
    "takes index 2 of an array of size 2": lambda: jp.find_orbit(
        jp.System(lambda t, x, p: [x[2], -x[1]], 1), X
    ),
    "Indices start at 0. The state is x = (u, v)": lambda: jp.resonance(
        planar(lambda x, p: x[2] ** 2 + x[1] ** 2), 1
    ),
    "Write powers with **": lambda: jp.resonance(planar(lambda x, p: x[0] ^ 2), 1),
    "Unknown parameter 'k'": lambda: jp.strobe(jp.System(lambda t, x, p: p["k"] * x, 1, {}), 1),
    "does not have the declared period 6": lambda: jp.strobe(jp.System(oscillator, 6), X),
    "declared period 6.2832": lambda: jp.strobe(jp.System(oscillator, 6.2832), X),
    "remove 0 from angles": lambda: jp.strobe(jp.System(oscillator, 2 * np.pi, angles=[0]), X),
    "The period must be positive": lambda: third().replace(omega=-1),
    "The period must be finite": lambda: third().replace(omega=0),
    "must be finite": lambda: third(np.nan),
    "Use m=3, n=1": lambda: jp.resonant_orbits(third(), 6, 2),
    "m must be an integer": lambda: jp.strobe(third(), X, 1.5),
    "m must be an integer of at least 1": lambda: jp.find_orbit(third(), X, 0),
    "Use jax.vmap": lambda: jp.strobe(third(), X, t0=[0, 1]),
    "increasing or decreasing": lambda: jp.trajectory(third(), X, [0, 2, 1]),
    "tol must be at least": lambda: jp.strobe(third(), X, tol=1e-20),
    "solver must be like": lambda: jp.strobe(third(), X, solver="RK45"),
    "must be a jaxpend System": lambda: jp.strobe(X, third()),
    "must hold real numbers": lambda: jp.strobe(third(), ["0", "1"]),
    "the real and the imaginary part as two numbers": lambda: jp.strobe(third(), [1j, 0]),
    "make the second phase a coordinate": lambda: jp.strobe(jp.System(oscillator, 2**0.5), X),
    "needs a PerturbedHamiltonian": lambda: jp.resonant_orbits(jp.systems.mathieu(), 1),
    'must contain "eps"': lambda: jp.PerturbedHamiltonian(max, max, 1, {}),
    "with jax.numpy in place of numpy": lambda: jp.strobe(
        jp.System(lambda t, x, p: np.sin(x), 1), X
    ),
    "declares no angles": lambda: jp.find_orbit(CHAIN, np.zeros(4), winding=1),
    "one for each of the 4 segments": lambda: jp.find_orbit(third(), np.eye(2), segments=4),
    "lo <= hi": lambda: jp.search_orbits(third(), [(1, 0), (0, 1)]),
    "must return one number": lambda: jp.poincare(third(), X, section=jp.Section(lambda x: x)),
    "takes the state alone": lambda: jp.Section(lambda t, x, p: x[0]),
    "JAX cannot trace": lambda: jax.jit(lambda e: jp.resonant_orbits(third(e), 3))(0.1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_wrong_input_is_refused_with_the_reason(message):
    with pytest.raises((ValueError, TypeError)) as error:
        REFUSED[message]()
    assert message in str(error.value)


def test_a_system_is_immutable():
    stiffness = np.ones(2)
    system = jp.System(oscillator, 2 * np.pi, {"k": stiffness})
    stiffness[0] = system.params["other"] = 5
    assert system.replace(k=[2, 3]).params["k"].tolist() == [2, 3]
    assert {name: value.tolist() for name, value in system.params.items()} == {"k": [1, 1]}
    with pytest.raises(AttributeError, match="replace"):
        system.period = 1


def test_input_as_people_type_it_gives_the_same_result_without_recompiling():
    expected = jp.strobe(third(1.0), np.array([1.0, 2.0]), 3, 1.0)
    states = [[1, 2], (1.0, 2.0), np.array([1, 2]), np.float32([1, 2])]
    counts = [3, np.int64(3), 3.0, np.int32(3)]
    with jax.no_tracing():
        for x, m in zip(states, counts):
            assert jp.strobe(third(1), x, m, t0=1).tolist() == expected.tolist()
    for dtype in (int, jnp.float32, float):
        assert jp.strobe(third(1), jnp.array([1, 2], dtype), 3, 1).tolist() == expected.tolist()


def test_new_numbers_never_recompile():
    third_orbits()
    jp.find_orbit(third(), [0, 1.5], 3)
    with compilations() as compiled:
        rebuilt = jp.systems.pendulum(eps=0.05, omega=OMEGA3 * 1.7, damping=1e-5)
        saddle = jp.resonant_orbits(rebuilt, 5, tol=1e-12)[0]
        again = jp.find_orbit(rebuilt, saddle.x, 5, saddle.t0, tol=1e-12)
    assert not compiled
    close(again.x, saddle.x, 1e-8)


def test_float64_turned_off_is_an_error_that_says_how_to_turn_it_on():
    system = third()
    with jax.enable_x64(False), pytest.raises(ValueError, match='"jax_enable_x64", True'):
        jp.strobe(system, X)


def test_importing_enables_float64_and_loads_nothing_optional():
    code = "import sys, jaxpend, jax; print(jax.config.jax_enable_x64, *sys.modules)"
    enabled, *modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert enabled == "True"
    assert not {"matplotlib", "xarray", "zarr", "dask"} & set(modules)


@pytest.mark.parametrize("index", [7, 34])
def test_a_wrong_period_is_seen_through_any_coordinate(index):
    system = jp.System(lambda t, x, p: jnp.cos(t) - x + x[index] * jnp.cos(1.3 * t), 2 * np.pi)
    with pytest.raises(ValueError, match="does not have the declared period"):
        jp.find_orbit(system, np.zeros(35))


def test_a_forcing_that_is_switched_off_is_refused_from_then_on():
    system = jp.System(lambda t, x, p: jnp.where((t > 0) & (t < 20), jnp.cos(t), 0), 2 * np.pi)
    close(jp.flow(system, [0], 0, 19.9), np.sin(19.9), 1e-12)
    close(jp.flow(system, [0], -1, 5), np.sin(5), 1e-12)
    for t0, t1 in ((0, 21), (30, 31), (0, 1e4), (-1, 10)):
        with pytest.raises(ValueError, match=r"declared period 6\.283185307 near t = "):
            jp.flow(system, [0], t0, t1)


def test_a_square_wave_keeps_its_period_over_any_span():
    system, x = prepare(jp.System(lambda t, x, p: jnp.sign(jnp.sin(t)) - x, 2 * np.pi), [0])
    for periods in np.outer([1, 2, 4, 5], 10.0 ** np.arange(9)).ravel():
        assert require_periodic_during(system, x, 0.0, periods) is None

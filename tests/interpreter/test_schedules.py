"""A new equation is interpreted and later compiled, and the results do not tell which."""

import itertools
import json
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHECKS, close, compilations, dop853, forcing_period, names_of

import jaxpend as jp
from jaxpend._jax import interpreting, store
from jaxpend._jax.compile import cores


@pytest.fixture
def runs(monkeypatch):
    """For each interpreted call, whether it ended in time."""
    found, within = [], interpreting.within

    def counted(seconds, work):
        found.append((result := within(seconds, work)) is not None)
        return result

    monkeypatch.setattr(interpreting, "within", counted)
    return found


def oscillator(term, **options):
    def field(t, x, p):
        return [x[1], 0.4 * jnp.cos(p["omega"] * t) - 0.1 * x[1] - x[0] - term(x[0], x[1])]

    return jp.System(field, forcing_period, {"omega": 3.0}, **options)


def response(system):
    branch = jp.continue_orbit(jp.find_orbit(system, [0, 0]), "omega", 1)
    return [branch.x[-1], *([point.value] for point in branch.bifurcations)]


def test_a_changed_term_compiles_only_the_checks():
    response(oscillator(lambda u, v: 0.5 * u**3))
    with compilations() as compiled:
        x, *folds = response(oscillator(lambda u, v: jnp.tan(u / 3) ** 3 * 9))
    assert names_of(compiled) <= CHECKS
    assert len(folds) == 2

    def field(t, x):
        return [x[1], 0.4 * np.cos(t) - 0.1 * x[1] - x[0] - np.tan(x[0] / 3) ** 3 * 9]

    close(dop853(field, x, 0, 2 * np.pi).y[:, -1], x, 1e-11)


def test_the_parameters_come_back_in_the_order_that_a_compiled_program_gives():
    def field(t, x, p):
        return [x[1], p["z"] * jnp.cos(p["omega"] * t) - 0.1 * x[1] - p["a"] * x[0]]

    system = jp.System(field, forcing_period, {"z": 1, "omega": 3.0, "a": 2})
    assert list(jp.find_orbit(system, [0, 0]).system.params) == ["a", "omega", "z"]


def cycles():
    def field(x, p):
        return [x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - jnp.arctan(x[0])]

    branch = jp.continue_orbit(jp.find_cycle(jp.Autonomous(field, {"mu": 1}), [1, 1]), "mu", 2)
    return [branch.period[-1:], branch.multipliers[-1]]


def resonance():
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 + jnp.log1p(x[0] ** 2) / 2,
        lambda t, x, p: [0, jnp.sin(p["omega"] * t) - 0.01 * x[1]],
        forcing_period,
        {"eps": 0.02, "omega": 2.4},
    )
    return [a for orbit in jp.resonant_orbits(system, 3) for a in (orbit.x, orbit.multipliers)]


def orbit_of(term, x=(0, 0), **options):
    orbit = jp.find_orbit(oscillator(term, **options).replace(omega=0.8), x)
    return [orbit.x, orbit.multipliers, orbit.maximum, orbit.harmonics(2).ravel()]


WALL = jp.Impact(lambda t, x, p: 1 - x[0], lambda t, x, p: [x[0], -0.6 * x[1]], -1)
KICK = jp.Impact(lambda t, x, p: jnp.sin(p["omega"] * t - 1), lambda t, x, p: x + 0.1, 1)
JOBS = {
    "response": lambda: response(oscillator(lambda u, v: u * jnp.log1p(u * u))),
    "cycles": cycles,
    "resonance": resonance,
    "stop": lambda: response(oscillator(lambda u, v: jnp.where(u > 1, 3 * (u - 1), 0))),
    "friction": lambda: orbit_of(lambda u, v: 0.3 * jnp.sign(v) + u**3),
    "impacts": lambda: orbit_of(lambda u, v: jnp.sin(u) / 99, [0.5, 0.3], impacts=[WALL, KICK]),
}


@pytest.mark.parametrize(
    "name", ["response", *(pytest.param(name, marks=pytest.mark.slow) for name in [*JOBS][1:])]
)
def test_both_schedules_agree_and_so_does_a_change_on_the_way(name, runs, monkeypatch):
    with store.turned_off():
        interpreted, count = JOBS[name](), len(runs)
        calls = itertools.count()
        monkeypatch.setattr(interpreting, "patience", lambda *_: 60 * (next(calls) < count // 2))
        changed, runs[:] = JOBS[name](), []
        compiled = JOBS[name]()
    assert (count > 0, runs) == (True, [])
    for found in (interpreted, changed):
        close(np.concatenate(found), np.concatenate(compiled), 1e-10)


def test_a_call_that_takes_too_long_is_ended_and_compiled(runs, monkeypatch):
    system = oscillator(lambda u, v: jnp.expm1(u) / 7)
    with store.turned_off():
        orbit, runs[:] = jp.find_orbit(system, [0, 0]), []
        monkeypatch.setattr(interpreting, "patience", lambda cost, spent: 0.01)
        repeated = jp.find_orbit(system, orbit.x, 20_000)
    assert False in runs
    close(repeated.x, orbit.x, 1e-12)


def test_one_variable_turns_it_off(runs, monkeypatch):
    monkeypatch.setenv("JAXPEND_INTERPRETER", "off")
    orbit = jp.find_orbit(jp.System(lambda t, x, p: jnp.cos(t) - 2 * x, 2 * np.pi), [0])
    assert runs == []
    close(orbit.x, [2 / 5], 1e-13)


SCRIPT = """
import json, sys
import jax, jax.numpy as jnp
import jaxpend as jp

built = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": built.append("mlir" in event and "converge" in fun_name)
)
term = getattr(jnp, sys.argv[1])
system = jp.System(lambda t, x, p: 0.5 - term(x), 1)
print(json.dumps([jp.find_orbit(system, [0.3]).x.item(), sum(built)]))
"""


@pytest.mark.skipif(cores() < 2, reason="It needs a second core.")
def test_the_first_equation_leaves_an_interpreter_for_the_next_process(tmp_path):
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}

    def run(term):
        variables = inherited | {"XDG_CACHE_HOME": str(tmp_path)}
        command = [sys.executable, "-c", SCRIPT, term]
        return json.loads(subprocess.check_output(command, env=variables))

    close(run("sin"), [np.arcsin(0.5), 2], 1e-13)
    close(run("tanh"), [np.arctanh(0.5), 0], 1e-13)


def test_the_time_spent_adds_up_over_processes(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    key = type("Key", (), {"text": "some program"})
    program = type("Instance", (), {"key": key})
    for _ in range(3):
        interpreting.Account(program)._charge(0.5)
    assert interpreting.Account(program)._spent == 1.5

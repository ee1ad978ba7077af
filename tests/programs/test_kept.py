"""Compiled programs outlive their process, and a stale one is never used."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from cases import close

SCRIPT = """
import json, sys
import diffrax, jax, jax.numpy as jnp
import jaxpend as jp
import model

built = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: built.extend([1] * event.endswith("jaxpr_to_mlir_module_duration"))
)

def decay(**options):
    system = jp.System(lambda t, x, p: -model.RATE * model.helper(x), 1)
    return jp.strobe(system, [1], **options).item()

def multiplier():  # In three dimensions the program calls LAPACK.
    system = jp.System(lambda t, x, p: 1 - jnp.array([1, 2, 3]) * model.ruled(x), 1)
    return float(jax.device_get(jp.find_orbit(system, [1, 1 / 2, 1 / 3]).multipliers)[0].real)

def turned():
    system = jp.PerturbedHamiltonian(
        lambda x, p: model.squared(x[0]) + x[1], lambda t, x, p: [0, 0], 1, {"eps": 0}
    )
    return jp.strobe(system, [0, 0]).tolist()

def tabled(change=None):  # The second call compiles a program that the first did not.
    system = jp.System(lambda t, x, p: -model.scaled(x), 1)
    jp.strobe(system, [1])
    model.TABLE[:] = change or model.TABLE
    return jp.strobe(system, [1], solver=diffrax.Dopri5()).item()

print(json.dumps([[eval(job) for job in sys.argv[1:]], len(built)]))
"""
MODEL = """
import diffrax, jax, numpy

RATE = {rate}
TABLE = numpy.ones(1)
scaled = jax.jit(lambda x: TABLE * x)

def helper(x):
    return {helper}

@jax.custom_jvp
def ruled(x):
    return x

ruled.defjvp(lambda x, dx: (x[0], {slope} * dx[0]))

@jax.custom_vjp
def squared(u):
    return u * u

squared.defvjp(lambda u: (u * u, u), lambda u, g: (2 * {slope} * u * g,))

class Own(diffrax.Heun):
    def step(self, terms, t0, t1, y0, *rest):
        return super().step(terms, t0, t0 + {pace} * (t1 - t0), y0, *rest)
"""
USUAL = {"rate": 1.0, "helper": "x", "slope": 1.0, "pace": 1.0}
DOPRI5 = "decay(solver=diffrax.Dopri5(), tol=1e-3)"
OWN = "decay(solver=model.Own(), tol=1e-8)"


def start(folder, *jobs, environment=(), **model):
    """A new process, whose home is in `folder`."""
    (folder / "model.py").write_text(MODEL.format(**USUAL | model))
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    variables = inherited | {"HOME": str(folder / "home"), **dict(environment)}
    command = [sys.executable, "-B", "-c", SCRIPT, *(jobs or ["decay()"])]
    return subprocess.Popen(command, cwd=folder, env=variables, stdout=subprocess.PIPE, text=True)


def finish(process):
    """The results, and the number of programs that were built."""
    printed = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return json.loads(printed)


def run(folder, *jobs, **options):
    return finish(start(folder, *jobs, **options))


def entries(folder):
    return sorted((folder / "home/.cache/jaxpend/programs").glob("*"))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    return folder, run(folder, "decay()", DOPRI5, "multiplier()", OWN)[0]


@pytest.fixture
def used(first, tmp_path):
    """A home in which one process has run."""
    shutil.copytree(first[0] / "home", tmp_path / "home")
    return tmp_path


def test_a_second_process_builds_nothing_and_gets_the_same_digits(first, used):
    results, built = run(used, "decay()", DOPRI5, "multiplier()")
    assert (results, built) == (first[1][:3], 0)
    close(results[::2], np.exp(-1), 1e-13)


def test_a_changed_constant_has_its_own_result_and_builds_only_if_the_structure_changes(used):
    (result,), built = run(used, rate=2.0)  # The first rate was 1, which folds away.
    close(result, np.exp(-2), 1e-13)
    assert built
    (result,), built = run(used, rate=3.0)
    close(result, np.exp(-3), 1e-13)
    assert not built


def test_a_changed_helper_is_another_program(used):
    close(run(used, helper="x * x")[0], 1 / 2, 1e-13)


def test_a_changed_derivative_rule_is_another_program(used):
    """The new rule is wrong, so that the orbit fails its check."""
    assert np.isnan(run(used, "multiplier()", slope=2.0)[0])


@pytest.mark.slow
def test_neither_a_reverse_rule_nor_a_table_leaves_a_stale_program(tmp_path):
    turned, tabled = run(tmp_path, "turned()", "tabled(change=3)")[0]
    close([*turned, tabled], [1, -1, np.exp(-1)], 1e-12)
    turned, tabled = run(tmp_path, "turned()", "tabled()", slope=2.0)[0]
    close([*turned, tabled], [1, -2, np.exp(-1)], 1e-12)


def test_a_changed_solver_is_another_program(first, used):
    """At half the pace the user's own is wrong, so that its trajectory fails its check."""
    (heun, own), _ = run(used, DOPRI5.replace("Dopri5", "Heun"), OWN, pace=0.5)
    assert abs(first[1][1] - np.exp(-1)) < 1e-10 < 1e-6 < abs(heun - np.exp(-1)) < 1e-3
    close(first[1][3], np.exp(-1), 1e-7)
    assert np.isnan(own)


def test_damaged_entries_are_built_again_and_mended(used):
    for path in entries(used):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    results, built = run(used)
    close(results, np.exp(-1), 1e-13)
    assert built > 0
    assert run(used) == [results, 0]


def test_a_home_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "home").write_text("not a folder")
    close(run(tmp_path)[0], np.exp(-1), 1e-13)


def test_two_processes_at_once_leave_whole_entries(tmp_path):
    for results, _ in map(finish, [start(tmp_path), start(tmp_path)]):
        close(results, np.exp(-1), 1e-13)
    assert {path.suffix for path in entries(tmp_path)} == {".program"}
    assert run(tmp_path) == [results, 0]


def test_one_variable_turns_it_off(used):
    before = [(path, path.stat().st_mtime_ns) for path in entries(used)]
    assert run(used, environment={"JAXPEND_CACHE": "off"})[1] > 0
    assert [(path, path.stat().st_mtime_ns) for path in entries(used)] == before

"""What a sweep computes decides which program it runs and which store it may resume."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import xarray
from cases import close, compilations

import jaxpend as jp
from jaxpend._sweep.agreement import NUDGE, disagreement, loosest_tol
from jaxpend._sweep.function import survey

STORES = Path(__file__).with_name("stores")
GRID, oscillator, image = map(
    runpy.run_path(STORES / "released.py").get, ["GRID", "oscillator", "image"]
)
MATHIEU = jp.systems.mathieu(q=0.3)
RATE = 1.0


def decay(t, x, p):
    return -RATE * p["k"] * x


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_a_global_inside_an_integrated_field_is_never_stale(tmp_path, monkeypatch):
    def run(store):
        system = jp.System(decay, 1.0, {"k": 1.0})
        return jp.sweep(lambda s: jp.strobe(s, [1.0])[0], system, {"k": [1, 2]}, store=store).value

    close(run(tmp_path), np.exp([-1, -2]), 1e-12)
    with compilations() as compiled:
        close(run(None), np.exp([-1, -2]), 1e-12)
    assert not compiled
    before = contents(tmp_path)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    with pytest.raises(ValueError, match="sweep of a system with other equations"):
        run(tmp_path)
    assert contents(tmp_path) == before
    close(run(None), np.exp([-2, -4]), 1e-12)


def digest(function, system=MATHIEU):
    return survey(function, system, list(system.params)[:1]).digest


def crossing(level):
    return lambda s: jp.poincare(s, [1.0, 0.0], section=jp.Section(lambda x: x[0] - level)).x


def test_the_fingerprint_reaches_the_section_the_solver_and_an_equation_made_inside():
    def by(solver):
        return lambda s: jp.strobe(s, [1.0, 0.0], solver=solver)

    def inside(damping):
        return lambda s: image(oscillator(damping).replace(F=s.params["a"]))

    solvers = diffrax.Tsit5(), diffrax.Dopri8()
    for make, (one, other) in {crossing: (0.1, 0.2), by: solvers, inside: (0.1, 0.2)}.items():
        assert digest(make(one)) == digest(make(one)) != digest(make(other))


@pytest.mark.parametrize(
    "function",
    [lambda s: s.period * jp.strobe(s, [1.0]), lambda s: s.period * s.field(0.5, [1.0])],
    ids=["integrates", "evaluates"],
)
def test_the_fingerprint_does_not_depend_on_how_the_system_was_used_before(function):
    system = jp.System(lambda t, x, p: -p["k"] * x, lambda p: 1 / p["k"], {"k": 1.0})
    digests = {digest(function, system)}
    for d in (3, 1):
        jax.eval_shape(lambda d=d: jp.strobe(system, np.ones(d)))
        digests.add(digest(function, system))
    assert len(digests) == 1


ELSEWHERE = """
import jaxpend as jp
from jaxpend._sweep.function import survey
section = jp.Section(lambda x: x[0] - 0.1)
function = lambda s: jp.poincare(s, [1.0, 0.0], section=section).x
print(jp.__file__, survey(function, jp.systems.mathieu(), ["a"]).digest)
"""


def test_the_fingerprint_is_the_same_in_another_process():
    environment = {**os.environ, "PYTHONHASHSEED": "4321"}
    printed = subprocess.check_output([sys.executable, "-c", ELSEWHERE], env=environment, text=True)
    assert printed.strip() == f"{jp.__file__} {digest(crossing(0.1))}"


def test_a_callback_with_other_numbers_is_found_out_by_them(tmp_path):
    def run(factor):
        def function(s):
            a = s.params["a"]
            return jax.pure_callback(
                lambda a: factor * np.asarray(a), a, a, vmap_method="sequential"
            )

        return jp.sweep(function, MATHIEU, {"a": [1, 2]}, store=tmp_path)

    xarray.testing.assert_identical(run(2), run(2))
    with pytest.raises(ValueError, match="another function"):
        run(3)


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(STORES / "released.zarr", tmp_path / "released.zarr")


def exact(k):
    """The forcing is two more coordinates of a linear system."""
    matrix = [[0, 1, 0, 0], [-k, -0.1, 0.3, 0], [0, 0, 0, -1], [0, 0, 1, 0]]
    return (scipy.linalg.expm(2 * np.pi * np.array(matrix)) @ [1, 0, 1, 0])[:2]


def test_a_released_store_opens_and_resumes_with_its_axis_and_all_that_it_had(released):
    before = contents(released)
    assert int(xarray.open_zarr(released).x.count()) == 16
    result = jp.sweep(image, oscillator(), GRID, store=released)
    close(result.x, [exact(k) for k in GRID["k/m"]], 1e-10)
    close(result["k/m"], GRID["k/m"], 0)
    assert before.items() < (after := contents(released)).items()
    xarray.testing.assert_identical(jp.sweep(image, oscillator(), GRID, store=released), result)
    assert contents(released) == after


def test_a_released_store_of_another_equation_is_refused_unless_the_check_is_off(released):
    before, other = contents(released), oscillator(damping=0.100001)
    with pytest.raises(ValueError, match=r"other equations: at k/m=1 it has x = .*left untouched"):
        jp.sweep(image, other, GRID, store=released)
    assert contents(released) == before
    assert jp.sweep(image, other, GRID, store=released, check_function=False).x.notnull().all()


def test_a_released_store_with_a_damaged_axis_cannot_prove_its_grid(released):
    (released / "k/m/0").write_bytes(b"")
    with pytest.raises(ValueError, match="the values of k/m are unreadable"):
        jp.sweep(image, oscillator(), GRID, store=released)


def test_a_verdict_on_the_edge_may_turn_after_an_upgrade_and_no_other(tmp_path, monkeypatch):
    def run(error):
        def function(s):
            return 2 - (s.params["a"] - 4) ** 2 + error < 2

        return jp.sweep(function, MATHIEU, {"a": np.arange(8.0)}, store=tmp_path)

    first = run(1e-13)
    monkeypatch.setattr("jaxpend._sweep.identity.software", lambda: "a later one")
    xarray.testing.assert_identical(run(-1e-13), first)
    with pytest.raises(ValueError, match="it has value = True, and this call gives False"):
        run(1.5)


def test_a_loose_tolerance_is_read_from_the_function():
    def function(s):
        return jax.jacfwd(lambda x: jp.strobe(s, x, tol=1e-6))(jnp.zeros(2))

    assert loosest_tol(survey(function, MATHIEU, ["a"]).traced) == 1e-6


def differs(old, new):
    a = np.linspace(2.6, 4, 40)
    runs = [new(a * (1 + n * NUDGE)) for n in range(5)]
    return disagreement(old(a), runs, 1e-9).any()


def logistic(a, x=0.3):
    for _ in range(300):
        x = a * x * (1 - x)
    return x


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30, 1j])
def test_results_are_compared_without_units_and_beside_chaos(unit):
    assert not differs(lambda a: unit * logistic(a, 0.3 + 1e-13), lambda a: unit * logistic(a))
    assert differs(lambda a: unit * logistic(a - 1e-6), lambda a: unit * logistic(a))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (lambda a: abs(np.sqrt(a) ** 2 - a), lambda a: abs(np.cbrt(a) ** 3 - a), False),
        (lambda a: np.c_[a, 1e-17 * a], lambda a: np.c_[a, 0 * a], False),
        (lambda a: np.c_[a, 1e-9 * a], lambda a: np.c_[a, 2e-9 * a], True),
        (lambda a: logistic(a, 0.3 + 1e-13) > 0.6, lambda a: logistic(a) > 0.6, False),
        (lambda a: np.where(a == 4, 1, a), lambda a: np.where(a == 4, 2, a), True),
        (lambda a: a + (a == 4), lambda a: np.where(a > 4, np.nan, a), True),
        (lambda a: a + (a >= 4), lambda a: a + (a > 4), False),
        (lambda a: a > 3.1, lambda a: a > 3.2, True),
        (lambda a: 10**12 + (a > 3), lambda a: 10**12 + 0 * (a > 3), True),
        (
            lambda a: np.where(a > 3, np.nan, np.inf),
            lambda a: np.where(a > 3, np.nan, np.inf),
            False,
        ),
        (lambda a: np.where(a > 3.9, np.nan, a), lambda a: a, True),
        (lambda a: a, lambda a: np.where(a > 3.9, np.nan, a), True),
    ],
)
def test_rounding_errors_nans_booleans_and_integers_are_compared_as_such(old, new, expected):
    assert differs(old, new) == expected

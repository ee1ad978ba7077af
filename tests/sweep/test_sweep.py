import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, close, third
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp
from jaxpend._sweep.grid import Grid

MATHIEU = jp.systems.mathieu(q=1.0)
# The values of a at q = 1 where a multiplier is +1 or −1: a0, b1, a1, b2 and a2.
BOUNDARIES = np.array(
    [-0.455138604107, -0.110248816992, 1.859108072514, 3.917024772998, 4.371300982735]
)
GRID = {"q": [1, 2, 3], "a": np.linspace(1, 2, 5)}


def trace(system):
    return {"trace": jnp.trace(jax.jacfwd(lambda x: jp.strobe(system, x))(jnp.zeros(2)))}


def arithmetic(system):
    a, q = system.params["a"], system.params["q"]
    return {"root": jnp.sqrt(a) * q, "pair": [a, q], "outer": jnp.ones((2, 3)) * a}


def test_boundaries_of_the_ince_strutt_chart_are_mathieu_characteristic_values():
    a = BOUNDARIES[:, None] + np.array([-1e-9, 1e-9])
    chart = jp.sweep(trace, jp.systems.mathieu(), {"q": [0, 1], "a": a.ravel()})
    excess = chart.trace.sel(q=1).values.reshape(5, 2) - 2 * np.array([[1], [-1], [-1], [1], [1]])
    assert (excess.prod(axis=1) < 0).all()
    close(chart.trace.sel(q=0), 2 * np.cos(np.pi * np.sqrt(a.ravel() + 0j)).real, 1e-11)


def test_a_point_where_newton_fails_is_nan_and_flagged_beside_the_others():
    def stability(system):
        orbit = jp.find_orbit(system, [0, 1.65], 3, t0=system.period / 2)
        return {"trace": orbit.trace, "stable": orbit.stable, "status": orbit.status}

    with pytest.warns(jp.ConvergenceWarning, match="2 of 4 points.*'stable'") as caught:
        result = jp.sweep(stability, third(), {"omega": [OMEGA3, 0], "eps": [0.05, 0.2]})
    assert len(caught) == 1 and caught[0].filename == __file__
    close(result.trace[0], [1.8850837005512684, 1.5425207149809035], 1e-9)
    assert result.trace[1].isnull().all() and result.stable[0].all()
    assert result.failed.values.tolist() == [[False, False], [True, True]]
    assert ((result.status != jp.Status.SUCCESS) == result.failed).all()


@pytest.mark.parametrize("chunk", [None, 1, 4])
def test_result_is_labelled_in_the_order_of_the_grid(chunk):
    result = jp.sweep(arithmetic, MATHIEU, GRID, chunk=chunk)
    assert result.root.dims == ("q", "a") and result.outer.dims[2:] == ("outer_0", "outer_1")
    assert set(result) == {"root", "pair", "outer"}
    close(result.root, np.outer(GRID["q"], np.sqrt(GRID["a"])), 1e-15)
    close(result.pair.sel(q=3, a=1.25), [1.25, 3], 0)


def test_a_bare_array_is_named_value_and_fixed_numbers_are_attributes():
    result = jp.sweep(lambda system: system.params["a"] + 1, MATHIEU, {"a": range(3)})
    assert result.value.values.tolist() == [1, 2, 3]
    assert result.attrs == {"param_q": 1, "period": np.pi}


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 100))
def test_chunks_cover_the_grid_once_and_keep_to_their_size(shape, size):
    grid = Grid.in_chunks({f"p{i}": np.arange(n) for i, n in enumerate(shape)}, size)
    covered = np.zeros(shape, int)
    for index in range(len(grid)):
        rows = np.column_stack(list(grid.points(index).values()))
        assert len(rows) == np.prod(grid.block) <= size
        inside = grid.trim(index, rows)
        np.testing.assert_array_equal(inside, np.stack(np.indices(shape), -1)[grid.region(index)])
        covered[grid.region(index)] += 1
    assert (covered == 1).all()


def test_failed_points_are_counted_once_each_without_the_padding():
    with pytest.warns(jp.ConvergenceWarning, match="6 of 15 points") as caught:
        result = jp.sweep(arithmetic, MATHIEU, {**GRID, "a": [4, 1, 9, -1, -2]}, chunk=4)
    assert len(caught) == 1
    np.testing.assert_array_equal(result.root[0], [2, 1, 3, np.nan, np.nan])


@pytest.mark.parametrize(
    "verdict", [lambda x: x < 2, lambda x: jnp.where(x < 2, 1, 0), lambda x: x.astype(int)]
)
def test_a_boolean_or_integer_that_comes_from_nan_is_a_failure(verdict):
    with pytest.warns(jp.ConvergenceWarning, match=r"1 of 3 points.*where\(~result.failed\)"):
        result = jp.sweep(lambda s: verdict(jnp.sqrt(s.params["a"])), MATHIEU, {"a": [-1, 1, 9]})
    assert result.failed.values.tolist() == [True, False, False]
    np.testing.assert_array_equal(result.value[1:], verdict(np.array([1.0, 3.0])))


def test_new_numbers_compile_nothing(caplog):
    def function(system):
        return arithmetic(system)

    jax.config.update("jax_log_compiles", True)  # Its context manager misses other threads.
    try:
        for q in (1, 2):
            result = jp.sweep(function, jp.systems.mathieu(q=q), {"a": q * np.ones(40)}, chunk=4)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert caplog.text.count("Compiling jit(sharded)") == 1
    close(result.root, 2 * np.sqrt(2), 1e-15)


@dataclasses.dataclass
class Scaled:
    scale: np.ndarray

    def __call__(self, system):
        return self.scale * system.params["a"]


def test_a_function_sees_a_variable_that_changed_between_two_sweeps():
    function = Scaled(np.ones(2))
    close(jp.sweep(function, MATHIEU, {"a": [3]}).value, [[3, 3]], 0)
    function.scale = np.array([1.0, 2.0])
    close(jp.sweep(function, MATHIEU, {"a": [3]}).value, [[3, 6]], 0)


@pytest.mark.parametrize(
    ("grid", "error", "message"),
    [
        ({}, ValueError, "empty. Give values for any of: a, q"),
        ({"a": []}, ValueError, "at least one value, got an empty one"),
        ({"b": [1]}, ValueError, "Unknown parameter 'b'. The system has: a, q"),
        ({"a": 1.0}, ValueError, r"got shape \(\)"),
        ({"a": [[1, 2]]}, ValueError, r"got shape \(1, 2\)"),
        ({"a": [np.nan]}, ValueError, "must be finite"),
        ([1, 2], TypeError, "grid must be a dict"),
        ({"a": np.ones(10**6), "q": np.ones(10**6)}, ValueError, "GiB.*Pass store="),
    ],
)
def test_a_wrong_grid_is_refused_with_the_remedy(grid, error, message):
    with pytest.raises(error, match=message):
        jp.sweep(arithmetic, MATHIEU, grid)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda s: {}, ValueError, "empty dict"),
        (lambda s: {"a": 1.0}, ValueError, "'a'. Rename it"),
        (lambda s: {"x": [1.0, 2.0], "x_0": 1.0}, ValueError, "'x_0'. Rename it"),
        (lambda s: {"failed": True}, ValueError, "'failed', which sweep adds"),
        (lambda s: {"x/y": 1.0}, ValueError, "like Python variables"),
        (lambda s: {"kind": "saddle"}, TypeError, "dict of arrays"),
        (lambda s: None, TypeError, "dict of arrays"),
    ],
)
def test_a_wrong_function_is_refused_with_the_remedy(function, error, message):
    with pytest.raises(error, match=message):
        jp.sweep(function, MATHIEU, GRID)


def test_wrong_arguments_are_refused():
    with pytest.raises(TypeError, match=r"sweep\(function, system, grid\)"):
        jp.sweep(MATHIEU, arithmetic, GRID)
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        jp.sweep(arithmetic, MATHIEU, GRID, "sweep.zarr")
    with pytest.raises(ValueError, match=r"at omega=-1 it is -6\.28"):
        jp.sweep(lambda s: s.period, third(), {"omega": [-1, 1]})


def test_a_period_that_does_not_follow_the_swept_frequency_is_refused():
    system = jp.System(lambda t, x, p: jnp.cos(p["omega"] * t) - x, 2 * np.pi, {"omega": 1.0})
    with pytest.raises(ValueError, match="does not have the declared period"):
        jp.sweep(lambda s: jp.strobe(s, [0.0]), system, {"omega": [1, 1.5, 2]})


def test_without_the_extra_jaxpend_imports_and_sweep_gives_the_install_command():
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['xarray', 'zarr', 'distributed', 'psutil']))\n"
        "import jaxpend as jp; jp.sweep(lambda s: 1.0, jp.systems.mathieu(), {'a': [1]})"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    last = run.stderr.splitlines()[-1]
    assert last.startswith("ImportError") and "jaxpend[sweep]" in last and "pip install" in last

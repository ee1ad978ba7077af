"""Functions that JAX cannot trace."""

import contextlib
import math
import threading
import time
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import close, compilations

import jaxpend as jp
from jaxpend._core.status import warn

SYSTEM = jp.systems.mathieu(q=2.0)
A = np.arange(8.0)


def run(function, values=A, **options):
    """`function` takes the value of a, as a Python float."""
    return jp.sweep(lambda s: function(float(s.params["a"])), SYSTEM, {"a": values}, **options)


@pytest.mark.parametrize(
    "root",
    [
        math.sqrt,
        np.sqrt,
        lambda a: a**0.5 if a > 0 else 0,
        lambda a: [0, 1, 2, 3][(a**0.5).astype(int)],
        lambda a: {0: 0, 1: 1, 4: 2, 9: 3}[a],
        lambda a: scipy.optimize.brentq(lambda x: x * (x + 1) - a - a**0.5, -0.4, 4, xtol=1e-15),
    ],
)
@pytest.mark.parametrize("chunk", [None, 3])
def test_whatever_stops_the_trace_the_function_is_called_at_each_point(root, chunk):
    grid = {"q": [1, 2], "a": [0, 1, 4, 9]}
    result = jp.sweep(lambda s: s.params["q"] * root(s.params["a"]), SYSTEM, grid, chunk=chunk)
    close(result.value, [[0, 1, 2, 3], [0, 2, 4, 6]], 1e-14)
    assert result.value.dims == ("q", "a") and not result.failed.any()


def _tried(a):
    try:
        return math.sqrt(a)
    except Exception:
        return -1.0


def _suppressed(a):
    with contextlib.suppress(TypeError, ValueError):
        return math.sqrt(a)
    return -1.0


@pytest.mark.parametrize("root", [_tried, _suppressed])
def test_a_function_that_catches_the_error_of_tracing_is_not_taken_for_a_constant(root):
    result = jp.sweep(lambda s: s.params["q"] * root(s.params["a"]), SYSTEM, {"a": [-1, 4, 9]})
    close(result.value, [-2, 4, 6], 0)


def test_a_fallback_that_is_right_at_all_points_but_one_is_not_taken_for_the_function():
    def function(s):
        with contextlib.suppress(TypeError, ValueError):
            return [333.0].index(float(s.params["a"])) + 1.0
        return 0.0

    result = jp.sweep(function, SYSTEM, {"a": np.arange(1000.0)})
    assert np.flatnonzero(result.value).tolist() == [333]


def test_a_fallback_that_varies_and_is_wrong_at_one_point_is_not_taken_for_the_function():
    def function(s):
        with contextlib.suppress(TypeError):
            return -1.0 if s.params["a"] == 334 else s.params["a"]
        return s.params["a"]

    assert jp.sweep(function, SYSTEM, {"a": np.arange(1000.0)}).value[334] == -1


def test_a_with_around_a_constant_result_is_traced_and_not_called_at_each_point():
    calls = []

    def function(s):
        with np.errstate(all="ignore"):
            calls.append(s.params["a"])
            return {"x": jnp.sin(s.params["a"]), "n": 3}

    assert jp.sweep(function, SYSTEM, {"a": A}).n.dtype == int
    assert len(calls) < len(A)


def test_a_with_around_chaos_and_failed_points_is_still_traced():
    def function(s):
        with np.errstate(all="ignore"):
            x = 0.3 + 0 * jnp.sqrt(s.params["a"])
            for _ in range(100):
                x = s.params["a"] * x - s.params["a"] * x * x
            return {"x": x, "side": jnp.where(x > 0.6, 1, 0)}

    with pytest.warns(jp.ConvergenceWarning, match="1 of 41"):
        assert jp.sweep(function, SYSTEM, {"a": [-1, *np.linspace(2.6, 4, 40)]}).side.dtype == int


@pytest.mark.parametrize("option", [1, None])
def test_a_function_with_a_try_that_no_tracer_sets_off_is_still_traced(option):
    def function(s):
        with contextlib.suppress(TypeError):
            return float(option) + s.params["a"]
        return s.params["a"]

    assert "failed" not in jp.sweep(function, SYSTEM, {"a": A})


def test_each_point_is_called_once_also_the_first_ones_and_at_the_edge_of_a_chunk():
    calls = []
    run(lambda a: calls.append(a) or a, np.arange(7.0), chunk=4)
    assert sorted(calls) == list(range(7))


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (lambda: [][0], "IndexError: list index"),
        (lambda: math.sqrt(-1), "ValueError"),
        (lambda: next(iter([])), "StopIteration"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: warn("No luck") or {"pair": [], "odd": True}, "No luck"),
        (lambda: None, "the function returned None"),
        (lambda: math.nan, "the function returned nan"),
        (lambda: {"pair": None, "odd": None}, "'pair' is None or NaN"),
    ],
)
def test_points_that_fail_are_nan_beside_the_others_also_the_first(failure, cause):
    def function(a):
        return failure() if a in (0, 4, 7) else {"pair": [a, 1], "odd": a % 2 == 1}

    with pytest.warns(jp.ConvergenceWarning, match=rf"3 of 8 points.*\nAt a=0: {cause}") as caught:
        result = run(function)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.a[result.failed].values.tolist() == [0, 4, 7]
    assert result.pair[result.failed].isnull().all()
    close(result.pair[~result.failed], [[a, 1] for a in (1, 2, 3, 5, 6)], 0)
    assert result.odd.dtype == bool and result.a[result.odd].values.tolist() == [1, 3, 5]


def test_the_one_point_with_a_result_is_found():
    with pytest.warns(jp.ConvergenceWarning, match="49 of 50"):
        result = run(lambda a: ([a] if a == 17 else [])[0], np.arange(50))
    assert result.value.dropna("a").values.tolist() == [17]


@pytest.mark.parametrize("emit", [warn, lambda m: warnings.warn(m, jp.ConvergenceWarning, 1)])
def test_a_point_that_warns_is_nan_whatever_it_returns(emit):
    def function(a):
        if a >= 3:
            emit("continue_orbit ended early.")
        return a

    with pytest.warns(jp.ConvergenceWarning, match="5 of 8.*\nAt a=3: continue_orbit") as caught:
        result = run(function)
    assert len(caught) == 1
    np.testing.assert_array_equal(result.value, np.where(A < 3, A, np.nan))
    assert (result.failed == (A >= 3)).all()


def test_results_keep_their_names_and_shapes_if_every_point_warns():
    with pytest.warns(jp.ConvergenceWarning, match="8 of 8"):
        result = run(lambda a: warn("No luck.") or {"pair": [a, a]})
    assert result.pair.shape == (8, 2) and result.pair.isnull().all()


def test_one_kind_of_failure_does_not_hide_another():
    with pytest.warns(jp.ConvergenceWarning, match="\nAt a=0: ValueError.*\nAt a=5: ZeroDiv"):
        run(lambda a: math.sqrt(a - 2) / (a - 5), chunk=3)


def test_a_warning_that_the_function_silences_is_no_failure_and_other_warnings_pass():
    def function(a):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warn("The first guess failed.")
        warnings.warn("Something else.", RuntimeWarning, stacklevel=1)
        return a

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        filters = list(warnings.filters)
        assert not run(lambda a: warnings.warn("Once.", stacklevel=1) or a).failed.any()
        assert len(caught) == 1 and warnings.filters == filters
        assert not run(function).failed.any()


def test_sweeps_in_two_threads_hear_only_their_own_warnings():
    found, filters = {}, list(warnings.filters)

    def function(a):
        time.sleep(0.002)
        if a < 0:
            warn("No luck.")
        return a

    def sweep(sign):
        found[sign] = run(function, sign * (1 + A)).failed.values.tolist()

    threads = [threading.Thread(target=sweep, args=[sign]) for sign in (1, -1)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxpend._sweep.failures.warn", lambda message: None)
        for act in (threading.Thread.start, threading.Thread.join):
            list(map(act, threads))
    assert found == {1: [False] * 8, -1: [True] * 8} and warnings.filters == filters


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda s: float(s.params["a"]) + undefined, NameError, "undefined"),  # noqa: F821
        (lambda s: float(s.params["a"]).rael, AttributeError, "rael"),
        (lambda s: s.params["b"], KeyError, "'b'"),
        (lambda s: float(s.params["a"]) + s.replace(b=1), ValueError, "Unknown parameter 'b'"),
        (lambda s: {"kind": "ab"[int(s.params["a"])]}, TypeError, "Turn text into a number"),
        (lambda s: {"failed": float(s.params["a"])}, ValueError, "which sweep adds"),
        (lambda s: {"system": float(s.params["a"]) + 1 and s}, TypeError, "dict of arrays"),
    ],
)
def test_a_mistake_raises_at_the_first_call(tmp_path, function, error, message):
    calls = []
    with pytest.raises(error, match=message):
        jp.sweep(lambda s: calls.append(0) or function(s), SYSTEM, {"a": A}, store=tmp_path)
    assert len(calls) == 2 and not list(tmp_path.iterdir())  # One of them is the trace.


def test_a_function_that_raises_wherever_it_is_tried_raises():
    with pytest.raises(IndexError, match="any of the 64 points that it tried"):
        run(lambda a: [][0], np.arange(1000))


@pytest.mark.parametrize(
    "error", [NameError, TypeError, KeyError, AttributeError, AssertionError, RuntimeError, OSError]
)
def test_a_bug_that_one_point_reaches_raises_and_names_the_point(error):
    def function(a):
        if a == 3:
            raise error
        return a

    with pytest.raises(error, match="at a=3"):
        run(function)


def test_a_wrong_period_raises_and_the_points_share_their_programs():
    system = jp.System(lambda t, x, p: jnp.cos(p["omega"] * t) - x, 2 * np.pi, {"omega": 1.0})

    def image(s):
        return float(jp.strobe(s, [0.0])[0])

    jp.sweep(image, system, {"omega": [1]})
    omega = np.arange(2, 9)
    with compilations() as compiled:
        result = jp.sweep(image, system, {"omega": omega})
    assert not compiled
    close(result.value, (1 - np.exp(-2 * np.pi)) / (1 + omega**2), 1e-12)
    with pytest.raises(ValueError, match=r"(?s)function of the parameters.*omega=4\.5"):
        jp.sweep(image, system, {"omega": [1, 4.5, 2, 3, 4, 5, 6]})
    with pytest.raises(ValueError, match="positive, but at omega=-1 "):
        jp.sweep(lambda s: float(s.period), jp.systems.pendulum(), {"omega": [1, -1]})


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (lambda a: 0.5 if a == 3 else 0, float),
        (lambda a: np.float32(1) if a != 3 else 1 / 3, float),
        (lambda a: a > 3, bool),
        (lambda a: 0 if a == 3 else True, bool),
        (lambda a: 0.5 if a == 7 else False, float),
        (lambda a: 1j if a == 7 else 1, complex),
        (lambda a: jp.Status.FOLD, float),
    ],
)
def test_numbers_of_mixed_types_keep_their_values(function, dtype):
    result = run(function).value
    assert result.dtype == dtype and result.values.tolist() == [function(a) for a in A]


@pytest.mark.parametrize(
    ("usual", "odd", "error", "message"),
    [
        (1.0, 1j, TypeError, r"complex number, and at other points a real.*complex\(x\)"),
        (True, 2, TypeError, r"real number, and at other points a boolean.*float\(x\)"),
        ([1, 2], [1], ValueError, r"shape \(1,\), and at another point \(2,\).*pad"),
        ([1, 2], 1, ValueError, r"shape \(\)"),
        ([1, 2], [1, [2]], TypeError, "no regular array"),
        (1, 2**53 + 1, ValueError, "too large an integer"),
        (1, "1", TypeError, "Turn text"),
        ({"x": 1}, {"x": 1, "y": 2}, ValueError, "same names everywhere"),
    ],
)
def test_a_result_that_does_not_fit_the_others_is_refused_with_the_remedy(
    usual, odd, error, message
):
    with pytest.raises(error, match=f"At a=3: .*{message}"):
        run(lambda a: odd if a == 3 else usual)


def test_none_in_a_list_and_a_masked_entry_are_nan():
    with pytest.warns(jp.ConvergenceWarning, match="2 of 2"):
        result = run(lambda a: [1, None] if a else np.ma.array([1, 2], mask=[0, 1]), [0, 1])
    np.testing.assert_array_equal(result.value, [[1, np.nan]] * 2)

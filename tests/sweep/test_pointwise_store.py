"""The store of a function that is known by its code, because it has no jaxpr."""

import os
import subprocess
import sys
import types

import cloudpickle
import jax
import numpy as np
import pytest
import xarray
from cases import close

import jaxpend as jp
from jaxpend._sweep.reach import Reach

SYSTEM = jp.systems.mathieu(q=2.0)
GRID = {"a": np.arange(12.0)}
RATE = 1.0


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_an_interrupted_sweep_keeps_its_chunks_and_computes_only_the_others(tmp_path):
    calls, state = [], {"count": 0, "gain": 3}

    def function(system):
        calls.append(a := float(system.params["a"]))
        state["count"] += 1
        if a == 5 and calls.count(5) == 1:
            raise KeyboardInterrupt
        return state["gain"] * a

    with pytest.raises(KeyboardInterrupt):
        jp.sweep(function, SYSTEM, GRID, store=tmp_path)
    saved = xarray.open_zarr(tmp_path)
    assert int(saved.value.count()) == 5 and saved.attrs["jaxpend_format"] == 1
    before = len(calls)
    close(jp.sweep(function, SYSTEM, GRID, store=tmp_path).value, 3 * GRID["a"], 0)
    assert calls[before + 3 :] == list(range(5, 12))  # Three stored points are compared.
    state["gain"] = 4
    with pytest.raises(ValueError, match=r"another function \(state/gain differs\)"):
        jp.sweep(function, SYSTEM, GRID, store=tmp_path)


def defined(source, name="script"):
    """The function `f` of a script."""
    scope = {"__name__": name}
    exec("import dataclasses, functools, jax, numpy as np, jaxpend as jp\n" + source, scope)
    return scope["f"]


def digests(function):
    return Reach({"function": function}).digests


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda s: {n} * s",
        "f = lambda s: [jp.strobe, jp.poincare][{n} - 2](s)",
        "f = lambda s: [x in {{'a', {n}}} for x in s]",
        "f = lambda s, n={n}: n",
        "f = eval('lambda s: s ' + '+-'[{n} - 2] + ' s')",
        "f = lambda s, *, n={n}: n",
        "f = (lambda n: lambda s: n)({n})",
        "N = {n}\ng = lambda: N\nf = lambda s: g() + f(s)",
        "N = np.insert(np.ones(5000), 2500, {n})\nf = lambda s: N",
        "N = dict(a=[1, dict(b={n})])\nf = lambda s: N",
        "g = [np.sin, np.cos][{n} - 2]\nf = lambda s: g(s)",
        "g = jax.jit(lambda x: {n})\nf = lambda s: g(s)",
        "g = jax.grad(lambda x: {n} * x)\nf = lambda s: g(s)",
        "g = functools.partial(lambda s, n: n, n={n})\nf = lambda s: g(s)",
        "g = jp.systems.mathieu(q={n})\nf = lambda s: g",
        "g = jp.systems.pendulum(forcing=lambda t: {n})\nf = lambda s: g",
        "class F:\n def g(self): return {n}\n def __call__(self, s): return self.g()\nf = F()",
        "class F:\n def g(self, s): return self.n\no = F(); o.n = {n}; f = o.g",
    ],
)
def test_one_changed_constant_changes_the_digests_and_a_copy_has_the_same(source):
    one, again, other = (defined(source.format(n=n)) for n in (2, 2, 3))
    copy = cloudpickle.loads(cloudpickle.dumps(one))
    assert digests(one) == digests(again) == digests(copy)
    assert any(digests(other).get(path, own) != own for path, own in digests(one).items())


def test_names_comments_and_the_cell_that_imports_do_not_count():
    scope = {"jp": jp, "__name__": "__main__"}
    exec('\n\ndef g(s):\n    "The image."\n    return jp.strobe(\n s, [0])  # At T.', scope)
    assert digests(scope["g"]) == digests(defined("f = lambda s: jp.strobe(s, [0])"))


def test_a_global_in_the_body_of_a_class_counts():
    one, other = (defined(f"N = {n}\ndef f(s):\n class C: n = N\n return C.n") for n in (2, 3))
    assert digests(one) != digests(other)


def test_a_global_with_the_name_of_an_attribute_does_not_count():
    one, other = (defined(f"params = {n}\nf = lambda s: s.params") for n in (2, 3))
    assert digests(one) == digests(other)


def test_a_global_that_the_function_only_writes_does_not_count(tmp_path):
    function = defined("def f(s):\n global last\n last = a = float(s.params['a'])\n return a")
    first, again = (jp.sweep(function, SYSTEM, GRID, store=tmp_path) for _ in range(2))
    xarray.testing.assert_identical(first, again)


SCRIPT = """
import dataclasses, sys, jaxpend as jp

@dataclasses.dataclass
class Gain:
    kinds: set
    def __call__(self, s):
        return float(s.params["a"]) * sum(k in {"fold", "hopf", "flip"} for k in self.kinds)

gain = Gain({"fold", "torus", "flip"})
print(*jp.sweep(gain, jp.systems.mathieu(), {"a": [1, 2]}, store=sys.argv[1]).value.values)
"""


def test_a_script_resumes_from_another_file_on_other_lines_with_other_hashes(tmp_path):
    for seed in (1, 2):
        (script := tmp_path / f"script{seed}.py").write_text("\n" * seed + SCRIPT)
        command = [sys.executable, script, tmp_path / "sweep.zarr"]
        printed = subprocess.check_output(command, env={**os.environ, "PYTHONHASHSEED": str(seed)})
        assert printed.split() == [b"2.0", b"4.0"]


def test_a_global_of_a_module_of_the_users_counts(monkeypatch):
    model = types.ModuleType("model")
    monkeypatch.setitem(sys.modules, "model", model)
    model.N, function = 2, defined("import model\nf = lambda s: model.N")
    before, model.unused = digests(function), object()
    assert digests(function) == before
    model.N = 3
    assert digests(function) != before


def decay(t, x, p):
    return -RATE * p["a"] * x


def rate(system):
    return float(system.field(0.0, [1.0])[0])


@pytest.mark.parametrize("is_read", [False, True])
def test_a_store_of_another_sweep_is_refused_and_left_untouched(tmp_path, monkeypatch, is_read):
    def run(function=rate, b=1.0, **options):
        system = jp.System(decay, 1.0, {"a": 1.0, "b": b})
        return jp.sweep(function, system, {"a": [1, 2]}, store=tmp_path, **options)

    monkeypatch.setitem(globals(), "decay", types.FunctionType(decay.__code__, globals()))
    if is_read:
        jax.eval_shape(lambda: jp.strobe(jp.System(decay, 1.0, {"a": 1.0, "b": 1.0}), [1.0]))
    first, before = run(), contents(tmp_path)
    assert ("field(1,)" in first.attrs["equation"]) == is_read
    xarray.testing.assert_identical(run(), first)
    with pytest.raises(ValueError, match=r"parameter b = 1\.0, not 2\.0"):
        run(b=2)
    with pytest.raises(ValueError, match=r"another function \(its code differs\)"):
        run(lambda s: 2 * rate(s))
    with pytest.raises(ValueError, match="left untouched"):
        run(lambda s: s.params["a"])
    monkeypatch.setitem(globals(), "RATE", 2.0)
    with pytest.raises(ValueError, match="other equations"):
        run()
    xarray.testing.assert_identical(run(check_function=False), first)
    assert contents(tmp_path) == before


def test_a_number_from_a_file_is_found_out_by_the_results(tmp_path):
    file = str(tmp_path / "gain.txt")

    def run(gain):
        np.savetxt(file, [gain])
        return jp.sweep(
            lambda s: np.loadtxt(file) * float(s.params["a"]), SYSTEM, GRID, store=tmp_path / "s"
        )

    xarray.testing.assert_identical(run(2), run(2))
    with pytest.raises(ValueError, match=r"at a=7 it has value = 14\., and this call gives 21"):
        run(3)


def test_under_another_python_the_results_are_compared(tmp_path, monkeypatch):
    def run(function):
        return jp.sweep(function, SYSTEM, GRID, store=tmp_path, chunk=5)

    first = run(lambda s: 2 * float(s.params["a"]))
    monkeypatch.setattr("jaxpend._sweep.identity.DIALECT", "a later one")
    xarray.testing.assert_identical(run(lambda s: float(2 * s.params["a"])), first)
    with pytest.raises(ValueError, match="this call gives"):
        run(lambda s: 3 * float(s.params["a"]))


def test_damaged_chunks_do_not_take_the_place_of_intact_ones_in_the_comparison(tmp_path):
    file, store = str(tmp_path / "gain.txt"), tmp_path / "s"

    def run(gain):
        np.savetxt(file, [gain])
        jp.sweep(lambda s: np.loadtxt(file) * float(s.params["a"]), SYSTEM, GRID, store=store)

    run(2)
    for index in set(range(12)) - {4}:
        (store / f"value/{index}").write_bytes(b"")
    with pytest.raises(ValueError, match="at a=4 it has value = 8"):
        run(3)


def test_a_limit_from_a_file_that_only_the_last_point_reaches_is_found_out(tmp_path):
    file, grid = str(tmp_path / "limit.txt"), {"a": np.arange(1.0, 200.0)}

    def function(system):
        return min(float(system.params["a"]), np.loadtxt(file))

    np.savetxt(file, [199])
    jp.sweep(function, SYSTEM, grid, store=tmp_path / "s", chunk=50)
    np.savetxt(file, [198])
    with pytest.raises(ValueError, match="at a=199 it has value = 199"):
        jp.sweep(function, SYSTEM, grid, store=tmp_path / "s")

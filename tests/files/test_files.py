"""Results come back from a file as they were. `validation/test_files.py` has the costly kinds."""

import errno
import functools
import io
import os
import tracemalloc
import zipfile

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, T3, forcing_period, third, third_orbits
from nonsmooth import WALL
from saved import assert_same, assert_same_between_the_points, reloaded, same

import jaxpend as jp
from jaxpend._files.solvers import name_of, solver_named


@functools.cache
def sink():
    return jp.find_orbit(DUFFING, [0, 0])


@functools.cache
def response():
    return jp.continue_orbit(sink(), "omega", 0.5)


@pytest.fixture
def path(tmp_path):
    jp.save(sink(), tmp_path / "sink.npz")
    return tmp_path / "sink.npz"


def rewrite(path, changes, write=np.savez):
    with np.load(path) as file:
        arrays = {k: v for k, v in (dict(file) | changes).items() if v is not None}
    write(path, **arrays)


def test_orbits_come_back_with_their_own_parameters_and_failures(tmp_path):
    with pytest.warns(jp.ConvergenceWarning):
        failed = jp.find_orbit(third(0.1), [0.0, 1e9], 3)
    rotation = jp.find_orbit(third(0.3), [0, 2.89], t0=T3 / 2, winding=1, tol=1e-10)
    orbits = [*third_orbits(), failed, rotation]
    loaded = reloaded(orbits, jp.systems.pendulum(), tmp_path)
    same(loaded[-1].at([1.0, 9.0]), rotation.at([1.0, 9.0]))
    assert reloaded(failed, third(), tmp_path).message == failed.message
    assert reloaded([], third(), tmp_path) == []


def test_a_branch_works_as_before(tmp_path):
    loaded = reloaded(response(), jp.systems.duffing(), tmp_path)
    assert_same_between_the_points(loaded, response())
    assert loaded.to_dataset().identical(response().to_dataset())
    jp.save(loaded, tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == (tmp_path / "result.npz").read_bytes()


def test_numpy_alone_reads_and_packs_the_file(path):
    with np.load(path, allow_pickle=False) as file:
        assert (file["format"], file["version"], file["holds"]) == ("jaxpend", 1, "orbit")
        same(file["x"], sink().x)
        swapped = {"x": file["x"].astype(">f8"), "monodromy": np.asfortranarray(file["monodromy"])}
    rewrite(path, swapped, np.savez_compressed)
    assert_same(jp.load(str(path), DUFFING), sink())


def duffing_by_hand(beta=1.0, period=forcing_period, **options):
    def field(t, x, p):
        drive = p["amplitude"] * jnp.cos(t * p["omega"]) - x[1] * p["damping"]
        return [x[1], p["eps"] * drive - x[0] * (p["alpha"] + beta * p["beta"] * x[0] * x[0])]

    return jp.System(field, period, DUFFING.params, **options)


def test_the_same_equation_may_be_written_otherwise(path):
    same(jp.load(path, duffing_by_hand()).x, sink().x)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (duffing_by_hand(1 + 1e-7), "component 1 of the field was"),
        (duffing_by_hand(period=4 * np.pi / 3), "its period is 2.094"),
        (duffing_by_hand(angles=[0]), r"angles \[\], and this one \[0\]"),
        (duffing_by_hand(impacts=[jp.Impact(lambda t, x, p: x[0], lambda t, x, p: x)]), "impacts"),
        (jp.System(lambda t, x, p: [x[1], x[2], x[0]], 1, DUFFING.params), "2 coordinates"),
        (third(), "no parameter 'alpha'"),
    ],
)
def test_another_system_is_refused_with_the_difference(path, system, words):
    with pytest.raises(ValueError, match=f"sink.npz: it is of another system.*{words}"):
        jp.load(path, system)


def test_so_is_one_with_a_pulse_that_no_sample_meets(path):
    def field(t, x, p):
        pulse = jnp.exp((jnp.cos(p["omega"] * t - 2) - 1) / 1e-8)
        return DUFFING.replace(**p).field(t, x) + pulse

    with pytest.raises(ValueError, match=r"another system.*does not close"):
        jp.load(path, jp.System(field, forcing_period, DUFFING.params))


def test_orbits_of_two_systems_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match="not of one system"):
        jp.save([sink(), third_orbits()[0]], tmp_path / "mixed.npz")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 4, "x": None}, "version 4 of the format, from a newer jaxpend"),
        ({"format": None}, "not written by jaxpend.save"),
        ({"x": np.array([print], object)}, "pickled objects"),
        ({"nodes": None}, "nodes is missing"),
        ({"monodromy": np.eye(3)}, r"monodromy has the shape \(3, 3\)"),
        ({"m": "one"}, "m has the type"),
        ({"m": 0}, "m is out of range"),
        ({"tol": np.nan}, "tol is out of range"),
        ({"t0": np.inf}, "t0 is out of range"),
        ({"t0": 0.5}, "does not close"),
        ({"params/0": np.nan}, "params is out of range"),
        ({"x": np.ones(2)}, "x is no node"),
        ({"status": 7}, "status is out of range"),
        ({"statuses": ["ENCHANTED"]}, "status 'ENCHANTED'"),
        ({"system/samples/count": 10**15}, "count is out of range"),
        ({"solver": "diffeqsolve"}, "Pass that solver again"),
    ],
)
def test_a_file_with_other_contents_is_refused(path, changes, words):
    rewrite(path, changes)
    with pytest.raises(ValueError, match=words):
        jp.load(path, DUFFING)


def test_damage_anywhere_is_refused_or_harmless(path):
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for size in (0, 1, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            jp.load(path, DUFFING)
    for k in random.integers(len(whole), size=60):
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 1 << k % 8]) + whole[k + 1 :])
        try:
            loaded = jp.load(path, DUFFING)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert_same(loaded, sink())


def test_a_header_cannot_claim_memory(path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    honest = path.read_bytes()
    sizes = honest.index(b"PK\x01\x02") + 20  # Those of the member, in the zip's directory.
    tracemalloc.start()
    try:
        for content in (honest, honest[:sizes] + b"\0\0\0\x7f" * 2 + honest[sizes + 8 :]):
            path.write_bytes(content)
            with pytest.raises(ValueError, match="damaged"):
                jp.load(path, DUFFING)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch, error):
    def fail(descriptor):
        raise error

    before, other = path.read_bytes(), third_orbits()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        jp.save(other, path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_a_file_that_is_replaced_keeps_its_links_and_its_mode(path):
    (link := path.with_name("latest")).symlink_to(path)
    path.chmod(0o600)
    jp.save([], link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert jp.load(path, DUFFING) == []


def test_wrong_arguments_are_refused(path):
    for error, words, call in [
        (TypeError, r"save\(result, ", lambda: jp.save(path, sink())),
        (TypeError, "got a list with a float", lambda: jp.save([sink(), 1.0], path)),
        (TypeError, "got Bifurcation", lambda: jp.save(response().bifurcations[0], path)),
        (ValueError, "is a folder", lambda: jp.save(sink(), path.parent)),
        (FileNotFoundError, "absent/a.npz", lambda: jp.save(sink(), path.parent / "absent/a.npz")),
        (FileNotFoundError, "a.npz", lambda: jp.load(path.with_name("a.npz"), DUFFING)),
        (TypeError, "needs the jaxpend System", lambda: jp.load(path, sink())),
    ]:
        with pytest.raises(error, match=words):
            call()


class Mine(diffrax.Tsit5):
    pass


def test_a_solver_is_stored_by_its_name_only_if_that_says_all():
    for solver in [
        *(None, diffrax.Dopri8(), diffrax.Kvaerno5(), diffrax.HalfSolver(diffrax.Euler())),
        *(jp.Taylor(), jp.Taylor(9, unroll=False), jp.Taylor(12, unroll=True)),
    ]:
        assert solver_named(name_of(solver)) == solver
    for solver in (Mine(), diffrax.Tsit5(scan_kind="bounded"), diffrax.HalfSolver(Mine())):
        with pytest.raises(ValueError, match="Pass that solver again"):
            solver_named(name_of(solver))


def test_an_impact_is_part_of_the_system(tmp_path):
    orbit = jp.find_orbit(WALL, [-0.18, 3.7])
    loaded = reloaded(orbit, WALL.replace(A=0), tmp_path)
    assert repr(loaded.events) == repr(orbit.events)
    softer = jp.Impact(lambda t, x, p: 1 - x[0], lambda t, x, p: [x[0], -0.7 * x[1]])
    other = jp.System(lambda t, x, p: WALL.field(t, x), WALL.period, WALL.params, impacts=[softer])
    with pytest.raises(ValueError, match="component 1 of the reset of impact 0"):
        jp.load(tmp_path / "result.npz", other)

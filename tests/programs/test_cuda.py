"""The programs lower for a GPU without the tricks for a CPU, and serial work stays off it."""

import re

import jax
import numpy as np
import pytest
from cases import CHAIN, DUFFING, close, third
from nonsmooth import STICKING

import jaxpend as jp
from jaxpend._jax import parallel, placement

CALLS = {
    "strobe": lambda system, x: jp.strobe(system, x, 3),
    "iterate": lambda system, x: jp.iterate(system, x, 5),
    "find_orbit": lambda system, x: jp.find_orbit(system, x, 3).multipliers,
    "melnikov": lambda system, x: jp.melnikov(system, x, 3, np.arange(4.0)),
}
SYSTEMS = {2: third(), 4: CHAIN}
# A reduction whose body returns its own arguments and computes nothing.
PICKS_A_LANE = re.compile(r"reducer\(.*\) +\{\s+stablehlo\.return")


def lowered(name, d, platform, system=None):
    batch = jax.jit(jax.vmap(CALLS[name], (None, 0)))
    return (
        batch.trace(system or SYSTEMS[d], np.ones((512, d)))
        .lower(lowering_platforms=(platform,))
        .as_text()
    )


@pytest.mark.parametrize(
    ("name", "d"), [(name, d) for name in CALLS for d in SYSTEMS if (name, d) != ("melnikov", 4)]
)
def test_a_batch_lowers_for_cuda(name, d):
    text = lowered(name, d, "cuda")
    assert "stablehlo.while" in text
    assert not PICKS_A_LANE.search(text)
    assert not re.search("xla_cpu|lapack|callback", text)


def test_so_does_one_with_events():
    text = lowered("iterate", 2, "cuda", STICKING)
    assert not PICKS_A_LANE.search(text)
    assert not re.search("xla_cpu|lapack|callback", text)


def test_the_same_search_finds_the_trick_on_a_cpu():
    assert PICKS_A_LANE.search(lowered("strobe", 2, "cpu"))


@pytest.mark.parametrize("floats", [2, 10**3, 10**5])
def test_a_chunk_on_a_gpu_allows_for_the_size_of_each_result(monkeypatch, floats):
    monkeypatch.setattr(placement, "is_cpu", lambda: False)
    size = parallel.chunk_size(10**7, 1, floats)
    assert min(2**20, 2**25 / floats) / 2 < size <= 2**25 / floats


needs_a_gpu = pytest.mark.skipif(jax.default_backend() == "cpu", reason="There is no GPU.")


@needs_a_gpu
def test_one_orbit_is_found_on_the_cpu_even_from_a_state_on_the_gpu():
    x = jax.device_put(np.array([0.0, 1.7]), jax.devices()[0])
    on_gpu = jax.jit(lambda x: jp.find_orbit(SYSTEMS[2], x, 3).x)(x)
    on_cpu = jp.find_orbit(SYSTEMS[2], x, 3).x
    assert [device.platform for a in (on_gpu, on_cpu) for device in a.devices()] == ["gpu", "cpu"]
    np.testing.assert_allclose(on_cpu - on_gpu, 0, atol=1e-11)


@needs_a_gpu
def test_a_very_large_batch_agrees_with_a_small_one():
    x = np.random.default_rng(0).normal(size=(2**20, 2))
    large, small = jp.strobe(SYSTEMS[2], x), jp.strobe(SYSTEMS[2], x[:777])
    np.testing.assert_allclose(large[:777], small, atol=1e-11)


@pytest.fixture
def beside_a_gpu(monkeypatch):
    """All is done as if the CPU were not JAX's default device."""
    monkeypatch.setattr(placement, "_host", lambda: jax.devices("cpu")[0])


def test_only_a_very_large_batch_is_left_to_the_default_device(beside_a_gpu):
    for points, device in [(2048, jax.devices("cpu")[0]), (2**24, None)]:
        with placement.suited_to(points):
            assert jax.default_device.value is device
            chosen = parallel.in_parallel(lambda _: jax.default_device.value, range(3))
            assert list(chosen) == [device] * 3


@pytest.mark.slow
def test_a_branch_is_the_same_beside_a_gpu(beside_a_gpu):
    branch = jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", 0.5)
    close([point.value for point in branch.bifurcations], [1.3128100851, 1.737971779], 1e-9)

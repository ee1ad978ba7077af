"""What leans on the insides of JAX and XLA is applied where it works, and left out where not."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, third

import jaxpend as jp
from jaxpend._jax import kernel, placement
from jaxpend._jax.compile import OPTIONS

WITHOUT_A_NAME = """
import jax
from jax._src.interpreters import pxla

name = vars(pxla).pop("batched_device_put")
import jaxpend as jp
pxla.batched_device_put = name

assert not jp._jax.private.AVAILABLE
print(jp.strobe(jp.System(lambda t, x, p: -x, 1), [1]).item())
"""


def test_a_missing_private_name_costs_only_speed():
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_A_NAME])
    close(float(printed), np.exp(-1), 1e-13)


STOPPED = jp.System(lambda t, x, p: jnp.cos(t) - jnp.maximum(x, 0), 2 * np.pi)


@pytest.mark.parametrize(
    "function",
    [lambda x: jp.strobe(third(), x), jax.jacfwd(lambda x: jp.strobe(STOPPED, x[:1]))],
    ids=["smooth", "with events and tangents"],
)
def test_one_integration_is_compiled_as_one_kernel(function):
    with placement.on_the_host():
        lowered = jax.jit(function).lower(np.ones(2))
    entry = lowered.compile(OPTIONS).as_text().partition("ENTRY")[2]
    assert 'xla_cpu_small_call="true"' in entry
    assert " while(" not in entry


def test_this_xla_reduces_in_order():
    assert kernel.reduces_in_order()


@pytest.fixture
def other_order(monkeypatch):
    def first_lane(tree):
        return jax.tree.map(lambda a: a[0], tree)

    for module in kernel, jp._series.compiled:
        monkeypatch.setattr(module, "second_lane", first_lane)
    kernel.reduces_in_order.cache_clear()
    yield
    kernel.reduces_in_order.cache_clear()


def test_a_batch_is_right_if_xla_reduces_in_another_order(other_order):
    decay, x = jp.System(lambda t, x, p: -0.371 * x, 1), np.linspace(1, 2, 512)[:, None]
    close(jax.jit(lambda x: jp.strobe(decay, x))(x), np.exp(-0.371) * x, 1e-12)
    assert not kernel.reduces_in_order()

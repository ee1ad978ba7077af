import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxpend as jp

SYSTEM = jp.System(lambda t, x, p: jnp.cos(p["omega"] * t) - x, 2 * np.pi, {"omega": 1.0})
GRID = {"omega": [1, 2, 3, 4, 4.5, 5, 6]}  # The period fits every whole number.
REFUSAL = r"omega ?= ?4\.5.*function of the parameters"


def image(system):
    return jp.strobe(system, [0.0])[0]


def test_one_wrong_point_inside_the_grid_is_refused_before_its_chunk_is_stored(tmp_path):
    with pytest.raises(ValueError, match=REFUSAL):
        jp.sweep(image, SYSTEM, GRID, store=tmp_path, chunk=4)
    assert xarray.open_zarr(tmp_path).value.notnull().values.tolist() == [True] * 4 + [False] * 3


@pytest.mark.parametrize(
    "function",
    [lambda s: jp.find_orbit(s, [0.0]).status, lambda s: jnp.nan_to_num(image(s)), jax.jit(image)],
    ids=["only a status", "hides the NaN", "under jit"],
)
def test_a_wrong_period_is_refused_however_the_function_reports_it(function):
    with pytest.raises(ValueError, match=REFUSAL):
        jp.sweep(function, SYSTEM, GRID)


def test_a_function_that_does_not_integrate_there_merely_fails():
    def function(system):
        return image(system.replace(omega=1.0)) * jnp.sqrt(abs(system.params["omega"] - 4.5) - 0.1)

    with pytest.warns(jp.ConvergenceWarning, match="1 of 7"):
        jp.sweep(function, SYSTEM, GRID)


def test_a_negative_period_inside_the_grid_is_refused_and_an_infinite_one_is_not():
    pendulum = jp.systems.pendulum()
    with pytest.raises(ValueError, match="positive, but at omega=-1 "):
        jp.sweep(lambda s: s.period, pendulum, {"omega": [1, 2, -1, 3]})
    assert jp.sweep(lambda s: s.period, pendulum, {"omega": [0, 2, 0, 3]}).value[0] == np.inf


@pytest.mark.parametrize("function", [image, jax.jit(image)], ids=["plain", "under jit"])
def test_a_store_of_an_earlier_version_is_checked_beyond_the_sampled_points(
    function, tmp_path, monkeypatch
):
    with monkeypatch.context() as earlier, pytest.warns(jp.ConvergenceWarning):
        earlier.setattr("jaxpend._sweep.workers.check_computed", lambda *_: None)
        earlier.setattr("jaxpend._sweep.identity.software", lambda: "an earlier one")
        jp.sweep(function, SYSTEM, GRID, store=tmp_path, chunk=4)
    monkeypatch.setattr("jaxpend._sweep.recompute._sample", lambda *_: None)
    with pytest.raises(ValueError, match=REFUSAL):
        jp.sweep(function, SYSTEM, GRID, store=tmp_path)

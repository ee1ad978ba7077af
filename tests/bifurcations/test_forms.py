"""Criticality, cusps and `find_bifurcation`. The other kinds are in `validation/`."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, forcing_period

import jaxpend as jp
from jaxpend._bifurcations.forms import Form, verdict

NEAR_THE_FOLD = DUFFING.replace(omega=1.35), [-0.7, 0.2]


@functools.cache
def folds():
    return jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", 0.5).bifurcations


def test_duffings_folds_meet_in_a_cusp():
    assert len(folds()) == 2
    for fold in folds():
        (cusp,) = jp.continue_bifurcation(fold, "amplitude", 0, bounds=(0, 0.4)).bifurcations
        assert (cusp.kind, fold.criticality) == ("cusp", None)
        close([cusp.params["omega"], cusp.params["amplitude"]], [1.0901095026, 0.0726389613], 1e-10)
        close(cusp.orbit.multipliers[0], 1, 1e-9)


@pytest.mark.slow
def test_a_parametric_resonance_is_supercritical_and_then_subcritical():
    def field(t, x, p):
        return [x[1], -0.1 * x[1] - (1 + 0.4 * jnp.cos(p["omega"] * t)) * x[0] - x[0] ** 3]

    rest = jp.find_orbit(jp.System(field, forcing_period, {"omega": 1.5}), [0, 0])
    points = jp.continue_orbit(rest, "omega", 2.5).bifurcations
    assert [point.kind for point in points] == ["period-doubling"] * 2
    assert [point.criticality for point in points] == ["supercritical", "subcritical"]
    close([point.value for point in points], [1.8201405529, 2.1654112939], 1e-10)


def test_a_coefficient_within_its_error_gives_no_verdict():
    form, error = Form(1, 0, 0, -1e-3, 1, 0), Form(*[1e-6] * 6)
    assert verdict(form, error) == "supercritical"
    assert verdict(form._replace(slope=-1), error) == "subcritical"
    for change in (dict(cubic=1e-7), dict(quadratic=1e-5), dict(gap=1e-7), dict(slope=0)):
        assert verdict(form._replace(**change), error) is None


def test_a_fold_is_found_from_a_guess_and_can_be_continued():
    fold = jp.find_bifurcation(*NEAR_THE_FOLD, "omega", "fold")
    assert (fold.kind, fold.status, fold.index) == ("fold", jp.Status.SUCCESS, None)
    close([fold.value, fold.orbit.system.params["omega"]], 1.3128100851, 1e-10)
    close(fold.orbit.x, folds()[0].orbit.x, 1e-10)
    close(jp.continue_bifurcation(fold, "amplitude", 0.2).params["omega"][-1], 1.2009685245, 1e-9)


def test_a_linear_oscillator_has_no_fold_and_the_result_says_so():
    with pytest.warns(jp.ConvergenceWarning, match="find_bifurcation failed") as caught:
        none = jp.find_bifurcation(DUFFING.replace(beta=0), [0, 0], "amplitude", "fold")
    assert (len(caught), none.converged, none.criticality) == (1, False, None)
    assert np.isnan([none.value, *none.orbit.x, *none.orbit.multipliers]).all()
    assert none.message in repr(none)
    with pytest.raises(ValueError, match="needs a converged orbit"):
        jp.continue_bifurcation(none, "omega", 1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (dict(kind="cusp"), ValueError, "kind must be one of"),
        (dict(kind="grazing"), ValueError, "found by continue_orbit"),
        (dict(parameter="mu"), ValueError, "Unknown parameter 'mu'"),
        (dict(parameter=["omega"]), TypeError, "the name of one"),
        (dict(x=[[0, 0]] * 3), ValueError, "use jax.vmap"),
        (dict(x=[0, 0, 0]), ValueError, "3"),
        (dict(m=0), ValueError, "m must"),
        (dict(segments=0), ValueError, "segments must"),
        (dict(winding=1), ValueError, "declares no angles"),
        (dict(max_iterations=-1), ValueError, "max_iterations must"),
    ],
)
def test_bad_requests_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        jp.find_bifurcation(DUFFING, **dict(x=[0, 0], parameter="omega", kind="fold") | change)

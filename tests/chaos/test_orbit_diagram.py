"""The brute-force picture. Its batches and its derivatives are in `validation/`."""

import numpy as np
import pytest
from cases import DUFFING, close, compilations, dop853

import jaxpend as jp

X = [0.3, 0.1]


def test_rows_agree_with_scipy_where_the_period_depends_on_the_parameter():
    omegas, t0 = [0.9, 1.5, 2.2], 0.4
    found = jp.orbit_diagram(DUFFING, X, "omega", omegas, 3, 2, t0=t0)
    assert found.shape == (3, 3, 2)
    for row, omega in zip(found, omegas):

        def field(t, x, omega=omega):
            return [x[1], 0.4 * np.cos(omega * t) - 0.1 * x[1] - x[0] - 0.5 * x[0] ** 3]

        ts = t0 + 2 * np.pi / omega * np.arange(2, 5)
        close(row, dop853(field, X, t0, ts[-1], t_eval=ts).y.T, 1e-11)


@pytest.mark.parametrize("carry", [False, True])
def test_rows_are_those_of_iterate_and_a_failed_one_leaves_no_trace(carry):
    omegas, x = [1.0, 0, 1.1, 1.2], X
    with pytest.warns(jp.ConvergenceWarning, match="1 of 4 inputs.*not a finite") as caught:
        found = np.asarray(jp.orbit_diagram(DUFFING, X, "omega", omegas, 300, 5, carry))
    assert len(caught) == 1 and caught[0].filename == __file__ and np.isnan(found[1]).all()
    for k in (0, 2, 3):
        close(found[k], jp.iterate(DUFFING.replace(omega=omegas[k]), x, 299, skip=5), 1e-12)
        x = found[k, -1] if carry else X


def test_a_value_that_fails_late_is_nan_from_its_first_point():
    weak = DUFFING.replace(beta=0.0)
    assert np.isfinite(jp.strobe(weak.replace(damping=-5), X)).all()
    with pytest.warns(jp.ConvergenceWarning, match="1 of 2 inputs.*blew up"):
        found = np.asarray(jp.orbit_diagram(weak, X, "damping", [-5, 0.1], 100, 0, carry=True))
    assert np.isnan(found[0]).all() and (found[1, 0] == X).all()


def test_carry_shows_hysteresis_between_the_folds():
    omegas = np.linspace(1, 2, 51)
    up, down = (
        np.asarray(jp.orbit_diagram(DUFFING, [0, 0], "omega", omegas[::way], 1, 200, True))[::way]
        for way in (1, -1)
    )
    differs = np.abs(up - down).max(axis=(1, 2)) > 0.01
    assert (differs == ((omegas > 1.3128) & (omegas < 1.738))).all()


def test_new_values_counts_and_input_as_people_type_it_compile_nothing():
    first = jp.orbit_diagram(DUFFING, [1.0, 0.0], "omega", [1.0, 2.0], 3, 2)
    with compilations() as compiled:
        again = jp.orbit_diagram(DUFFING, (1, 0), "omega", range(1, 40), np.int64(5), 2.0)
    assert not compiled
    close(np.asarray(again)[:2, :3], first, 0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"parameter": "omga"}, ValueError, "Unknown parameter 'omga'"),
        ({"parameter": 0}, TypeError, "name of one"),
        ({"values": 1.0}, ValueError, "vector of at least one"),
        ({"values": []}, ValueError, "vector of at least one"),
        ({"values": [1, np.nan]}, ValueError, "finite"),
        ({"values": [1, -2, 3]}, ValueError, "positive, but at omega = -2"),
        ({"x": [X, X]}, ValueError, "one state"),
        ({"count": 0}, ValueError, "count must be an integer of at least 1"),
        ({"skip": -1}, ValueError, "skip must be an integer of at least 0"),
        ({"carry": 0.5}, TypeError, "True or False"),
    ],
)
def test_wrong_input_is_refused(change, error, message):
    args = {"x": X, "parameter": "omega", "values": [1, 2], "count": 2, "skip": 0}
    with pytest.raises(error, match=message):
        jp.orbit_diagram(DUFFING, **args | change)

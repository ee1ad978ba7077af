import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHAIN, close, dop853, third
from hypothesis import given
from hypothesis import strategies as st

import jaxpend as jp

ROTATION = jp.System(lambda t, x, p: [x[1], -x[0]], 20.0)  # x = r (sin t, cos t).


def at_one(x):
    return x[0] - 1


@pytest.mark.parametrize(
    ("v0", "t0", "n", "v", "t"),
    [
        (1.6, 0.0, 1, 1.6999254962503716, 8.52808081939066),
        (1.2, 0.7, 2, 1.2808908427519705, 14.675488642384234),
    ],
)
def test_returns_match_the_reference(v0, t0, n, v, t):
    crossing = jp.poincare(third(), [0, v0], n, t0)
    assert crossing.status == jp.Status.SUCCESS
    close([crossing.x[1], crossing.t], [v, t], 1e-11)
    close(crossing.x[0], 0, 1e-15)


def test_a_rotation_returns_after_a_turn_of_its_angle():
    crossing = jp.poincare(third(0), [0, -2.5])
    close([*crossing.x, crossing.t], [-2 * np.pi, -2.5, 3.192484444263567], 1e-12)


@given(st.floats(-9, 1), st.sampled_from([1, -1]))
def test_both_crossings_are_found_however_close_they_are(digits, direction):
    r = 1 + 10**digits
    crossing = jp.poincare(ROTATION, [0, r], section=jp.Section(at_one, direction))
    speed = np.sqrt(r**2 - 1)
    close(crossing.t, np.pi / 2 - direction * np.arctan(speed), 1e-13 * (1 + 1 / speed))
    close(crossing.x[0], 1, 1e-15)


@pytest.mark.parametrize(("v", "direction", "t"), [(1, None, 4), (-1, None, 4), (1, -1, 1)])
def test_a_start_on_the_section_is_not_a_return(v, direction, t):
    crossing = jp.poincare(ROTATION, [1, v], section=jp.Section(at_one, direction))
    close(crossing.t, t * np.pi / 2, 1e-12)


@pytest.mark.parametrize(("r", "status"), [(1, jp.Status.TANGENCY), (0.5, jp.Status.NO_RETURN)])
def test_a_tangency_and_no_return_are_named(r, status):
    with pytest.warns(jp.ConvergenceWarning, match=status.message):
        crossing = jp.poincare(ROTATION, [0, r], section=jp.Section(at_one), max_steps=500)
    assert crossing.status == status
    assert np.isnan([*crossing.x, crossing.t]).all()


def test_a_curved_section_in_four_dimensions_agrees_with_scipy_for_a_batch():
    def h(x):
        return x[0] + jnp.sin(x[1]) * x[2] / 2

    def event(t, x):
        return float(h(x))

    event.direction = 1
    starts = np.array([[1, -0.5, 0, 0.3], [-0.8, 0.2, 0.1, 0]])
    crossings = jp.poincare(CHAIN, starts, 2, section=jp.Section(h))
    for start, x, t in zip(starts, crossings.x, crossings.t):
        solution = dop853(jp.jit(CHAIN.field), start, 0, 15, events=event)
        close([*x, t], [*solution.y_events[0][1], solution.t_events[0][1]], 1e-10)
        close(h(x), 0, 1e-15)


@pytest.mark.parametrize("tol", [1e-13, 1e-8, 1e-5, 1e-3])
@pytest.mark.parametrize("period", [1e3, 1e4, 1e6])
def test_a_motion_far_faster_than_the_forcing_returns_after_one_turn(period, tol):
    crossing = jp.poincare(jp.System(lambda t, x, p: [x[1], -x[0]], period), [0, 1], tol=tol)
    close([crossing.t, crossing.x[1]], [2 * np.pi, 1], 30 * tol)

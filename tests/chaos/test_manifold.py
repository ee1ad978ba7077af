import numpy as np
import pytest
from cases import T3, close, dop853, third
from scipy.integrate import quad
from scipy.spatial import KDTree

import jaxpend as jp


def arclength(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


def distance_to_curve(x, curve):
    """To the parabola through the three nearest points, which is far finer than their chords."""
    i = np.clip(KDTree(curve).query(x)[1], 1, len(curve) - 2)
    z = (curve[i - 1 : i + 2] - np.asarray(x)) @ [1, 1j]
    z *= np.exp(-1j * np.angle(z[2] - z[0]))
    return abs(np.polynomial.Polynomial.fit(z.real, z.imag, 2)(0))


def scipy_strobe(orbit, x, laps):
    p = orbit.system.params

    def field(t, x):
        return [x[1], p["eps"] * (np.sin(p["omega"] * t) - p["damping"] * x[1]) - np.sin(x[0])]

    return dop853(field, x, orbit.t0, orbit.t0 + laps * orbit.period).y[:, -1]


def upright(eps=0.2, **params):
    return jp.find_orbit(third(eps, **params), [np.pi, 0])


def subharmonic():
    return jp.find_orbit(third(), [0, 1.491419697069235], 3)


def flipping():
    orbit = jp.find_orbit(jp.systems.pendulum(1.1, 2 / 3, 0.3), [0.285, -2.067])
    assert (np.real(orbit.multipliers) < 0).all()
    return orbit


def rotating():
    return jp.find_orbit(third(), [0, 2.9], t0=T3 / 2, winding=1)


@pytest.mark.parametrize("which", ["stable", "unstable"])
def test_unforced_manifold_is_the_separatrix_and_ends_at_the_next_saddle(which):
    whole = quad(lambda u: np.hypot(1, np.sin(u / 2)), -np.pi, np.pi)[0]
    for branch, end in zip(jp.manifold(upright(0), which, 20), [3 * np.pi, -np.pi]):
        u, v = branch.T
        close(v**2 / 2 - np.cos(u), 1, 1e-11)
        is_leaving = v[len(v) // 2] * (end - np.pi) > 0
        assert is_leaving == (which == "unstable")
        close(branch[-1], [end, 0], 1e-4)
        close(arclength(branch), whole, 1e-4)


@pytest.mark.parametrize("which", ["stable", "unstable"])
@pytest.mark.parametrize("find", [upright, subharmonic, flipping, rotating])
def test_scipy_maps_each_branch_into_the_manifold(find, which):
    orbit = find()
    branches, inward = jp.manifold(orbit, which, 1.5), -1 if which == "unstable" else 1
    images = branches if orbit.trace > 0 else branches[::-1]
    for branch, image in zip(branches, images):
        close(branch[0], orbit.x, 0)
        assert 1.5 <= arclength(branch) <= 1.51
        for x in branch[[len(branch) // 2, -1]]:
            y = scipy_strobe(orbit, x, inward) - 2 * np.pi * inward * orbit.winding
            assert distance_to_curve(y, image) < 1e-6


@pytest.mark.parametrize(("spacing", "angle"), [(0.02, 0.1), (1.0, 0.05)])
def test_a_tangle_keeps_to_the_spacing_and_the_angle(spacing, angle):
    for branch in jp.manifold(upright(), "unstable", 40, spacing=spacing, angle=angle):
        steps = np.diff(branch, axis=0) @ [1, 1j]
        turns = np.abs(np.angle(steps[1:] / steps[:-1]))
        is_long = np.maximum(abs(steps[1:]), abs(steps[:-1])) > spacing / 1000
        assert abs(steps).max() <= spacing and turns[is_long].max() <= angle
        assert 40 <= arclength(branch) <= 40 + spacing


def test_rounding_does_not_shuffle_the_points_of_a_thin_tangle():
    for branch in jp.manifold(subharmonic(), "stable", 8):
        steps = np.diff(branch, axis=0) @ [1, 1j]
        assert len(branch) < 5000
        assert np.abs(np.angle(steps[1:] / steps[:-1]))[abs(steps[1:]) > 1e-5].max() < 0.2


def test_a_saddle_of_a_loose_tolerance_has_a_branch_on_each_side():
    orbit = jp.find_orbit(third(), [0, 1.49], 3, tol=1e-6)
    right, left = jp.manifold(orbit, "unstable", 1.5)
    assert right[len(right) // 4, 0] > 0 > left[len(left) // 4, 0]
    for branch in (right, left):
        assert distance_to_curve(scipy_strobe(orbit, branch[-1], -1), branch) < 1e-6


def test_a_branch_ends_in_the_sink_that_it_runs_into():
    sink = jp.find_orbit(third(damping=0.5), [0, 0]).x
    right, left = jp.manifold(upright(damping=0.5), "unstable", 1000, max_points=30_000)
    close(right[-1], np.add(sink, [2 * np.pi, 0]), 1e-3)
    close(left[-1], sink, 1e-3)


def test_a_branch_reaches_its_length_although_its_far_points_blow_up():
    hilltop = jp.find_orbit(jp.systems.duffing(eps=0, omega=3, beta=-1), [1, 0])
    outer, _ = jp.manifold(hilltop, "unstable", 30, spacing=0.1)
    u, v = outer.T
    close(v, (u**2 - 1) / np.sqrt(2), 1e-9)
    assert 30 <= arclength(outer) <= 30.1


def test_max_points_cuts_a_branch_short_with_one_warning():
    whole = jp.manifold(upright(), "stable", 10)[0]
    with pytest.warns(jp.ConvergenceWarning, match="max_points = 500") as caught:
        branches = jp.manifold(upright(), "stable", 10, max_points=500)
    assert [len(branch) for branch in branches] == [500, 500] and len(caught) == 1
    assert distance_to_curve(branches[0][-1], whole) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "both"}, '"stable" or "unstable"'),
        ({"length": 0}, "length must be positive"),
        ({"length": np.inf}, "length must be finite"),
        ({"spacing": -1}, "spacing must be positive"),
        ({"max_points": 1}, "max_points must be an integer of at least 2"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jp.manifold(upright(), **{"which": "stable", "length": 1, **options})


def test_only_a_saddle_has_manifolds():
    with pytest.raises(ValueError, match=r"planar saddle, got Orbit\(elliptic"):
        jp.manifold(jp.find_orbit(third(), [0, 0]), "stable", 1)
    with pytest.raises(TypeError, match="needs one Orbit"):
        jp.manifold(third(), "stable", 1)

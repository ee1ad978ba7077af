"""Every kind of result comes back from a file as it was, and goes on as it would have."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from cases import CHAIN, DUFFING, forcing_period, third, third_orbits
from nonsmooth import BALL, BUCK, FRICTION, WALL
from saved import assert_same, assert_same_between_the_points, reloaded, same

import jaxpend as jp


def paths(branch):
    return {point.path for point in branch._points}


def test_a_curve_goes_through_its_cusp_again(tmp_path):
    branch = jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", 0.5)
    folds = branch.bifurcations[0], reloaded(branch, DUFFING, tmp_path).bifurcations[0]
    curve, again = (jp.continue_bifurcation(f, "amplitude", 0, bounds=(0, 0.4)) for f in folds)
    assert_same(again, curve)
    loaded = reloaded(curve, jp.systems.duffing(), tmp_path)
    jax.tree.map(same, loaded.params, curve.params)
    assert_same_between_the_points(loaded, curve)


def _driven(t, x, p):
    return [x[1], p["gamma"] * 2.25 * jnp.cos(t) - 0.75 * x[1] - 2.25 * jnp.sin(x[0])]


DRIVEN = jp.System(_driven, 2 * np.pi, {"gamma": 1.06}, angles=[0])


@pytest.mark.parametrize(
    ("system", "arguments"),
    [
        (DRIVEN, ("gamma", (1.06, 1.083))),
        (DUFFING, ("alpha", (-0.5, 0.5))),
        (jp.systems.duffing(damping=0.02), ("omega", (3, 6), None, (1, 3))),
        (WALL, ("A", (0.3, 1.5), None, 1, 2)),
    ],
    ids=["cascade", "pitchfork", "isola", "grazing"],
)
@pytest.mark.filterwarnings("ignore:diagram is incomplete")
def test_a_diagram_has_its_branches_its_peaks_and_its_dataset(system, arguments, tmp_path):
    diagram = jp.diagram(system, *arguments)
    loaded = reloaded(diagram, system, tmp_path)
    assert_same(loaded.peaks(1), diagram.peaks(1))
    assert loaded.to_dataset().identical(diagram.to_dataset())
    for ours, theirs in zip(loaded.branches, diagram.branches):
        assert_same_between_the_points(ours, theirs, 25)


def test_a_diagram_that_found_nothing_keeps_what_it_searched(tmp_path):
    system = jp.System(lambda t, x, p: p["a"] + jnp.cos(t) + 0 * x, 2 * np.pi, {"a": 1})
    with pytest.warns(jp.ConvergenceWarning, match="found no orbit"):
        diagram = jp.diagram(system, "a", (1, 2), values=2)
    assert reloaded(diagram, system, tmp_path).branches == []


def test_a_branch_that_collapses_onto_half_its_period(tmp_path):
    orbit = jp.find_orbit(DRIVEN, jp.strobe(DRIVEN, [-np.pi / 2, 0], 200))
    doubled = jp.switch_branch(jp.continue_orbit(orbit, "gamma", 1.07).bifurcations[0], 1.07)
    branch = jp.continue_orbit(doubled.orbits[-1], "gamma", 1.0)
    assert branch.status == jp.Status.COLLAPSED
    assert_same_between_the_points(reloaded(branch, DRIVEN, tmp_path), branch, 50)


def test_a_cascade_goes_on_from_each_loaded_branch(tmp_path):
    orbit = jp.find_orbit(DRIVEN, jp.strobe(DRIVEN, [-np.pi / 2, 0], 200))
    branch = jp.continue_orbit(orbit, "gamma", 1.083)
    for _ in range(2):
        loaded = reloaded(branch, DRIVEN, tmp_path)
        assert_same_between_the_points(loaded, branch)
        branch = jp.switch_branch(branch.bifurcations[-1], 1.083)
        assert_same(jp.switch_branch(loaded.bifurcations[-1], 1.083), branch)


def test_both_halves_of_a_pitchfork_are_born_from_a_loaded_branch_point(tmp_path):
    system = DUFFING.replace(alpha=0.5)
    branch = jp.continue_orbit(jp.find_orbit(system, [0, 0]), "alpha", -0.5)
    forks = branch.bifurcations[0], reloaded(branch, DUFFING, tmp_path).bifurcations[0]
    for side in (False, True):
        assert_same(*(jp.switch_branch(fork, -0.5, other_side=side) for fork in forks))


def test_a_branch_whose_segments_changed(tmp_path):
    system = jp.systems.pendulum(eps=0.1, omega=2)
    branch = jp.continue_orbit(jp.find_orbit(system, [np.pi, 0]), "omega", 0.4)
    assert len({path.size for path in paths(branch)}) > 1
    assert_same_between_the_points(reloaded(branch, system, tmp_path), branch)


def test_a_branch_of_rotations_and_one_that_ended_early(tmp_path):
    rotation = jp.find_orbit(third(), [0, 2.89], t0=third().period / 2, winding=1)
    branch = jp.continue_orbit(rotation, "eps", 0.4)
    assert reloaded(branch, third(), tmp_path).orbits[-1].winding[0] == 1
    with pytest.warns(jp.ConvergenceWarning):
        short = jp.continue_orbit(third_orbits()[1], "eps", 5, max_points=4)
    assert reloaded(short, third(), tmp_path).status == jp.Status.MAX_POINTS
    assert len(reloaded(jp.continue_orbit(rotation, "eps", 0.2), third(), tmp_path)) == 1


def test_a_branch_in_four_dimensions(tmp_path):
    branch = jp.continue_orbit(jp.find_orbit(CHAIN.replace(drive=0.6), np.zeros(4)), "omega", 0.5)
    assert_same_between_the_points(reloaded(branch, CHAIN, tmp_path), branch)


@pytest.mark.parametrize(
    ("system", "x", "goal"),
    [
        (WALL.replace(A=1), [-0.8, 0.1], ("A", 1.5, (0.2, 2))),
        (BUCK, [12, 0.6], ("E", 5)),
        (FRICTION, [2.5, 0.8], ("f", 0.99)),
        (BALL, [2, -2.6], ("G", 1, (0.9, 1.2))),
    ],
    ids=["grazing", "border", "sticking", "ball"],
)
def test_a_branch_with_events(system, x, goal, tmp_path):
    branch = jp.continue_orbit(jp.find_orbit(system, x), *goal)
    loaded = reloaded(branch, system, tmp_path)
    assert_same_between_the_points(loaded, branch, 9)
    for point in branch.bifurcations:
        assert_same(loaded.at(point.value), branch.at(point.value))
    for k in (0, -1):
        same(*([event.t for event in one.orbits[k].events] for one in (loaded, branch)))


def test_a_branch_with_an_array_parameter_and_a_solver_of_its_own(tmp_path):
    def field(t, x, p):
        drive = p["harmonics"] @ jnp.cos(jnp.arange(1, 4) * p["omega"] * t)
        return drive - x - x**3

    system = jp.System(field, forcing_period, {"omega": 1, "harmonics": [1, 0.5, 0.2]})
    orbit = jp.find_orbit(system, [0], solver=diffrax.Tsit5(), tol=1e-9, max_steps=5000)
    branch = jp.continue_orbit(orbit, "omega", 2)
    loaded = reloaded(branch, system.replace(harmonics=np.zeros(3)), tmp_path)
    assert_same_between_the_points(loaded, branch)
    longer = jp.System(field, forcing_period, {"omega": 1, "harmonics": np.ones(4)})
    with pytest.raises(ValueError, match=r"'harmonics' has the shape \(3,\), and not \(4,\)"):
        jp.load(tmp_path / "result.npz", longer)


def test_a_solver_with_options_must_be_passed_again(tmp_path):
    solver = diffrax.Kvaerno5(root_finder=optx.Newton(1e-10, 1e-10))
    system = jp.System(lambda t, x, p: jnp.cos(t) - x, 2 * np.pi)
    reloaded(jp.find_orbit(system, [0], solver=solver, tol=1e-7), system, tmp_path, solver=solver)
    with pytest.raises(ValueError, match=r"solver Kvaerno5.*solver=\.\.\."):
        jp.load(tmp_path / "result.npz", system)


def test_a_batch_keeps_its_axes_its_parameters_and_its_failures(tmp_path):
    def find(omega, v):
        return jp.find_orbit(DUFFING.replace(omega=omega), jnp.array([0, v]))

    grid = jax.vmap(jax.vmap(find, (None, 0)), (0, None))
    batch = jax.jit(grid)(np.array([2.0, 2.5, 3.0]), np.array([0, np.nan]))
    loaded = reloaded(batch, jp.systems.duffing(), tmp_path)
    assert np.asarray(loaded.converged).tolist() == [[True, False]] * 3
    ours, theirs = (jax.tree.map(lambda a: a[1, 0], one) for one in (loaded, batch))
    same(ours.at(1.0), theirs.at(1.0))
    reloaded([theirs, batch], DUFFING, tmp_path)


def test_a_batch_of_different_equations_is_refused(tmp_path):
    def find(rate):
        return jp.find_orbit(jp.System(lambda t, x, p: jnp.cos(t) - rate * x, 2 * np.pi), [0])

    batch = jax.vmap(find)(np.array([1.0, 2.0]))
    with pytest.raises(ValueError, match="not of one system"):
        jp.save(batch, tmp_path / "batch.npz")
    plain = jp.System(lambda t, x, p: jnp.cos(t) - 2 * x, 2 * np.pi)
    reloaded(jax.tree.map(lambda a: a[1], batch), plain, tmp_path)


@pytest.mark.parametrize(("metre", "second"), [(1, 1), (1e-30, 1e30), (1e30, 1e-9)])
def test_a_system_is_known_again_in_any_units(metre, second, tmp_path):
    """Also by a stop that the orbit does not reach at t0."""

    def resonator(stiffness=8.0, is_expanded=False):
        def field(t, x, p):
            u, v, drive = x[0] / metre, x[1] * second / metre, p["F"] * jnp.cos(p["omega"] * t)
            if is_expanded:
                spring = jnp.where(u > 1.5, (1 + stiffness) * u - 1.5 * stiffness, u)
                return [x[1], (drive - spring) * metre / second**2 - x[1] / 10 / second]
            stop = stiffness * jnp.maximum(u - 1.5, 0)
            return [x[1], metre / second**2 * (drive - 0.1 * v - u - stop)]

        return jp.System(field, forcing_period, {"F": 0.4, "omega": 1 / second})

    system = resonator()
    orbit = jp.find_orbit(system, jp.strobe(system, [0, 0], 200))
    assert orbit.events and orbit.x[0] < 1.5 * metre
    reloaded(orbit, resonator(is_expanded=True), tmp_path)
    with pytest.raises(ValueError, match="component 1 of the field"):
        jp.load(tmp_path / "result.npz", resonator(8 + 1e-8))

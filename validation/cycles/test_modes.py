"""Nonlinear modes, and the forced orbits beside them."""

import functools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, close, dop853, forcing_period, third, third_orbits
from oscillators import IN_PHASE, MASSES, gap_by_scipy
from saved import reloaded
from scipy.special import ellipk

import jaxpend as jp
from jaxpend.cli import main

SPRING = jp.Autonomous(
    lambda x, p: [x[1], -x[0] - p["b"] * x[0] ** 3 - p["c"] * x[0] ** 5 - p["d"] * x[1] ** 3],
    {"b": 0.5, "c": 0, "d": 0},
)


def springs(t, x, eps=0.0, c=0.0):
    push = eps * (np.cos(1.2 * t) - c * x[2])
    return [x[2], x[3], x[1] - 2 * x[0] - 0.5 * x[0] ** 3 + push, x[0] - 2 * x[1] - eps * c * x[3]]


@functools.cache
def in_phase():
    return jp.backbone(MASSES, [0, 0, 0, 0], 1.2)


def test_duffings_backbone_is_the_elliptic_integral(tmp_path):
    branch = jp.backbone(SPRING, [0.1, 0], 2 * np.pi / 4.004309521824425)
    squares = branch.amplitude[:, 0] ** 2
    exact = np.pi * np.sqrt(1 + squares / 2) / (2 * ellipk(squares / (4 + 2 * squares)))
    close([*branch.values, squares[-1]], [*exact, 4], 1e-10)
    assert branch.stable.all() and branch.orbits[-1].kind == "elliptic"
    reloaded(branch, SPRING, tmp_path)


def test_a_backbone_passes_a_turning_point_and_one_that_heads_away_says_so():
    branch = jp.backbone(SPRING.replace(b=-1, c=0.5), [0, 0], 2)
    (turn,) = branch.bifurcations
    assert turn.kind == "fold" and turn.value == branch.values.min() and len(branch.at(0.9)) == 2
    with pytest.warns(jp.ConvergenceWarning, match="turned away"):
        assert jp.backbone(SPRING, [0, 0], 0.5).status == jp.Status.RUNAWAY


@pytest.mark.parametrize(
    ("params", "text"), [({"d": 0.1}, "loses energy"), ({"b": 0}, "is linear")]
)
def test_a_system_without_a_backbone_is_refused(params, text):
    with pytest.raises(ValueError, match=text):
        jp.backbone(SPRING.replace(**params), [0, 0], 2)


def test_the_in_phase_mode_of_two_masses():
    x1, x2, v1, v2 = x = in_phase().x[-1]
    energy = (v1**2 + v2**2 + x1**2 + x2**2 + (x1 - x2) ** 2) / 2 + x1**4 / 8
    close([*x, energy], [*IN_PHASE, 8.943353864], 1e-8)
    assert in_phase().stable.all()
    close(jp.backbone(MASSES, [0, 0, 0, 0], 2, mode=1).values[0], np.sqrt(3), 1e-7)


def test_the_stability_of_the_mode_is_scipys():
    def with_tangents(t, y):
        stiffness = np.array([[-2 - 1.5 * y[0] ** 2, 1], [1, -2]])
        phi = y[4:].reshape(4, 4)
        return np.concatenate([springs(t, y[:4]), phi[2:], stiffness @ phi[:2]], axis=None)

    branch = jp.backbone(MASSES, [0, 0, 0, 0], 1.35)
    assert [point.kind for point in branch.bifurcations] == ["branch-point"]
    for orbit in [*branch.at(1.27), branch.bifurcations[0].orbit, *branch.at(1.3)]:
        end = dop853(with_tangents, np.append(orbit.x, np.eye(4)), 0, float(orbit.period)).y[4:, -1]
        close(orbit.multipliers.sum() + 1, trace := end.reshape(4, 4).trace(), 1e-9)
        assert orbit.stable == (trace < 4 + 1e-8)


@functools.cache
def works():
    """∫ v1 exp(iωt) dt and ∫ |v|² dt over the mode, by SciPy."""

    def field(t, y):
        return [*springs(t, y), y[2] * np.cos(1.2 * t), y[2] * np.sin(1.2 * t), y[2:4] @ y[2:4]]

    real, imaginary, loss = dop853(field, [*IN_PHASE, 0, 0, 0], 0, 2 * np.pi / 1.2).y[4:, -1]
    return real + 1j * imaginary, loss


def test_melnikovs_function_is_the_work_on_the_mode():
    (drive, loss), t0 = works(), np.linspace(0, 5, 7)
    expected = (drive * np.exp(1.2j * t0)).real - 0.08 * loss
    close(jp.melnikov(MASSES, IN_PHASE, 1, t0), expected, 1e-7)
    with pytest.raises(ValueError, match=r"its period is 5\.2359"):
        jp.melnikov(MASSES.replace(omega=1.25), IN_PHASE, 1, t0)


@pytest.mark.parametrize("near", [None, [1, 1, 0, 0], IN_PHASE])
def test_two_orbits_lie_beside_the_mode_and_scipy_closes_them(near):
    orbits = jp.resonant_orbits(MASSES, 1, near=near)
    assert sorted(orbit.kind for orbit in orbits) == ["saddle", "sink"]
    for orbit in orbits:
        assert gap_by_scipy(orbit, functools.partial(springs, eps=0.01, c=0.08)) < 1e-10
        close(orbit.x, IN_PHASE, 0.02)


@pytest.mark.parametrize(("share", "count"), [(0.999, 2), (1.001, 0)])
def test_the_orbits_vanish_at_the_damping_that_melnikov_predicts(share, count):
    drive, loss = works()
    assert len(jp.resonant_orbits(MASSES.replace(c=share * abs(drive) / loss), 1)) == count


def test_the_command_takes_a_perturbed_system(capsys, tmp_path):
    system = f"{Path(__file__).parents[2]}/examples/two_masses.py:masses"
    command = ["orbits", "--m", "1", "--system", system, "--near", "1", "1", "0", "0"]
    assert main([*command, "--plot", str(tmp_path / "orbits.png")]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[2:6] == ["x0", "x1", "x2", "x3"]
    assert main([*command, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["orbits"]) == 2


def test_a_resonance_between_modes_is_told():
    pair = jp.Perturbed(
        lambda x, p: [x[2], x[3], -x[0] - 0.5 * x[0] ** 3, -(p["w"] ** 2) * x[1]],
        lambda t, x, p: [0, 0, jnp.cos(p["omega"] * t), jnp.cos(p["omega"] * t)],
        forcing_period,
        {"eps": 0.01, "omega": 2 * np.pi / 4.004309521824425, "w": 3},
    )
    with pytest.raises(ValueError, match="3:1 resonance"):
        jp.backbone(pair, [0, 0, 0, 0], 1.2)
    with pytest.raises(ValueError, match="in resonance"):
        jp.resonant_orbits(pair.replace(w=2 * pair.params["omega"]), 1)


def test_the_pendulum_without_its_energy_has_the_planar_function_and_orbits():
    """Dry friction keeps the quadrature from resolving the integrand."""

    def drive(t, x, p):
        return [0, jnp.sin(p["omega"] * t) - p["friction"] * jnp.sign(x[1])]

    params = {"eps": 0.2, "omega": OMEGA3, "friction": 0.0}
    pendulum = jp.Perturbed(lambda x, p: [x[1], -jnp.sin(x[0])], drive, forcing_period, params, [0])
    t0, swing = np.linspace(0, 2, 5), 2 * np.arcsin(0.8)
    planar = jp.melnikov(third(), [0, 1.6], 3, t0)
    close(jp.melnikov(pendulum, [0, 1.6], 3, t0), planar, 1e-10)
    rubbing = pendulum.replace(friction=0.1)
    close(jp.melnikov(rubbing, [0, 1.6], 3, t0), planar - 0.4 * swing, 1e-10)
    traces = [orbit.trace for orbit in third_orbits()]
    close(sorted(orbit.trace for orbit in jp.resonant_orbits(pendulum, 3)), sorted(traces), 1e-9)


def test_a_chain_of_ten_masses():
    def chain(x, library):
        stretch = library.diff(library.pad(x[:10], 1))
        return library.concatenate([x[10:], library.diff(stretch + 0.5 * stretch**3)])

    def drive(t, x, library):
        return np.eye(20)[10] * library.cos(0.29 * t) - 0.02 * x * (np.arange(20) >= 10)

    system = jp.Perturbed(
        lambda x, p: chain(x, jnp),
        lambda t, x, p: drive(t, x, jnp),
        2 * np.pi / 0.29,
        {"eps": 0.01},
    )
    orbits = jp.resonant_orbits(system, 1)
    assert sorted(orbit.kind for orbit in orbits) == ["saddle", "sink"]
    for orbit in orbits:
        assert gap_by_scipy(orbit, lambda t, x: chain(x, np) + 0.01 * drive(t, x, np)) < 1e-10

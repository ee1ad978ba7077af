"""Contact and friction, from rest and with default options."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, forcing_period

import jaxpend as jp


def rub(t, x, p):
    """An unbalanced rotor in a stator with a clearance of 1 mm, and with friction."""
    speed, z, velocity = p["omega"], x[0] + 1j * x[1], x[2] + 1j * x[3]
    contact = 4e5 * (1 - 1e-3 / jnp.maximum(abs(z), 1e-3)) * (1 + 0.1j) * z
    force = 3e-3 * speed**2 * jnp.exp(1j * speed * t) - 100 * velocity - 1e5 * z - contact
    return [velocity.real, velocity.imag, force.real / 10, force.imag / 10]


ROTOR = jp.System(rub, forcing_period, {"omega": 50})


def assert_whirls(speed, x):
    """The closed form of the circular whirl."""
    z = x[..., 0] + 1j * x[..., 1]
    contact = 4e5 * (1 - 1e-3 / np.maximum(abs(z), 1e-3)) * (1 + 0.1j)
    close((1e5 - 10 * speed**2 + 100j * speed + contact) * z / (3e-3 * speed**2), 1, 1e-9)


@pytest.mark.unoptimised
def test_a_rotor_whirls_from_rest_and_through_both_contacts():
    assert jp.solver_for(ROTOR, np.zeros(4)).name == "Taylor"
    for speed in (90, 100, 200, 300):
        assert_whirls(speed, jp.find_orbit(ROTOR.replace(omega=speed), np.zeros(4)).x)
    branch = jp.continue_orbit(jp.find_orbit(ROTOR, np.zeros(4)), "omega", 300)
    assert branch.status == jp.Status.SUCCESS
    assert_whirls(branch.values, branch.x)
    assert [point.kind for point in branch.bifurcations] == ["border", "torus", "fold", "border"]
    values = [point.value for point in branch.bifurcations]
    close(values, [88.461396, 92.4561009, 185.5192253, 118.501955], 1e-6)


@pytest.mark.parametrize(
    "radius",
    [
        lambda x: jnp.sqrt(x[0] ** 2 + x[1] * x[1]),
        lambda x: jnp.linalg.norm(x[:2]),
        lambda x: jnp.sqrt(x[:2] @ x[:2]),
    ],
)
@pytest.mark.unoptimised
def test_a_radius_has_its_series_within_a_clearance(radius):
    def field(t, x, p):
        overlap = jnp.where(2 * radius(x) - 1 > 0, 1 - 0.5 / radius(x), 0)
        return [*x[2:], *(jnp.array([jnp.cos(t), jnp.sin(t)]) - (2 + 3 * overlap) * x[:2])]

    system = jp.System(field, 2 * np.pi)
    assert jp.solver_for(system, np.zeros(4)).name == "Taylor"
    close(
        jp.strobe(system, np.zeros(4)),
        dop853(system.field, np.zeros(4), 0, 2 * np.pi).y[:, -1],
        1e-9,
    )


def jenkins(t, x, p):
    """A spring in series with a slider, whose force f is a coordinate."""
    u, v, f = x
    slips = (jnp.abs(f) >= 0.3) & (f * v > 0)
    return [v, 0.2 * jnp.cos(p["omega"] * t) - 0.02 * v - u - f, jnp.where(slips, 0, 0.5 * v)]


@pytest.mark.unoptimised
def test_a_slider_has_one_branch_through_stick_and_slip(tmp_path):
    system = jp.System(jenkins, forcing_period, {"omega": 0.9})
    start = jp.find_orbit(system, [0, 0, 0])
    assert start.kind == "sink"
    close(start.conserved, [[1, 0, -2]], 1e-12)
    branch = jp.continue_orbit(start, "omega", 2.1)
    assert branch.status == jp.Status.SUCCESS
    assert branch.stable.all()
    limits = np.sqrt(np.sort(np.roots([1, 0.02**2 - 3, 1.5**2 - (0.2 / 0.6) ** 2])))
    close([point.value for point in branch.bifurcations], limits, 1e-8)
    jp.save(branch, tmp_path / "branch.npz")
    loaded = jp.load(tmp_path / "branch.npz", system)
    by_scipy = {1: 0.3996803835, 1.1: 0.9557878137, 1.25: 0.8403596827, 2: 0.0799897620}
    for omega, amplitude in by_scipy.items():
        orbits = [*loaded.at(omega), jp.find_orbit(system.replace(omega=omega), [0, 0, 0])]
        close([orbit.amplitude[0] for orbit in orbits], [amplitude] * 2, 1e-8)


def karnopp(x, p):
    """A spring is pulled at the speed V. Within a band of speeds the friction is static."""
    u, v = x
    static = jnp.minimum(jnp.abs(400 * u), 2.943) * jnp.sign(u)
    return [p["V"] - v, 400 * u - jnp.where(jnp.abs(v) >= 1e-4, 1.962 * jnp.sign(v), static)]


def stick_and_slip(speed):
    return 0.004905 / (speed - 1e-4) + (np.pi - np.arctan(0.04905 / (speed - 1e-4))) / 10


@pytest.mark.unoptimised
def test_a_state_at_the_edge_of_a_band_breaks_away_at_once():
    system = jp.Autonomous(karnopp, {"V": 0.01})
    for speed in (0.2, 0.05, 0.01):
        cycle = jp.find_cycle(system.replace(V=speed), [0, 0])
        assert cycle.kind == "sink"
        close(cycle.period, stick_and_slip(speed), 1e-12)
    branch = jp.continue_orbit(cycle, "V", 0.2)
    assert branch.status == jp.Status.SUCCESS
    close(branch.period, stick_and_slip(branch.values), 1e-12)


def test_twenty_soft_stops_cost_no_search_for_each():
    def field(t, x, p):
        stops = 0.1 * jnp.maximum(x[0] - np.linspace(0.3, 2.2, 20), 0).sum()
        return [x[1], 0.4 * jnp.cos(p["omega"] * t) - 0.1 * x[1] - x[0] - stops]

    system = jp.System(field, forcing_period, {"omega": 1})
    (branch,) = jp.diagram(system, "omega", (0.6, 2)).branches
    assert [point.kind for point in branch.bifurcations] == ["fold", "fold"]
    assert len(branch) < 200
    for orbit in [*branch.at(1.05), *branch.at(1.18), *branch.peaks()]:
        close(dop853(orbit.system.field, orbit.x, 0, orbit.period).y[:, -1], orbit.x, 1e-8)


def test_a_diagram_follows_the_doubled_orbit_that_a_grazing_begets():
    wall = jp.Impact(lambda t, x, p: 1 - x[0], lambda t, x, p: [x[0], -0.8 * x[1]])
    system = jp.System(
        lambda t, x, p: [x[1], p["A"] * jnp.cos(0.8 * t) - 0.1 * x[1] - x[0]],
        2 * np.pi / 0.8,
        {"A": 0.3},
        impacts=[wall],
    )
    single, double = jp.diagram(system, "A", (0.33, 0.4), max_m=2).branches
    assert (single.m, double.m) == (1, 2)
    close(double.values.min(), abs(0.36 + 0.08j), 1e-7)
    assert [event.kind for event in double.at(0.38)[0].events] == ["impact"]

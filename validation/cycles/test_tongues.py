"""Arnold tongues, and the calls on free oscillations in any units."""

import jax
import numpy as np
import pytest
from cases import close, dop853
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from neuron import neuron
from oscillators import Units, edges, rotor
from saved import reloaded

import jaxpend as jp

pytestmark = pytest.mark.compiled

factors = st.floats(-30, 30).map(lambda power: 10.0**power)
in_any_units = given(st.builds(Units, *[factors] * 5))
a_few = settings(max_examples=8, phases=[Phase.generate])


def test_the_edges_are_where_the_cubic_has_a_double_root(tmp_path):
    for sign, curve in zip((-1, 1), jp.tongue(rotor(omega=3), 1, 1, "omega", 0.2), strict=True):
        omega, eps = curve.params.values()
        assert (curve.kind, eps[0], eps[-1], curve.bifurcations) == ("fold", 0, 0.2, [])
        close(omega, [1, *(1 + sign * edges(a) for a in eps[1:])], 1e-9)
        (orbit,) = reloaded(curve, rotor(), tmp_path).at(0.1)
        close(orbit.system.params["omega"], 1 + sign * edges(0.1), 1e-11)


def test_a_parameter_of_the_oscillator_detunes_it_too():
    """It starts at 0, where it shows no size."""
    lower, upper = jp.tongue(rotor(omega=1.2), 1, 1, "twist", 1e-3)
    close([lower.params["twist"][0], upper.params["twist"][0]], 0.2, 1e-11)
    half = 1e-3 * np.hypot(1, 0.2)
    close([lower.params["twist"][-1], upper.params["twist"][-1]], [0.2 - half, 0.2 + half], 3e-6)


@pytest.mark.parametrize(
    ("system", "m", "name", "text"),
    [
        (rotor(), 2, "omega", "no width"),
        (rotor(), 1, "drag", "No value of 'drag'"),
        (rotor(), 1, "eps", "another parameter"),
        (rotor(mu=-1), 1, "omega", "no limit cycle"),
        (rotor(mu=0, cubic=0.0, twist=1.0), 1, "omega", "not hyperbolic"),
    ],
)
def test_where_there_is_no_tongue_the_call_says_why(system, m, name, text):
    with pytest.raises(ValueError, match=text):
        jp.tongue(system, m, 1, name, 0.2)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2)])
def test_a_neuron_locks_within_its_tongue_and_slips_outside(m, n):
    """Melnikov's function of 3:2 vanishes. At an edge SciPy's map has the multiplier 1."""
    lower, upper = curves = jp.tongue(neuron, m, n, "f", 10)
    for orbit in (curve.orbits[-1] for curve in curves):
        field, step = jax.jit(orbit.system.field), np.diag([1e-4, 1e-6])

        def image(x, field=field, period=float(orbit.period)):
            return dop853(field, x, 0, period).y[:, -1]

        close(image(orbit.x), orbit.x, 1e-8)
        columns = [(image(orbit.x + h) - image(orbit.x - h)) / (2 * h.sum()) for h in step]
        close(np.abs(np.linalg.eigvals(np.array(columns))).max(), 1, 1e-5)
    outline = jp.plot.tongue(curves, Figure().subplots()).patches[0].get_xy()
    close([outline[:, 1].min(), outline[:, 1].max()], [0, 10], 1e-12)
    lo, hi = lower.params["f"][-1], upper.params["f"][-1]
    assert jp.resonant_orbits(neuron.replace(f=hi - (hi - lo) / 100), m, n)[0].stable
    with pytest.warns(jp.ConvergenceWarning, match="outside"):
        assert not jp.resonant_orbits(neuron.replace(f=hi + (hi - lo) / 100), m, n)


@a_few
@in_any_units
def test_a_cycle_its_branch_and_its_phase_response_are_rescaled(units):
    system = units.rotor()
    cycle = jp.find_cycle(system.free, units.x * [0.3, 0.2])
    x = cycle.at(units.t) / units.x
    close([cycle.period / units.t, cycle.multipliers[0]], [2 * np.pi, np.exp(-4 * np.pi)], 1e-11)
    close(jp.phase_response(cycle, units.t) * units.x / units.t, [-x[1], x[0]], 1e-11)
    close(
        jp.flow(system.free, units.x * [1, 0], 0, units.t) / units.x, [np.cos(1), np.sin(1)], 1e-12
    )
    branch = jp.continue_orbit(cycle, "mu", -units.c)
    assert branch.status == jp.Status.EQUILIBRIUM and len(branch) < 200
    close(np.square(branch.x / units.x).sum(axis=1), branch.values / units.c, 1e-10)


@a_few
@in_any_units
def test_locking_and_its_tongue_are_rescaled(units):
    system = units.rotor()
    values = jp.melnikov(system, units.x * [1, 0], 1, units.t) * units.e / units.t
    close(values, 2 * np.pi * np.sin(1.1), 1e-10)
    r = np.square([orbit.x / units.x for orbit in jp.resonant_orbits(system, 1)]).sum(axis=1)
    close(r * ((1 - r) ** 2 + 0.01), [0.04, 0.04], 1e-11)
    ends = [curve.params["omega"][-1] for curve in jp.tongue(system, 1, 1, "omega", 0.2 * units.e)]
    close(np.array(ends) * units.t, [1 - edges(0.2), 1 + edges(0.2)], 1e-10)


@a_few
@in_any_units
def test_a_backbone_and_its_forced_orbits_are_rescaled(units):
    """ω = 1 + R on the backbone, and R ((1 + R − ω)² + (eps drag)²) = eps² beside it."""
    system = units.rotor(eps=0.01, omega=2, mu=0, cubic=0.0, twist=1.0, drag=0.5)
    branch = jp.backbone(system, [0, 0], 2 / units.t)
    close(branch.values * units.t, 1 + np.square(branch.x / units.x).sum(axis=1), 1e-10)
    assert branch.status == jp.Status.SUCCESS and len(branch) < 40
    r = np.square([orbit.x / units.x for orbit in jp.resonant_orbits(system, 1)]).sum(axis=1)
    close(r * ((r - 1) ** 2 + 0.005**2), [1e-4, 1e-4], 1e-12)

"""Problems from the literature, each from its own start and with default options."""

import collected_celestial
import collected_chemistry
import collected_circuits
import collected_ecology
import collected_lasers
import collected_mechanics
import collected_neurons
import numpy as np
import pytest
from collected import Reference

import jaxpend as jp

PROBLEMS = (
    collected_mechanics.PROBLEMS
    | collected_circuits.PROBLEMS
    | collected_lasers.PROBLEMS
    | collected_chemistry.PROBLEMS
    | collected_neurons.PROBLEMS
    | collected_ecology.PROBLEMS
    | collected_celestial.PROBLEMS
)


def cases(fails):
    """The problems that should fail, or the others. Those of a rare shape share no interpreter."""
    return [
        pytest.param(name, marks=[pytest.mark.unoptimised] * (not p.smooth or len(p.start) > 4))
        for name, p in PROBLEMS.items()
        if bool(p.fails) == fails
    ]


def find(problem):
    impacts = [jp.Impact(*impact) for impact in problem.impacts]
    if problem.forcing:
        system = jp.System(problem.field, problem.forcing, problem.params, impacts=impacts)
        start = (
            jp.strobe(system, problem.start, problem.settles) if problem.settles else problem.start
        )
        return jp.find_orbit(system, start)
    system = jp.Autonomous(problem.field, problem.params, impacts=impacts)
    return jp.find_cycle(system, problem.start, problem.period if problem.conservative else None)


def check_with_scipy(problem, orbit):
    """The orbit closes and, in a few dimensions, has its leading multiplier."""
    period = float(orbit.period)
    t = 0.37 * period  # No event falls here.
    states = np.asarray(orbit.at(t + np.linspace(0, period, 32, endpoint=False)))
    x, size = states[0], abs(states).max(axis=0)
    if problem.positive:
        size = abs(x)
    scipy = Reference(problem, orbit.system.params, size)
    assert max(abs(scipy.flow(x, t, t + period) - x) / size) < problem.rtol
    if len(x) <= 4 and problem.differences and not problem.conservative:
        leading = max(abs(scipy.multipliers(x, t, period, size)))
        rel = 1e-4 if problem.smooth else 1e-3  # Differences magnify SciPy's error at a kink.
        assert max(abs(orbit.multipliers)) == pytest.approx(leading, rel=rel, abs=1e-5)


def check_branch(problem, orbit):
    follow = problem.follow
    branch = jp.continue_orbit(orbit, follow.parameter, to=follow.to)
    assert branch.status == (jp.Status.EQUILIBRIUM if follow.hopf else jp.Status.SUCCESS), (
        branch.message
    )
    assert branch.values[-1] == pytest.approx(follow.hopf or follow.to, rel=follow.rtol)
    for kind, value in follow.passes.items():
        found = [point.value for point in branch.bifurcations if point.kind == kind]
        assert pytest.approx(value, rel=follow.rtol) in found
    # At a Hopf point the cycle is too small for differences, so take one on the way.
    check_with_scipy(problem, branch.orbits[len(branch.values) // 4 if follow.hopf else -1])


@pytest.mark.parametrize("name", cases(fails=True))
def test_a_problem_beyond_a_limit_fails_aloud(name):
    with pytest.warns(jp.ConvergenceWarning):
        orbit = find(PROBLEMS[name])
    assert orbit.status.name == PROBLEMS[name].fails
    assert np.isnan(orbit.x).all()


@pytest.mark.parametrize("name", cases(fails=False))
def test_a_problem_has_its_orbit(name):
    problem = PROBLEMS[name]
    orbit = find(problem)
    assert orbit.converged, orbit.status
    if problem.period:
        assert float(orbit.period) == pytest.approx(problem.period, rel=problem.rtol, abs=0)
    if problem.peak:
        assert float(orbit.maximum[0]) == pytest.approx(problem.peak, rel=problem.rtol)
    if problem.multiplier:
        assert min(abs(orbit.multipliers - problem.multiplier)) < problem.rtol
    check_with_scipy(problem, orbit)
    if problem.follow:
        check_branch(problem, orbit)

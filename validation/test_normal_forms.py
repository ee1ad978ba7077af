"""Criticality, points of codimension two and `find_bifurcation`, against closed forms and SciPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DUFFING, close, dop853, forcing_period, quick_jit
from nonsmooth import BALL, differences
from references import TWO_THIRDS
from scipy.optimize import brentq, fsolve

import jaxpend as jp
from jaxpend._bifurcations.jets import CriticalOrbit, Jets

SUPER, SUB = "supercritical", "subcritical"
DEFAULTS = dict(a=0, b=-0.2, c=0, e=0, g=0.3, k=0.4, l=-1, mu=-0.1, s=0, w=0, h=0, turn=0.5)


def _disguised(t, x, p):
    """u' = (mu + k z + l |u|² + i w + i h |u|²) u + s ū and z' = a + b z + c z² + e z³ + g |u|².

    It is seen from a frame that turns, is bent and moves. With half a `turn` in each period, a
    pitchfork in u is a period doubling. Its cubic term, and that of a torus, is l − k g / b.
    """
    a, b, c, e, g, k, cubic, mu, s, w, h, turn = (p[n] / p["per " + n] for n in DEFAULTS)
    t, (u, v, z) = t / p["time"], x / p["size"]
    z, square = z - u * (1 + u) / 2 - 0.3 * jnp.sin(t), u * u + v * v
    growth, spin = mu + k * z + cubic * square, turn + w + h * square
    cos, sin = s * jnp.cos(2 * turn * t), s * jnp.sin(2 * turn * t)
    du, dv = (growth + cos) * u + (sin - spin) * v, (growth - cos) * v + (sin + spin) * u
    dz = a + z * (b + z * (c + z * e)) + g * square + (0.5 + u) * du + 0.3 * jnp.cos(t)
    return jnp.stack([du, dv, dz]) * p["size"] / p["time"]


@dataclasses.dataclass
class Model:
    """`_disguised` in these units. Its methods take plain numbers."""

    time: float = 1.0
    size: tuple = (1.0, 1.0, 1.0)
    units: tuple = (1.0, 1.0, 1.0)

    def unit(self, name):
        return self.units[list(DEFAULTS).index(name) % 3]

    def system(self, **values):
        params = {name: value * self.unit(name) for name, value in (DEFAULTS | values).items()}
        params |= {"per " + name: self.unit(name) for name in DEFAULTS}
        params |= dict(time=self.time, size=np.array(self.size))
        return jp.System(_disguised, lambda p: 2 * jnp.pi * p["time"], params)

    def goal(self, system, name, to):
        return name, to * self.unit(name), sorted([system.params[name], to * self.unit(name)])

    def first(self, name, to, z=0.0, **values):
        """The first bifurcation on the way."""
        orbit = jp.find_orbit(self.system(**values), np.array([0, 0, z]) * self.size)
        return jp.continue_orbit(orbit, *self.goal(orbit.system, name, to)).bifurcations[0]

    def assert_meets(self, point, name, to, kind, **params):
        curve = jp.continue_bifurcation(point, *self.goal(point.orbit.system, name, to))
        assert [point.kind for point in curve.bifurcations] == [kind]
        found = curve.bifurcations[0].params
        close([found[name] / self.unit(name) for name in params], [*params.values()], 1e-9)


PLAIN = Model()
MODELS = {
    "plain": PLAIN,
    "fast": Model(1e-30, (1e30, 1e-7, 1e-30), (1e30, 1e-30, 3e5)),
    "slow": Model(1e30, (1e-30, 3e12, 1e30), (1e-30, 7e29, 1e-11)),
}
in_any_units = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)

# Each is at mu = −s.
ONSETS = {
    "period-doubling": dict(s=0.1),
    "branch-point": dict(s=0.1, turn=0),
    "torus": dict(s=0, w=0.13, h=0.5),
}


@in_any_units
@pytest.mark.parametrize("kind", ONSETS)
def test_criticality_is_the_sign_of_the_cubic_term_on_the_centre_manifold(model, kind):
    for cubic, expected in {-0.60001: SUPER, -0.6: None, -0.59999: SUB}.items():
        point = model.first("mu", 0.05, mu=-0.2, l=cubic, **ONSETS[kind])
        assert (point.kind, point.criticality) == (kind, expected)
        close(point.value / model.unit("mu"), -ONSETS[kind]["s"], 1e-9)


@pytest.mark.parametrize("kind", ONSETS)
def test_criticality_is_the_same_from_the_other_side_and_beside_an_unstable_mode(kind):
    for cubic, expected in {0.5: SUPER, 0.7: SUB}.items():
        point = PLAIN.first("mu", -0.15, mu=0.05, b=0.2, l=cubic, **ONSETS[kind])
        assert (point.kind, point.criticality) == (kind, expected)


def test_a_transcritical_point_has_no_criticality():
    for c, expected in {0: SUPER, 1e-3: None, 1: None}.items():
        point = PLAIN.first("b", 0.2, c=c, e=-1)
        assert (point.kind, point.criticality) == ("branch-point", expected)


@pytest.mark.parametrize("fraction", [1 / 3, 1 / 4])
def test_a_torus_at_a_strong_resonance_has_none(fraction):
    point = PLAIN.first("mu", 0.05, w=fraction, turn=0)
    assert (point.kind, point.criticality) == ("torus", None)


@in_any_units
def test_a_torus_point_is_found_from_a_guess(model):
    guess = model.system(mu=-0.03, **ONSETS["torus"]), np.array([0.02, -0.01, 0.02]) * model.size
    point = jp.find_bifurcation(*guess, "mu", "torus")
    close([point.value / model.unit("mu"), *point.orbit.x / np.array(model.size)], 0, 1e-10)
    assert point.criticality == SUPER


@in_any_units
def test_a_cusp(model):
    fold = model.first("a", -0.1, 0.55, b=0.3, e=-1, k=0)
    model.assert_meets(fold, "b", -0.1, "cusp", a=0, b=0)


@in_any_units
def test_a_fold_flip_from_both_of_its_curves(model):
    """z' = a + b z − z² folds at z = b / 2, and u doubles where mu + s + k z = 0."""
    values, there = dict(a=0.02, b=0.1, c=-1, s=0.1, l=0.2, mu=-0.3), dict(a=-0.0025, mu=-0.12)
    model.assert_meets(model.first("a", -0.1, 0.2, **values), "mu", 0, "fold-flip", **there)
    model.assert_meets(model.first("mu", 0, 0.2, **values), "a", -0.1, "fold-flip", **there)


@in_any_units
def test_a_degenerate_period_doubling(model):
    flip = model.first("mu", 0, mu=-0.2, s=0.1)
    model.assert_meets(flip, "b", -0.05, "degenerate-period-doubling", mu=-0.1, b=-0.12)


@in_any_units
def test_a_one_to_two_resonance(model):
    """The rates of u are mu ± √(s² − w²)."""
    flip = model.first("mu", 0, mu=-0.2, s=0.15, w=0.1, h=2)
    model.assert_meets(flip, "s", 0, "resonance-1:2", mu=0, s=0.1)


@pytest.mark.parametrize(("gap", "count"), [(1e-6, 2), (-1e-6, 0)])
def test_two_degenerate_period_doublings_within_one_step(gap, count):
    """The cubic term is −1 − 0.12 / (b − 3 z²), which is zero where 3 z² = `gap`."""
    flip = PLAIN.first("mu", 0.2, -0.3, mu=-0.2, s=0.1, a=-0.063, b=-0.12 + gap, e=-1)
    points = jp.continue_bifurcation(flip, "a", 0.05).bifurcations
    assert [point.kind for point in points] == ["degenerate-period-doubling"] * count
    close(
        [point.orbit.x[2] for point in points],
        [-((1e-6 / 3) ** 0.5), (1e-6 / 3) ** 0.5][:count],
        1e-8,
    )


def _scalar(t, x, p):
    z = x / p["size"] - jnp.sin(t / p["time"])
    rate = (p["a"] + p["b"] * z) / p["per"] - z**3 + jnp.cos(t / p["time"])
    return rate * p["size"] / p["time"]


def scalar(a, b, time=1.0, size=1.0, per=1.0):
    """z' = a + b z − z³, in one dimension."""
    params = dict(a=a * per, b=b * per, time=time, size=size, per=per)
    return jp.System(_scalar, lambda p: 2 * jnp.pi * p["time"], params)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-30, 1e30, 1e-30), (1e30, 1e-30, 1e30)])
def test_a_fold_and_a_pitchfork_are_found_in_one_dimension(units):
    _, size, per = units
    fold = jp.find_bifurcation(scalar(0, 0.3, *units), [0.4 * size], "a", "fold")
    close([fold.value / per, fold.orbit.x[0] / size], [-2 * 0.1**1.5, 0.1**0.5], 1e-11)
    fork = jp.find_bifurcation(scalar(0, 0.05, *units), [0.02 * size], "b", "branch-point")
    close([fork.value / per, fork.orbit.x[0] / size], 0, 1e-11)
    assert (fold.criticality, fork.criticality) == (None, SUPER)


@pytest.mark.parametrize(
    ("system", "x", "name", "kind", "status"),
    [
        (scalar(1e-6, 0.05), [0.02], "b", "branch-point", jp.Status.IMPERFECT),
        (scalar(0.01, 0), [0.1], "a", "fold", jp.Status.DEGENERATE),
        (DUFFING.replace(alpha=0), [0, 0], "alpha", "fold", jp.Status.DEGENERATE),
        (scalar(0, 0.3), [np.nan], "a", "fold", jp.Status.NOT_FINITE),
        (PLAIN.system(s=0.1, mu=-0.02, b=-1), [0, 0, 0], "mu", "torus", jp.Status.NEUTRAL_SADDLE),
    ],
    ids=["broken symmetry", "cusp", "pitchfork", "NaN", "neutral saddle"],
)
def test_what_only_resembles_the_bifurcation_is_a_failure(system, x, name, kind, status):
    with pytest.warns(jp.ConvergenceWarning, match="find_bifurcation failed"):
        point = jp.find_bifurcation(system, x, name, kind)
    assert (point.status, point.criticality) == (status, None)
    assert np.isnan([point.value, *point.orbit.x, *point.orbit.multipliers]).all()


def test_a_fold_beside_a_multiplier_of_1e16_needs_segments():
    def field(t, x, p):
        return [p["a"] - (x[0] - jnp.sin(t)) ** 2 + jnp.cos(t), 6 * x[1] + x[0] + jnp.cos(t)]

    system = jp.System(field, 2 * np.pi, {"a": 0.01})
    fold = jp.find_bifurcation(system, [0.1, 0], "a", "fold", segments=8)
    close([fold.value, *fold.orbit.x], [0, 0, -7 / 37], 1e-10)


def test_one_coordinate_has_no_torus_point():
    with pytest.raises(ValueError, match="a pair of multipliers"):
        jp.find_bifurcation(scalar(0, 0.3), [0], "a", "torus")


def test_a_fold_has_its_second_derivative_too():
    """a = −2 (b / 3)^(3/2)."""
    value = jax.jacfwd(lambda b: jp.find_bifurcation(scalar(0, b), [0.4], "a", "fold").value)
    close(
        quick_jit(lambda b: jax.jvp(value, (b,), (1.0,)))(0.3),
        [-(0.1**0.5), -(0.1**-0.5) / 6],
        1e-9,
    )


def test_the_gradient_of_a_fold_agrees_with_differences_beside_a_failure():
    def value(numbers):
        system = DUFFING.replace(**dict(zip(("amplitude", "damping", "omega"), numbers)))
        return jp.find_bifurcation(system, [-0.7, 0.2], "omega", "fold").value

    batch = np.array([[0.4, 0.1, 1.35], [0.01, 0.1, 1.35]])  # The second is below the cusp.
    values, gradients = quick_jit(jax.vmap(jax.value_and_grad(value)))(batch)
    close(values[0], 1.3128100851, 1e-10)
    close(gradients[0], differences(value, batch[0], 1e-4), 1e-9)
    assert np.isnan([values[1], *gradients[1, :2]]).all()


def test_a_subharmonic_without_damping_in_several_segments():
    """The verdicts are those of the branches: a supercritical one is stable."""
    (system, t0, x, _), *_ = TWO_THIRDS
    points = jp.continue_orbit(jp.find_orbit(system, x, 3, t0), "eps", 0.3).bifurcations
    assert [point.criticality for point in points] == [SUPER, SUB, SUPER]
    for point in points:
        born = jp.switch_branch(point, point.value + 1e-3)
        assert born.stable[1] == (point.criticality == SUPER)
    for point in points[:2]:
        guess = system.replace(eps=point.value + 0.005), point.orbit.x
        found = jp.find_bifurcation(*guess, "eps", point.kind, 3, t0, segments=3)
        close([found.value, *found.orbit.x], [point.value, *point.orbit.x], 1e-9)
        assert (found.criticality, len(found.orbit.nodes)) == (point.criticality, 3)


def test_a_pair_that_crosses_as_the_damping_vanishes_has_no_criticality():
    (point,) = jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "damping", -0.1).bifurcations
    assert (point.kind, point.criticality) == ("torus", None)


def ball_at_the_period(x, gain):
    """The closed form of `BALL`, for one bounce in the period."""
    t = brentq(lambda t: x[0] + x[1] * t - t * t / 2 - gain * np.sin(t), 0, 2, xtol=1e-15)
    speed, rest = 1.5 * gain * np.cos(t) - 0.5 * (x[1] - t), 2 * np.pi - t
    return np.array([gain * np.sin(t) + speed * rest - rest**2 / 2, speed - rest])


def test_the_bouncing_ball_doubles_its_period_supercritically():
    point = jp.find_bifurcation(BALL, [2, -2.6], "G", "period-doubling")
    close(point.value, np.hypot(np.pi / 3, 10 / 9), 1e-10)
    assert (point.criticality, len(point.orbit.events)) == (SUPER, 1)

    x, velocity, step = np.asarray(point.orbit.x), np.array([0.3, 0.5]), np.linspace(-0.1, 0.1, 15)
    ends = [ball_at_the_period(x + s * velocity, point.value) for s in step]
    expected = np.polynomial.polynomial.polyfit(step, ends, 9)[1:4] * [[1], [2], [6]]
    cycle = point.orbit.cycle._replace(lead=np.zeros(()), scale=None)
    close(
        Jets(CriticalOrbit(cycle, x[None], None, np.ones((1, 2)), {}, 0)).along(velocity),
        expected,
        1e-7,
    )


def van_der_pol(t, x, p):
    return [x[1], 0.2 * (1 - x[0] ** 2) * x[1] - x[0] + p["a"] * np.cos(p["omega"] * t)]


def brusselator(t, x, p, cos=np.cos):
    flux = x[0] ** 2 * x[1]
    return [0.4 + flux - 2.2 * x[0] + p["a"] * cos(p["omega"] * t), 1.2 * x[0] - flux]


def strobe(field, x, params):
    """The image and its Jacobian, by SciPy and complex steps."""
    d = len(x)

    def rate(t, y):
        rates = np.array(field(t, y[:d, None] + 1e-30j * y[d:].reshape(d, d), params))
        return np.append(rates[:, 0].real, rates.imag * 1e30)

    y = dop853(rate, np.append(x, np.eye(d)), 0, 2 * np.pi / params["omega"]).y[:, -1]
    return y[:d], y[d:].reshape(d, d)


def assert_is_resonance(point, field, multiplier):
    def equations(z):
        image, monodromy = strobe(field, z[:2], dict(omega=z[2], a=z[3]))
        return [*image - z[:2], monodromy.trace() - 2 * multiplier, np.linalg.det(monodromy) - 1]

    params = point.orbit.system.params
    ours = np.array([*point.orbit.x, params["omega"], params.get("a", params.get("amplitude"))])
    close(ours, fsolve(equations, ours.round(3), xtol=1e-11), 1e-9)


def test_van_der_pols_folds_and_tori_meet_in_a_one_to_one_resonance():
    system = jp.systems.van_der_pol(mu=0.2, amplitude=0.21, omega=1)
    fold, _, torus = jp.continue_orbit(jp.find_orbit(system, [0, 2.3]), "omega", 1.3).bifurcations
    assert torus.criticality == SUPER
    points = jp.continue_bifurcation(fold, "amplitude", 0.4, (0.1, 0.4)).bifurcations
    assert [point.kind for point in points] == ["cusp", *["resonance-1:1"] * 2, "cusp"]
    with pytest.warns(jp.ConvergenceWarning, match="where tori end"):
        curve = jp.continue_bifurcation(torus, "amplitude", 0.1)
    assert [point.kind for point in curve.bifurcations] == ["resonance-1:1"]
    for point in (*points[1:3], *curve.bifurcations):
        assert_is_resonance(point, van_der_pol, 1)


def bend_of_the_doubled_branch(field, x, params, name, size):
    """The c in `name` = its value at the period doubling + c s², for orbits of amplitude s."""
    values, vectors = np.linalg.eig(strobe(field, x, params)[1])
    mode, d = vectors[:, np.argmin(abs(values + 1))].real, len(x)

    def value(s):
        def equations(z):
            there = params | {name: z[-1]}
            rate, period = functools.partial(field, p=there), 2 * np.pi / params["omega"]
            a, b = (dop853(rate, y, 0, period).y[:, -1] for y in (z[:d], z[d:-1]))
            return [*a - z[d:-1], *b - z[:d], mode @ (z[:d] - z[d:-1]) - 2 * s]

        guess = [*x + s * mode, *x - s * mode, params[name]]
        return fsolve(equations, guess, xtol=1e-12, full_output=True)[0][-1]

    steps = size * np.arange(1, 5)
    return np.polyfit(steps**2, [value(s) for s in steps], 3)[-2]


def first_of_the_brusselator(omega):
    field = functools.partial(brusselator, cos=jnp.cos)
    system = jp.System(field, forcing_period, dict(a=0.001, omega=omega))
    return jp.continue_orbit(jp.find_orbit(system, [0.4, 3]), "a", 0.4).bifurcations[0]


def test_the_brusselators_tori_end_in_a_one_to_two_resonance():
    with pytest.warns(jp.ConvergenceWarning, match="where tori end"):
        (point,) = jp.continue_bifurcation(first_of_the_brusselator(1.2), "omega", 0.8).bifurcations
    assert point.kind == "resonance-1:2"
    assert_is_resonance(point, brusselator, -1)


def test_the_brusselators_closed_curve_of_period_doublings():
    flip = first_of_the_brusselator(0.8)
    points = jp.continue_bifurcation(flip, "omega", 2).bifurcations
    assert [point.kind for point in points] == ["degenerate-period-doubling", "resonance-1:2"] * 2
    for point in points[1::2]:
        assert_is_resonance(point, brusselator, -1)
    regular, *degenerate = (
        bend_of_the_doubled_branch(brusselator, np.array(orbit.x), params, "a", 0.005)
        for orbit in (flip.orbit, points[0].orbit, points[2].orbit)
        for params in [{name: float(value) for name, value in orbit.system.params.items()}]
    )
    close(np.divide(degenerate, regular), 0, 1e-5)

"""Criticality and points of codimension two, against the closed forms of a disguised model."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close

import jaxpend as jp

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


@in_any_units
def test_a_chenciner_point(model):
    torus = model.first("mu", 0.1, mu=-0.2, turn=0.2)
    model.assert_meets(torus, "b", -0.05, "chenciner", mu=0, b=-0.12)


@pytest.mark.parametrize(("to", "order"), [(0.27, 4), (0.36, 3)])
def test_a_strong_resonance(to, order):
    """The critical pair is exp(±2πi turn)."""
    torus = PLAIN.first("mu", 0.1, mu=-0.2, turn=to - 0.05)
    PLAIN.assert_meets(torus, "turn", to, f"resonance-1:{order}", mu=0, turn=1 / order)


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


def test_a_neutral_saddle_is_no_torus_point():
    with pytest.warns(jp.ConvergenceWarning, match="find_bifurcation failed"):
        point = jp.find_bifurcation(PLAIN.system(s=0.1, mu=-0.02, b=-1), [0, 0, 0], "mu", "torus")
    assert (point.status, point.criticality) == (jp.Status.NEUTRAL_SADDLE, None)
    assert np.isnan([point.value, *point.orbit.x, *point.orbit.multipliers]).all()

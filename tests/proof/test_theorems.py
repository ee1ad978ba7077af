"""What is proved, against closed forms; and that the false is not."""

import decimal
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import forcing_period
from claims import claimed, holds, mp, width
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxpend as jp
from jaxpend._proof import refine, verify
from jaxpend._proof.balls import outward
from jaxpend._proof.proof import interval

TURN = 2 * np.pi


def spring(t, x, p):
    """x'' + c x' + k x = cos ωt, in the units a, b and s of x, x' and t."""
    u, v = x[0] / p["a"], x[1] / p["b"]
    push = jnp.cos(p["omega"] * t) - p["c"] * v - p["k"] * u
    return [p["a"] / p["s"] * v, p["b"] / p["s"] * push]


SPRING = jp.System(spring, forcing_period, dict(a=1, b=1, s=1, c=0.2, k=2, omega=1))


def response(c, k, omega=1):
    z = 1 / mp.mpc(k - mp.mpf(omega) ** 2, c * mp.mpf(omega))
    return [z.real, -omega * z.imag]


@pytest.mark.parametrize(
    ("c", "k", "kind"),
    [
        (0.2, 2, "sink"),
        (2, 1, "sink"),  # Critical damping: a Jordan block.
        (30, 1, "sink"),
        (1e-9, 2, "sink"),
        (-1e-9, 2, "source"),
        (0, 2, None),
        (0, -0.01, "saddle"),
        (0.1, -30, "saddle"),
        (1e-7, 0.25, "sink"),  # Both multipliers are near −1.
    ],
)
def test_a_linear_oscillator_has_its_state_its_monodromy_and_its_kind(c, k, kind):
    x = response(c, k)

    def at(phase):
        cos, sin = mp.cospi(2 * phase), mp.sinpi(2 * phase)
        return [x[0] * cos + x[1] * sin, x[1] * cos - x[0] * sin]

    nodes = [at(j / 8) for j in range(8)]
    proof = jp.prove(claimed(SPRING.replace(c=c, k=k), nodes))
    assert (proof.verified, proof.kind, proof.status) == (True, kind, jp.Status.SUCCESS)
    assert holds(proof.box, x)
    assert holds(proof.period, [2 * mp.pi])
    assert holds(proof.monodromy, mp.expm(2 * mp.pi * mp.matrix([[0, 1], [-k, -c]])).tolist())
    assert width(proof.box).max() < 1e-12 / min(abs(k), 1)  # A weak spring yields more.
    assert width(proof.monodromy).max() < 1e-11 * max(1, np.abs(proof.monodromy).max())
    assert holds(proof.nodes, [*map(at, proof.phases)])


def test_the_box_holds_the_orbit_of_every_real_that_the_floats_stand_for():
    values = dict(c=1e-3, k=1.0, omega=1.0)  # At resonance a last place moves the orbit far.
    proof = jp.prove(claimed(SPRING.replace(**values), [0, 1e3], scale=1e3))
    for ulps in itertools.product((-4, 4), repeat=3):
        reals = [mp.mpf(a) + n * np.spacing(a) for a, n in zip(values.values(), ulps)]
        assert holds(proof.box, response(*reals))
    assert width(proof.box).max() < 1e-6


@settings(max_examples=8)
@given(st.lists(st.floats(-30, 30), min_size=3, max_size=3))
def test_units_do_not_matter(powers):
    a, b, s = (10.0**power for power in powers)
    x = [u * unit for u, unit in zip(response(0.2, 2), (a, b))]
    system = SPRING.replace(a=a, b=b, s=s, omega=1 / s)
    proof = jp.prove(claimed(system, x, scale=np.array([a, b])), max_steps=10)
    assert proof.kind == "sink"
    assert holds(proof.box, x)
    assert (width(proof.box) < 1e-12 * np.array([a, b])).all()


def sine(t, x, p):
    """It has the solution x = sin t."""
    force = jnp.sin(t) ** 3 - jnp.sin(t) + 0.25 * jnp.cos(t)
    return [x[1], force - 0.25 * x[1] - x[0] ** 3]


SINE = jp.System(sine, TURN)


def test_the_box_holds_the_exact_solution_even_from_a_rough_orbit():
    orbit = jp.find_orbit(SINE, [0.05, 0.95], tol=1e-5)
    proof = jp.prove(orbit)
    assert holds(proof.box, [0, 1])
    assert not holds(proof.box, np.asarray(orbit.x))
    assert width(proof.box).max() < 1e-11


@pytest.mark.parametrize("t0", [0.7, -50.0])
def test_the_box_is_at_the_time_of_the_orbit(t0):
    proof = jp.prove(claimed(SINE, [np.sin(t0) + 1e-3, np.cos(t0)], t0=t0))
    assert holds(proof.box, [mp.sin(t0), mp.cos(t0)])


@settings(max_examples=10)
@given(st.floats(0, TURN), st.floats(0.03, 0.3))
def test_a_point_near_no_orbit_is_never_verified(angle, distance):
    x = np.array([0, 1]) + distance * np.array([np.cos(angle), np.sin(angle)])
    with pytest.warns(jp.ConvergenceWarning, match="no (periodic )?orbit"):
        proof = jp.prove(claimed(SINE, x))
    assert not proof.verified
    assert np.isnan(proof.box).all()


@pytest.mark.parametrize("gap", [1e-6, 1e-12, 1e-20])
def test_the_ghost_of_an_orbit_is_never_verified(gap):
    """x' = gap + x² has no orbit, however well x = 0 closes."""
    system = jp.System(lambda t, x, p: p["gap"] + x**2, 1, {"gap": gap})
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.prove(claimed(system, [gap**0.5])).verified
    proof = jp.prove(claimed(system.replace(gap=-gap), [gap**0.5]))
    assert holds(proof.box, [mp.sqrt(gap)])
    assert proof.kind == "source"


def beside_the_orbit(guess):
    return guess._replace(centres=[[x + 1e-11 for x in row] for row in guess.centres])


def with_both_orbits(guess):
    return guess._replace(radii=3e-4 * 1.01 ** np.arange(len(guess.radii))[:, None])


def narrowing(guess):
    return guess._replace(radii=np.vstack([guess.radii[:1], guess.radii[1:] / 100]))


@pytest.mark.parametrize("spoil", [beside_the_orbit, with_both_orbits, narrowing])
def test_the_test_has_the_last_word_on_a_wrong_box(spoil, monkeypatch):
    orbit, honest = claimed(jp.System(lambda t, x, p: x**2 - 1e-8, 1), [1e-4]), refine.Guess.of
    assert jp.prove(orbit).verified
    monkeypatch.setattr(refine.Guess, "of", lambda *args: spoil(honest(*args)))
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.prove(orbit).verified


def test_a_poor_preconditioner_spoils_no_enclosure(monkeypatch):
    invert, resolvents = np.linalg.inv, []
    monkeypatch.setattr(np.linalg, "inv", lambda a: 1.01 * invert(a))
    monkeypatch.setattr(verify, "kind_of", lambda _, resolvent, *rest: resolvents.append(resolvent))
    assert holds(jp.prove(claimed(jp.System(lambda t, x, p: 3 - x, 1), [3])).box, [3])
    assert holds(outward(resolvents[0].entries()), [1 / (mp.exp(-1) - 1)])


def test_a_population_keeps_its_digits_in_a_trough():
    """It has the solution log x = 40 (cos t − 1)."""

    def field(t, x, p):
        return x * (-40 * jnp.sin(t) - jnp.log(x) - 40 * (1 - jnp.cos(t)))

    proof = jp.prove(claimed(jp.System(field, TURN), [np.exp(-80)], t0=np.pi, scale=np.exp(-80)))
    assert holds(proof.box, [mp.exp(-80)])
    assert width(proof.box) < 1e-10 * np.exp(-80)


def test_an_angle_winds():
    system = jp.System(lambda t, x, p: 2 + jnp.sin(2 * t - x), TURN, angles=[0])
    proof = jp.prove(claimed(system, [1e-4], winding=[2]))
    assert holds(proof.box, [0])
    assert holds(proof.monodromy, [mp.exp(-2 * mp.pi)])
    assert "x(t0) + 2π·(2)" in str(proof)
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.prove(claimed(system, [0], winding=[1])).verified


def test_a_rotation_has_adlers_period():
    system = jp.Autonomous(lambda x, p: 1.5 - jnp.sin(x), angles=[0])
    proof = jp.prove(claimed(system, [0.3], winding=[1], period=5.62))
    assert holds(proof.period, [2 * mp.pi / mp.sqrt(1.25)])
    assert width(proof.period) < 1e-12


def ring(x, p):
    """The unit circle is a cycle of period π, with the exponents −2 a and b across it."""
    pull = p["a"] * (1 - x[0] ** 2 - x[1] ** 2)
    return [pull * x[0] - 2 * x[1], pull * x[1] + 2 * x[0], p["b"] * x[2]]


@pytest.mark.parametrize(
    ("a", "b", "kind"), [(1, -1, "sink"), (1, 2, "saddle"), (-1, 1, "source"), (1e-5, -9, "sink")]
)
def test_a_cycle_has_its_period_and_its_kind_without_the_trivial_multiplier(a, b, kind):
    proof = jp.prove(claimed(jp.Autonomous(ring, dict(a=a, b=b)), [1, 0, 0], period=3.14))
    assert (proof.kind, proof.section) == (kind, 1)
    assert holds(proof.box, [1, 0, 0])
    assert holds(proof.period, [mp.pi])
    assert holds(proof.monodromy, np.diag([mp.exp(-2 * a * mp.pi), 1, mp.exp(b * mp.pi)]))


@settings(max_examples=10)
@given(st.lists(st.sampled_from([-20, -1, -1e-6, 0, 1e-6, 1, 20]), min_size=3, max_size=3))
def test_the_kind_is_that_of_the_exponents_in_any_basis(rates):
    """Three damped or driven rotations. One on the circle decides nothing, but spoils no saddle."""
    blocks = [[[rate, -turn], [turn, rate]] for rate, turn in zip(rates, (1, 2, 2.5))]
    basis = np.eye(6) + np.eye(6, k=2) / 2
    a = jax.scipy.linalg.block_diag(*np.array(blocks, float))
    system = jp.System(lambda t, x, p: jnp.linalg.solve(basis, p["a"] @ (basis @ x)), 1, {"a": a})
    signs = set(np.sign(rates))
    kind = "saddle" if {1, -1} <= signs else {(1,): "source", (-1,): "sink"}.get(tuple(signs))
    assert jp.prove(claimed(system, np.zeros(6))).kind == kind


@pytest.mark.parametrize(
    ("constant", "exact"),
    [
        (lambda p: (jnp.sqrt(2.0) * 1e8 + p["c"]) - jnp.sqrt(2.0) * 1e8, lambda: mp.mpf(0.3)),
        (lambda p: jnp.sin(jnp.sqrt(2.0) * 1e6), lambda: mp.sin(mp.sqrt(2) * 10**6)),
        (lambda p: jnp.acos(0.0) + p["c"] * np.float32(0.5), lambda: mp.pi / 2 + 0.15),
        (lambda p: abs(-p["c"]) * jnp.maximum(p["c"], 1) / 3, lambda: mp.mpf(0.3) / 3),
        (lambda p: jnp.where(p["c"] > 1, jnp.log(-p["c"]), 0.7), lambda: mp.mpf(0.7)),
        (lambda p: lax.cond(p["c"] > 0.2, jnp.exp, jnp.log, 1.0), lambda: mp.e),
        (lambda p: jnp.linalg.inv(jnp.array([[0, 3], [1, 1.0]]))[0, 0], lambda: -mp.mpf(1) / 3),
        (lambda p: (-2.0) ** (jnp.ceil(p["c"]) + 2), lambda: -8),
        (lambda p: jnp.logaddexp(p["c"], 1), lambda: mp.log(mp.exp(0.3) + mp.e)),
        (lambda p: jnp.uint8(1) - jnp.uint8(2), lambda: 255),
        (lambda p: jnp.linspace(0, 1, 4)[jnp.array([1, 2])].prod(), lambda: mp.mpf(2) / 9),
    ],
)
def test_what_is_done_to_constants_is_enclosed(constant, exact):
    system = jp.System(lambda t, x, p: constant(p) - x, 1, {"c": 0.3})
    proof = jp.prove(claimed(system, [exact()]))
    assert holds(proof.box, [exact()])
    assert width(proof.box) < 1e-5


def test_smooth_functions_that_jax_writes_with_switches_are_proved():
    def field(t, x, p):
        u = x - jnp.sin(t)  # So x = sin t is a solution, along which both switches would switch.
        both = jax.nn.softplus(x) + jnp.hypot(x, 2)
        known = jnp.log(1 + jnp.exp(jnp.sin(t))) + jnp.sqrt(jnp.sin(t) ** 2 + 4)
        return jnp.cos(t) - u + known - both

    assert holds(jp.prove(claimed(jp.System(field, TURN), [1e-3])).box, [0])


def test_a_period_that_cancels_is_enclosed():
    params = {"a": 1000.1, "b": 1000.0}
    system = jp.System(
        lambda t, x, p: jnp.cos((p["a"] - p["b"]) * t) - x,
        lambda p: TURN / (p["a"] - p["b"]),
        params,
    )
    proof = jp.prove(claimed(system, [1 / 1.01]))
    assert holds(proof.period, [20 * mp.pi])
    assert holds(proof.box, [100 / mp.mpf(101)])


def test_so_is_one_without_parameters():
    system = jp.System(lambda t, x, p: -x, lambda p: 1e-8 / (jnp.exp(1e-8) - 1))
    assert holds(jp.prove(claimed(system, [0])).period, [1e-8 / mp.expm1(1e-8)])


def test_equal_floats_may_stand_for_different_reals():
    system = jp.System(lambda t, x, p: 1e10 * (p["a"] - p["b"]) - x, 1, {"a": 1, "b": 1})
    assert holds(jp.prove(claimed(system, [0])).box, [1e10 * 8 * np.spacing(1.0)])


def test_a_wrong_derivative_rule_does_not_enter():
    @jax.custom_jvp
    def pull(x):
        return -x

    pull.defjvp(lambda x, dx: (-x[0], dx[0]))
    assert jp.prove(claimed(jp.System(lambda t, x, p: pull(x), 1), [0])).kind == "sink"


def test_the_statement_has_the_enclosures_and_the_hypothesis():
    proof = jp.prove(claimed(SINE, [0, 1]))
    text = " ".join(str(proof).split())
    shown = np.array(re.findall(r" in \[(\S+), (\S+)\]", text), float)
    assert holds(shown, [0, 1, 2 * mp.pi])
    assert "If f has the period T in t, it is periodic" in text
    assert "it is a saddle" in text
    assert repr(proof).startswith("Proof(verified, saddle, box=[")


@given(st.floats(-1e300, 1e300), st.floats(0, 1))
def test_printed_digits_are_rounded_outward(low, share):
    high = low + abs(low) * share**8
    shown = [*map(decimal.Decimal, interval(np.array([low, high]))[1:-1].split(", "))]
    assert shown[0] <= low <= high <= shown[1]
    assert float(shown[1] - shown[0]) <= 2 * (high - low) + 4 * np.spacing(abs(low))

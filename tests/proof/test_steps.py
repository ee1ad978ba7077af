"""The enclosure of one step holds mpmath's solution at 40 digits."""

import contextlib
import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import mp
from flint import arb, arb_mat, ctx, fmpq_mat
from jax import lax

import jaxpend as jp
from jaxpend._proof import balls
from jaxpend._proof.chain import Segment, partial_products
from jaxpend._proof.field import Field
from jaxpend._proof.series import Singular
from jaxpend._proof.step import NoEnclosure, Remainder, Start, Step
from jaxpend._series import rules

# For each rule: its use in JAX and in mpmath, with u and v both between 0.2 and 0.8.
PLAIN = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc"
RULES = {
    **{n: [lambda u, v, n=n, m=m: getattr(m, n)(u) for m in (lax, mp)] for n in PLAIN.split()},
    "acosh": (lambda u, v: lax.acosh(1 + u), lambda u, v: mp.acosh(1 + u)),
    "exp2": (lambda u, v: lax.exp2(u), lambda u, v: 2**u),
    "cbrt": (lambda u, v: lax.cbrt(u) + lax.cbrt(-v), lambda u, v: mp.cbrt(u) - mp.cbrt(v)),
    "rsqrt": (lambda u, v: lax.rsqrt(u), lambda u, v: 1 / mp.sqrt(u)),
    "logistic": (lambda u, v: jax.nn.sigmoid(u), lambda u, v: 1 / (1 + mp.exp(-u))),
    "atan2": (lambda u, v: lax.atan2(u, -v), lambda u, v: mp.atan2(u, -v)),
    "square": (lambda u, v: lax.square(u), lambda u, v: u**2),
    "pow": (lambda u, v: u**v + u**1.5 + 3**v + (-u) ** 3.0,) * 2,
    "integer_pow": (lambda u, v: u**5 + v**-2,) * 2,
    "div": (lambda u, v: u / v + 2 / u + v / 3,) * 2,
    "mul": (lambda u, v: u * v * u,) * 2,
    "add": (lambda u, v: u + v + 0.125,) * 2,
    "sub": (lambda u, v: u - v - 0.125,) * 2,
    "neg": (lambda u, v: -u,) * 2,
    "add_any": (lambda u, v: jax.grad(lambda u: u * u * v)(u), lambda u, v: 2 * u * v),
    "one_minus_square": (lambda u, v: jax.grad(lax.tanh)(u), lambda u, v: mp.sech(u) ** 2),
}


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(balls.BITS):
        yield


def field_of(function):
    return Field.of(jp.System(lambda t, x, p: [function(t, x[0])], 1), 1, 0.0, 1)


def ball(number):
    """An exact one, from mpmath."""
    sign, mantissa, exponent, _ = mp.mpf(number)._mpf_
    return arb((-1) ** sign * int(mantissa)) * arb(2) ** exponent


def solve(f, start, x, end):
    """To 40 digits, by extrapolation of the midpoint rule. `mp.odefun` takes 20 times as long."""
    with mp.workdps(55):
        start, x, row = mp.mpf(start), mp.mpf(x), []
        for count in range(1, 25):
            h = (end - start) / (2 * count)
            before, now = x, x + h * f(start, x)
            for k in range(1, 2 * count):
                before, now = now, before + 2 * h * f(start + k * h, now)
            earlier, row = row, [now]
            for j, value in enumerate(earlier, 1):
                row.append(
                    row[-1] + (row[-1] - value) / (mp.mpf(count) ** 2 / (count - j) ** 2 - 1)
                )
            if earlier and abs(row[-1] - earlier[-1]) < 1e-41:
                return row[-1]
        middle = (start + end) / 2
        return solve(f, middle, solve(f, start, x, middle), end)


def longest_step(field, s, x, radius):
    """Far longer than a proof would take it, so that its remainder matters."""
    start = Start(field, s, [arb(x)], np.array([radius]))
    for end in s + 0.8 ** np.arange(40):
        with contextlib.suppress(NoEnclosure, Singular):
            return Step.of(start, Remainder.of(start, end, np.ones(1)))
    raise AssertionError("no step")


def test_the_reference_agrees_with_mpmaths_own_solver():
    def f(t, x):
        return t - x * x

    assert abs(solve(f, 0, 1, 0.5) - mp.odefun(f, 0, 1)(0.5)) < 1e-39


def test_every_series_rule_is_tested():
    assert sorted(RULES) == sorted(rules.ELEMENTWISE)


@pytest.mark.parametrize("name", RULES)
def test_a_step_holds_the_solution_and_its_derivative(name):
    in_jax, in_mpmath = (
        lambda t, x, f=f: f(x + t / 8, 0.5 + x * t / 4) / 4 - x * t for f in RULES[name]
    )
    field, nudge = field_of(in_jax), 2.0**-56
    for s, x in np.random.default_rng(list(name.encode())).uniform(0.3, 0.6, (2, 2)).tolist():
        step = longest_step(field, s, x, nudge)
        image, beside = (
            solve(in_mpmath, s, mp.mpf(x) + dx, step.remainder.end) for dx in (0, nudge)
        )
        assert step.image[0].contains(ball(image))
        assert step.jacobian[0, 0].contains(ball((beside - image) / nudge))
        assert max(step.image[0].rad(), step.jacobian[0, 0].rad()) < 1e-3
        # A short step is sharp, so that a wrong rule cannot hide in its width.
        start, end = Start(field, s, [arb(x)], np.zeros(1)), s + (step.remainder.end - s) / 4
        short = Step.of(start, Remainder.of(start, end, np.ones(1)))
        assert short.image[0].contains(ball(solve(in_mpmath, s, x, end)))
        assert short.image[0].rad() < 1e-14


@pytest.mark.parametrize("dropped", [{}, {"state": [arb(0)]}, {"variation": arb_mat(1, 1)}])
def test_without_its_remainder_a_step_misses_the_solution(dropped):
    start = Start(field_of(lambda t, x: x), 0.0, [arb(1)], np.zeros(1))
    step = Step.of(start, Remainder.of(start, 3.0, np.ones(1))._replace(**dropped))
    assert step.image[0].contains(arb(3).exp()) == ("state" not in dropped)
    assert step.jacobian[0, 0].contains(arb(3).exp()) == ("variation" not in dropped)


def test_the_remainder_is_that_of_all_times_in_the_step():
    start = Start(field_of(lambda t, x: jnp.exp(t)), 0.0, [arb(1)], np.zeros(1))
    assert Step.of(start, Remainder.of(start, 4.0, np.ones(1))).image[0].contains(arb(4).exp())


def test_no_step_passes_a_blow_up():
    start = Start(field_of(lambda t, x: x * x), 0.0, [arb(1)], np.zeros(1))
    with pytest.raises(NoEnclosure):
        Step.of(start, Remainder.of(start, 1.01, np.ones(1)))


def test_a_remainder_serves_only_the_solutions_in_its_box():
    field = field_of(lambda t, x: x * x)
    near, far = (Start(field, 0.0, [arb(x)], np.zeros(1)) for x in (1, 1.5))
    with pytest.raises(NoEnclosure):
        Step.of(far, Remainder.of(near, 0.1, np.ones(1)))


def test_no_step_passes_where_only_the_derivative_escapes():
    start = Start(field_of(lambda t, x: 30 * x), 0.0, [arb(0)], np.zeros(1))
    with pytest.raises(NoEnclosure):
        Step.of(start, Remainder.of(start, 1.0, np.ones(1))._replace(state=[arb(0)]))


@pytest.mark.parametrize(
    "function",
    [jnp.sqrt, jnp.log, jnp.cbrt, lambda x: 1 / x, lambda x: x**1.5, lambda x: jnp.arctan2(x, -1)]
    + [lambda x, f=f: f(1 + x) for f in (jnp.arcsin, jnp.arccos, jnp.arccosh, jnp.arctanh)]
    + [lambda x: jnp.tan(np.pi / 2 + x)],
)
@pytest.mark.parametrize("centre", [0.0, 0.001, -0.001])
def test_a_box_that_meets_a_singularity_has_no_series(function, centre):
    with pytest.raises(Singular):
        Start(field_of(lambda t, x: function(x)), 0.0, [arb(centre)], np.array([0.001]))


def test_the_constants_of_the_rules_hold_their_reals():
    assert balls.about(rules._LOG_2).contains(arb(2).log())
    assert balls.about(rules._ERF_SLOPE).contains(2 / arb.pi().sqrt())


def test_partial_products_hold_the_exact_ones_and_wrap_little():
    turn = fmpq_mat([[3, -4], [4, 3]]) / 5
    factors = [turn * fmpq_mat([[1, 0], [0, (-1) ** (k % 3)]]) for k in range(301)]
    fuzz = arb_mat([[arb(0, 1e-15)] * 2] * 2)
    products = partial_products([arb_mat(factor) + fuzz for factor in factors])
    exact = itertools.accumulate(factors, lambda total, factor: factor * total)
    assert all(a.contains(arb_mat(b)) for a, b in zip(products, exact, strict=True))
    assert balls.radii(products[-1]).max() < 1e-11  # One by one it would be 1e28.


@pytest.mark.parametrize(("radius", "is_confined"), [(1.2e-8, True), (1.1e-8, False)])
def test_a_segment_needs_each_box_to_hold_what_comes_from_the_first(radius, is_confined):
    field, steps = field_of(lambda t, x: x), []
    for s, width in ((0.0, 1e-8), (0.1, radius)):  # The box grows by exp(0.1) = 1.105.
        start = Start(field, s, [arb(s).exp().mid()], np.array([width]))
        steps.append(Step.of(start, Remainder.of(start, s + 0.1, np.ones(1))))
    assert Segment(steps, [arb(1)]).is_confined == is_confined


@pytest.mark.parametrize("exponent", [-1100, -1060, -60, 0, 60, 1100])
def test_floats_are_rounded_outward(exponent):
    for exact in (Fraction(sign, 3) * Fraction(2) ** exponent for sign in (1, -1)):
        ((low, high),) = balls.outward([arb(exact.numerator) / exact.denominator]).tolist()
        assert low < exact < high
        assert math.nextafter(low, math.inf) == high

"""The series rules, and the solvers that take over where there are none."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853, third
from jax import lax
from scipy.special import erf

import jaxpend as jp


@jax.custom_jvp
def softplus(u):
    return jnp.log1p(jnp.exp(u))


softplus.defjvp(lambda u, du: (softplus(*u), jax.nn.sigmoid(*u) * du[0]))


def elementary(t, x, p):
    u, v = x[0] * jnp.cos(t), x[1]
    w = 2 + v
    groups = [
        [u / w, w**-2, w**1.5, w**u, 2**u, w ** p["r"], jnp.sqrt(w), jnp.cbrt(w), lax.rsqrt(w)],
        [jnp.exp(u), jnp.expm1(v), jnp.exp2(u), jnp.log(w), jnp.log1p(v), jnp.log10(w), u**5],
        [jnp.sin(u), jnp.tan(v), jnp.arcsin(u), jnp.arccos(v), jnp.arctan(u), jnp.arctan2(u, w)],
        [jnp.sinh(u), jnp.cosh(v), jnp.tanh(u), jnp.arcsinh(v), jnp.arccosh(w), jnp.arctanh(u)],
        [lax.erf(u), lax.erfc(v), jax.nn.sigmoid(u), jax.jit(softplus)(v), abs(p["r"]) * u],
    ]
    return jnp.array([jnp.sin(sum(group)) for group in groups]) / 4 - x


def arrays(t, x, p):
    matrix = x.reshape(2, 2)
    force = -jax.grad(lambda q: jnp.sum(jnp.diff(q) ** 2) + jnp.linalg.norm(q + 2))(x)
    moved = jnp.roll(x, 1) * x[::-1] + x[jnp.array([2, 2, 0, -1])] + jnp.pad(x[1::2], 1)
    products = (matrix @ matrix.T).ravel() + jnp.einsum("ij,j", jnp.outer(x, p["c"]), x)
    reduced = jnp.cumsum(x) + jnp.prod(x) + jnp.mean(x) + jnp.tile(jnp.diag(matrix), 2)
    chosen = jnp.where(p["c"] > 0, x, jnp.hstack(jnp.split(x, 2)[::-1]))
    return (force + (moved + products + reduced + chosen) / 9).at[1].add(jnp.sin(t)) - x


def agrees_with_scipy(system, x, atol=1e-11, **options):
    expected = dop853(jax.jit(system.field), x, 0, system.period).y[:, -1]
    close(jp.strobe(system, x, **options), expected, atol)


@pytest.mark.parametrize(
    ("field", "params", "d"), [(elementary, {"r": -0.7}, 5), (arrays, {"c": [1, -2, 0.5, 0]}, 4)]
)
def test_smooth_fields_get_series_that_agree_with_scipy(field, params, d):
    system, x = jp.System(field, 2 * np.pi, params), np.linspace(0.3, -0.2, d)
    assert jp.solver_for(system, x).name == "Taylor"
    # A wrong rule would lower the order, and the steps would then run out.
    agrees_with_scipy(system, x, max_steps=80)


def test_rare_primitives_are_recorded_for_what_they_are():
    def field(t, x, p):
        turned = lax.broadcast_in_dim(x.reshape(2, 2), (2, 2, 1), (1, 0)).ravel()
        wrapped = (jnp.uint8(1) - jnp.uint8(2)) / np.float64(100)
        return p["k"].at[0].apply(jnp.square) * turned + wrapped - 2 * x

    system = jp.System(field, 1, {"k": [1.2, 0.5, -1, 0]})
    assert jp.solver_for(system, np.zeros(4)).name == "Taylor"
    agrees_with_scipy(system, np.arange(4.0))


def test_a_field_without_a_series_gets_dopri8_and_the_right_result():
    system = jp.System(lambda t, x, p: [x[1], jnp.cos(t) - x[0] - lax.lgamma(3 + x[1])], 2 * np.pi)
    choice = jp.solver_for(system, [0, 1])
    assert choice.name == "Dopri8"
    assert "lgamma" in choice.reason
    agrees_with_scipy(system, [0, 1], 1e-10)
    with pytest.raises(ValueError, match="Taylor does not apply"):
        jp.strobe(system, [0, 1], solver=jp.Taylor())


def test_an_implicit_solver_takes_a_stiff_system():
    k = 1e7
    system = jp.System(lambda t, x, p: -k * (x - jnp.sin(t)), 2 * np.pi)
    end = jp.flow(system, [0], 0, 1, solver=diffrax.Kvaerno5(), tol=1e-9, max_steps=2000)
    close(end, [k * (k * np.sin(1) - np.cos(1)) / (1 + k**2)], 1e-8)


def test_a_field_with_a_random_key_gets_dopri8():
    def field(t, x, p):
        return jax.random.normal(jax.random.key(0), (2,)) - x

    system = jp.System(field, 1)
    assert jp.solver_for(system, [0, 0]).name == "Dopri8"
    close(jp.strobe(system, [0, 0]), field(0, np.zeros(2), {}) * (1 - np.exp(-1)), 1e-13)


FROM_REST = jp.System(lambda t, x, p: [x[1], p["F"] * jnp.sin(2 * t) - x[0]], np.pi, {"F": 1})


@pytest.mark.parametrize(
    ("solver", "tol", "error"),
    [(diffrax.LeapfrogMidpoint(), 1e-7, 1e-5), (diffrax.ImplicitEuler(), 1e-6, 1e-2)],
)
def test_other_solvers_leave_rest_in_any_units_and_give_any_times(solver, tol, error):
    ts = np.array([0, 1, 1, 4])
    for size in (1e-30, 1e30):
        states = jp.trajectory(FROM_REST.replace(F=size), [0, 0], ts, solver=solver, tol=tol)
        close(states[:, 0] / size, (2 * np.sin(ts) - np.sin(2 * ts)) / 3, error)


@pytest.mark.parametrize("name", ["KenCarp4", "Sil3", "SemiImplicitEuler", "EulerHeun", "ShARK"])
def test_a_solver_that_needs_split_terms_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name} cannot be used"):
        jp.strobe(FROM_REST, [0, 0], solver=getattr(diffrax, name)())


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
def test_the_rounding_of_the_field_does_not_stall_a_decay(solver):
    """Near zero, exp(−u) − 1 is nothing but rounding error."""
    system = jp.System(lambda t, x, p: [x[1], jnp.exp(-x[0]) - 1 - x[1]], 2 * np.pi)
    close(jp.strobe(system, [1, 0], 30, solver=solver, max_steps=100), 0, 1e-15)


def test_a_jump_at_rest_is_passed_and_a_singularity_is_not():
    def field(t, x, p):
        return jnp.where(t % 1 > 0.3, p["F"], 0) - jnp.where(x != 0, p["pull"] / x, 0)

    system = jp.System(field, 1, {"F": 1e-20, "pull": 0})
    close(jp.strobe(system, [0]) * 1e20, 0.7, 1e-12)
    with pytest.warns(jp.ConvergenceWarning, match="blew up"):
        assert np.isnan(jp.strobe(system.replace(pull=1), [1])).all()


def test_a_narrow_pulse_after_rest_is_not_stepped_over():
    def field(t, x, p):
        return jnp.exp(-((jnp.sin(jnp.pi * (t - 0.37)) / 0.02) ** 2)) + 0 * x

    s = np.linspace(0, 1, 4000, endpoint=False)
    area = np.mean(np.exp(-((np.sin(np.pi * s) / 0.02) ** 2)))
    assert area == pytest.approx(0.02 / np.sqrt(np.pi) * erf(50), rel=1e-3)
    close(jp.strobe(jp.System(field, 1), [0]), [area], 1e-13)


def test_taylor_is_an_ordinary_diffrax_solver_with_an_exact_dense_output():
    ts = np.linspace(0, 3, 7)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y * jnp.cos(t)),
        jp.Taylor(),
        *(0, 3, 0.1, jnp.ones(())),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=1e-14, atol=1e-14),
    )
    close(solution.ys, np.exp(np.sin(ts)), 1e-13)


def test_a_block_agrees_with_scipy_where_a_root_has_no_series():
    """Half of the points start at u = 0, where u**2.5 exists and its series does not."""
    system = jp.System(lambda t, x, p: [1 + x[0] ** 2.5, jnp.exp(-x[0]) / (2 + x[1])], 0.5)
    x = np.tile([[0.0, 0.0], [0.3, 1.0]], (100, 1))
    expected = [dop853(jax.jit(system.field), start, 0, 0.5).y[:, -1] for start in x[:2]]
    close(jp.iterate(system, x, 1)[-2:, 1], expected, 1e-11)


def test_an_angle_of_a_million_turns_takes_no_more_steps():
    far = jp.strobe(third(), [2e6 * np.pi, 2.1], tol=1e-15, max_steps=40)
    close(far - np.array([2e6 * np.pi, 0]), jp.strobe(third(), [0, 2.1]), 1e-7)


def test_the_pendulum_gets_taylor():
    assert repr(jp.solver_for(third(), [0, 1])).startswith("Taylor: ")


def test_tangents_step_across_a_removable_singularity():
    """y' = u / (1 − exp(−u)) with u' = 1/20, so that ∂y/∂u is 20 times the change of y'."""

    def rate(u, exp):
        return u / (1 - exp(-u))

    system = jp.System(lambda t, x, p: [0.05, rate(x[0], jnp.exp)], 40)
    starts = np.column_stack([-np.linspace(0.3, 1.7, 8), np.ones(8)])
    slopes = jax.vmap(jax.jacfwd(lambda x: jp.strobe(system, x)))(starts)[:, 1, 0]
    close(slopes, 20 * (rate(starts[:, 0] + 2, np.exp) - rate(starts[:, 0], np.exp)), 1e-10)

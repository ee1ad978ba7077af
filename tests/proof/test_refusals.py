"""What cannot be proved says why."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import third, third_orbits
from claims import claimed
from flint import ctx
from jax import lax

import jaxpend as jp
from jaxpend._proof import verify


def scalar(function, x=0.0, **options):
    return claimed(jp.System(lambda t, x, p: function(t, x), 2 * np.pi, **options), [x])


def solved_row_by_row(t, x, p):
    """Under `vmap` a call of `solve` keeps its name and its shapes, but not its meaning."""
    a = np.array([[1, 0.002], [0, 1]])
    return jax.vmap(lambda b: jnp.linalg.solve(a, b))(np.ones((2, 2))).ravel() - x


WALL = jp.Impact(lambda t, x, p: 0.5 - x[0], lambda t, x, p: x / 2)
SWING = jp.Autonomous(lambda x, p: [x[1], -x[0]])
REFUSED = {
    "`lgamma`": lambda: scalar(lambda t, x: -lax.lgamma(2 + x)),
    "`bessel_i0e`, which has no rigorous": lambda: scalar(lambda t, x: lax.bessel_i0e(0.0) - x),
    "`scan`": lambda: scalar(lambda t, x: lax.map(jnp.sin, jnp.arange(1)) - x),
    "complex": lambda: scalar(lambda t, x: jnp.log(2 + 1j).real - x),
    "`sin`": lambda: scalar(lambda t, x: jnp.sin(jnp.float32(1)) - x),
    "equal to within rounding": lambda: scalar(lambda t, x: (jnp.sqrt(4.0) >= 2) - x),
    "switches.*events.*`abs`": lambda: scalar(lambda t, x: abs(jnp.sin(t)) - x, 0.6),
    "impacts.*events": lambda: scalar(lambda t, x: jnp.sin(t) - x, -0.5, impacts=[WALL]),
    "division in the field is singular": lambda: scalar(lambda t, x: jnp.sin(x) / x - 1 + x),
    "`sqrt` in the field is singular": lambda: scalar(lambda t, x: -jnp.sqrt(x)),
    "no step can be validated": lambda: scalar(lambda t, x: x**2, 1.0),
    "too near 1": lambda: scalar(lambda t, x: jnp.sin(t) + 0 * x),
    "multiplier is too near 1": lambda: claimed(SWING, [1, 0], period=2 * np.pi),
    "a multiplier is too near 1": lambda: claimed(SWING, [0, 0], period=1),
    "`lu`": lambda: claimed(jp.System(solved_row_by_row, 1), np.ones(4)),
    "`scatter`": lambda: scalar(lambda t, x: 4 - x.at[0].apply(jnp.square), 4.0),
    "`log` in the field": lambda: scalar(lambda t, x: jnp.log(x) - jnp.log(x) - 1 - x, -1.0),
    "singular near": lambda: scalar(lambda t, x: 1e-20 * jnp.sign(jnp.sqrt(-1.0)) - x),
    "singular near the state": lambda: scalar(lambda t, x: x**1e305 - x),
    "stiff: raise max_steps": lambda: scalar(lambda t, x: -1e9 * x),
}


def assert_refused(orbit, reason, **options):
    with pytest.warns(jp.ConvergenceWarning, match=reason) as warnings:
        proof = jp.prove(orbit, **options)
    assert len(warnings) == 1
    assert (proof.verified, proof.kind, proof.status) == (False, None, jp.Status.UNPROVED)
    assert not proof
    assert proof.message in str(warnings[0].message)
    assert str(proof).startswith("Not proved: ")
    assert proof.box.shape == (len(orbit.x), 2)
    assert all(np.isnan(a).all() for a in (proof.box, proof.monodromy, proof.period))


@pytest.mark.parametrize("reason", REFUSED)
def test_the_reason_is_given(reason):
    assert_refused(REFUSED[reason](), reason)


def test_an_orbit_that_did_not_converge_is_refused():
    with pytest.warns(jp.ConvergenceWarning):
        orbit = jp.find_orbit(third(0.0), [0, 1.6], 3)
    assert_refused(orbit, "did not converge: Newton's")


def test_the_work_is_bounded(monkeypatch):
    assert_refused(third_orbits()[0], "raise max_steps", max_steps=5)
    monkeypatch.setattr(verify, "MAX_PROVED", 1)
    assert_refused(third_orbits()[0], "beyond the limit")


def test_wrong_input_raises():
    orbit = third_orbits()[0]
    for wrong in (third_orbits(), orbit.x, jax.tree.map(lambda a: np.stack([a, a]), orbit)):
        with pytest.raises(TypeError, match="one Orbit"):
            jp.prove(wrong)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jp.prove)(orbit)
    with pytest.raises(ValueError, match="max_steps"):
        jp.prove(orbit, max_steps=0)


def test_the_precision_of_flint_is_left_as_it_was():
    before = ctx.prec
    assert jp.prove(third_orbits()[0])
    assert ctx.prec == before


def test_without_flint_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(ImportError, match=r"python-flint.*jaxpend\[proof\]"):
        jp.prove(third_orbits()[0])


def test_importing_jaxpend_needs_no_flint():
    script = (
        "import sys; sys.modules['flint'] = None; import jaxpend; print(jaxpend.prove.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "prove\n"

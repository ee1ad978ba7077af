import jax.numpy as jnp
import numpy as np
import pytest
from cases import OMEGA3, OMEGA23, T3, T23, close, forcing_period, third, two_thirds
from scipy.special import ellipe, ellipj, ellipk

import jaxpend as jp

AMPLITUDE = 0.402157176846744
ACTION = 16 * (ellipe(0.64) - 0.36 * ellipk(0.64))  # ∮ v² dt at v0 = 1.6.
T0 = np.linspace(-1, 6, 24).reshape(4, 6)


def test_the_one_third_function_is_a_sine():
    close(jp.melnikov(third(), [0, 1.6], 3, T0), AMPLITUDE * np.sin(OMEGA3 * T0), 1e-10)
    zeros = jp.melnikov_zeros(third(), [0, 1.6], 3)
    close(zeros.t0, [0, T3 / 2], 1e-11)
    close(zeros.slope, [AMPLITUDE * OMEGA3, -AMPLITUDE * OMEGA3], 1e-10)
    assert not zeros.vanishes


def test_the_two_thirds_function_is_a_cosine():
    expected = 4.500285862385447 * np.cos(2 * OMEGA23 * T0)
    close(jp.melnikov(two_thirds(0.1), [0, 1.7], 3, T0), expected, 1e-10)
    zeros = jp.melnikov_zeros(two_thirds(0.1), [0, 1.7], 3)
    close(zeros.t0, np.array([1, 3, 5, 7]) * T23 / 8, 1e-11)


@pytest.mark.parametrize(("share", "count"), [(0.5, 2), (1 - 1e-7, 2), (1 + 1e-7, 0)])
def test_damping_lowers_the_function_until_its_zeros_merge(share, count):
    zeros = jp.melnikov_zeros(third(damping=share * AMPLITUDE / ACTION), [0, 1.6], 3)
    assert not zeros.vanishes
    close(np.sin(OMEGA3 * zeros.t0), [share] * count, 1e-10)


def test_a_huge_even_harmonic_adds_no_zeros():
    system = third(forcing=lambda phase: jnp.sin(phase) + 1e7 * jnp.cos(2 * phase))
    close(jp.melnikov_zeros(system, [0, 1.6], 3).t0, [0, T3 / 2], 1e-5)


def test_a_pure_sine_gives_no_function_at_two_thirds():
    zeros = jp.melnikov_zeros(jp.systems.pendulum(omega=OMEGA23), [0, 1.7], 3)
    assert zeros.vanishes
    assert not len(zeros.t0)


def test_an_orbit_that_does_not_close_is_refused_with_its_period():
    with pytest.raises(ValueError, match=r"its period is 8\.43974187"):
        jp.melnikov(third(), [0, 1.7], 3, T0)


@pytest.mark.slow
def test_a_square_wave_gives_the_sum_over_its_harmonics():
    system = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
        lambda t, x, p: [0, jnp.sign(jnp.sin(p["omega"] * t))],
        forcing_period,
        {"eps": 0.1, "omega": OMEGA3},
        jumps=[0, T3 / 2],
    )
    expected = sum(
        16 / k * np.sin(k * OMEGA3 * T0) / np.cosh(k * OMEGA3 * ellipk(0.36))
        for k in range(1, 15, 2)
    )
    close(jp.melnikov(system, [0, 1.6], 3, T0), expected, 1e-10)


def test_the_bifurcation_function_starts_as_melnikovs_and_vanishes_on_the_orbits():
    t0 = np.array([0, 0.4, T3 / 2])
    at_zero, weak, strong = (
        np.asarray(jp.bifurcation_function(third(eps), [0, 1.6], 3, 1, t0))
        for eps in (0, 1e-3, 0.2)
    )
    close(at_zero, AMPLITUDE * np.sin(OMEGA3 * t0), 1e-10)
    assert 1e-9 < abs(weak[1] - at_zero[1]) < 1e-3
    close(strong[::2], [0, 0], 1e-11)


def test_a_loose_tolerance_does_not_let_an_open_orbit_pass():
    with pytest.raises(ValueError, match="does not close"):
        jp.melnikov(third(), [0, 1.5], 3, 0.3, tol=1e-3)


def _kicked(pulse):
    """The pendulum under `pulse(s)`, where s is the time from the nearest multiple of T."""
    return jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 - (1 + p["weight"] * p["eps"]) * jnp.cos(x[0]),
        lambda t, x, p: [0, (1 + p["gain"] * p["eps"]) * pulse(jnp.sin(np.pi * t / p["T"]), p)],
        lambda p: p["T"],
        {"eps": 0.01, "T": T3, "width": 1e-5, "weight": 0.0, "gain": 0.0},
    )


BOX = _kicked(lambda s, p: jnp.where(s**2 < p["width"] ** 2, 0.5 / p["width"], 0))
BELL = _kicked(lambda s, p: jnp.exp(-((s / p["width"]) ** 2)) / p["width"] / np.sqrt(np.pi))


def kicks(t0):
    """Three impulses of T/π, each times the speed 1.6 cn(t) at which it meets the pendulum."""
    return T3 / np.pi * sum(1.6 * ellipj(k * T3 - t0, 0.64)[1] for k in range(3))


@pytest.mark.slow
@pytest.mark.parametrize("system", [BOX, BELL], ids=["box", "bell"])
def test_a_kick_between_the_nodes_gives_its_impulse_times_the_speed(system):
    close(jp.melnikov(system, [0, 1.6], 3, T0), kicks(T0), 1e-8)


@pytest.mark.slow
def test_the_kicks_along_a_separatrix_count_up_to_the_saddles():
    expected = T3 / np.pi * sum(2 / np.cosh(k * T3 - T0) for k in range(-20, 21))
    close(jp.homoclinic_melnikov(BOX, [0, 2], T0), expected, 1e-8)


@pytest.mark.slow
def test_kicks_that_cancel_give_no_zeros():
    assert jp.melnikov_zeros(BOX.replace(T=1.5 * T3), [0, 1.6], 2).vanishes
    close(jp.melnikov_zeros(BOX, [0, 1.6], 3).t0, [T3 / 4, 3 * T3 / 4], 1e-8)


@pytest.mark.slow
def test_eps_keeps_its_value_within_the_energy_and_the_perturbation():
    """Gravity is 4, which doubles every speed and rate, and the kicks are three times as hard."""
    system = BOX.replace(eps=0.5, weight=6, gain=4, T=T3 / 2)
    close(jp.melnikov(system, [0, 3.2], 3, T0), 3 * kicks(2 * T0), 1e-8)

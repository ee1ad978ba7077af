"""Systems with events, each with its modes written out for SciPy; and any system in other units."""

import jax.numpy as jnp
import numpy as np
from cases import close

import jaxpend as jp


def to(mode, reset=lambda x: x):
    return lambda t, x: (mode, reset(x))


def belt():
    """A driven mass on a belt, with friction that falls with speed."""

    def force(t, x, lib=np):
        return 0.5 * lib.cos(0.6 * t) - x[0]

    def field(t, x, p):
        slip = x[1] - 0.4
        return [x[1], force(t, x, jnp) - jnp.sign(slip) / (1 + 3 * jnp.abs(slip))]

    def arrive(t, x):
        return 0 if abs(force(t, x)) < 1 else int(np.sign(force(t, x))), x

    def slipping(side):
        def rate(t, x):
            return [x[1], force(t, x) - side / (1 + 3 * side * (x[1] - 0.4))]

        return rate, (lambda t, x: side * (x[1] - 0.4), arrive)

    exits = [(lambda t, x, s=s: 1 - s * force(t, x), to(s)) for s in (1, -1)]
    modes = {0: (lambda t, x: [0.4, 0], *exits), 1: slipping(1), -1: slipping(-1)}
    return jp.System(field, 2 * np.pi / 0.6), modes, lambda x: int(np.sign(round(x[1] - 0.4, 10)))


def damper():
    """A free mass that rattles in a cavity of a driven one."""

    def field(t, x, p=None, lib=np):
        return [x[2], x[3], lib.sin(t) - x[0] - 0.2 * x[2], 0 * t]

    def collide(x):
        change = 1.6 * (x[3] - x[2]) / 1.2
        return [x[0], x[1], x[2] + 0.2 * change, x[3] - change]

    gaps = [lambda t, x, p=None, s=s: 2 - s * (x[1] - x[0]) for s in (1, -1)]
    impacts = [jp.Impact(gap, lambda t, x, p: collide(x)) for gap in gaps]
    system = jp.System(lambda t, x, p: field(t, x, p, jnp), 2 * np.pi, impacts=impacts)
    return system, {0: (field, *((gap, to(0, collide)) for gap in gaps))}, lambda x: 0


def neuron():
    """Integrate and fire."""
    fire = jp.Impact(lambda t, x, p: x[0] - 1, lambda t, x, p: 0, direction=1)
    system = jp.System(lambda t, x, p: 1 + 0.5 * jnp.cos(2 * t) - x, np.pi, impacts=[fire])
    exit = lambda t, x: 1 - x[0], to(0, lambda x: [0])
    return system, {0: (lambda t, x: 1 + 0.5 * np.cos(2 * t) - x, exit)}, lambda x: 0


def gears():
    """A gear pair with backlash and a damped mesh."""

    def field(t, x, p):
        mesh = jnp.where(jnp.abs(x[0]) > 1, x[0] - jnp.clip(x[0], -1, 1) + 0.1 * x[1], 0)
        return [x[1], 0.1 + 0.5 * jnp.cos(0.7 * t) - 0.05 * x[1] - mesh]

    def rate(side):
        def field(t, x):
            mesh = abs(side) * (x[0] - side + 0.1 * x[1])
            return [x[1], 0.1 + 0.5 * np.cos(0.7 * t) - 0.05 * x[1] - mesh]

        return field

    modes = {s: (rate(s), (lambda t, x, s=s: s * x[0] - 1, to(0))) for s in (1, -1)}
    modes[0] = rate(0), *((lambda t, x, s=s: 1 - s * x[0], to(s)) for s in (1, -1))
    return jp.System(field, 2 * np.pi / 0.7), modes, lambda x: int(np.sign(x[0]) * (abs(x[0]) > 1))


def in_units(system, d):
    """With a parameter for the unit of time, and one for those of the coordinates."""

    def scaled(function, unit):
        return lambda t, x, p: unit(p) * function(t / p["time"], x / p["sizes"])

    impacts = [
        jp.Impact(
            scaled(lambda t, x, k=k: system.surfaces(t, x)[k], lambda p: p["sizes"][0]),
            scaled(lambda t, x, k=k: system.resets(t, x)[k], lambda p: p["sizes"]),
            int(direction) or None,
        )
        for k, direction in enumerate(system.directions)
    ]
    field = scaled(system.field, lambda p: p["sizes"] / p["time"])
    params = {"time": 1, "sizes": np.ones(d)}
    return jp.System(field, lambda p: system.period * p["time"], params, impacts=impacts)


def assert_units_do_not_matter(system, x, m=1):
    scaled, rng = in_units(system, len(x)), np.random.default_rng(0)
    guess = x * (1 + 1e-3 * rng.normal(size=len(x)))
    plain = jp.find_orbit(scaled, guess, m)
    close(plain.x, x, 1e-8)
    for time, *sizes in 10 ** rng.uniform(-30, 30, (12, len(x) + 1)):
        orbit = jp.find_orbit(scaled.replace(time=time, sizes=sizes), guess * sizes, m)
        close(orbit.x / np.array(sizes), plain.x, 1e-9)
        close(np.sort_complex(orbit.multipliers), np.sort_complex(plain.multipliers), 1e-8)
        assert [event.kind for event in orbit.events] == [event.kind for event in plain.events]
        close([event.t / time for event in orbit.events], [e.t for e in plain.events], 1e-9)

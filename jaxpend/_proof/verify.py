"""From an orbit to its proof: refine it, choose a box, and apply the test."""

from collections.abc import Callable, Sequence

import numpy as np
from flint import arb, ctx

from .._core.autonomous import is_free
from .._core.limits import MAX_PROVED
from .._core.types import State
from .._orbits.orbit import Orbit
from .balls import BITS, ZERO, about, is_inside, middles, moduli, outward, part
from .chain import cuts, partial_products
from .field import Field
from .krawczyk import Section, Shooting
from .march import March, Node
from .proof import Proof, Unproved
from .refine import Guess
from .series import Expansion
from .stability import kind_of
from .step import Step

_MARCHES, _TESTS = 8, 4
# Relative to the scale: how far the proved orbit may be from the given one, a correction that
# needs no further one, and the largest box that is worth a test.
_NEAR, _SETTLED, _WIDEST = 1e-2, 1e-9, 1e-3
_STRAY = 20  # On its way, Newton's method may go so many times further.

_SINGULAR = "a multiplier is too near 1, as at a fold or in a family of orbits"


def verify(orbit: Orbit, max_steps: int, tick: Callable[[], object]) -> Proof:
    """It raises `Unproved` or `NoSeries` if there is no proof."""
    with ctx.workprec(BITS), np.errstate(all="ignore"):
        field = Field.of(orbit.system, len(orbit.x), float(orbit.t0), int(orbit.m))
        march = March(field, _with_period(orbit, orbit.scale), max_steps, tick)
        equations = _test(march, *_refine(march, orbit))
        return _conclude(orbit, field, equations)


def _with_period(orbit: Orbit, x: State) -> np.ndarray:
    return np.append(x, [float(orbit.period)] * is_free(orbit.system))


def _refine(march: March, orbit: Orbit) -> tuple[Shooting, Guess]:
    """Newton's method, until one more correction reaches the orbit."""
    states = [_with_period(orbit, x) for x in (orbit.x, *np.asarray(orbit.nodes)[1:])]
    nodes = [Node(k / len(states), [*map(arb, x)]) for k, x in enumerate(states)]
    allowed = _NEAR * march.scale
    allowed[: len(orbit.x)] += np.asarray(orbit.errors)
    for _ in range(_MARCHES):
        steps = march.through(nodes)
        guess = _guess(march, equations := _equations(march, orbit, steps))
        distance = np.max(np.abs(middles(guess.centres[0]) - states[0]) / allowed)
        is_settled = (np.abs(guess.correction) <= _SETTLED * march.scale + guess.noise).all()
        if is_settled or not distance < _STRAY:
            break
        nodes = [Node(steps[k].s, guess.centres[k]) for k in equations.cuts]
    if not distance <= 1:
        raise Unproved("Newton's method finds no periodic orbit near this one")
    if not is_settled:
        raise Unproved(f"Newton's method does not settle: there is no orbit here, or {_SINGULAR}")
    return equations, guess


def _equations(march: March, orbit: Orbit, steps: Sequence[Step]) -> Shooting:
    firsts, size = cuts(steps), len(march.scale)
    if len(firsts) * size > MAX_PROVED:
        raise Unproved(
            f"the orbit needs {len(firsts) * size} unknowns, beyond the limit of {MAX_PROVED}"
        )
    turns, section = [*map(arb, np.asarray(orbit.winding, float))], None
    if is_free(orbit.system):
        series = Expansion(march.field, ZERO, [*map(arb, _with_period(orbit, orbit.x))], 1, False)
        fastest = int(np.argmax(moduli([x[1] for x in series.state]) / march.scale))
        turns, section = [*turns, ZERO], Section(fastest, about(np.asarray(orbit.x)[fastest]))
    return Shooting(steps, firsts, turns, section)


def _guess(march: March, equations: Shooting, spread: np.ndarray | float = 0.0) -> Guess:
    guess = Guess.of(equations, spread)
    if not (guess.noise <= _WIDEST * march.scale).all():
        raise Unproved(_SINGULAR)
    return guess


def _test(march: March, equations: Shooting, guess: Guess) -> Shooting:
    """The equations on a box for which Krawczyk's test holds."""
    for _ in range(_TESTS):
        if not (guess.radii <= _WIDEST * march.scale).all():
            break
        steps = [*map(march.again, equations.steps, guess.centres, guess.radii)]
        equations = Shooting(steps, equations.cuts, equations.turns, equations.section)
        if np.isfinite(equations.inverse).all() and equations.holds and _fits(equations):
            return equations
        guess = _guess(march, equations, moduli(equations.spread).ravel())
    raise Unproved(_SINGULAR)


def _enclosures(equations: Shooting) -> np.ndarray:
    """K in floats, of shape (nodes, coordinates, 2)."""
    bounds = outward(x + offset for x, offset in zip(equations.centre, equations.image))
    return bounds.reshape(-1, equations.size, 2)


def _fits(equations: Shooting) -> bool:
    """Whether K lies in Z even once it is rounded, so that the zero is the only one there."""
    return all(
        is_inside([arb(y) - x for y, x in zip(side, equations.centre)], equations.offsets)
        for side in _enclosures(equations).reshape(-1, 2).T
    )


def _conclude(orbit: Orbit, field: Field, equations: Shooting) -> Proof:
    d, bounds = len(orbit.x), _enclosures(equations)
    section = equations.section.coordinate if equations.section else None
    if field.duration is None:  # The nodes have the same τ, so it lies in the box of each.
        period = np.array([bounds[:, d, 0].max(), bounds[:, d, 1].min()])
    else:
        period = outward([field.duration])[0]
    whole = partial_products([step.jacobian for step in equations.steps])[-1]
    product = part(whole, range(d), range(d))
    monodromy = outward(product.entries()).reshape(d, d, 2)
    # On the section, the corner of the inverse belongs to Poincaré's map, which has no trivial 1.
    across = [k for k in range(d) if k != section]
    kind = kind_of(product, equations.corner(across), equations.sizes[:d], across)
    phases = np.array([node.s for node in equations.nodes])
    return Proof(orbit, True, "verified", bounds[:, :d], phases, period, monodromy, kind, section)

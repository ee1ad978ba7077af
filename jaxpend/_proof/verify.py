"""Prove one orbit: refine it by Newton's method, choose a box, and apply Krawczyk's test."""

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
from .march import Integrator, Node
from .proof import Proof, Unproved
from .refine import Guess
from .series import Expansion
from .stability import kind_of
from .step import Step

# Budgets, as each try integrates the whole orbit. A regular orbit needs only a few of either.
_MAX_NEWTON_STEPS, _MAX_BOXES = 8, 4
# These three are relative to the typical size of each coordinate.
_MAX_DISTANCE = 1e-2  # An orbit further than this from the given one is another orbit.
_SMALL_CORRECTION = 1e-9  # Newton's method ends here: the next correction would be about rounding.
_MAX_RADIUS = 1e-3  # A wider box is not worth a test: the equations are nearly singular.
_MAX_EXCURSION = 20  # Newton's iterates may stray this many times the allowed distance, and return.

_SINGULAR = "a multiplier is too near 1, as at a fold or in a family of orbits"


def verify(orbit: Orbit, max_steps: int, tick: Callable[[], object]) -> Proof:
    """Return the proof of `orbit`, or raise `Unproved` or `NoSeries` with the reason."""
    with ctx.workprec(BITS), np.errstate(all="ignore"):
        field = Field.of(orbit.system, len(orbit.x), float(orbit.t0), int(orbit.m))
        integrator = Integrator(field, _with_period(orbit, orbit.scale), max_steps, tick)
        equations = _test(integrator, *_refine(integrator, orbit))
        return _conclude(orbit, field, equations)


def _with_period(orbit: Orbit, x: State) -> np.ndarray:
    """Return the state `x`, with the period appended if the orbit is a free cycle."""
    return np.append(x, [float(orbit.period)] * is_free(orbit.system))


def _refine(integrator: Integrator, orbit: Orbit) -> tuple[Shooting, Guess]:
    """Iterate Newton's method on the nodes, until one more correction reaches the orbit."""
    states = [_with_period(orbit, x) for x in (orbit.x, *np.asarray(orbit.nodes)[1:])]
    nodes = [Node(k / len(states), [*map(arb, x)]) for k, x in enumerate(states)]
    allowed = _MAX_DISTANCE * integrator.scale
    allowed[: len(orbit.x)] += np.asarray(orbit.errors)
    for _ in range(_MAX_NEWTON_STEPS):
        steps = integrator.through(nodes)
        guess = _guess(integrator, equations := _equations(integrator, orbit, steps))
        distance = np.max(np.abs(middles(guess.centres[0]) - states[0]) / allowed)
        is_settled = (
            np.abs(guess.correction) <= _SMALL_CORRECTION * integrator.scale + guess.noise
        ).all()
        if is_settled or not distance < _MAX_EXCURSION:
            break
        nodes = [Node(steps[k].s, guess.centres[k]) for k in equations.cuts]
    if not distance <= 1:
        raise Unproved("Newton's method finds no periodic orbit near this one")
    if not is_settled:
        raise Unproved(f"Newton's method does not settle: there is no orbit here, or {_SINGULAR}")
    return equations, guess


def _equations(integrator: Integrator, orbit: Orbit, steps: Sequence[Step]) -> Shooting:
    """Build the shooting equations. A free cycle's section fixes its fastest coordinate."""
    firsts, size = cuts(steps), len(integrator.scale)
    if len(firsts) * size > MAX_PROVED:
        raise Unproved(
            f"the orbit needs {len(firsts) * size} unknowns, beyond the limit of {MAX_PROVED}"
        )
    turns, section = [*map(arb, np.asarray(orbit.winding, float))], None
    if is_free(orbit.system):
        series = Expansion(
            integrator.field, ZERO, [*map(arb, _with_period(orbit, orbit.x))], 1, False
        )
        fastest = int(np.argmax(moduli([x[1] for x in series.state]) / integrator.scale))
        turns, section = [*turns, ZERO], Section(fastest, about(np.asarray(orbit.x)[fastest]))
    return Shooting(steps, firsts, turns, section)


def _guess(integrator: Integrator, equations: Shooting, spread: np.ndarray | float = 0.0) -> Guess:
    guess = Guess.of(equations, spread)
    if not (guess.noise <= _MAX_RADIUS * integrator.scale).all():
        raise Unproved(_SINGULAR)
    return guess


def _test(integrator: Integrator, equations: Shooting, guess: Guess) -> Shooting:
    """Return the equations on a box for which Krawczyk's test holds, or raise `Unproved`."""
    for _ in range(_MAX_BOXES):
        if not (guess.radii <= _MAX_RADIUS * integrator.scale).all():
            break
        steps = [*map(integrator.repeat_from_box, equations.steps, guess.centres, guess.radii)]
        equations = Shooting(steps, equations.cuts, equations.turns, equations.section)
        if (
            np.isfinite(equations.inverse).all()
            and equations.holds
            and _holds_when_rounded(equations)
        ):
            return equations
        guess = _guess(integrator, equations, moduli(equations.spread).ravel())
    raise Unproved(_SINGULAR)


def _enclosures(equations: Shooting) -> np.ndarray:
    """Return Krawczyk's box K as float bounds, of shape (nodes, coordinates, 2)."""
    bounds = outward(x + offset for x, offset in zip(equations.centre, equations.image))
    return bounds.reshape(-1, equations.size, 2)


def _holds_when_rounded(equations: Shooting) -> bool:
    """Whether Krawczyk's K, rounded outward, still lies in Z, so that it holds only one zero."""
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
    # On the section, this block of DG⁻¹ belongs to the Poincaré map, which has no trivial 1.
    across = [k for k in range(d) if k != section]
    kind = kind_of(product, equations.inverse_block(across), equations.sizes[:d], across)
    phases = np.array([node.s for node in equations.nodes])
    return Proof(orbit, True, "verified", bounds[:, :d], phases, period, monodromy, kind, section)

"""What a problem of the collection holds, and its solution by SciPy alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar


@dataclass(frozen=True)
class Follow:
    """A continuation, with the published values that it must meet."""

    parameter: str
    to: float
    hopf: float | None = None  # The cycle shrinks to nothing here, before `to`.
    passes: dict[str, float] = field(default_factory=dict)  # Bifurcations, by kind.
    rtol: float = 1e-6


@dataclass(frozen=True)
class Problem:
    """An equation, a start, and the orbit to expect.

    Unless a problem says otherwise, `period` and `peak` are those of a long run of SciPy from
    `start`, which `settle` repeats.
    """

    field: Callable  # Of (t, x, p) if it is forced, and else of (x, p).
    params: dict
    start: Sequence[float]
    forcing: float | Callable | None = None  # The period of the forcing.
    period: float | None = None  # That of a free cycle.
    peak: float | None = None  # The maximum of x[0].
    multiplier: complex | None = None  # A published one, or one from a return map.
    conservative: bool = False  # Then `period` picks the member of the family.
    smooth: bool = True
    positive: bool = False  # Deep troughs: SciPy must keep relative digits in each coordinate.
    impacts: Sequence[tuple] = ()  # Each is (surface, reset), and the surface falls through 0.
    sticks: tuple[int, str] | None = None  # x[index] may stick at the value of that parameter.
    differences: bool = True  # Whether those of SciPy's flow give the multipliers at any phase.
    totals: int = 0  # The linear conserved quantities, each of which has a multiplier 1.
    settles: int = 0  # The periods to wait first, where Newton's method finds another orbit.
    fails: str = ""  # The status, where the problem lies beyond a stated limit.
    follow: Follow | None = None
    rtol: float = 1e-7

    def rates(self, t, x, p):
        return jnp.asarray(self.field(t, x, p) if self.forcing else self.field(x, p))


def event(function, direction):
    def crossing(t, x):
        return float(function(t, x))

    crossing.terminal, crossing.direction = True, direction
    return crossing


class Reference:
    """The flow of a problem by DOP853. Its control of the step finds the kinks and the jumps."""

    def __init__(self, problem, params, size):
        self.problem, self.p = problem, {name: float(value) for name, value in params.items()}
        self.atol = 1e-300 if problem.positive else (1e-14 if problem.smooth else 1e-13) * size
        compiled = jax.jit(lambda t, x: problem.rates(t, x, self.p))
        self.rates = lambda t, x: np.asarray(compiled(float(t), x))

    def regime(self, t, x):
        """The field that holds from here on, and the events that end it, each with its reset."""
        if not self.problem.sticks:
            return self.rates, [
                (event(lambda t, x, s=s: s(t, x, self.p), -1), lambda t, x, r=r: r(t, x, self.p))
                for s, r in self.problem.impacts
            ]
        index, name = self.problem.sticks
        level, on = self.p[name], np.arange(len(x)) == index

        def beside(t, x, side):
            return self.rates(t, np.where(on, level + side * 1e-15, x))[index]

        def hold(t, x):
            return np.where(on, level, x)

        if x[index] == level and beside(t, x, 1) < 0 < beside(t, x, -1):
            return lambda t, x: np.where(on, 0, self.rates(t, x)), [
                (event(lambda t, x, s=s: s * beside(t, x, s) - 1e-13, 1), hold) for s in (-1, 1)
            ]
        side = np.sign(x[index] - level) or np.sign(beside(t, x, 1))

        def slipping(t, x):
            return self.rates(
                t, np.where(on, level + side * max(side * (x[index] - level), 1e-15), x)
            )

        return slipping, [(event(lambda t, x: side * (x[index] - level) + 1e-15, -1), hold)]

    def pieces(self, x, t, end, **options):
        """The solutions between the events."""
        x = np.array(x, float)
        options |= {"method": "DOP853", "rtol": 1e-12, "atol": self.atol}
        if self.problem.impacts:  # A long step could pass through a wall and return.
            options["max_step"] = 0.1
        while t < end:
            rates, ends = self.regime(t, x)
            piece = solve_ivp(rates, (t, end), x, events=[e for e, _ in ends] or None, **options)
            assert piece.success, piece.message
            yield piece
            t, x = piece.t[-1], piece.y[:, -1]
            for (_, reset), times in zip(ends, piece.t_events or ()):
                if len(times):
                    x = np.array(reset(t, x), float)
                    if self.problem.impacts:  # Step off the surface, so that it counts once.
                        t, x = t + 1e-10, x + 1e-10 * self.rates(t, x)

    def flow(self, x, t, end):
        return list(self.pieces(x, t, end))[-1].y[:, -1]

    def multipliers(self, x, t, period, size):
        """By central differences, and without the trivial ones of a free cycle and of totals."""
        ends = [
            [self.flow(x + sign * step, t, t + period) / size for step in np.diag(1e-5 * size)]
            for sign in (1, -1)
        ]
        values = np.linalg.eigvals(np.subtract(*ends) / 2e-5)
        trivial = self.problem.totals + (not self.problem.forcing)
        return values[np.argsort(abs(values - 1))[trivial:]]

    def peak(self, x, t, end):
        def of(piece):
            times = np.linspace(piece.t[:-1], piece.t[1:], 8, endpoint=False).T.ravel()
            times = np.append(times, piece.t[-1])
            k = np.argmax(piece.sol(times)[0])
            a, b = times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]
            best = minimize_scalar(
                lambda s: -piece.sol(a + s * (b - a))[0], bounds=(0, 1), options={"xatol": 1e-10}
            )
            return max(-best.fun, piece.y[0].max())

        return max(map(of, self.pieces(x, t, end, dense_output=True)))


def settle(problem, duration):
    """The period and the peak after a run of that duration, and the gap that the orbit leaves."""
    scipy = Reference(problem, problem.params, 1e-3 if problem.smooth else 1)
    if problem.forcing:
        period = problem.forcing(scipy.p) if callable(problem.forcing) else problem.forcing
        x = problem.start
        for _ in range(round(duration / period)):
            x = scipy.flow(x, 0, period)
    else:
        x = scipy.flow(problem.start, 0, duration)
        period = first_return(scipy, x, duration / 4)
    size = abs(np.hstack([piece.y for piece in scipy.pieces(x, 0, period)])).max(axis=1)
    return period, scipy.peak(x, 0, period), max(abs(scipy.flow(x, 0, period) - x) / size)


def first_return(scipy, x, limit):
    """The time until the whole state returns to a section through the middle of x[0]."""
    pieces = list(scipy.pieces(x, 0, limit, dense_output=True))
    states = np.hstack([piece.y for piece in pieces])
    middle, size = 0.4 * states[0].min() + 0.6 * states[0].max(), np.ptp(states, axis=1)
    hits = []
    for piece in pieces:
        for k in np.flatnonzero(np.diff(np.sign(piece.y[0] - middle)) > 0):
            t = brentq(lambda t, s=piece.sol: s(t)[0] - middle, *piece.t[k : k + 2], xtol=1e-30)
            hits.append((t, piece.sol(t) / size))
    return next(t - hits[0][0] for t, y in hits[1:] if max(abs(y - hits[0][1])) < 1e-4)

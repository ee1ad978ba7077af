"""Find orbits for a diagram: integrate many states, and start Newton's method at close returns."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..._branches.branch import Branch
from ..._core.settings import Settings
from ..._core.status import Status
from ..._core.system import System, with_params
from ..._core.types import Box, Scalar, State, Turns
from ..._jax.progress import progress_bar
from ..._maps.states import states_at
from ..._numerics.newton import MAX_ITERATIONS
from ..._orbits.conservation import why_not_isolated
from ..._orbits.converge import converge
from ..._orbits.orbit import Orbit
from ..._orbits.problem import ShootingProblem
from ..box import strong_saddles
from .atlas import Atlas
from .identity import is_genuine, stroboscopic_points
from .initial_guesses import TRANSIENT_PERIODS, GuessRanking, InitialGuess, KnownPoints, points_on
from .region import box_around, first_box, seeds_in, zoomed

# The most solver steps per period from a guess, so that a hopeless one fails quickly. They grow by
# the factor whenever some parameter value lacks steps, and no trajectory at it has succeeded.
_TRIAL_STEPS, _MORE_STEPS = 3000, 8
_TRANSIENT_TOL = 1e-5  # The solver's tolerance while states settle: they only give guesses.
_TRIAL_TOL = 1e-6  # That of Newton's method, until it has shown that a guess leads to an orbit.
_ITERATIONS = 28  # A Newton solve that needs more has nearly always failed.
_AVOIDED = 0.01  # A guess within this share of a typical size from an orbit would find it again.
# The budget: one fruitless ranked guess, and one unranked guess, for each so many initial states.
_SEEDS_PER_RANKED, _SEEDS_PER_UNRANKED = 36, 192
_SADDLE_SEEDS = 256  # The states examined for a strongly unstable equilibrium of the mean field.
# Factors on the first box, tried in turn while no orbit has been found.
_ZOOMS = 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6, 1e-8, 1e-10
# The multiples of the box that the initial states fill. A box that was only inferred may be too
# large or too small, so it is sampled more densely toward its middle, and also beyond its edge.
_WHOLE_BOX, _NESTED = (1.0,), (0.25, 0.5, 1.0, 0.125, 3.0)
_PROMISING_SCORE = 0.01  # A guess that scores lower is almost periodic, and gets all solver steps.


@dataclasses.dataclass
class Search:
    """The search for orbits whose branches fill the `atlas`.

    At each of the parameter `values` it integrates `guesses` · sum(`periods`) initial states.
    """

    system: System
    t0: Scalar
    periods: tuple[int, ...]
    values: np.ndarray
    guesses: int
    atlas: Atlas
    progress: bool
    failures: set[Status] = dataclasses.field(default_factory=set)
    max_steps: int = _TRIAL_STEPS

    def _at(self, value: float) -> System:
        return with_params(self.system, {self.atlas.parameter: np.float64(value)})

    @property
    def _trial_settings(self) -> Settings:
        """The user's settings with the steps capped, so that a hopeless guess fails quickly."""
        settings = self.atlas.settings
        return dataclasses.replace(
            settings, max_steps=np.minimum(settings.max_steps, self.max_steps)
        )

    def _rough(self, tol: float) -> Settings:
        """The trial settings, with at least this tolerance."""
        settings = self._trial_settings
        return dataclasses.replace(settings, tol=np.maximum(settings.tol, tol))

    def _cycle(self, value: float, m: int, winding: Turns, settings: Settings) -> ShootingProblem:
        return ShootingProblem(self._at(value), self.t0, np.int64(m), winding, settings)

    def _iterates(self, values: np.ndarray, box: Box, sizes: tuple[float, ...]) -> np.ndarray:
        """Return stroboscopic trajectories from the box, of shape (values, seeds, periods, d).

        Each parameter value has its own initial states.
        """
        count, params = self.guesses * sum(self.periods), self.system.params
        seeds, size = seeds_in(box, len(values) * count, sizes)
        # The points of a block share their solver steps, so sort them by the expected number.
        # That grows with the period, and with the amplitude, except in the inner half of the box.
        lengths = np.repeat([self._at(value).period for value in values], count)
        order = np.argsort(lengths * np.maximum(size, 0.5), kind="stable")
        columns: dict = {
            name: np.full(len(seeds), a) for name, a in params.items() if not np.ndim(a)
        }
        columns[self.atlas.parameter] = values.repeat(count)[order]
        rough = self._rough(_TRANSIENT_TOL)
        times = np.arange(TRANSIENT_PERIODS + max(self.periods) + 1)
        options: dict = {
            "in_blocks": True,
            "is_rough": True,
            "name": "diagram",
            "progress": self.progress,
        }
        found = states_at(
            self.system, seeds[order], self.t0, times, rough, params=columns, **options
        )
        iterates, codes = (
            a[np.argsort(order)].reshape(len(values), count, *a.shape[1:]) for a in found
        )
        lacks_steps = (codes == Status.MAX_STEPS).any(axis=1) & (codes != 0).all(axis=1)
        if lacks_steps.any() and self.max_steps < self.atlas.settings.max_steps:
            self.max_steps *= _MORE_STEPS
            return self._iterates(values, box, sizes)
        self.failures.update(map(Status, np.unique(codes[codes != 0])))
        return iterates

    def _converge(self, guess: InitialGuess, value: float, m: int) -> Orbit:
        """Newton's method from `guess`. Most guesses fail, so a poor one is first tried roughly."""

        def solve(x: State, settings: Settings) -> Orbit:
            options = {"damped": True, "segments": 1, "max_iterations": MAX_ITERATIONS}
            cycle = self._cycle(value, m, guess.winding, settings)
            return converge(cycle, x, budget=_ITERATIONS, **options)

        if guess.score < _PROMISING_SCORE:
            return solve(guess.x, self.atlas.settings)
        trial = solve(guess.x, self._rough(_TRIAL_TOL))
        if trial.status == Status.SINGULAR:  # It may be so only within the rough tolerance.
            return solve(guess.x, self._trial_settings)
        return solve(np.asarray(trial.x), self._trial_settings) if trial.converged else trial

    def _try_guess(self, guess: InitialGuess, value: float, m: int, ranking: GuessRanking) -> None:
        """Run Newton's method from `guess`, and add the orbit if it is real and of period mT."""
        orbit = self._converge(guess, value, m)
        if not orbit.converged:
            self.failures.add(orbit.status)
            return
        points, scale = stroboscopic_points(orbit), np.asarray(orbit.scale)
        ranking.avoid(
            KnownPoints(np.full(m, guess.value_index), points, np.tile(_AVOIDED * scale, (m, 1)))
        )
        if is_genuine(orbit, points):
            self.atlas.add(orbit)

    def _try_guesses(self, ranking: GuessRanking, values: np.ndarray, m: int) -> None:
        """Try the unranked guesses and then the best ranked ones, until the budget is spent.

        A ranked guess that brings a new branch does not count against the budget.
        """
        seeds, seen = len(values) * self.guesses * m, list[Branch]()
        unranked, failures_left = (
            list(ranking.unranked(-(-seeds // _SEEDS_PER_UNRANKED))),
            -(-seeds // _SEEDS_PER_RANKED),
        )
        with progress_bar(failures_left + len(unranked), "diagram", self.progress, "guess") as bar:
            while failures_left or unranked:
                for branch in (new for new in self.atlas.branches if new not in seen):
                    seen.append(branch)
                    ranking.confine()
                    if m % branch.m == 0:
                        ranking.avoid(points_on(branch, values))
                if (guess := unranked.pop(0) if unranked else ranking.best()) is None:
                    return
                self._try_guess(guess, values[guess.value_index], m, ranking)
                is_new = any(branch not in seen for branch in self.atlas.branches)
                failures_left -= guess.score < np.inf and not is_new
                bar.update(not is_new)

    def _search_box(self, values: np.ndarray, box: Box, sizes: tuple[float, ...]) -> None:
        iterates = self._iterates(values, box, sizes)
        for m in self.periods:
            self._try_guesses(GuessRanking(self.system, iterates, m, box), values, m)

    def _near_saddles(self, box: Box) -> Iterable[Orbit]:
        """Yield orbits of period T, at both bounds, that are too unstable for single shooting."""
        seeds, no_turns = seeds_in(box, _SADDLE_SEEDS, _WHOLE_BOX)[0], np.zeros(len(box), np.int64)
        for value in self.values[[0, -1]] if 1 in self.periods else ():
            yield from strong_saddles(
                self._cycle(value, 1, no_turns, self._trial_settings), seeds, box
            )

    def why_not_isolated(self, box: Box) -> str | None:
        """Say so if the equation has a conserved quantity, which leaves no orbit isolated."""
        value, no_turns = self.values[len(self.values) // 2], np.zeros(len(box), np.int64)
        return why_not_isolated(
            self._cycle(value, 1, no_turns, self.atlas.settings), box.mean(axis=1)
        )

    def within(self, box: Box, sizes: tuple[float, ...] = _WHOLE_BOX) -> Box:
        """Search `box` at all parameter values, and return it."""
        self._search_box(self.values, box, sizes)
        for orbit in self._near_saddles(box):
            self.atlas.add(orbit)
        return box

    def everywhere(self, d: int) -> Box:
        """Search without a given box, and return the one that was inferred.

        Boxes around the origin are tried until some orbits show where the motion is. The full
        search is then made in a box around those orbits.
        """
        few, atlas = self.values[[0, len(self.values) // 2, -1]], self.atlas
        first = first_box(middle := self._at(few[1]), d, self.t0)
        # A field that is singular at the origin tells nothing of its sizes there.
        zooms = [(few, zoomed(middle, first, zoom)) for zoom in _ZOOMS]
        for values, box in [(few, first), (self.values, first), *zooms]:
            self._search_box(values, box, _NESTED)
            if atlas.branches:
                box = box_around(middle, atlas.branches, atlas.bounds, self.t0)
                return self.within(box, _NESTED)
        return first

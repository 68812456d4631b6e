"""The global search for a design with a given number of runs."""

from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from ..._base.progress import progress_bar
from ..._base.typing import Array
from .._model import (
    Blocked,
    Correlated,
    Design,
    Independent,
    Objective,
    Problem,
    Streams,
    fill_blocks,
    first_in_block,
    hard_factors,
    match,
    tied_cells,
)
from ._exchange import exchange, exchange_whole_plots
from ._hadamard import orthogonal_signs
from ._refine import refine
from ._tabu import Tabu
from ._weighted import narrow_start

N_CHAINS = 4
# Draws of the prior: to search, to end a chain, and to choose among the chains and polish the best.
SEARCH_DRAWS, CHAIN_DRAWS, FINAL_DRAWS = 128, 512, 2048
SEARCH_GAIN, CHAIN_GAIN, FINAL_GAIN = 1e-4, 1e-5, 1e-7  # in the objective, below which each stops
FEWEST_KICKS, MOST_KICKS = 4, 40  # per chain, at the default effort
STEPS_PER_SETTING, MOST_STEPS = 5, 1000  # of a chain's tabu search
N_TURNS = 3  # in which they alternate with moves of whole plots
LIGHTEST = 0.02  # weight of a correlated design's point, relative to its heaviest
# Work is counted in multiplications, as the design must not depend on the clock.
WALK_WORK = 2e10  # for a chain's tabu search, a second or two
KICK_WORK, OVERHEAD = 3e7, 6e5  # for one evaluation in each of a chain's kicks; and Python's share
EVALUATION_WORK = 1.2e8  # for one evaluation on the larger samples


@dataclass(frozen=True)
class Search:
    """Chains of iterated local search on small samples of the prior; the best is polished.

    A kick moves a few runs at random, and is kept if the local optimum near it is better. Where it
    applies, a chain opens with a tabu search. With `weighted`, the weights of the `n_runs` points
    are optimised too.
    """

    problem: Problem
    made: Design  # runs that are already made
    n_runs: int
    weighted: bool
    effort: float

    def run(self, rng: np.random.Generator, n_jobs: int | None, progress: bool) -> Design:
        seeds = rng.integers(2**63, size=N_CHAINS)
        jobs = (delayed(self._chain)(seed, first=not i) for i, seed in enumerate(seeds))
        designs = []
        with progress_bar(N_CHAINS, "Searching", progress) as bar:
            for design in Parallel(n_jobs, return_as="generator")(jobs):
                designs.append(design)
                bar.update()
        objective = self.problem.objective(self._affordable(FINAL_DRAWS), rng)
        best = max(designs, key=objective.value)
        return self._improve(objective, best, self._free, FINAL_GAIN, rng)[0]

    def _chain(self, seed: int, first: bool) -> Design:
        rng = np.random.default_rng(seed)
        objective = self.problem.objective(SEARCH_DRAWS, rng)
        finer = self.problem.objective(self._affordable(CHAIN_DRAWS), rng)
        design, n_steps = self._start(rng), self._n_steps(objective)
        if first and self._has_one_matrix(objective):
            design = self._orthogonal(design, rng)
        if n_steps:
            design = self._walk(objective, design, n_steps, rng)
        if first and not self._hard.any():
            runs = narrow_start(self.problem, len(self._free), np.random.default_rng(seed))
            design = design if runs is None else design.with_points(self._free, runs)
        walked, n_kicks = design, self._n_kicks(objective)
        # A random start has about half of its settings wrong; a shorter walk needs exchanges too.
        if n_steps > design.points[self._free].size / 2 and not n_kicks:
            return self._refine(finer, walked, CHAIN_GAIN)[0]
        design, value = self._improve(objective, design, self._free, SEARCH_GAIN, rng)
        for _ in range(n_kicks):
            kicked, runs = self._kick(design, rng)
            trial, trial_value = self._improve(objective, kicked, runs, SEARCH_GAIN, rng)
            if trial_value > value:
                design, value = trial, trial_value
        # With many parameters, gains on the small sample of the prior can be false.
        return self._refine(finer, max(design, walked, key=finer.value), CHAIN_GAIN)[0]

    def _walk(
        self, objective: Objective, design: Design, n_steps: int, rng: np.random.Generator
    ) -> Design:
        """Tabu search. It moves single runs, so it takes turns with moves of whole plots."""
        tabu, plots = Tabu(objective, len(self.made)), self._plots(design, self._free)
        if not len(plots):
            return tabu.run(design, n_steps, rng)
        for _ in range(N_TURNS):
            design = exchange_whole_plots(objective, design, plots, rng)
            design = tabu.run(design, n_steps // N_TURNS, rng)
        return design

    def _improve(
        self,
        objective: Objective,
        design: Design,
        runs: Array,
        tolerance: float,
        rng: np.random.Generator,
    ) -> tuple[Design, float]:
        """Exchange `runs`, then refine. Discrete choices are revisited until they settle."""
        region, value = self.problem.region, -np.inf
        discrete = len(region.continuous) < len(region.factors) or design.streams is not None
        for _ in range(10):
            if discrete or isinstance(objective.errors, Independent | Blocked):
                design = exchange(objective, design, runs, rng)
            if len(plots := self._plots(design, runs)):
                design = exchange_whole_plots(objective, design, plots, rng)
            before = value
            design, value = self._refine(objective, design, tolerance)
            if not discrete or value < before + 1e-3:
                break
            runs = rng.permutation(self._free)
        return design, value

    def _refine(
        self, objective: Objective, design: Design, tolerance: float
    ) -> tuple[Design, float]:
        tied = tied_cells(self.problem.errors, self.problem.region, design)
        # The rest of a whole plot that is already begun must not drift from its hard settings.
        n_fixed = (
            len(self.made) if tied is None else int(np.sum(first_in_block(design) < len(self.made)))
        )
        return refine(objective, design, n_fixed, tolerance, self._lightest, tied=tied)

    def _start(self, rng: np.random.Generator) -> Design:
        n_new, errors, region = len(self._free), self.problem.errors, self.problem.region
        corners = 0 if isinstance(errors, Correlated) else 0.5  # repeated runs can make R singular
        points = np.vstack([self.made.points, region.sample(n_new, rng, corners)])
        design = Design(points, np.full(self.n_runs, 1 / self.n_runs if self.weighted else 1.0))
        if isinstance(errors, Streams):
            made = np.asarray(self.made.streams, dtype=int)
            return replace(design, streams=np.r_[made, rng.choice(errors.labels, n_new)])
        if isinstance(errors, Blocked):
            return fill_blocks(errors, region, design, self.made, rng)
        return design

    def _orthogonal(self, design: Design, rng: np.random.Generator) -> Design:
        """The new runs at the factors' ends, in orthogonal columns, if the region allows it.

        Local search seldom finds such designs beyond 20 runs, and they are optimal for screening.
        """
        region = self.problem.region
        ends = np.array([factor.coded_levels[[0, -1]] for factor in region.factors])
        signs = orthogonal_signs(len(self._free), len(ends), rng)
        points = np.where(signs > 0, ends[:, 1], ends[:, 0])
        if self._hard.any() or not region.allows(points).all():
            return design
        return design.with_points(self._free, points)

    def _kick(self, design: Design, rng: np.random.Generator) -> tuple[Design, Array]:
        """Move two runs at random, and say which runs to improve.

        Half the time, where it applies, reverse the stretch between them, move a whole plot, or
        swap them between their blocks instead.
        """
        errors, region = self.problem.errors, self.problem.region
        runs = rng.choice(self._free, min(2, len(self._free)), replace=False)
        if isinstance(errors, Correlated) and errors.depends_on_order and rng.random() < 0.5:
            order, stretch = np.arange(len(design)), slice(runs.min(), runs.max() + 1)
            order[stretch] = order[stretch][::-1]
            return design.take(order), runs
        points, models = region.sample(len(runs), rng, corners=0.8), design.points[runs]
        if isinstance(errors, Blocked) and rng.random() < 0.5:
            if len(plots := self._plots(design, runs)):
                runs = np.flatnonzero(design.blocks == plots[0])
                points, models = design.points[runs], points[[0] * len(runs)]
            else:
                points = models[::-1]
        moved = [match(region, self._hard, p[None], m, rng) for p, m in zip(points, models)]
        design = design.with_points(runs, np.vstack(moved))
        if isinstance(errors, Streams):
            streams = np.array(design.streams)
            streams[runs] = rng.choice(errors.labels, len(runs))
            design = replace(design, streams=streams)
        return design, runs

    def _plots(self, design: Design, runs: Array) -> Array:
        """The whole plots of `runs`, but for those whose hard settings are already made."""
        if not self._hard.any():
            return np.empty(0, dtype=int)
        plots = np.asarray(design.blocks)[runs]
        return np.array([p for p in dict.fromkeys(plots) if p not in np.asarray(self.made.blocks)])

    @property
    def _free(self) -> Array:
        return np.arange(len(self.made), self.n_runs)

    @property
    def _hard(self) -> Array:
        return hard_factors(self.problem.errors, self.problem.region)

    @property
    def _lightest(self) -> float | None:
        return LIGHTEST if self.weighted else None

    @property
    def _cost(self) -> int:
        """Of the criterion per prior draw, roughly in multiplications."""
        d, n = self.problem.n_parameters, self.n_runs
        dense = isinstance(self.problem.errors, Correlated | Streams)
        return d * (n + d) * (d + 20 + dense * n)

    def _affordable(self, n_draws: int) -> int:
        """Up to `n_draws`, a power of two that keeps one evaluation near `EVALUATION_WORK`."""
        return int(np.clip(2 ** np.round(np.log2(EVALUATION_WORK / self._cost)), 256, n_draws))

    def _n_kicks(self, objective: Objective) -> int:
        """As many as a fixed amount of work allows."""
        usual = self._kicks_affordable(objective)
        if isinstance(self.problem.errors, Streams):
            usual /= 3
        elif self._n_steps(objective):
            # After the walk, kicks serve only the moves that it lacks.
            region = self.problem.region
            lacks = len(region.continuous) or region.candidates is not None or self._hard.any()
            return round(self.effort * min(usual, MOST_KICKS / 2)) if lacks else 0
        return round(self.effort * np.clip(usual, FEWEST_KICKS, MOST_KICKS))

    def _kicks_affordable(self, objective: Objective) -> float:
        return KICK_WORK / (len(objective.draws.weights) * self._cost + OVERHEAD)

    def _has_one_matrix(self, objective: Objective) -> bool:
        """Whether one information matrix serves: exactly, or because the whole prior costs much."""
        costly = self._kicks_affordable(objective) <= FEWEST_KICKS
        exact = len(objective.draws.weights) == 1
        return (exact or costly) and not self.weighted and Tabu.applies(objective)

    def _n_steps(self, objective: Objective) -> int:
        """Of a chain's tabu search."""
        if not self._has_one_matrix(objective):
            return 0
        n, k = len(self._free), len(self.problem.region.factors)
        affordable = WALK_WORK / (n * 2 * k * (objective.size + 20) ** 2)
        if affordable < n:  # it could not change each run once
            return 0
        return round(self.effort * min(affordable, STEPS_PER_SETTING * n * k, MOST_STEPS))

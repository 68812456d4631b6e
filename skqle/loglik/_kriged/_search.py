"""The rounds of `fit_simulator`, in four phases.

    Opening ──▶ Climbing ──▶ Refining    back to Climbing if the top still rises
                    └──────▶ Filling     instead, with few parameters and much noise

`Search.plan` asks the phase for a batch, and `Search.update` moves on to the next phase.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ...simulation import SimulationLog, usable_points
from .._polynomial import Localizer, Region, is_finite, totals_of
from ._climb import Climb
from ._multistart import PLATEAU_SHARE, SHORT_PATIENCE, Multistart
from ._peak import LARGE_NOISE, Peak
from ._runs import Runs
from ._warp import Warp

# Sizes of the batches
OPENING_PER_PARAMETER = 15
OPENING_STAGES = 3  # if runs may fail; each stage avoids the failures before it
MOST_ROUNDS = 200  # of climbing; larger budgets get larger batches
GROWTH = 0.15  # each batch after the climbs, as a share of the simulations before it
LAST_BATCH = 1.5  # a batch grows by this much rather than leave a small one behind

# What follows the climbs
RIVAL_GAP = 8.0  # a peak this close to the best in height is refined too
RIVAL_SHARE = 0.3  # of a batch goes to the rivals
MOST_PEAKS = 3  # more would leave each too few runs
MOST_FOR_POLYNOMIAL = 2  # parameters; with more, and large noise, its region can leave the peak


class Opening:
    """Runs all over the bounds, until enough are finite to climb from."""


@dataclass(frozen=True)
class Climbing:
    """Small batches along one ascent."""

    climb: Climb


@dataclass(frozen=True)
class Refining:
    """Runs where the kriged peaks are least known. The highest peak comes first."""

    peaks: list[Peak]


class Filling:
    """Runs that fill the localizer's region, for the polynomial."""


Phase = Opening | Climbing | Refining | Filling


class Search:
    """Decides where to simulate. Its state follows from the batches alone, so a fit can resume."""

    def __init__(self, localizer: Localizer, budget: int, entropy: int, may_fail: bool) -> None:
        space, d = localizer.space, localizer.space.n_free
        self.localizer, self._budget, self._entropy, self._d = localizer, budget, entropy, d
        self._opening_size = max(min(OPENING_PER_PARAMETER * (d + 1), budget // 5), d + 6)
        self._n_stages = OPENING_STAGES if may_fail else 1
        self._warped, self._unwarped = (Warp.of(space, logarithmic=log) for log in (True, False))

        self.phase: Phase = Opening()
        self.runs = Runs(space, np.empty((0, d)), np.empty(0))
        self.climbs = Multistart(budget)
        self.outliers: list[float] = []  # totals that repeats showed to be far too high
        self._n_spent = 0  # failed runs too
        self._was_cut_short = False

    @property
    def peaks(self) -> list[Peak]:
        return self.phase.peaks if isinstance(self.phase, Refining) else []

    @property
    def is_still_rising(self) -> bool:
        """Whether the best climb was cut short, or the last tenth of the runs beat the rest."""
        if self._was_cut_short:
            return True
        earlier = self.runs.totals[: int(0.9 * len(self.runs.totals))].max(initial=-np.inf)
        return bool(self.runs.totals.max() > earlier + 1 + 2 * self.peaks[0].surface.noise)

    def plan(self, n_left: int, log: SimulationLog, rng: Generator) -> Array:
        """The next batch."""
        match self.phase:
            case Opening():
                size = -(-self._opening_size // self._n_stages)
            case Climbing():
                size = max(2 * self._d + 1, 6, self._budget // MOST_ROUNDS)
            case Refining() | Filling():
                # Small batches while the region still moves, so that few simulations are wasted.
                growth = GROWTH if self.peaks or self.localizer.settled else GROWTH / 2
                size = max(int(growth * self._n_spent), n_terms(self._d, 2) + 10)
        return self.suggest(n_left if n_left < LAST_BATCH * size else size, log, rng)

    def suggest(self, n: int, log: SimulationLog, rng: Generator) -> Array:
        """n points that meet the constraint, and keep away from the failures in the log."""
        match self.phase:
            case Climbing(climb):
                return climb.suggest(n, rng)
            case Opening():
                draw = self._opening_points
            case Refining():
                draw = self._refining_points
            case Filling():
                draw = self.localizer.suggest
        points = usable_points(n, lambda size: draw(size, rng), self.localizer.space, log)
        if len(points) < n and len(best := self.runs.points[np.argsort(-self.runs.totals)]):
            return np.vstack([points, np.resize(best, (n - len(points), self._d))])
        return points

    def update(self, theta: Array, loglik: Array, planned: Array, failed: Array) -> None:
        """Take in all finished and `failed` runs. The latest batch was at the points `planned`."""
        space, batch = self.localizer.space, np.arange(len(self.runs.totals), len(theta))
        self._n_spent += len(planned)
        totals = np.where(is_finite(loglik), totals_of(loglik), -np.inf)
        totals[np.isin(totals, self.outliers)] = -np.inf
        self.runs = Runs(space, space.to_unit(theta), totals, space.to_unit(failed))
        rng = np.random.default_rng([self._entropy, self._n_spent])
        can_climb = np.sum(totals > -np.inf) > self._d + 2
        match self.phase:
            case Opening() if can_climb and not self._has_stages_left:
                self.climbs.n_opening = len(totals)
                self.phase = self._start_anew(rng)
            case Climbing(climb) if can_climb and climb.planned(space.to_unit(planned)):
                climb.update(self.runs, batch, rng)
                self.phase = self._after_climbing(climb, rng)
            case Climbing(climb) if can_climb:  # the batch was planned for another budget
                if climb.n_rounds >= SHORT_PATIENCE:
                    self.climbs.end(climb)
                self.phase = self._start_anew(rng)
            case Refining(peaks):
                self.phase = self._after_refining(peaks, rng)
        if isinstance(self.phase, Filling):
            self.localizer.update(theta, loglik, np.ones(len(theta)))

    def finish(self, theta: Array, loglik: Array) -> None:
        """Make the best of the runs, in whichever phase the budget ended."""
        climbs, is_unrestricted = self.climbs, self.runs.is_unrestricted
        match self.phase:
            case Climbing(climb) if is_unrestricted and not (climbs.ended or climb.n_rounds):
                # The runs were planned by another search, as for a store of an earlier release.
                self.phase = Filling()
                self.localizer.update(theta, loglik, np.ones(len(theta)), n_steps=6)
            case Climbing(climb):
                self._was_cut_short = climbs.is_led_by(climb) and not climb.has_stalled(2)
                climbs.end(climb)
                self.phase = self._after_all_climbs()
                if isinstance(self.phase, Filling):
                    self.localizer.update(theta, loglik, np.ones(len(theta)), n_steps=3)
        if isinstance(self.phase, Refining):
            peaks = _distinct(peak.refit(self.runs, final=True) for peak in self.peaks)
            self.phase, self.localizer.region = Refining(peaks), peaks[0].surface.region

    @property
    def _has_stages_left(self) -> bool:
        return self._n_stages > 1 and self._n_spent < self._opening_size

    def _opening_points(self, n: int, rng: Generator) -> Array:
        """A Latin hypercube, half of it in the warped coordinates."""
        points = self.localizer.suggest(n, rng)
        points[n // 2 :] = self._warped.undo(points[n // 2 :])
        finite = self.runs.points[self.runs.totals > -np.inf]
        if self._has_stages_left or not len(finite):
            return points
        # Too few runs are finite to climb: look for more around them, at many distances.
        shrink = rng.uniform(size=(n, 1)) ** 3
        return shrink * points + (1 - shrink) * rng.choice(finite, n)

    def _refining_points(self, n: int, rng: Generator) -> Array:
        best, *rivals = self.peaks
        each = int(RIVAL_SHARE * n / max(len(rivals), 1))
        parts = [rival.suggest(each, rng) for rival in rivals if each]
        return np.vstack([best.suggest(n - each * len(rivals), rng), *parts])

    # Each of the remaining methods returns the next phase.

    def _after_climbing(self, climb: Climb, rng: Generator) -> Phase:
        """Go on, unless the climb has met an outlier, a known peak, its top or its budget."""
        climbs, leads = self.climbs, self.climbs.is_led_by(climb)
        if climb.outlier is not None:
            self.outliers.append(climb.outlier)
            self.runs.totals[self.runs.totals == climb.outlier] = -np.inf
        elif not leads and (joined := climbs.joined_by(climb)):
            climbs.n_confirmed += joined is climbs.best
        elif not climbs.is_done(climb, self._n_spent):
            return Climbing(climb)
        else:
            climbs.end(climb)
            # What stalls on a curved ridge in one kind of coordinates may go on in the other.
            has_budget = self._n_spent / self._budget < PLATEAU_SHARE
            if leads and climb.warp is self._unwarped and has_budget:
                return self._resume(climb.region, rng)
        return self._start_anew(rng)

    def _start_anew(self, rng: Generator) -> Phase:
        """Climbs use the warped coordinates, but every third the user's own."""
        climbs = self.climbs
        if (start := climbs.next_start(self.runs, self._n_spent)) is None:
            return self._after_all_climbs()
        warp = self._unwarped if len(climbs.starts) % 3 == 1 else self._warped
        n_seen = climbs.n_opening if start < climbs.n_opening else None
        climbs.starts.append(self.runs.points[start])
        return Climbing(Climb(self.runs, start, warp, rng, n_seen=n_seen))

    def _resume(self, region: Region, rng: Generator) -> Phase:
        start = int(self.runs.totals.argmax())
        return Climbing(Climb(self.runs, start, self._warped, rng, region=region))

    def _after_all_climbs(self) -> Phase:
        best = self.climbs.best
        # The polynomial's tests know neither whole numbers nor a constraint.
        if (
            best.noise > LARGE_NOISE
            and self._d <= MOST_FOR_POLYNOMIAL
            and self.runs.is_unrestricted
        ):
            self.localizer.region = best.region
            return Filling()
        peaks = [
            Peak.fit(self.runs, c.region, c.height - 2 * c.noise, c.noise)
            for c in self.climbs.ended[:MOST_PEAKS]
            if c.height > best.height - RIVAL_GAP
        ]
        return Refining(_distinct(peaks))

    def _after_refining(self, peaks: list[Peak], rng: Generator) -> Phase:
        """Refit the peaks. If the best has risen, its climb had stalled on a slow ridge: go on."""
        peaks = _distinct(peak.refit(self.runs) for peak in peaks)
        if peaks[0].height > self.climbs.best.height + 1 + peaks[0].surface.noise:
            return self._resume(peaks[0].surface.region, rng)
        return Refining(peaks)


def _distinct(peaks: Iterable[Peak]) -> list[Peak]:
    """The highest, and those of the others that are nearly as high and lie apart."""
    best, *others = sorted(peaks, key=lambda peak: -peak.height)
    kept = [best]
    for peak in others:
        if peak.height >= best.height - RIVAL_GAP and not any(p.holds(peak.top) for p in kept):
            kept.append(peak)
    return kept

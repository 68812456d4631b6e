"""Climbs from several starts: where the next one begins, and how much of the budget they get."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.typing import Array
from ._climb import Climb
from ._peak import LARGE_NOISE
from ._runs import Runs

# Shares of the budget for climbing. A start that would not end within its share is not tried.
CLIMBING_SHARE = 0.7
PLATEAU_SHARE = 0.85  # while the best climb has ended on a plateau
CONFIRMED_SHARE = 0.6  # once two climbs agree, and others can only find a second peak
NOISY_SHARE = 0.4  # with much noise, which takes many runs to average out

# The length of a climb, and their number
PATIENCE = 6  # rounds without a gain, after which the top is reached
SHORT_PATIENCE = PATIENCE // 2  # the same for the highest climb, once half the budget is spent
SHORT_CLIMB = 0.7  # of the mean length, within which a climb shows where it leads
N_CONFIRMATIONS = 4  # later climbs that must reach the best peak for the starts to end early


@dataclass
class Multistart:
    """The record of a search's climbs."""

    budget: int
    n_opening: int = 0  # runs made before the first climb
    starts: list[Array] = field(default_factory=list)
    ended: list[Climb] = field(default_factory=list)  # the highest first
    n_confirmed: int = 0  # climbs that were stopped because they reached the best one's peak

    @property
    def best(self) -> Climb:
        return self.ended[0]

    @property
    def is_confirmed(self) -> bool:
        """Whether another start has reached the same height."""
        ties = [c for c in self.ended if c.height > self.best.height - self.best.margin]
        return sum(climb.is_independent for climb in ties) + self.n_confirmed > 1

    @property
    def share(self) -> float:
        """Of the budget that may go on climbing."""
        if self.best.noise > LARGE_NOISE / 2:
            return NOISY_SHARE
        if self.best.is_on_plateau:
            return PLATEAU_SHARE
        return CONFIRMED_SHARE if self.is_confirmed else CLIMBING_SHARE

    def is_led_by(self, climb: Climb) -> bool:
        """Whether a climb is clearly higher than all that have ended."""
        return not self.ended or climb.height > self.best.height + climb.margin

    def joined_by(self, climb: Climb) -> Climb | None:
        """The highest earlier climb whose peak this one has reached from another start."""
        for old in self.ended if climb.is_independent else []:
            if old.region.distance(climb.region.centre[None])[0] < 2 and not old.is_on_plateau:
                return old
        return None

    def is_done(self, climb: Climb, n_spent: int) -> bool:
        """Whether a climb has reached its top, or is not the highest and has run out of budget."""
        spent = n_spent / self.budget
        if self.is_led_by(climb):
            return climb.has_stalled(SHORT_PATIENCE if spent > 0.5 else PATIENCE)
        return climb.has_stalled(PATIENCE) or spent > self.share

    def end(self, climb: Climb) -> None:
        """Keep a climb that has reached a top, or is the highest."""
        if self.is_led_by(climb):
            self.n_confirmed = 0
        if climb.has_stalled(SHORT_PATIENCE) or not self.ended or climb.height > self.best.height:
            self.ended = sorted([*self.ended, climb], key=lambda old: -old.height)

    def next_start(self, runs: Runs, n_spent: int) -> int | None:
        """The best run if no climb explains it, or else a good one far from all better ones."""
        points, totals = runs.points, runs.totals
        if not self.ended or totals.max() > self.best.height + 2 * self.best.margin:
            return int(totals.argmax())
        mean_length = (n_spent - self.n_opening) / len(self.starts)
        if n_spent + SHORT_CLIMB * mean_length > self.share * self.budget:
            return None
        if self.n_confirmed >= N_CONFIRMATIONS and not self.best.is_on_plateau:
            return None
        opening = totals[: self.n_opening]
        good = np.argsort(-opening)[: min(self.n_opening // 3, np.sum(opening > -np.inf))]
        gaps = cdist(points[good], points[good]) + np.triu(np.full((len(good),) * 2, np.inf))
        tried = cdist(points[good], [*self.starts, *(c.region.centre for c in self.ended)])
        isolation = np.hstack([gaps, tried]).min(axis=1)
        return int(good[isolation.argmax()]) if isolation.max() > 0 else None

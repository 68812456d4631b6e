"""The informative statistics, on a common scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.checks import quoted
from ..._base.linalg import independent_columns
from ..._base.typing import Array
from ...exceptions import InputWarning, MisfitWarning, SkqleWarning

WILD = 0.01  # share of the runs at each end that must not set the scale
ROUNDING_ERRORS = 64  # by which a constant may vary after some arithmetic
DEPENDENT = 1e-6  # relative residual; exact relations leave this much in single precision


@dataclass(frozen=True)
class Standardiser:
    """Centres and scales statistics, and drops those that are constant or follow from others."""

    names: list[str]
    centre: Array
    scale: Array
    constant: Array
    kept: Array  # positions
    rebuild: Array  # from [1, kept statistics] to all of them

    @classmethod
    def from_runs(cls, points: Array, outputs: Array, names: list[str]) -> Self:
        lowest, low, centre, high, highest = np.quantile(
            outputs, [0, WILD, 0.5, 1 - WILD, 1], axis=0
        )
        rounding = ROUNDING_ERRORS * np.spacing(np.abs(centre))
        constant = highest - lowest <= rounding
        scale = np.where(high - low > rounding, high - low, np.where(constant, 1, highest - lowest))
        standard = np.where(constant, 0, (outputs - centre) / scale)
        # Rows are capped in size, or one wild run would make all statistics look proportional.
        rows = np.column_stack([np.ones(len(outputs)), standard])
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        kept = np.flatnonzero(~constant)
        if len(outputs) > 2 * len(kept):  # in fewer runs, unrelated statistics can look dependent
            kept = np.flatnonzero(independent_columns(rows, tolerance=DEPENDENT)[1:])
        # Whitening depends on the order, so take one from the runs, not from how they were listed.
        clipped = np.clip(standard[:, kept], -2, 2)
        trend = np.abs((points - points.mean(axis=0)).T @ clipped).sum(axis=0)
        kept = kept[np.argsort(-trend / clipped.std(axis=0), kind="stable")]
        rebuild = np.linalg.lstsq(rows[:, np.r_[0, kept + 1]], rows[:, 1:])[0]
        rebuild[:, kept] = np.eye(len(rebuild))[:, 1:]
        return cls(names, centre, scale, constant, kept, rebuild)

    @property
    def kept_names(self) -> list[str]:
        return [self.names[j] for j in self.kept]

    @property
    def dropped(self) -> Array:
        return ~np.isin(np.arange(len(self.names)), self.kept)

    def apply(self, statistics: Array) -> Array:
        return ((statistics - self.centre) / self.scale)[..., self.kept]

    def restore(self, standard: Array) -> Array:
        """All statistics in the user's units, the dropped ones too."""
        return self.centre + self.scale * (self.rebuild[0] + standard @ self.rebuild[1:])

    def broken(self, statistics: Array) -> Array:
        """Mask of the dropped statistics that are not what the runs say they must be."""
        implied = self.restore(self.apply(statistics))
        return self.dropped & ~np.isclose(statistics, implied, rtol=1e-4, atol=1e-3 * self.scale)

    def check_enough(self, parameters: list[str]) -> None:
        if len(self.kept) < len(parameters):
            dropped = self._named(self.dropped)
            raise ValueError(
                f"{len(self.kept)} informative statistics cannot determine the {len(parameters)} "
                f"parameters {quoted(parameters)}. "
                + (f"{quoted(dropped)} is constant or follows from the others. " if dropped else "")
                + "Add statistics, or fix parameters with low == high."
            )

    def warnings(self, observed: Array, automatic: Sequence[str]) -> list[SkqleWarning]:
        """That `automatic` statistics are redundant is nothing the user could act on."""
        chosen = ~np.isin(self.names, automatic)
        dependent = self.dropped & ~self.constant & chosen
        texts = [
            (self.constant & chosen, InputWarning, "Dropped, as constant in all simulations: {}."),
            (
                dependent,
                InputWarning,
                "Dropped, as linearly dependent on the other statistics: {}.",
            ),
            (
                self.broken(observed),
                MisfitWarning,
                "The model cannot produce the observed value of the dropped {}. If the data are "
                "rounded or censored, treat the simulator's output alike.",
            ),
        ]
        return [
            kind(text.format(quoted(self._named(mask)))) for mask, kind, text in texts if mask.any()
        ]

    def _named(self, mask: Array) -> list[str]:
        return [name for name, chosen in zip(self.names, mask) if chosen]

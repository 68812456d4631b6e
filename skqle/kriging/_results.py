"""Inference on a surrogate's trend."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._base.typing import Interval
from ..inference import Results, format_number
from ._core import DEGREES, Encoder, Output, Settings


class KrigingResults(Results):
    """The trend's coefficients, in the user's units, given the fitted kernel.

    With a warp they describe the warped y.
    With several outputs, each name is prefixed by its output's, and outputs count as independent.
    """

    _title = "Kriging Surrogate Results"

    def __init__(
        self, responses: Mapping[str, Output], settings: Settings, encoder: Encoder
    ) -> None:
        self._responses, self._settings, self._encoder = responses, settings, encoder
        names: list[str] = []
        params, covs, warnings = [], [], []
        for output, response in responses.items():
            terms, values, cov = response.trend_coefficients()
            names += [self._prefix(output) + term for term in terms]
            params.append(values)
            covs.append(cov)
            found = *response.advice, *response.warnings()
            warnings += [type(each)(f"{self._prefix(output)}{each}") for each in found]
        df_resid = next(iter(responses.values())).df_resid
        super().__init__(names, np.concatenate(params), block_diag(*covs), warnings, df_resid)

    def _prefix(self, output: str) -> str:
        return f"{output}: " if len(self._responses) > 1 else ""

    def _facts(self) -> Mapping[str, str]:
        first = next(iter(self._responses.values()))
        facts = {
            "Rows": str(len(first.y)),
            "Distinct rows": str(first.inputs.site.max() + 1),
            "Trend": list(DEGREES)[self._settings.degree],
            "Method": "REML" if self._settings.restricted else "ML",
        }
        for output, response in self._responses.items():
            found, prefix = response.hyperparameters, self._prefix(output)
            errors = response.sample_errors()
            power = f" ({found.power:.3g})" if self._settings.has_power else ""
            facts[prefix + "Kernel"] = found.kernel + power
            facts[prefix + "Variance"] = format_number(found.variance)
            facts[prefix + "Nugget"] = format_number(found.nugget)
            facts[prefix + "Leave-one-out RMSE"] = format_number(np.sqrt(np.mean(errors**2)))
            facts |= {prefix + label: value for label, value in response.facts().items()}
        return facts

    def _notes(self, sets: list[list[Interval]], **options: Any) -> list[str]:
        notes = []
        for output, response in self._responses.items():
            lengths = response.inputs.expand(response.hyperparameters.length_scale, fill=np.inf)
            pairs = zip(self._encoder.names, self._encoder.per_input(lengths))
            listed = ", ".join(f"{name} {format_number(x)}" for name, x in pairs if x < np.inf)
            notes.append(f"{self._prefix(output)}Length scales: {listed}.")
            notes += [self._prefix(output) + note for note in response.remarks]
        if np.isinf(self.bse).any():
            notes.append("An intrinsic kernel leaves the trend up to its own order undetermined.")
        return notes

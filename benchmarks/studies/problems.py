"""The list of the catalogue's problems."""

from catalogue import (
    after_fit,
    awkward,
    designs,
    deterministic,
    exact_moments,
    functions,
    likelihoods,
    posteriors,
    raw_data,
    regressions,
    simulators,
    structured,
)
from harness import study

GROUPS = {
    "Own statistics": [*simulators.SMALL, simulators.LARGE],
    "Constraints and whole numbers": simulators.CONSTRAINED + simulators.WHOLE,
    "Exact moments": [*exact_moments.SMOOTH, exact_moments.HUNDRED],
    "Curved ridges": exact_moments.RIDGES,
    "Published and heavy-tailed statistics": awkward.PUBLISHED + awkward.HEAVY_TAILED,
    "Raw data": raw_data.ROWS + raw_data.SERIES + raw_data.SPATIAL,
    "Regressions": regressions.SIMULATED + regressions.REAL,
    "Structured regressions": structured.MIXED + structured.CURVES + structured.OTHERS,
    "After the fit": after_fit.RATIOS + after_fit.WRONG + simulators.NOT_NORMAL + after_fit.CHECKED,
    "Posteriors": posteriors.SBIBM + posteriors.OTHERS + posteriors.NOT_NORMAL + posteriors.SPREADS,
    "Stated noise": deterministic.PERIODS_AND_PEAKS
    + deterministic.LARGE
    + deterministic.COUNTS
    + deterministic.COVERAGE,
    "Kriging without noise": functions.SMOOTH,
    "Kriging of harder data": functions.VARYING
    + functions.REAL
    + functions.SKEWED
    + functions.CATEGORIES,
    "Peaks of log-likelihoods": likelihoods.HARD,
    "Designs": designs.LOGISTIC + designs.KNOWN,
}


@study
def catalogue():
    def names(problems, held_back):
        return ", ".join(p.name for p in problems if p.held_back == held_back)

    return {
        group: {"Open to tuning": names(problems, False), "Held back": names(problems, True)}
        for group, problems in GROUPS.items()
    }

"""Designs: their quality and speed beside acebayes', and their certificates."""

import numpy as np
from catalogue import designs
from harness import mean, replicates, study, timed, total, values

from skqle import RobustDesign

# The scores of the designs published with R's acebayes (`optdeslrbad`), and of the better of two
# default runs of its version 1.10, with the seconds of one run.
ACEBAYES = [("-2.998", "-3.060 in 70 s"), ("2.623", ""), ("", "-0.243 in 100 s")]


def one_exact(problem, seed):
    design = RobustDesign(
        **problem.arguments(), n_runs=problem.n_runs, random_state=seed, progress=False
    )
    seconds = timed(design.fit)[1]
    return {"score": problem.score(design.design_.to_numpy()), "seconds": seconds}


@study
def logistic():
    rows = {}
    for problem, (published, rerun) in zip(designs.LOGISTIC, ACEBAYES):
        runs = replicates(one_exact, [problem], 3)
        rows[problem.name.capitalize()] = {
            "Searches": len(runs),
            "Score": mean(runs, "score"),
            "Seconds": mean(runs, "seconds"),
            "acebayes, published": published,
            "acebayes 1.10, recorded": rerun,
        }
    return rows


def log_root_determinant(rows, weights):
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * rows, mode="r")
    return 2 * np.log(np.abs(np.diag(triangle))).mean()


def one_known(recipe, seed, exact):
    arguments, optimum, rows = recipe.make(np.random.default_rng(seed))
    n_runs = len(optimum) if exact else None
    design = RobustDesign(**arguments, n_runs=n_runs, random_state=seed, progress=False)
    bound, seconds = timed(lambda: design.fit().results_.efficiency_bound)
    best = log_root_determinant(rows(optimum), np.full(len(optimum), 1 / len(optimum)))
    true = np.exp(log_root_determinant(rows(design.design_.to_numpy()), design.weights_) - best)
    return {"true": true, "bound": bound, "false": bound > true + 1e-6, "seconds": seconds}


@study
def known_optima():
    groups = {
        "Weighted": replicates(one_known, designs.KNOWN, 60, False),
        "Exact, a run for each point of the optimum": replicates(
            one_known, designs.KNOWN, 10, True
        ),
    }
    return {
        name: {
            "Problems": len(runs),
            "Least efficiency": f"{min(values(runs, 'true'), default=np.nan):.3%}",
            "Least certificate": f"{min(values(runs, 'bound'), default=np.nan):.3%}",
            "False certificates": total(runs, "false"),
            "Seconds": mean(runs, "seconds"),
        }
        for name, runs in groups.items()
    }

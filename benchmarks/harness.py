"""What the studies share: replicates, CPU time, and cells with their sampling errors."""

import importlib.util
import pickle
import re
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, hash


@dataclass
class Run:
    """The settings of a run, and its record of the current study."""

    share: float = 1.0
    jobs: int = -1
    data: Path | None = None
    saved: Path | None = None
    seconds: float = 0.0
    n_fits: int = 0
    failures: list = field(default_factory=list)
    missing: set = field(default_factory=set)

    def start_study(self):
        self.seconds, self.n_fits, self.failures, self.missing = 0.0, 0, [], set()


RUN = Run()
STUDIES = {}


def study(function):
    """Register a function that returns a table, as a dict of row name: dict of cells."""
    STUDIES[function.__name__] = function
    return function


def installed(module):
    """Whether a peer can be run. If not, the table gets a note."""
    found = importlib.util.find_spec(module) is not None
    if not found:
        RUN.missing.add(module)
    return found


class NoData(Exception):
    """A study needs files that were not given."""


def data_files(pattern):
    """Of the folder given by --data. Without any, the study is skipped."""
    if not (found := sorted(RUN.data.glob(pattern)) if RUN.data else []):
        raise NoData(f"it needs --data with a folder that holds {pattern}")
    return found


def timed(function, *args, **kwargs):
    """The result, and its CPU seconds."""
    start = time.process_time()
    result = function(*args, **kwargs)
    return result, time.process_time() - start


class Stopwatch:
    """A simulator that counts its calls and adds up its CPU time."""

    def __init__(self, simulator):
        self.simulator, self.seconds, self.calls = simulator, 0.0, 0

    def __call__(self, theta, rng):
        output, seconds = timed(self.simulator, theta, rng)
        self.seconds += seconds
        self.calls += 1
        return output


def attempt(measure, problem, seed, arguments):
    """The measurements, or the error as text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return measure(problem, seed, *arguments)
        except Exception as error:
            return f"{problem.name}, seed {seed}: {type(error).__name__}: {error}"


def measured(folder, measure, problem, seed, arguments):
    """`attempt` and its CPU seconds. With a folder, they are saved there and not made twice.

    Problems are told apart by name alone, and a change to the code goes unnoticed.
    """
    if folder is None:
        return timed(attempt, measure, problem, seed, arguments)
    call = re.sub(r" at 0x\w+", "", repr([measure.__module__, problem.name, seed, arguments]))
    path = folder / f"{measure.__name__}-{hash(call)}.pickle"
    if not path.exists():
        found = measured(None, measure, problem, seed, arguments)
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def replicates(measure, problems, n, *arguments):
    """A row for each of n calls of `measure(problem, seed, *arguments)`, which returns a dict.

    The calls take the problems in turn, in a fixed random order, with the seeds 0, 1, 2, … So a
    share of a run makes its first calls, and two methods on the same problems see the same data.
    The index is the seed. A call that raises gives no row, and is counted below the table.
    """
    order = np.random.default_rng(0).permutation(len(problems))
    chosen = [problems[i] for i in np.resize(order, max(round(n * RUN.share), 1))]
    calls = (delayed(measured)(RUN.saved, measure, p, i, arguments) for i, p in enumerate(chosen))
    rows = {}
    for seed, (problem, (found, seconds)) in enumerate(zip(chosen, Parallel(RUN.jobs)(calls))):
        RUN.seconds += seconds
        RUN.n_fits += 1
        if isinstance(found, str):
            RUN.failures.append(found)
        else:
            rows[seed] = {"problem": problem.name, "held_back": problem.held_back} | found
    return pd.DataFrame(list(rows.values()), list(rows), None if rows else ["problem", "held_back"])


def held_back(runs):
    return runs[runs["held_back"].astype(bool)]


def covers(sets, truth):
    """The share of the parameters whose confidence set holds the truth, given as a Series."""
    value = truth[sets.index].to_numpy()
    return np.sum((sets["lower"] <= value) & (value <= sets["upper"])) / len(truth)


# Each cell sums up a column of the runs. Its error takes the fits as the independent units.


def values(runs, column):
    return runs[column].dropna().to_numpy(float) if column in runs else np.empty(0)


def standard_error(x):
    return x.std(ddof=1) / np.sqrt(len(x)) if len(x) > 1 else np.nan


def with_error(value, error):
    """The value to the second digit of its error."""
    if not error > 0:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    digits = np.clip(1 - int(np.floor(np.log10(error))), 0, 5)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def mean(runs, column):
    x = values(runs, column)
    return with_error(x.mean(), standard_error(x)) if len(x) else ""


def median(runs, column):
    """Its error is half the distance between the quantiles at 1/2 ± 1/(2√n)."""
    x = values(runs, column)
    if not len(x):
        return ""
    if np.isinf(middle := np.median(x)):
        return "∞"
    reach = 0.5 / np.sqrt(len(x))
    low, high = np.quantile(x, [0.5 - reach, 0.5 + reach], method="nearest")
    return with_error(middle, (high - low) / 2) if np.isfinite(high) else f"{middle:.2f} ± ∞"


def rate(runs, column):
    """A percentage. At 0 or 100%, the error is that of one more fit that disagrees."""
    x = values(runs, column)
    if len(x) < 2:
        return f"{x[0]:.1%}" if len(x) else ""
    error = standard_error(np.r_[x, 1 - x[0]] if x.mean() in (0, 1) else x)
    return f"{100 * x.mean():.1f} ± {100 * error:.1f}%"


def root_mean(runs, column):
    """The root of a mean of squares, with its error by the delta method."""
    x = values(runs, column)
    return with_error(x.mean() ** 0.5, standard_error(x) / (2 * x.mean() ** 0.5)) if len(x) else ""


def geometric_mean(runs, column):
    """For errors and ratios, whose sizes differ by orders of magnitude."""
    logs = np.log(values(runs, column))
    if not len(logs):
        return ""
    return with_error(np.exp(logs.mean()), np.exp(logs.mean()) * standard_error(logs))


def total(runs, column):
    return int(values(runs, column).sum())

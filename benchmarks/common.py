"""What the benchmarks share: one BLAS thread, replicates on all cores, and Markdown tables.

Import this before NumPy.
"""

import argparse
import os
import re
import resource
import time
import warnings
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import pandas as pd  # noqa: E402
from joblib import Parallel, delayed  # noqa: E402
from joblib.externals.loky import ProcessPoolExecutor  # noqa: E402

from skqle import SkqleWarning  # noqa: E402

SETTINGS = argparse.Namespace(share=1.0, jobs=-1)


def count(full):
    """The number of replicates to run, of the `full` number that the manual reports."""
    return max(round(full * SETTINGS.share), 2)


def quietly(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkqleWarning)
        return function(*args)


def replicates(function, n, *args):
    """A row for each of `function(*args, seed)`, for the seeds 0 to n − 1."""
    calls = (delayed(quietly)(function, *args, seed) for seed in range(count(n)))
    return pd.DataFrame(Parallel(SETTINGS.jobs)(calls))


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def _with_peak(function, args):
    result, status = quietly(function, *args), Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's memory
        kilobytes = int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    else:
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return result | {"peak MB": round(kilobytes / 1e3)}


def in_fresh_process(function, *args):
    """The dict that `function` returns, with the process's peak memory added."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(_with_peak, function, args).result()


def print_table(rows):
    """Print a dict of row name: dict of cells."""
    columns = list(dict.fromkeys(column for cells in rows.values() for column in cells))
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    lines += [[name, *(cells.get(c, "") for c in columns)] for name, cells in rows.items()]
    for line in lines:
        print("|", " | ".join(map(_cell, line)), "|")
    print(flush=True)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def main(*studies):
    """Run the studies named on the command line, or all. Each returns the rows of a table."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(by_name)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.parse_args(namespace=SETTINGS)
    for name in SETTINGS.studies or by_name:
        print(f"{name}: {by_name[name].__doc__}\n", flush=True)
        print_table(quietly(by_name[name]))

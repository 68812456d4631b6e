"""
Drive an external program through CSV files
===========================================

The program reads parameters from one file and writes them, with its statistics, to another. A short
script stands in for it here; it could as well be a job on a cluster.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from skqle import QuasiLikelihoodEstimator, SkqleWarning

# Early batches warn that they are too few. The final summary repeats any warning that still holds.
warnings.simplefilter("ignore", SkqleWarning)

PROGRAM = """
import csv, math, random, sys

source, target, seed = sys.argv[1:]
random.seed(seed)
with open(source) as points, open(target, "w") as results:
    print("shape,scale,mean,mean_log", file=results)
    for row in csv.DictReader(points):
        x = [random.weibullvariate(float(row["scale"]), float(row["shape"])) for _ in range(100)]
        means = sum(x) / 100, sum(map(math.log, x)) / 100
        print(row["shape"], row["scale"], *means, sep=",", file=results)
"""

observed = {"mean": 2.7, "mean_log": 0.75}
estimator = QuasiLikelihoodEstimator(None, {"shape": (0.5, 5), "scale": (0.5, 10)}, random_state=0)

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for batch in range(4):
        points, results = folder / "points.csv", folder / f"results{batch}.csv"
        estimator.suggest(400).to_csv(points, index=False)
        subprocess.run([sys.executable, "-c", PROGRAM, points, results, str(batch)], check=True)
        runs = pd.concat(map(pd.read_csv, sorted(folder.glob("results*.csv"))))
        fitted = estimator.fit(observed, simulations=runs).results_
        error = (fitted.simulation_bse / fitted.bse).max()
        print(f"{len(runs)} runs: simulation error {error:.1%} of the standard error")

print(fitted.summary())

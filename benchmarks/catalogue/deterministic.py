"""Models without noise of their own, and data whose errors are stated or estimated."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import integrate, optimize, signal, special

from skqle import Noise

from .kinds import recipes


@dataclass(frozen=True, eq=False)
class Case:
    """A model of the expected data, and the values that a fit should find."""

    name: str
    model: Callable
    bounds: np.ndarray | list
    data: np.ndarray | pd.DataFrame
    params: np.ndarray | list
    bse: np.ndarray | None = None
    noise: Noise | str = "normal"
    options: dict = field(default_factory=dict)  # further arguments of the estimator
    held_back: bool = False


def nist(path):
    """One of NIST's Statistical Reference Datasets for nonlinear regression, from its file.

    The bounds run from half to twice the second start. One that leaves out the certified value
    moves to a tenth of that value beyond it.
    """
    text = path.read_text("ascii")
    rows = np.array([row.split() for row in re.findall(r"(?m)^\s*b\d+ *=(.*)$", text)], float)
    _, start, params, bse = rows.T
    low, high = np.sort([start / 2, 2 * start], axis=0)
    low = np.where(params < low, params - np.abs(params) / 10, low)
    high = np.where(params > high, params + np.abs(params) / 10, high)
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
    response, formula = re.search(r"(?ms)^\s*(y|log\[y\]) *=(.*?)\+\s+e\s*$", text).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    if not re.fullmatch(r"([-+*/(). \dbx]|exp|sin|cos|arctan|pi)+", formula):
        raise ValueError(f"{path} has a formula that is not understood: {formula}")
    known = {name: getattr(np, name) for name in ("exp", "sin", "cos", "arctan", "pi")}
    known |= {"x": x[0]} | {f"x{j}": column for j, column in enumerate(x, 1)}

    def model(theta):
        return eval(formula, known | {f"b{j}": value for j, value in enumerate(theta, 1)})

    data = y if response == "y" else np.log(y)
    return Case(path.stem, model, np.c_[low, high], data, params, bse)


def hares_and_lynxes(path):
    """α, β, γ, δ and the first populations, for the pelts of the Hudson's Bay Company."""
    pelts = pd.read_csv(path, index_col="year")[["hare", "lynx"]].reset_index(drop=True)

    def model(theta):
        alpha, beta, gamma, delta, *first = theta

        def slopes(logs, _):
            hares, lynxes = np.exp(logs)
            return alpha - beta * lynxes, delta * hares - gamma

        logs = integrate.odeint(slopes, np.log(first), np.arange(len(pelts)), rtol=1e-6)
        return pd.DataFrame(np.exp(logs), columns=pelts.columns)

    bounds = [(0.1, 1.5), (0.005, 0.1)] * 2 + [(10, 60), (1, 15)]
    return Case("hares and lynxes", model, bounds, pelts, [0.54, 0.80], noise="lognormal")


def curve(model, truth, sd, bounds, rng):
    """The reference is least squares from the truth, with the model's exact slopes."""
    data = rng.normal(model(np.array(truth, float)), sd)
    best = optimize.least_squares(
        lambda theta: model(theta) - data, truth, "cs", x_scale="jac", ftol=1e-12
    )
    variance = 2 * best.cost / (len(data) - len(truth))
    bse = np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    return Case("", model, bounds, data, best.x, bse)


def sine(rng):
    t, bounds = np.linspace(0.2, 24, 30), [(0, 10), (0.1, 3), (0, 3), (-5, 5)]
    truth = [2, rng.uniform(0.5, 2.5), 1, 0]
    return curve(lambda b: b[0] * np.sin(b[1] * t + b[2]) + b[3], truth, 0.3, bounds, rng)


def two_peaks(rng):
    x = np.linspace(0, 10, 80)

    def model(b):
        return b[0] * np.exp(-(((x - b[1]) / b[2]) ** 2)) + b[3] * np.exp(
            -(((x - b[4]) / b[5]) ** 2)
        )

    truth = [3, rng.uniform(1, 4), 0.4, 1.5, rng.uniform(6, 9), 0.6]
    return curve(model, truth, 0.1, [(0, 10), (0, 5), (0.1, 3), (0, 10), (5, 10), (0.1, 3)], rng)


def damped_wave(rng):
    t, bounds = np.linspace(0, 10, 60), [(0, 20), (0, 2), (0.5, 10)]
    truth = [4, 0.2, rng.uniform(1, 9)]
    return curve(lambda b: b[0] * np.exp(-b[1] * t) * np.cos(b[2] * t), truth, 0.3, bounds, rng)


def resonance(rng):
    x, bounds = np.linspace(0, 100, 150), [(0, 50), (0, 100), (0.5, 20), (-5, 5)]
    truth = [6, rng.uniform(10, 90), 2, 1]
    return curve(lambda b: b[3] + b[0] / (1 + ((x - b[1]) / b[2]) ** 2), truth, 0.3, bounds, rng)


def twenty_parameters(rng):
    X, truth = rng.normal(0, 0.25, (100, 20)), rng.uniform(-0.6, 0.6, 20)
    return curve(lambda b: np.exp(X @ b), truth, 0.05, [(-1, 1)] * 20, rng)


def counts(rng, noise, dispersion):
    X = sm.add_constant(rng.normal(size=(60, 2)))
    means = np.exp(X @ [1.5, 0.5, -0.3])
    data = rng.poisson(rng.gamma(means / dispersion, dispersion) if dispersion else means)
    glm = sm.GLM(data, X, sm.families.Poisson()).fit(scale="X2" if dispersion else None)
    return Case("", lambda b: np.exp(X @ b), [(-3, 5)] * 3, data, glm.params, glm.bse, noise)


def poisson(rng):
    return counts(rng, "poisson", 0)


def over_dispersed(rng):
    return counts(rng, "counts", 3)


# For coverage, `params` is the truth.


def decay(theta, n=25):
    return theta[0] * np.exp(-theta[1] * np.linspace(0, 5, n))


DECAY = [(1, 10), (0.1, 2)]


def known_errors(rng):
    truth, sd = [5, 0.6], np.linspace(0.6, 0.2, 25)
    return Case("", decay, DECAY, rng.normal(decay(truth), sd), truth, noise=Noise(sd=sd))


def resampled_moments(rng):
    """The means of x, log x and √x in a gamma sample, with the exact ones as the model."""

    def model(theta):
        shape, mean = theta
        scale = mean / shape
        root = special.poch(shape, 0.5) * np.sqrt(scale)
        return {"x": mean, "log": special.digamma(shape) + np.log(scale), "root": root}

    x = rng.gamma(3, 2 / 3, 300)
    rows = pd.DataFrame({"x": x, "log": np.log(x), "root": np.sqrt(x)})
    return Case("", model, [(1, 8), (0.5, 5)], rows, [3, 2], noise="resample")


def persistent_errors(rng):
    truth, errors = [5, 0.6], signal.lfilter([1], [1, -0.7], rng.normal(0, 0.2, 150))[50:]
    data, noise = decay(truth, 100) + errors, Noise(correlated=True)
    return Case("", lambda theta: decay(theta, 100), DECAY, data, truth, noise=noise)


def random_model(rng):
    """Each run scatters as much as the data do."""

    def model(theta, rng):
        return rng.normal(decay(theta), 0.3)

    return Case("", model, DECAY, model([5, 0.6], rng), [5, 0.6], noise=Noise(sd=0.3))


PERIODS_AND_PEAKS = recipes(sine, two_peaks) + recipes(damped_wave, resonance, held_back=True)
LARGE = recipes(twenty_parameters)
COUNTS = recipes(poisson, over_dispersed)
COVERAGE = recipes(known_errors, resampled_moments, persistent_errors, random_model)

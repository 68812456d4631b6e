"""Log-likelihoods for the metamodel: exact ones with careless bounds, and simulated ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, special

from skqle import models

from .kinds import Model, recipes


class Problem(NamedTuple):
    loglik: Callable  # exact, per observation
    truth: list
    bounds: dict
    log_scale: tuple = ()

    def to_theta(self, unit):
        ends, log = self._ends()
        values = ends[0] + np.clip(unit, 0, 1) * (ends[1] - ends[0])
        return np.exp(values, where=log, out=values)

    def to_unit(self, theta):
        ends, log = self._ends()
        values = np.array(theta, dtype=float)
        return (np.log(values, where=log, out=values) - ends[0]) / (ends[1] - ends[0])

    def maximum(self, starts):
        """The highest total that SLSQP finds."""
        box = np.tile([0.0, 1.0], (len(self.truth), 1))
        found = [
            optimize.minimize(
                lambda unit: -self.loglik(self.to_theta(unit)).sum(),
                np.clip(self.to_unit(start), *box.T),
                bounds=box,
                method="SLSQP",
                options={"ftol": 1e-9, "maxiter": 500},
            )
            for start in starts
        ]
        return -min(result.fun for result in found)

    def _ends(self):
        ends = np.array(list(self.bounds.values()), dtype=float).T
        log = np.isin(list(self.bounds), self.log_scale)
        return np.log(ends, where=log, out=ends), log


def normal(residuals, sd):
    return -0.5 * (residuals / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def noisy_autoregression(rng):
    """AR(1) plus noise, with its Kalman filter."""
    shocks = rng.normal(size=200)
    shocks[0] /= 0.6
    y = 2 + signal.lfilter([1], [1, -0.8], shocks) + rng.normal(size=200)

    def loglik(theta):
        mean, phi, state_sd, noise_sd = map(float, theta)
        level, variance, steps = 0.0, state_sd**2 / (1 - phi**2), []
        for value in (y - mean).tolist():
            total = variance + noise_sd**2
            steps.append((value - level, total))
            level = phi * (level + variance / total * (value - level))
            variance = phi**2 * variance * noise_sd**2 / total + state_sd**2
        errors, totals = np.transpose(steps)
        return normal(errors, np.sqrt(totals))

    bounds = {"mean": (-10, 10), "phi": (-0.99, 0.99), "state": (0.1, 10), "noise": (0.1, 10)}
    return Problem(loglik, [2, 0.8, 1, 1], bounds, ("state", "noise"))


def regression(rng, curve, truth, bounds, log_scale=()):
    """Normal errors around curve(*theta), whose last parameter is their standard deviation."""
    y = rng.normal(curve(*truth[:-1]), truth[-1])
    bounds = bounds | {"sd": (0.01, 100)}
    return Problem(lambda t: normal(y - curve(*t[:-1]), t[-1]), truth, bounds, (*log_scale, "sd"))


def two_decays(rng):
    """Two exponentials, which can swap places or merge."""
    t = np.geomspace(0.05, 20, 80)
    bounds = {"a": (0, 100), "k": (0.001, 100), "b": (0, 100), "m": (0.001, 100)}

    def curve(a, k, b, m):
        return a * np.exp(-k * t) + b * np.exp(-m * t)

    return regression(rng, curve, [10, 2, 4, 0.2, 0.3], bounds, ("k", "m"))


def dose_response(rng):
    """A logistic curve, which is flat wherever its midpoint lies outside the doses."""
    x = np.linspace(0, 10, 100)
    bounds = {"low": (-50, 50), "high": (-50, 50), "middle": (-20, 40), "slope": (0.01, 50)}

    def curve(low, high, middle, slope):
        return low + (high - low) * special.expit(slope * (x - middle))

    return regression(rng, curve, [1, 9, 6, 1.2, 0.5], bounds)


def spectral_line(rng):
    """A narrow line on a sloping background: a plateau surrounds the peak."""
    x = np.linspace(0, 10, 120)
    bounds = {"base": (-20, 20), "tilt": (-5, 5), "height": (0, 50), "centre": (0, 10)}

    def curve(base, tilt, height, centre, width):
        return base + tilt * x + height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    truth = [2, 0.3, 5, 3.5, 0.5, 0.4]
    return regression(rng, curve, truth, bounds | {"width": (0.05, 20)}, ("width",))


def rise_and_fall(rng):
    """Saturating uptake with inhibition, and a second input: a long curved ridge."""
    s, u = np.geomspace(0.1, 60, 100), rng.uniform(0, 2, 100)
    bounds = {"V": (0, 200), "K": (0, 100), "I": (1, 500), "c": (-5, 5), "base": (-20, 20)}

    def curve(v, k, inhibition, c, base):
        return base + v * s / (k + s + s * s / inhibition) * np.exp(c * u)

    return regression(rng, curve, [20, 4, 25, -0.5, 1, 0.4], bounds)


def hill(rng):
    """A Hill curve, whose height and midpoint trade off along a long, shallow ridge."""
    x = np.geomspace(0.1, 50, 60)
    bounds = {"top": (0, 500), "half": (0.01, 200), "power": (0.1, 10), "base": (-50, 50)}

    def curve(top, half, power, base):
        return base + top * special.expit(power * np.log(x / half))

    return regression(rng, curve, [20, 4, 1.5, 2, 0.5], bounds)


def absorption(rng):
    """A drug's concentration, with rates that are a small part of their linear ranges."""
    t = np.geomspace(0.1, 24, 50)
    bounds = {"dose": (0, 200), "in": (0, 20), "out": (0, 20), "base": (-20, 20)}

    def curve(dose, uptake, loss, base):
        return base + dose * (np.exp(-loss * t) - np.exp(-uptake * t))

    return regression(rng, curve, [12, 1.5, 0.2, 1, 0.2], bounds)


def logit(rng):
    """Eight coefficients of correlated covariates that are not centred."""
    x = 1 + rng.normal(size=(400, 7)) + rng.normal(size=(400, 1))
    x, truth = np.column_stack([np.ones(400), x]), [-0.5, 1, -1, 0.5, 0, 0.3, -0.6, 0.2]
    signs = np.where(rng.random(400) < special.expit(x @ truth), 1, -1)
    bounds = {f"b{j}": (-20, 20) for j in range(8)}
    return Problem(lambda theta: special.log_expit(signs * (x @ theta)), truth, bounds)


def twisted(rng):
    """Eight means, each bent by the square of the one before."""

    def means(theta):
        return np.r_[theta[0], theta[1:] - 0.5 * np.square(theta[:-1])]

    truth = [1, 0.5, -0.5, 1, 0, -1, 0.5, 1]
    y = rng.normal(means(np.array(truth)), size=(50, 8))
    bounds = {f"x{j}": (-10, 10) for j in range(8)}
    return Problem(lambda theta: normal(y - means(theta), 1).sum(axis=1), truth, bounds)


def mixture(rng):
    """Two normal components."""
    y = np.where(rng.random(300) < 0.35, rng.normal(-1, 0.6, 300), rng.normal(2.5, 1.2, 300))

    def loglik(theta):
        share, a, s, b, t = theta
        return np.logaddexp(np.log(share) + normal(y - a, s), np.log1p(-share) + normal(y - b, t))

    bounds = {"share": (0.01, 0.99), "a": (-20, 20), "s": (0.1, 20), "b": (-20, 20), "t": (0.1, 20)}
    return Problem(loglik, [0.35, -1, 0.6, 2.5, 1.2], bounds, ("s", "t"))


def growth(rng):
    """Gompertz growth with a seasonal swing, and noise that grows with the mean."""
    t = np.linspace(0, 12, 150)

    def moments(size, delay, rate, cosine, sine, sd, power):
        mean = 1 + size * np.exp(-delay * np.exp(-rate * t))
        return mean + cosine * np.cos(2 * t) + sine * np.sin(2 * t), sd * mean**power

    truth = [30, 5, 0.5, 1, -0.5, 0.3, 0.5]
    y = rng.normal(*moments(*truth))

    def loglik(theta):
        mean, sd = moments(*theta)
        return normal(y - mean, sd)

    bounds = {"size": (1, 500), "delay": (0.1, 50), "rate": (0.01, 10), "cos": (-20, 20)}
    bounds |= {"sin": (-20, 20), "sd": (0.01, 50), "power": (-1, 2)}
    return Problem(loglik, truth, bounds, ("rate", "sd"))


HARD = recipes(
    two_decays, dose_response, spectral_line, rise_and_fall, hill, absorption, logit, twisted
)
HARD += recipes(mixture, growth, held_back=True)
# These have one peak, so that an interval's coverage of the truth means something.
ONE_PEAK = recipes(noisy_autoregression, dose_response) + recipes(growth, held_back=True)


def latent(name, model, truth, bounds):
    """Its `loglik(theta, rng, data)` is simulated, by drawing the latent variables."""
    return Model(name, model.simulate, truth, bounds, loglik=model.loglik)


GAMMA_POISSON = latent("gamma-Poisson", models.GammaPoisson(1000), [1.0], {"rate": (0.3, 3)})
LATENT = [
    GAMMA_POISSON,
    latent("normal-normal", models.NormalNormal(), [1.0, 1.0], {"a": (-2, 5), "b": (-2, 5)}),
]

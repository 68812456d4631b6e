"""Tasks with an exact posterior: seven of sbibm (Lueckmann et al. 2021), and others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats


class Task(NamedTuple):
    simulator: Callable
    log_likelihood: Callable  # of (m, q) parameters and the data
    bounds: list
    prior: object  # a joint distribution, or one for each parameter
    log_scale: bool = False
    truth: list | None = None  # None: drawn from the prior
    statistics: str | None = None
    name: str = ""
    held_back: bool = False

    def log_posterior(self, theta, data):
        if isinstance(self.prior, list):
            prior = sum(one.logpdf(column) for one, column in zip(self.prior, theta.T))
        else:
            prior = self.prior.logpdf(theta)
        likelihood = self.log_likelihood(theta.clip(*np.transpose(self.bounds)), data)
        return np.where(self.inside(theta), prior + likelihood, -np.inf)

    def inside(self, theta):
        low, high = np.transpose(self.bounds)
        return ((theta > low) & (theta < high)).all(axis=1)

    def observe(self, rng):
        if self.truth is not None:
            theta = np.array(self.truth)
        elif isinstance(self.prior, list):
            theta = np.array([one.rvs(random_state=rng) for one in self.prior])
        else:
            theta = self.prior.rvs(random_state=rng)
        return theta, self.simulator(theta, rng)


def normal_task(mean, sd, *args, **kwargs):
    def simulator(theta, rng):
        return rng.normal(mean(theta[None])[0], sd)

    def log_likelihood(theta, data):
        return -np.sum(((data - mean(theta)) / sd) ** 2, axis=1) / 2

    return Task(simulator, log_likelihood, *args, **kwargs)


def lognormal(medians, sds):
    """Bounds four standard deviations out, the prior, and a log scale."""
    bounds = [(m * np.exp(-4 * s), m * np.exp(4 * s)) for m, s in zip(medians, sds)]
    return bounds, [stats.lognorm(s, scale=m) for m, s in zip(medians, sds)], True


def solve(slopes, start, times, theta):
    """An ODE of two states, for each row of theta: (2, m, times)."""

    def stacked(state, _):
        return np.column_stack(slopes(*state.reshape(-1, 2).T, *theta.T)).ravel()

    states = integrate.odeint(
        stacked, np.tile(start, len(theta)), times, ml=1, mu=1, rtol=1e-6, atol=1e-6, mxstep=10**5
    )
    return states.reshape(len(times), -1, 2).T


def bernoulli_glm():
    series = np.random.default_rng(42).standard_normal(100)
    X = np.column_stack([np.ones(100), *(np.r_[np.zeros(k), series[: 100 - k]] for k in range(9))])
    D = np.eye(9) - np.eye(9, k=-1)
    F = D @ D + np.diag(np.sqrt(np.arange(9) / 9))
    precision = np.diag(np.r_[0.5, np.zeros(9)])
    precision[1:, 1:] = F.T @ F
    prior = stats.multivariate_normal(np.zeros(10), np.linalg.inv(precision))
    return Task(
        lambda theta, rng: (rng.random(100) < special.expit(X @ theta)) @ X,
        lambda theta, data: theta @ data - np.logaddexp(0, theta @ X.T).sum(axis=1),
        [(-4 * sd, 4 * sd) for sd in np.sqrt(np.diag(prior.cov))],
        prior,
    )


def sir():
    def slopes(log_s, log_i, beta, gamma):
        return -beta * np.exp(log_i), beta * np.exp(log_s) - gamma

    def infected(theta):
        return np.exp(solve(slopes, np.log([1 - 1e-6, 1e-6]), 17.0 * np.arange(10), theta)[1])

    return Task(
        lambda theta, rng: rng.binomial(1000, infected(theta[None])[0]),
        lambda theta, data: stats.binom.logpmf(data, 1000, infected(theta)).sum(axis=1),
        *lognormal([0.4, 0.125], [0.5, 0.2]),
    )


def lotka_volterra_logs(theta):
    def slopes(log_x, log_y, alpha, beta, gamma, delta):
        return alpha - beta * np.exp(log_y), delta * np.exp(log_x) - gamma

    return np.hstack(solve(slopes, np.log([30, 1]), 2.1 * np.arange(10), theta))


def lotka_volterra():
    prior = lognormal(np.exp([-0.125, -3, -0.125, -3]), [0.5] * 4)
    return normal_task(lotka_volterra_logs, 0.1, *prior)


def flat(half_width, q):
    """Bounds, and the uniform prior between them."""
    return [(-half_width, half_width)] * q, [stats.uniform(-half_width, 2 * half_width)] * q


def two_moons():
    def centre(theta):
        first, second = theta.T / np.sqrt(2)
        return np.stack([0.25 - np.abs(first + second), second - first], axis=-1)

    def simulator(theta, rng):
        angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
        return centre(theta) + radius * np.array([np.cos(angle), np.sin(angle)])

    def log_likelihood(theta, data):
        x, y = (data - centre(theta)).T
        radius = np.hypot(x, y)
        return stats.norm.logpdf(radius, 0.1, 0.01) - np.log(radius) - 1e6 * (x < 0)

    return Task(simulator, log_likelihood, *flat(1, 2))


def gaussian_mixture():
    def log_likelihood(theta, data):
        return np.logaddexp(*(stats.norm.logpdf(data, theta, sd).sum(axis=1) for sd in (1, 0.1)))

    return Task(lambda t, rng: rng.normal(t, rng.choice([1, 0.1])), log_likelihood, *flat(10, 2))


def slcp():
    def simulator(theta, rng):
        (x, y), rho = rng.standard_normal((2, 4)), np.tanh(theta[4])
        return np.ravel(theta[:2] + theta[2:4] ** 2 * np.c_[x, rho * x + np.sqrt(1 - rho**2) * y])

    def log_likelihood(theta, data):
        sds, rho = theta[:, 2:4] ** 2 + 1e-12, np.tanh(theta[:, 4])
        x, y = ((data.reshape(4, 1, 2) - theta[:, :2]) / sds).transpose(2, 0, 1)
        squares = np.sum(x**2 - 2 * rho * x * y + y**2, axis=0) / (1 - rho**2)
        return -squares / 2 - 4 * np.log(sds).sum(axis=1) - 2 * np.log(1 - rho**2)

    return Task(simulator, log_likelihood, *flat(3, 5))


def shifted_task(mean, noise, *args):
    """The mean plus independent draws of a SciPy distribution."""

    def simulator(theta, rng):
        centre = mean(theta[None])[0]
        return centre + noise.rvs(len(centre), random_state=rng)

    def log_likelihood(theta, data):
        return noise.logpdf(data - mean(theta)).clip(-1e6).sum(axis=1)

    return Task(simulator, log_likelihood, *args)


def two_humps(share, first, second, sds, *args):
    """One statistic that is normal about `first` with probability `share`, else about `second`."""

    def simulator(theta, rng):
        hump = int(rng.random() > share(theta[0]))
        return np.array([rng.normal((first, second)[hump](theta[0]), sds[hump])])

    def log_likelihood(theta, data):
        t = theta[:, 0]
        return np.logaddexp(
            np.log(share(t)) + stats.norm.logpdf(data, first(t), sds[0]),
            np.log1p(-share(t)) + stats.norm.logpdf(data, second(t), sds[1]),
        )

    return Task(simulator, log_likelihood, *args)


def covariance_task(moments, *args):
    """Normal data. `moments` gives the means (m, p) and covariances (m, p, p) for rows of theta."""

    def simulator(theta, rng):
        return rng.multivariate_normal(*(one[0] for one in moments(theta[None])))

    def log_likelihood(theta, data):
        means, covariances = moments(theta)
        roots = np.linalg.cholesky(covariances)
        noise = np.linalg.solve(roots, (data - means)[:, :, None])
        return -np.sum(noise**2, axis=(1, 2)) / 2 - np.linalg.slogdet(roots)[1]

    return Task(simulator, log_likelihood, *args)


def funnel(t):
    x = np.linspace(-1, 1, 8)
    return t[:, [0]] + t[:, [1]] * x, np.exp(t[:, [2]] + t[:, [3]] * x)[:, None] * np.eye(8)


def short_series(t):
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    mean, phi, log_variance = t.T[:, :, None, None]
    return mean[:, 0] * np.ones(6), np.exp(log_variance) * (phi / 2.2) ** lags


def pairs(t):
    mean, between, within = t.T[:, :, None, None]
    same = np.kron(np.eye(3), np.ones((2, 2)))
    return mean[:, 0] * np.ones(6), between**2 * same + (0.05 + within**2) * np.eye(6)


BENCHMARK = {
    "Gaussian linear": normal_task(
        lambda theta: theta, 0.1**0.5, [(-1.5, 1.5)] * 10, [stats.norm(0, 0.1**0.5)] * 10
    ),
    "Bernoulli GLM": bernoulli_glm(),
    "SIR": sir(),
    "Lotka-Volterra": lotka_volterra(),
    "Two moons": two_moons(),
    "Gaussian mixture": gaussian_mixture(),
    "SLCP": slcp(),
}
SHAPES = {
    "Two modes": normal_task(
        lambda t: np.c_[t[:, 0] ** 2, t.sum(axis=1)],
        0.2,
        [(-5, 5)] * 2,
        [stats.norm(0.5, 1.5), stats.norm(0, 2)],
        truth=[1.5, 0.5],
    ),
    "One parameter without data": normal_task(
        lambda t: t[:, [0, 0, 1]] ** [1, 3, 1],
        0.3,
        [(-10, 10)] * 3,
        [stats.norm(0, 1), stats.norm(0, 1), stats.gamma(3, scale=0.5)],
    ),
    "Against a bound": normal_task(
        lambda t: t @ [[1, 1], [0, 1]], 0.3, [(0, 10)] * 2, [stats.expon()] * 2, truth=[0.02, 1]
    ),
    "Skewed on a log scale": Task(
        lambda theta, rng: np.log(rng.exponential(theta[0], 5).mean()),
        lambda theta, data: -5 * (np.log(theta[:, 0]) + np.exp(data) / theta[:, 0]),
        [(1e-3, 1e3)],
        [stats.lognorm(1.5)],
        log_scale=True,
    ),
    "Curved ridge": normal_task(
        lambda t: np.c_[t[:, 1] - t[:, 0] ** 2, t[:, 0], t[:, 2:] + t[:, [1]]],
        np.array([0.15, 1, 0.5, 0.5, 0.5]),
        [(-8, 8)] * 5,
        [stats.norm(0, 1)] * 5,
    ),
    "Gamma sample": Task(
        lambda theta, rng: rng.gamma(theta[0], theta[1], 100),
        lambda t, data: stats.gamma.logpdf(data, t[:, [0]], scale=t[:, [1]]).sum(axis=1),
        *lognormal([3, 1], [0.7, 1]),
        statistics="iid",
    ),
}
NOISES = {
    "mean of three waiting times": Task(
        lambda theta, rng: rng.exponential(theta, (3, 1)).mean(axis=0),
        lambda theta, data: -3 * (np.log(theta[:, 0]) + data / theta[:, 0]),
        *lognormal([1], [0.7]),
    ),
    "exponential noise": shifted_task(lambda t: t, stats.expon(), *flat(10, 2)),
    "two humps": two_humps(
        lambda t: 0.3, lambda t: t - 1.5, lambda t: t + 1.5, (0.5, 0.5), *flat(10, 1)
    ),
    "outbreak that may die out": two_humps(
        special.expit, lambda t: 4 + t, np.zeros_like, (0.5, 0.3), [(-4, 4)], [stats.norm(0.5, 1)]
    ),
    "maxima": shifted_task(
        lambda t: t @ [[1, 1, 0], [0, 1, 1], [0, 0, 1]], stats.gumbel_r(), *flat(8, 3)
    ),
    "lognormal noise": shifted_task(lambda t: t + t**3 / 10, stats.lognorm(0.7), *flat(5, 1)),
}
SPREAD_TASKS = {
    "line with growing scatter": covariance_task(funnel, *flat(3, 4)),
    "six steps of an AR(1)": covariance_task(short_series, *flat(2, 3)),
    "variance components": covariance_task(pairs, *flat(2, 3)),
    "scale of six Student values": Task(
        lambda theta, rng: theta[0] + np.exp(theta[1]) * rng.standard_t(6, 6),
        lambda t, data: stats.t.logpdf(data, 6, t[:, [0]], np.exp(t[:, [1]])).sum(axis=1),
        *flat(2, 2),
    ),
}


SBIBM = [task._replace(name=name) for name, task in BENCHMARK.items()]
OTHERS = [
    task._replace(name=name.lower(), held_back=name in ("Curved ridge", "Gamma sample"))
    for name, task in SHAPES.items()
]
NOT_NORMAL = [
    task._replace(name=name, held_back=name in ("maxima", "lognormal noise"))
    for name, task in NOISES.items()
]
SPREADS = [
    task._replace(name=name, held_back=i > 1) for i, (name, task) in enumerate(SPREAD_TASKS.items())
]


def near_truth(task, truth, data, rng):
    """Starts for a posterior that is one narrow hump."""
    chains = truth + 0.01 * (np.abs(truth) + 0.01) * rng.standard_normal((1000, len(truth)))
    return chains.clip(*(task.bounds + np.array([1e-9, -1e-9])).T)


def from_prior(task, truth, data, rng):
    """Starts by importance resampling, as chains seldom cross between modes or round a bend."""
    theta = np.column_stack([one.rvs(2_000_000, random_state=rng) for one in task.prior])
    theta = theta[task.inside(theta)]
    logs = np.concatenate([task.log_likelihood(part, data) for part in np.array_split(theta, 100)])
    return rng.choice(theta, 1000, p=special.softmax(logs))


def exact_draws(task, chains, data, rng, n_steps=400):
    """Differential-evolution Metropolis on the exact posterior: ten draws from each chain."""
    q = chains.shape[1]
    logs, kept, gap = task.log_posterior(chains, data), [], 5 * q + 5
    for step in range(n_steps + 10 * gap):
        scale = rng.choice([1, 1.7 / np.sqrt(q), 0.2], (1000, 1), p=[0.15, 0.6, 0.25])
        new = chains + scale * (rng.permutation(chains) - rng.permutation(chains))
        new_logs = task.log_posterior(new, data)
        moved = new_logs - logs > -rng.standard_exponential(1000)
        chains[moved], logs[moved] = new[moved], new_logs[moved]
        if step >= n_steps and (step - n_steps) % gap == 0:
            kept.append(chains.copy())
    return np.vstack(kept)

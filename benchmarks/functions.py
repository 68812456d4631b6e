"""Standard test functions of computer experiments, on the unit cube."""

import numpy as np

from skqle import models


def scaled(unit, bounds):
    low, high = np.transpose(list(bounds))
    return low + unit * (high - low)


def borehole(u):
    return models.borehole(scaled(u, models.BOREHOLE_BOUNDS.values()))


def ishigami(u):
    a, b, c = (np.pi * (2 * u - 1)).T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def piston(u):
    bounds = [
        (30, 60),
        (0.005, 0.02),
        (0.002, 0.01),
        (1e3, 5e3),
        (9e4, 11e4),
        (290, 296),
        (340, 360),
    ]
    mass, area, volume, k, pressure, ambient, gas = scaled(u, bounds).T
    force = pressure * area + 19.62 * mass - k * volume / area
    energy = pressure * volume * ambient / gas
    v = area / (2 * k) * (np.sqrt(force**2 + 4 * k * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * energy / v**2))


def robot_arm(u):
    return np.abs(np.sum(u[:, :4] * np.exp(2j * np.pi * np.cumsum(u[:, 4:], axis=1)), axis=1))


def currin(u):
    a, b = u.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-0.5 / b) * ratio


def sobol_g(u):
    a = np.array([0, 1, 4.5, 9])
    return np.prod((np.abs(4 * u - 2) + a) / (1 + a), axis=1)

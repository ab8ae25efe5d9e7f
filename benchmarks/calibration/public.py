"""Problems of the TNO black-box reliability challenge (RP), as openturns/otbenchmark has them.

The probabilities were recomputed, by closed forms or quadrature; those of rp14, rp38, rp60 and rp91
by Monte Carlo.
"""

import numpy as np
from scipy.special import ndtr

from benchmarks.calibration.cases import (
    case,
    exponential,
    greatest,
    gumbel,
    least,
    lognormal,
    uniform,
)

ROOT2 = np.sqrt(2)


def _beam(a, b):
    return lognormal(a, 300, 30) - (75_000 + 5000 * b) / (100 * np.pi)


def _four_branch(a, b):
    bend = 3 + 0.1 * (a - b) ** 2
    return least(bend - np.abs(a + b) / ROOT2, 7 / ROOT2 - np.abs(a - b))


def _rp8(*u):
    x = [lognormal(z, 120, 12) for z in u[:4]]
    loads = lognormal(u[4], 50, 10) + lognormal(u[5], 40, 8)
    return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * loads


def _rp14(a, b, c, d, e):
    moment = np.hypot(gumbel(c, 1500, 350) * (400 + 0.1 * d) / 4, 250_000 + 35_000 * e)
    return uniform(a, 70, 80) - 32 / (np.pi * (39 + 0.1 * b) ** 3) * moment


def _rp24(a, b):
    return 2.5 - 0.2357 * 3 * (a - b) + 0.00463 * (3 * (a + b)) ** 4


def _rp55(a, b):
    gap = np.abs(uniform(a, -1, 1) - uniform(b, -1, 1))
    return least(0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def _rp60(*u):
    a, b, c, d = (
        lognormal(z, m, m / 10) for z, m in zip(u[:4], (2200, 2100, 2300, 2000), strict=True)
    )
    load = lognormal(u[4], 1200, 480)
    second = greatest(least(b, c, d) - load / 2, d - load, least(b, c) - load)
    return least(a - load, second)


def _rp77(a, b, c):
    return np.where(c <= 1, 6 + 0.5 * a - b - c, 4 + c - b)


def _rp110(a, b):
    return least(np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - b / 10))


def _rp25(a, b):
    return greatest(a**2 - 8 * b + 16, -16 * a + b + 32)


def _rp28(a, b):
    return (78_064 + 11_710 * a) * (0.0104 + 0.00156 * b) - 146.14


def _rp35(a, b):
    return least(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b)


def _rp38(*u):
    means = (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)
    a, b, c, d, e, f, h = (mean * (1 + z / 10) for z, mean in zip(u, means, strict=True))
    ratio = (d**2 - 4 * e * f * h**2 + d * (f + 4 * e + 2 * f * h)) / (d * e * (d + f + 2 * f * h))
    return 15.59e4 - a * b**3 / (2 * c**3) * ratio


def _rp53(a, b):
    return np.sin(2.5 * (1.5 + a)) + 2 - ((1.5 + a) ** 2 + 4) * (1.5 + b) / 20


def _rp57(a, b):
    return least(greatest(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def _rp91(*u):
    moments = ((0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11))
    a, b, c, d, e = (mean + std * z for z, (mean, std) in zip(u, moments, strict=True))
    first = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d + 0.077 * b**2 + 0.11 * c**2
    first += 7 / 378 * d**2 - b * c - 0.106 * b * d - 0.11 * c * d
    second = 84_000 * a / np.sqrt(c**2 + d**2 - c * d + 3 * e**2) - 1
    return least(first, second, 84_000 * a / np.abs(d) - 1)


#: The eighteen problems that the headline figures refer to.
BENCHMARK = [
    case("r_s", 2, ndtr(-ROOT2), lambda a, b: 2 + a - b),
    case("axial_beam", 2, 2.9198e-2, _beam),
    case("four_branch", 2, 2.2228e-3, _four_branch),
    case("rp8", 6, 7.8979e-4, _rp8),
    case("rp14", 5, 7.6553e-4, _rp14),
    case("rp22", 2, 4.2073e-3, lambda a, b: 2.5 - (a + b) / ROOT2 + 0.1 * (a - b) ** 2),
    case("rp24", 2, 2.8599e-3, _rp24),
    case("rp31", 2, 3.2267e-3, lambda a, b: 2 - b + 256 * a**4),
    case("rp33", 3, 2.5756e-3, lambda a, b, c: least(3 * np.sqrt(3) - a - b - c, 3 - c)),
    case("rp54", 20, 9.9060e-4, lambda *u: exponential(np.array(u)).sum(axis=0) - 8.951),
    case("rp55", 2, 0.56001, _rp55),
    case("rp60", 5, 4.4822e-2, _rp60),
    case("rp63", 100, 3.7694e-4, lambda a, *u: 0.1 * np.square(u).sum(axis=0) - 4.5 - a),
    case("rp75", 2, 9.8193e-3, lambda a, b: 3 - a * b),
    case("rp77", 3, 2.6908e-7, _rp77),
    case("rp89", 2, 5.4713e-3, lambda a, b: least(8 - a**2 - b, 6 - a / 5 - b)),
    case("rp107", 10, ndtr(-5), lambda *u: 5 * np.sqrt(10) - sum(u)),
    case("rp110", 2, 3.1958e-5, _rp110),
]

#: The rest of the collection.
OTHERS = [
    case("rp25", 2, 4.149e-5, _rp25),
    case("rp28", 2, 1.4533e-7, _rp28),
    case("rp35", 2, 3.4789e-3, _rp35),
    case("rp38", 7, 8.05e-3, _rp38),
    case("rp53", 2, 3.1322e-2, _rp53),
    case("rp57", 2, 2.8238e-2, _rp57),
    case("rp91", 5, 7.01e-4, _rp91),
    case("rp111", 2, 8.0351e-7, lambda a, b: 12.5 - np.abs(a * b)),
]

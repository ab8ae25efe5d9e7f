"""Series systems of hundreds of terms, whose probabilities follow from one integral."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

import app
from app.reliability.limit_state import Array
from benchmarks.calibration.cases import gumbel, lognormal, normal_mean

type System = tuple[app.Problem | app.LimitState, float]


def _weakest_link(load: Callable[[Array], Array], log_holds: Callable[[Array], Array]) -> float:
    """pf, from the load at a standard normal value and the log of the chance that all bear it."""
    return normal_mean(lambda u: -np.expm1(log_holds(load(u))))


def _lognormal(mean: float, cv: float) -> stats.rv_continuous:
    return stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.hypot(1, cv))


def _table(distribution: str, mean: float, cv: float, **more: int) -> dict:
    return {"distribution": distribution, "mean": mean, "cv": cv, **more}


def _system(g: str, **variables: dict) -> app.Problem:
    return app.Problem.from_dict({"variables": variables, "failure": {"g": g}})


def chain(links: int = 500) -> System:
    """Lognormal links under one lognormal load."""
    problem = _system(
        "min(links - load)",
        load=_table("lognormal", 120, 0.1),
        links=_table("lognormal", 300, 0.12, size=links),
    )
    load = partial(lognormal, mean=120, std=12)
    return problem, _weakest_link(load, lambda s: links * _lognormal(300, 0.12).logsf(s))


def weibull_chain() -> System:
    """Weibull links of shape 12 under a Gumbel load."""
    links = stats.weibull_min(12, scale=450)
    problem = _system(
        "min(links) / load - 1",
        load=_table("gumbel", 100, 0.2),
        links=_table("weibull", links.mean(), links.std() / links.mean(), size=300),
    )
    load = partial(gumbel, mean=100, std=20)
    return problem, _weakest_link(load, lambda s: 300 * links.logsf(np.maximum(s, 0)))


def mixed_chain() -> System:
    """Three kinds of link, of which the strongest on average fail about as often as the others."""
    problem = _system(
        "min(min(a - load), min(b - load), min(c - 0.5 * load))",
        load=_table("lognormal", 100, 0.15),
        a=_table("lognormal", 260, 0.08, size=150),
        b=_table("normal", 400, 0.13, size=100),
        c=_table("lognormal", 300, 0.25, size=50),
    )

    def log_holds(load: Array) -> Array:
        a, b, c = _lognormal(260, 0.08), stats.norm(400, 52), _lognormal(300, 0.25)
        return 150 * a.logsf(load) + 100 * b.logsf(load) + 50 * c.logsf(load / 2)

    return problem, _weakest_link(partial(lognormal, mean=100, std=15), log_holds)


def two_sided(formula: str) -> System:
    """200 gaps that must each stay within 5.5 of a common drift, on either side."""
    standard = {"distribution": "normal", "mean": 0}
    problem = _system(
        formula,
        drift=standard | {"std": 0.4, "mean": 0.05},
        gaps=standard | {"std": 1, "size": 200},
    )
    return problem, _weakest_link(
        lambda u: 0.05 + 0.4 * u, lambda s: 200 * np.log1p(-ndtr(s - 5.5) - ndtr(-s - 5.5))
    )


def own_function() -> System:
    """The user's margins and Jacobian: 400 terms of graded indices that share one input."""
    indices, shared = np.linspace(4.8, 6, 400), 0.6
    slopes = np.column_stack([np.full(400, shared), np.sqrt(1 - shared**2) * np.eye(400)])

    def value(points: Array) -> Array:
        return 1 - np.exp(0.3 * (points @ slopes.T - indices))

    def jacobian(point: Array) -> Array:
        return -0.3 * (1 - value(point))[:, None] * slopes

    def log_holds(u: Array) -> Array:
        return sum(log_ndtr((index - shared * u) / np.sqrt(1 - shared**2)) for index in indices)

    return app.LimitState(401, value, jacobian=jacobian), _weakest_link(lambda u: u, log_holds)


SYSTEMS: dict[str, Callable[[], System]] = {
    "Chain of 500 links": chain,
    "300 Weibull links, Gumbel load": weibull_chain,
    "300 links of three kinds": mixed_chain,
    "200 two-sided terms": partial(two_sided, "5.5 - max(abs(gaps + drift))"),
    "The same, written with squares": partial(two_sided, "min(30.25 - (gaps + drift)**2)"),
    "400 margins of a Python function": own_function,
}

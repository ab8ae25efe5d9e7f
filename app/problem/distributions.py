"""From a distribution's keys, or one of SciPy's objects, to a `Marginal`."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from app.inputs import Marginal
from app.inputs.families import Stretched
from app.inputs.marginal import KINDS, POSITIVE_KINDS, Form
from app.inputs.tabulated import tabulate_density
from app.problem.value_types import Table
from app.problem.vocabulary import suggest_keyword
from app.support.errors import InputError, blame, suggest

SCIPY = "scipy."

_MOMENTS = ("mean", "std")
_GUMBEL_STD = math.pi / math.sqrt(6)
# The ways to give each distribution: the keys, and from their values to its mean and std. Those
# of a positive kind count from its `location`.
_WAYS: dict[str, dict[tuple[str, ...], Callable[..., tuple[float, float]] | None]] = {
    "normal": {_MOMENTS: None, ("location", "scale"): lambda location, scale: (location, scale)},
    "lognormal": {
        _MOMENTS: None,
        ("log_mean", "log_std"): lambda m, s: _with_cv(math.exp(m + s**2 / 2), s**2),
    },
    "gumbel": {
        _MOMENTS: None,
        ("location", "scale"): lambda at, b: (at + np.euler_gamma * b, _GUMBEL_STD * b),
    },
    "gumbel-min": {
        _MOMENTS: None,
        ("location", "scale"): lambda at, b: (at - np.euler_gamma * b, _GUMBEL_STD * b),
    },
    "weibull": {
        _MOMENTS: None,
        ("shape", "scale"): lambda k, b: _with_cv(
            b * math.gamma(1 + 1 / k), math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k)
        ),
    },
    "gamma": {_MOMENTS: None, ("shape", "scale"): lambda k, b: (k * b, math.sqrt(k) * b)},
    "exponential": {("mean",): None, ("scale",): lambda scale: (scale, scale)},
    "uniform": {("lower", "upper"): None},
    "triangular": {("lower", "mode", "upper"): None},
    "beta": {(*_MOMENTS, "lower", "upper"): None},
}
_KEYS = ("mean", "std", "cv", "log_mean", "log_std", "location", "shape", "scale", "mode")

# Those of SciPy's families that are ours too, from their parameters to our keys. Ours are exact,
# and keep the start of a positive kind in place when its moments are varied.
_OURS: dict[str, Callable[..., Table]] = {
    "norm": lambda loc, scale: {"distribution": "normal", "location": loc, "scale": scale},
    "gumbel_r": lambda loc, scale: {"distribution": "gumbel", "location": loc, "scale": scale},
    "gumbel_l": lambda loc, scale: {"distribution": "gumbel-min", "location": loc, "scale": scale},
    "expon": lambda loc, scale: {"distribution": "exponential", "location": loc, "scale": scale},
    "uniform": lambda loc, scale: {"distribution": "uniform", "lower": loc, "upper": loc + scale},
    "lognorm": lambda s, loc, scale: {
        "distribution": "lognormal",
        "log_mean": math.log(scale),
        "log_std": s,
        "location": loc,
    },
    "weibull_min": lambda c, loc, scale: {
        "distribution": "weibull",
        "shape": c,
        "scale": scale,
        "location": loc,
    },
    "gamma": lambda a, loc, scale: {
        "distribution": "gamma",
        "shape": a,
        "scale": scale,
        "location": loc,
    },
    "truncnorm": lambda a, b, loc, scale: {
        "distribution": "normal",
        "mean": loc,
        "std": scale,
        "lower": loc + a * scale,
        "upper": loc + b * scale,
    },
}


def read_marginal(table: Table, key: str) -> Marginal:
    """The distribution of the variable or field whose `table` stands at `key`."""
    kind = table["distribution"]
    bounds = table.get("lower", -math.inf), table.get("upper", math.inf)
    if kind not in _WAYS and not kind.startswith(SCIPY):
        raise InputError(
            f"'{kind}' is not a valid choice. {suggest_keyword(kind, KINDS)} Any continuous "
            "family of SciPy's can be named as scipy.NAME.",
            f"{key}.distribution",
        )
    with blame(key=key):
        if kind.startswith(SCIPY):
            _choose_way(table, key, [()], "its own `parameters = { ... }`")
            name = kind.removeprefix(SCIPY).removeprefix("stats.")
            whole = _of_scipy(name, table.get("parameters", {}), key)
            lower, upper = max(whole.lower, bounds[0]), min(whole.upper, bounds[1])
            if whole.kind == "uniform":
                return Marginal.uniform(lower, upper)
            return replace(whole, lower=lower, upper=upper)
        takes = "; or ".join(", ".join(way) for way in _WAYS[kind])
        way = _choose_way(table, key, [*_WAYS[kind]], takes.replace(", std", ", std or cv"))
        if kind == "uniform":
            return Marginal.uniform(*bounds)
        if kind == "triangular":
            return Marginal.triangular(*(table[name] for name in way))
        location = table.get("location", 0.0) if kind in POSITIVE_KINDS else 0.0
        if (to_moments := _WAYS[kind][way]) is None:
            std = table["cv"] * abs(table["mean"]) if "cv" in table else table.get("std")
            std = table["mean"] - location if std is None else std
            return Marginal(kind, table["mean"], std, *bounds, location)
        try:
            mean, std = to_moments(*(table[name] for name in way))
        except (OverflowError, ValueError):
            raise InputError(
                f"with this {' and '.join(way)}, its moments are out of range. Check them."
            ) from None
        return Marginal(kind, location + mean, std, *bounds, location)


def describe_object(distribution: Any) -> tuple[Table, Marginal | None]:
    """A table for one of SciPy's distribution objects, and its marginal if the table lacks it.

    Only a frozen member of a family in `scipy.stats` can be written as a table. For any other,
    the table holds its quartiles, by which a stored run knows it again.
    """
    from scipy import stats

    if isinstance(distribution, stats.rv_histogram):
        distribution = distribution()
    family: Any = getattr(distribution, "dist", None)
    if isinstance(family, stats.rv_continuous):
        given = dict(zip(_parameter_names(family), distribution.args, strict=False))
        given, own = given | distribution.kwds, family.name
        if any(np.ndim(value) for value in given.values()):
            raise InputError("has arrays as parameters. Give each variable its own distribution.")
        if type(family) is type(getattr(stats, own, None)):
            parameters = {name: float(np.clip(x, -1e300, 1e300)) for name, x in given.items()}
            return {"distribution": SCIPY + own, "parameters": parameters}, None
    elif not (hasattr(distribution, "icdf") and hasattr(distribution, "pdf")):
        raise InputError(
            "must be a table such as {'distribution': 'normal', 'mean': 10, 'std': 1}, or a "
            "continuous distribution of SciPy's with its parameters, such as "
            f"scipy.stats.norm(10, 1); not {type(distribution).__name__}."
        )
    kind = SCIPY + type(family or distribution).__name__
    form, quartiles = _tabulated(distribution)
    rounded = {f"quartile_{k}": float(f"{x:.10g}") for k, x in enumerate(quartiles, 1)}
    marginal = Marginal(kind, form.mean, form.std, form=replace(form, text=kind))
    return {"distribution": kind.lower(), "parameters": rounded}, marginal


def _with_cv(mean: float, log_moment_ratio: float) -> tuple[float, float]:
    """The mean and the std, from the logarithm of 1 + cv²."""
    return mean, mean * math.sqrt(math.expm1(log_moment_ratio))


def _choose_way(table: Table, key: str, ways: list[tuple[str, ...]], takes: str) -> tuple[str, ...]:
    """Those keys that the table gives its distribution by; it must have them all, and no other."""
    kind = table["distribution"]
    takes = f"The {kind} distribution takes {takes}."
    given = {"std" if name == "cv" else name for name in table}
    way = max(ways, key=lambda way: len(given.intersection(way)))
    allowed = {*way, "cv" if "std" in way else "", "location" if kind in POSITIVE_KINDS else ""}
    for name in (*_KEYS, *(() if kind.startswith(SCIPY) else ("parameters",))):
        if name in table and name not in allowed:
            raise InputError(f"does not apply. {takes} Remove it.", f"{key}.{name}")
    for name in way:
        if name not in given:
            raise InputError(f"is missing. {takes}", f"{key}.{name}")
    if "std" in table and "cv" in table:
        raise InputError("has both std and cv. Keep one of them.")
    if "cv" in table and table["mean"] == 0:
        raise InputError("means nothing when the mean is 0. Give std.", f"{key}.cv")
    return way


def _parameter_names(family: Any) -> list[str]:
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]


def _of_scipy(name: str, given: Mapping[str, float], key: str) -> Marginal:
    from scipy import stats

    families = [
        each for each in dir(stats) if isinstance(getattr(stats, each), stats.rv_continuous)
    ]
    if name not in families:
        alike = [each for each in families if each[:3] == name[:3]] or families
        raise InputError(
            f"SciPy has no continuous family '{name}'. {suggest(name, alike)}",
            f"{key}.distribution",
        )
    family = getattr(stats, name)
    names = _parameter_names(family)
    parameters = {"loc": 0.0, "scale": 1.0, **given}
    takes = f"scipy.{name} takes {', '.join(names)}."
    for parameter in (*parameters, *names):
        if parameter not in names or parameter not in parameters:
            fault = "is missing" if parameter in names else "is not known"
            raise InputError(f"{fault}. {takes}", f"{key}.parameters.{parameter}")
    *shapes, location, scale = (parameters[each] for each in names)
    text = f"scipy.{name}({', '.join(f'{each} = {parameters[each]:g}' for each in names)})"
    if np.isnan(family.support(**parameters)).any() or not math.isfinite(location + scale):
        raise InputError(
            f"SciPy does not allow {text}. See its manual for their ranges.", f"{key}.parameters"
        )
    if name in _OURS:
        return read_marginal(_OURS[name](**parameters), key)
    standard = _standard_form(name, *shapes)
    mean = location + scale * standard.mean
    form = Form(Stretched(standard.family, location, scale), mean, scale * standard.std, text)
    return Marginal(SCIPY + name, form.mean, form.std, form=form)


@cache
def _standard_form(name: str, *shapes: float) -> Form:
    from scipy import stats

    return _tabulated(getattr(stats, name)(*shapes))[0]


def _tabulated(distribution: Any) -> tuple[Form, list[float]]:
    """An object of SciPy's old or new kind as a table, and its quartiles."""
    is_old = hasattr(distribution, "ppf")
    # Far out in a tail, SciPy warns of overflows that only make the density 0.
    with warnings.catch_warnings(action="ignore"):
        quartiles = (distribution.ppf if is_old else distribution.icdf)(np.array([0.25, 0.5, 0.75]))
        if quartiles.shape != (3,) or not np.all(np.diff(quartiles) > 0):
            raise InputError("is not one continuous distribution. Check its parameters.")
        lower, upper = distribution.support()
        family = tabulate_density(distribution.pdf, (float(lower), float(upper)), quartiles)
        mean = float(distribution.mean())
        std = float(distribution.std() if is_old else distribution.standard_deviation())
    moments = (mean, std) if math.isfinite(mean + std) else (math.inf, math.inf)
    return Form(family, *moments, ""), quartiles.tolist()

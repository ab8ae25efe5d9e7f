"""Other tools' words and ways of writing numbers: which are taken, and what is said of others."""

import re
from collections.abc import Collection

from app.support.errors import suggest
from app.support.text import folded

DECIMAL_COMMA = re.compile(r"(?<![\w.])(\d+),(\d+)((?:,\d{3}\b)*)")

# These can mean only our word, and are taken for it.
_ALIASES = {
    "normal": ("gauss", "gaussian"),
    "gumbel": ("gumbelmax",),
    "cv": ("cov", "c.o.v.", "coefficientofvariation"),
    "std": ("sd", "stdev", "stddev", "standarddeviation"),
    "log_std": ("logsd", "logstdev"),
    "location": ("loc",),
    "length": ("correlationlength",),
    "von-mises": ("mises",),
}
# These most likely mean our word, which is then suggested.
_SYNONYMS = {
    "distribution": ("dist", "type"),
    "mean": ("average", "avg"),
    "lower": ("min", "minimum", "lowerbound"),
    "upper": ("max", "maximum", "upperbound"),
    "smoothness": ("nu",),
    "terms": ("modes",),
    "kernel": ("covariance",),
    "young": ("e", "youngsmodulus", "youngmodulus", "elasticmodulus"),
    "poisson": ("nu", "poissonratio", "poissonsratio"),
    "conductivity": ("k", "lambda", "hydraulicconductivity", "thermalconductivity"),
    "expansion": ("alpha", "cte", "thermalexpansion"),
    "density": ("rho",),
    "spring": ("stiffness",),
    "on": ("group", "boundary", "region", "layer"),
    "at": ("point", "position"),
    "solid": ("3d",),
    "heat": ("darcy", "seepage", "diffusion", "thermal"),
    "temperature": ("head",),
    "supports": ("bcs", "boundaryconditions", "constraints"),
    "failure": ("limitstate",),
    **{axis: (f"u{axis}",) for axis in "xyz"},
    **{f"stress-{axes}": (f"stress{axes[::-1]}",) for axes in ("xy", "xz", "yz")},
}
# These mean something near our word, or one of two things. Where ours is valid, say how.
_FALSE_FRIENDS = {
    ("mean", "mu"): "`mean` is that of the value itself; that of its logarithm is `log_mean`.",
    ("std", "sigma"): "`std` is that of the value itself; that of its logarithm is `log_std`.",
    ("std", "var variance"): "Give the root of the variance as `std`.",
    ("scale", "rate lambda"): "An exponential distribution's `mean` is 1 over its rate.",
    ("gumbel", "extremevalue ev1 evi typei"): "`gumbel` is of maxima, and `gumbel-min` of minima.",
    ("gaussian", "squaredexponential sqexp rbf normal"): (
        "`gaussian` is exp(-r²/l²). For exp(-r²/2l²), multiply `length` by 1.414."
    ),
    ("length", "theta sof scaleoffluctuation"): (
        "For a scale of fluctuation, `length` is half of it with the exponential kernel, and "
        "0.564 of it with the gaussian one."
    ),
    ("length", "range"): (
        "For a variogram's practical range, `length` is a third of it with the exponential "
        "kernel, and 0.577 of it with the gaussian one."
    ),
    ("kernel", "trend"): "Put a trend into the formula that uses the field: E * (1 - 0.1 * y).",
    ("body_force", "gravity weight"): 'Give a weight as body_force = [0, "-density * g"].',
}


def our_spelling(written: str, valid: Collection[str]) -> str:
    """The valid keyword that `written` can only mean, such as lognormal for Log-Normal.

    If there is none, `written` in lower case.
    """
    plain = written.strip().lower()
    if plain in valid:
        return plain
    word = folded(written)
    meant = (ours for ours in valid if word == folded(ours) or word in _ALIASES.get(ours, ()))
    return next(meant, plain)


def suggest_keyword(written: str, valid: Collection[str]) -> str:
    """Say which valid keyword is meant, if that is clear, and list them."""
    word = folded(written)
    for (ours, theirs), difference in _FALSE_FRIENDS.items():
        if ours in valid and word in theirs.split():
            return f"{difference} {suggest('', valid)}"
    meant = (ours for ours in valid if word in _SYNONYMS.get(ours, ()))
    return suggest(next(meant, written), valid)


def comma_hint(text: str) -> str:
    """The remedy for a comma within a number, if `text` seems to have one."""
    match = DECIMAL_COMMA.search(text)
    if not match:
        return ""
    written, whole, digits, further = match[0], *match.groups()
    thousands = f"If {written} has its thousands set apart, write {written.replace(',', '')}."
    decimal = f"If {written} has a decimal comma, write it with a point: {whole}.{digits}."
    if len(digits) != 3 or len(whole) > 3 or whole[0] == "0":
        return decimal
    # Nobody writes 210,000 for 210.
    return thousands if further or digits == "000" else f"{thousands} {decimal}"

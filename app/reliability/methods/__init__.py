"""The table of methods, and turning a user's options into a plan for one of them."""

import importlib
import secrets
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from app.reliability.errors import SettingError
from app.reliability.evidence import Estimate
from app.reliability.run import Run
from app.reliability.settings import Controls, checked, unknown


@dataclass(frozen=True)
class Method:
    """One line of the table of methods.

    Attributes:
        module: Its file in this folder, which is imported only when it is used. It has a dataclass
            `Settings`, and ``estimate(run, settings) -> Estimate``.
        title: Its name in a sentence.
        description: What it does or is for, in one line.
        needs_gradient: Whether it asks for gradients.
        revision: Raised whenever the same seed leads to other points than before. A stored run
            records it, so that a resumed one can say why its solves no longer match.
    """

    module: str
    title: str
    description: str
    needs_gradient: bool = False
    revision: int = 1


METHODS = {
    "icered": Method(
        "default",
        "the default method",
        "Searches for failure modes, then takes lines or iCEred's levels, as the evidence allows",
        needs_gradient=True,
        revision=2,
    ),
    "ice": Method("ice", "improved cross entropy", "Cross entropy with a smooth indicator"),
    "ce": Method("ce", "cross entropy", "Fits one Gaussian, in up to some tens of dimensions"),
    "subset": Method("subset", "subset simulation", "A second opinion that needs no gradient"),
    "mc": Method("monte_carlo", "Monte Carlo", "For pf above 1e-3, or cheap formulas"),
    "is": Method(
        "importance",
        "importance sampling",
        "Samples around the design points",
        needs_gradient=True,
        revision=2,
    ),
    "form": Method(
        "form",
        "FORM",
        "A plane at each design point: a first look",
        needs_gradient=True,
        revision=2,
    ),
    "sorm": Method(
        "sorm", "SORM", "Corrects FORM for the curvature", needs_gradient=True, revision=2
    ),
    "line": Method(
        "line", "line sampling", "For a nearly flat limit state", needs_gradient=True, revision=2
    ),
}
PRESETS = {
    "paper": Method(
        "icered", "iCEred as published", "The paper's Algorithms 1 and 2", needs_gradient=True
    )
}


@dataclass(frozen=True)
class ChosenMethod:
    """A method with all of its settings checked and filled in."""

    method: str
    preset: str | None
    seed: int
    target_cv: float
    max_calls: int
    settings: Any
    estimator: Callable[[Run, Any], Estimate]
    needs_gradient: bool
    revision: int

    def options(self) -> dict[str, Any]:
        """The options from which `choose_method` gives this plan again."""
        names = ("method", "preset", "seed", "target_cv", "max_calls")
        return {name: getattr(self, name) for name in names} | asdict(self.settings)


def choose_method(options: Mapping[str, Any]) -> ChosenMethod:
    """Check `method`, `preset`, the `Controls` and the method's own settings. None means unset."""
    given = {key: value for key, value in options.items() if value is not None}
    name = str(given.pop("method", "icered")).lower()
    preset = str(given.pop("preset")).lower() if "preset" in given else None
    method = find_method(name, preset)
    kind, estimator = _load(method)
    valid = [entry.name for entry in (*fields(Controls), *fields(kind))]
    for key in given:
        if key not in valid:
            raise SettingError(_misplaced(key, valid, name), key)
    controls = checked(Controls, given)
    return ChosenMethod(
        method=name,
        preset=preset,
        seed=secrets.randbelow(2**31) if controls.seed is None else controls.seed,
        target_cv=controls.target_cv,
        max_calls=controls.max_calls,
        settings=checked(kind, given),
        estimator=estimator,
        needs_gradient=method.needs_gradient,
        revision=method.revision,
    )


def setting_names(name: str, preset: str | None = None) -> list[str]:
    """The names of one method's own settings."""
    return [entry.name for entry in fields(_load(find_method(name, preset))[0])]


def find_method(name: str, preset: str | None = None) -> Method:
    """The table's line for a method, or for its preset."""
    if name not in METHODS:
        raise SettingError(unknown(name, METHODS, "a method"), "method")
    if preset is None:
        return METHODS[name]
    if preset not in PRESETS:
        raise SettingError(unknown(preset, PRESETS, "a preset"), "preset")
    if name != "icered":
        raise SettingError(f"belongs to the method icered, not {name}. Drop one of them.", "preset")
    return PRESETS[preset]


def _load(method: Method) -> tuple[type, Callable[[Run, Any], Estimate]]:
    module = importlib.import_module(f"{__name__}.{method.module}")
    return module.Settings, module.estimate


def _misplaced(key: str, valid: list[str], name: str) -> str:
    owners = [f"method {other}" for other in METHODS if key in setting_names(other)]
    owners += [f"preset {preset}" for preset in PRESETS if key in setting_names("icered", preset)]
    elsewhere = f" It belongs to: {', '.join(owners)}." if owners else ""
    return unknown(key, valid, f"a setting of {name}") + elsewhere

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
    """Where an estimator lives. Its module is imported only when it is used.

    Attributes:
        module: Under `app.reliability`.
        function: The name of its ``(run, settings) -> Estimate``.
        settings: The name of its settings dataclass.
        needs_gradient: Whether it asks for gradients.
    """

    module: str
    function: str
    settings: str
    needs_gradient: bool


METHODS = {
    "icered": Method("adaptive.driver", "estimate", "Settings", True),
    "ice": Method("cross_entropy.variants", "ice", "IceSettings", False),
    "ce": Method("cross_entropy.variants", "ce", "CeSettings", False),
    "subset": Method("subset", "estimate", "Settings", False),
    "mc": Method("monte_carlo", "estimate", "Settings", False),
    "is": Method("design_point.importance", "estimate", "Settings", True),
    "form": Method("design_point.form", "estimate", "Settings", True),
    "sorm": Method("design_point.sorm", "estimate", "Settings", True),
    "line": Method("design_point.line", "estimate", "Settings", True),
}
PRESETS = {"paper": Method("cross_entropy.variants", "icered", "IceredSettings", True)}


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

    def options(self) -> dict[str, Any]:
        """The options from which `choose_method` gives this plan again."""
        names = ("method", "preset", "seed", "target_cv", "max_calls")
        return {name: getattr(self, name) for name in names} | asdict(self.settings)


def choose_method(options: Mapping[str, Any]) -> ChosenMethod:
    """Check `method`, `preset`, the `Controls` and the method's own settings. None means unset."""
    given = {key: value for key, value in options.items() if value is not None}
    name = str(given.pop("method", "icered")).lower()
    preset = str(given.pop("preset")).lower() if "preset" in given else None
    method = _find(name, preset)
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
    )


def setting_names(name: str, preset: str | None = None) -> list[str]:
    """The names of one method's own settings."""
    return [entry.name for entry in fields(_load(_find(name, preset))[0])]


def _find(name: str, preset: str | None) -> Method:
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
    module = importlib.import_module(f"app.reliability.{method.module}")
    return getattr(module, method.settings), getattr(module, method.function)


def _misplaced(key: str, valid: list[str], name: str) -> str:
    owners = [f"method {other}" for other in METHODS if key in setting_names(other)]
    owners += [f"preset {preset}" for preset in PRESETS if key in setting_names("icered", preset)]
    elsewhere = f" It belongs to: {', '.join(owners)}." if owners else ""
    return unknown(key, valid, f"a setting of {name}") + elsewhere

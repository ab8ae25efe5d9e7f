"""Improved cross entropy: one Gaussian of full covariance, fitted to a smooth indicator."""

import math
from dataclasses import dataclass, replace
from functools import partial

from app.reliability.errors import SettingError
from app.reliability.evidence import Estimate, Samples
from app.reliability.levels import State
from app.reliability.methods.ce import fit_in_full_space, levels_in_full_space
from app.reliability.proposals import Gaussian
from app.reliability.run import Run
from app.reliability.settings import choice, real, whole
from app.reliability.smoothing import DELTA, INDICATORS, next_smoothing


@dataclass(frozen=True)
class Settings:
    """`samples` a level, weighted by a smooth `indicator` so that their cv is `delta`."""

    samples: int = whole(1000, least=10)
    delta: float = real(DELTA)
    indicator: str = choice(*INDICATORS)
    refinement: bool = choice(True, False)


@dataclass(frozen=True, kw_only=True)
class _State(State[Gaussian]):
    smoothing: float = math.inf


def estimate(run: Run, settings: Settings) -> Estimate:
    """Shrink the smoothing level by level, until the indicator is close to the exact one."""
    require_enough_samples(settings)
    first = _State(proposal=Gaussian.prior(run.dimension), samples=settings.samples)
    return levels_in_full_space(run, first, partial(_step, run, settings), settings.refinement)


def require_enough_samples(settings: Settings) -> None:
    """Refuse a `delta` that leaves nothing to fit."""
    if settings.delta**2 >= settings.samples / 2 - 1:
        raise SettingError(
            f"{settings.delta:g} would leave at most 2 effective samples of {settings.samples:,}. "
            "Lower it, or raise samples.",
            "delta",
        )


def _step(run: Run, settings: Settings, state: _State, level: Samples) -> _State:
    f = INDICATORS[settings.indicator]
    if f.mismatch(level.values, state.smoothing) <= settings.delta:
        return replace(state, end="close")
    smoothing = next_smoothing(f, level.values, level.log_ratios, state.smoothing, settings.delta)
    state = replace(state, smoothing=smoothing)
    log_indicator = f.log_value(level.values, smoothing)
    return fit_in_full_space(run, state, level, log_indicator, smoothing=smoothing)

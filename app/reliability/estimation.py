"""Run any method on a limit state: what they all share around the estimator itself."""

import math
import time
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from app.reliability.errors import BudgetExhausted, Interrupted, SettingError
from app.reliability.evidence import Draws, Estimate
from app.reliability.limit_state import LimitState
from app.reliability.methods import METHODS, ChosenMethod
from app.reliability.result import Result, Seconds
from app.reliability.run import MAX_DIFFERENCED_DIMENSION, Observer, Run

Z_95 = 1.959963984540054
#: As many as a plot can show.
_HISTORY_ROWS = 200


def run_method(
    limit_state: LimitState, plan: ChosenMethod, observer: Observer | None = None
) -> Result:
    """Estimate pf. Failed solves count as failures; if there are any, a second pass bounds pf."""
    _require_gradient(limit_state, plan)
    started = time.perf_counter()

    def one_pass(failed_sign: float, earlier: Run | None = None) -> tuple[Run, Estimate]:
        run = Run(
            limit_state,
            seed=plan.seed,
            target_cv=plan.target_cv,
            max_calls=plan.max_calls,
            observer=observer,
            failed_sign=failed_sign,
            calls=earlier.calls if earlier else None,
            earlier=earlier,
        )
        return run, _finish(run, plan)

    run, estimate = one_pass(-1.0)
    bounds = None
    if run.failed_values:
        lower = Estimate(None, status="interrupted")
        if estimate.status != "interrupted":
            second, lower = one_pass(1.0, run)
            run.calls, run.solves = second.calls, second.solves
            if any(doubt.code == "several-crossings" for doubt in second.warnings):
                # It took all that lies beyond g = 0 for failure, the failed solves included.
                lower = Estimate(None, status=lower.status)
        if lower.probability is None:
            lower = replace(lower, probability=_without_failed_solves(run, estimate))
        bounds = {"failed_as_safe": lower.probability, "failed_as_failure": estimate.probability}
        estimate = _span(run, lower, estimate)
    elif run.calls.failed:
        run.note(
            f"The model gave no finite reply to {run.calls.failed} calls, for gradients or at "
            "trial points of the search for failure modes. The estimate rests on none of them."
        )
    if limit_state.gradient is None and plan.needs_gradient:
        run.note("Gradients came from finite differences, which count as limit-state calls.")
    _explain_status(run, estimate, plan)
    _note_likely_slips(run, estimate, plan)

    probability = estimate.probability
    return Result(
        method=plan.method,
        status=estimate.status,
        failure_probability=probability,
        cv=estimate.cv,
        interval=estimate.interval,
        reliability_index=float(-ndtri(probability)) if probability and probability < 1 else None,
        dimension=int(limit_state.dimension),
        seed=plan.seed,
        calls=run.calls,
        solves=run.solves,
        estimator=estimate.estimator,
        levels=run.levels,
        warnings=run.warnings,
        notes=run.notes,
        seconds=Seconds(estimate=time.perf_counter() - started),
        bounds=bounds,
        modes=[
            {"share": float(mode.share), "distance": float(np.linalg.norm(mode.point))}
            for mode in estimate.modes
        ],
        eigenvalues=None if estimate.eigenvalues is None else estimate.eigenvalues[:50].tolist(),
        history=run.history[:: -(1 + len(run.history) // _HISTORY_ROWS)][::-1],
        settings=plan.options(),
        evidence=replace(estimate, median_value=run.median_value),
    )


def lognormal_interval(probability: float, cv: float) -> tuple[float, float]:
    """The 95% interval of a positive estimate, which is skewed as such estimates are."""
    factor = math.exp(Z_95 * math.sqrt(math.log1p(cv**2)))
    return probability / factor, min(1.0, probability * factor)


def _require_gradient(limit_state: LimitState, plan: ChosenMethod) -> None:
    too_large = limit_state.dimension > MAX_DIFFERENCED_DIMENSION
    if plan.needs_gradient and limit_state.gradient is None and too_large:
        free = ", ".join(name for name, method in METHODS.items() if not method.needs_gradient)
        raise SettingError(
            f"{plan.method} needs a gradient, and finite differences are used only up to dimension "
            f"{MAX_DIFFERENCED_DIMENSION}. Give one, or use a method that needs none: {free}.",
            "gradient",
        )


def _finish(run: Run, plan: ChosenMethod) -> Estimate:
    try:
        estimate = plan.estimator(run, plan.settings)
    except BudgetExhausted:
        estimate = replace(run.offered, status="budget")
    except Interrupted:
        estimate = replace(run.offered, status="interrupted")
    if estimate.probability is None or not math.isfinite(estimate.probability):
        return replace(estimate, probability=None, cv=None)
    probability = min(1.0, float(estimate.probability))
    cv = float(estimate.cv) if estimate.cv is not None and math.isfinite(estimate.cv) else None
    interval = estimate.interval
    if interval is None and cv is not None and probability > 0:
        interval = lognormal_interval(probability, cv)
    if interval is not None:
        interval = (min(float(interval[0]), probability), min(1.0, float(interval[1])))
    return replace(estimate, probability=probability, cv=cv, interval=interval)


def _without_failed_solves(run: Run, estimate: Estimate) -> float | None:
    """pf with the failed solves as safe, from the samples of the pass that counted them."""
    draws = [part for part in estimate.parts if isinstance(part, Draws)]
    if not draws or len(draws) < len(estimate.parts):
        return None
    solved = (
        part.log_weights[(part.values <= 0) & (part.values != run.stand_in)] for part in draws
    )
    return sum(float(np.exp(log_weights).sum()) for log_weights in solved)


def _span(run: Run, lower: Estimate, upper: Estimate) -> Estimate:
    """Warn of failed solves, and widen the interval to hold both ways of counting them."""

    def shown(estimate: Estimate) -> str:
        if estimate.probability is None:
            return "unknown to this method" if estimate.status == "converged" else "unknown"
        value = f"{estimate.probability:.3g}"
        return value if estimate.status == "converged" else f"{value} ({estimate.status})"

    run.warn(
        "failed-solves",
        f"The model gave no value at {run.calls.failed} points. pf is {shown(upper)} with those "
        f"counted as failures, which is the figure reported, and {shown(lower)} with them counted "
        "as safe. Mend the model or the inputs' ranges to close the gap.",
    )
    interval = upper.interval
    if interval is not None:
        low, high = lower.interval or (0.0, 0.0)
        interval = (min(low, interval[0]), max(high, interval[1]))
    status = "interrupted" if lower.status == "interrupted" else upper.status
    return replace(upper, interval=interval, status=status)


def _explain_status(run: Run, estimate: Estimate, plan: ChosenMethod) -> None:
    messages = {
        "budget": f"The cap of {plan.max_calls:,} calls ended the run before it met its target. "
        "Raise --max-calls; with --resume, no solve is repeated.",
        "interrupted": "The run was stopped before it met its target. Go on with --resume.",
        "no-failure": "No failure was found, which does not prove that there is none. Check that "
        "g <= 0 means failure, and that the inputs can reach it.",
        "stalled": "The method stopped making progress. Try more --samples, or another --method.",
    }
    if estimate.status in messages:
        run.warn(estimate.status, messages[estimate.status])


def _note_likely_slips(run: Run, estimate: Estimate, plan: ChosenMethod) -> None:
    """Remark on what is allowed, but seldom meant."""
    if plan.target_cv >= 1:
        run.note(
            f"The target cv of {plan.target_cv:g} is {plan.target_cv:.0%}, which almost any "
            f"estimate meets. If you meant {plan.target_cv:g}%, give {plan.target_cv / 100:g}."
        )
    if run.median_value is not None and run.median_value < 0:
        seen = f"With every input at its median, g is {run.median_value:.4g}, which is a failure"
    elif run.median_value is None and not run.failed_values and (estimate.probability or 0) > 0.5:
        seen = "Most samples fail, and so probably do the median inputs"
    else:
        return
    run.note(
        f"{seen}. Failure is g <= 0, so g should be a capacity minus a demand, such as "
        "strength - stress. If this is not what you meant, check the sign of g and the units."
    )

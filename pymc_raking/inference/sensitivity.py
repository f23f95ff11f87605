"""The estimates under a range of deltas for one interaction, on a scale that can be judged."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, weighted_quantile
from pymc_raking.common.running import progress
from pymc_raking.correction.attrition import step_values
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.errors import DataError, RakingError, collecting_warnings, warn
from pymc_raking.estimands.estimand import Target
from pymc_raking.inference.fitting import fitted
from pymc_raking.inference.plan import Plan, make_plan
from pymc_raking.inference.scope import Scope
from pymc_raking.results.comparison import summarise
from pymc_raking.results.estimates import Fit
from pymc_raking.results.sensitivity import Sensitivity
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import exact_respondents
from pymc_raking.survey.sources import Newcomers, panel_in

_STEPS_EACH_WAY = 10
#: Makes a result for a scope and a target, with checks or without.
Estimator = Callable[[Scope, Target, bool], Any]


class _StepAttrition(NamedTuple):
    """One step's stayers: their answers, the masses that they stand for, and their own masses."""

    columns: list[Column]
    values: dict[str, Array]
    masses: Array
    staying: Array
    #: The terms that are balanced exactly, which absorb any part of an interaction that they span.
    terms: Array


def plug_in_result(scope: Scope, target: Target, check: bool) -> Fit:
    return fitted(make_plan(scope, target), check=check)


def at_delta(scope: Scope, expression: str, delta: float) -> Scope:
    return scope.under(scope.staying.at({expression: delta}))


def sensitivity_of(
    plan: Plan, expression: str, deltas: ArrayLike | None, estimate: Estimator, progressbar: bool
) -> Sensitivity:
    """The estimates over a range of deltas. `plan` has the expression in it, at a delta of zero."""
    scope, target, staying = plan.scope, plan.target, plan.scope.staying
    steps = list(_steps(scope))
    contrast, size = _contrast(scope, expression, steps)
    strongest, strongest_for = max(_effects(steps, staying.link), default=(np.nan, ""))
    if deltas is None:
        # The range ends where the interaction is twice as strong, in logs, as any seen effect.
        ratio = np.clip(np.nan_to_num(strongest) ** 2, *thresholds.SENSITIVITY_REACH[staying.link])
        largest = np.log(ratio) / size
        deltas = largest * np.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1) / _STEPS_EACH_WAY
    grid = _checked(deltas)
    scope, reason = _one_density(plan, expression, grid)

    def at(delta: float) -> Scope:
        return at_delta(scope, expression, delta)

    results, faults = {0.0: estimate(at(0), target, True)}, dict[float, str]()
    with progress("Sensitivity", len(grid), progressbar, 1) as advance:
        for delta in grid[grid != 0]:
            try:
                with collecting_warnings():
                    results[delta] = estimate(at(delta), target, False)
            except RakingError as error:
                faults[delta] = str(error)
            advance(1)
    with collecting_warnings() as failed_draws:
        tables = {delta: summarise(result, 0.95)[1] for delta, result in results.items()}
    if faults:
        nearest = min(faults, key=abs)
        warn(f"{len(faults)} of the deltas have no answer. At {nearest:.3g}: {faults[nearest]}")
    if failed_draws:
        warn(f"At {len(failed_draws)} of the deltas some draws failed, and are left out.")
    index = pd.MultiIndex.from_product([tables[0.0].index, grid], names=["parameter", "delta"])
    table = (
        pd.concat(tables)
        .swaplevel()
        .reindex(index)
        .set_axis(["estimate", "std_error", "lower", "upper"], axis=1)
    )
    above_one = pd.Series([_above_one(at(delta)) for delta in grid], pd.Index(grid, name="delta"))
    by_delta = pd.DataFrame(
        {
            "ratio": np.exp(np.minimum(grid * size, 700)),
            "above_one": above_one,
            "passes_one": Sensitivity._passes_one(above_one),
        }
    )
    by_parameter = table.groupby(level=0)
    moves = (by_parameter["estimate"].agg(np.ptp) > 1e-2 * by_parameter["std_error"].max()).any()
    flat = "Nothing moves: the margins absorb the expression, or decide the target by themselves."
    attrs = dict(results[0.0].attrs) | {
        "density_choice": reason,
        "expression": expression,
        "contrast": contrast,
        "contrast_size": size,
        "ratio_of": "odds" if staying.link == "logit" else "probabilities",
        "strongest": strongest,
        "strongest_for": strongest_for,
        "notes": "" if moves or faults else flat,
    }
    return Sensitivity(table, by_delta, attrs)


def _one_density(plan: Plan, expression: str, grid: Array) -> tuple[Scope, str]:
    """The scope for the whole curve. The default's family must hold at both of its ends."""
    if plan.scope.default:
        for end in (grid[0], grid[-1]):
            with suppress(RakingError), collecting_warnings():
                at_end = make_plan(at_delta(plan.scope, expression, end), plan.target)
                if at_end.reason:
                    return at_end.scope, f"{at_end.reason} That is at delta={end:.3g}."
    return plan.scope.named(), plan.reason


def _checked(deltas: ArrayLike) -> Array:
    """The deltas in order, with zero among them."""
    try:
        grid = np.unique(np.r_[0.0, np.asarray(deltas, float).round(12)]) + 0.0
    except (TypeError, ValueError):
        grid = np.zeros(1)
    if len(grid) < 2 or not np.isfinite(grid).all():
        raise DataError(
            f"deltas= takes numbers, such as np.linspace(-0.5, 0.5, 11); got {deltas!r}."
        )
    return grid


def _contrast(scope: Scope, expression: str, steps: Sequence[_StepAttrition]) -> tuple[str, float]:
    """Two kinds of people whom the expression tells apart, and by how much."""
    survey, wave = scope.survey, scope.horizon
    cells = exact_respondents(survey, panel_in(wave))
    values = np.broadcast_to(step_values(expression, cells, wave), cells.shape).ravel()

    def ends(numbers: Array) -> Array:
        deciles = weighted_quantile(numbers, survey.stayers.weight, np.array([0.1, 0.9]))
        return deciles if np.ptp(deciles) else np.array([numbers.min(), numbers.max()])

    low, high = ends(values)
    if low == high:
        raise DataError(
            f"{expression!r} is the same for all stayers, or names a later wave than the target "
            "does, so it cannot matter. Use one such as y_2 != y_1."
        )
    if np.isin(values, (0, 1)).all():
        return "those of whom it is true against the others", 1.0
    # Far from zero, y_1 * y_2 is nearly additive, and its own spread would understate every ratio.
    for step in steps[-1:]:
        design = np.column_stack([np.ones(len(values)), step.terms])
        root = np.sqrt(survey.stayers.count)
        absorbed = design @ np.linalg.lstsq(design * root[:, None], values * root)[0]
        left = float(np.ptp(ends(values - absorbed)))
        if 1e-6 * (high - low) < left < (high - low) / 2:
            return f"a difference of {left:.3g} in what the margins do not absorb of it", left
    return f"a value of {high:.3g} against one of {low:.3g}", float(high - low)


def _steps(scope: Scope) -> Iterator[_StepAttrition]:
    """The attrition that `Empirical` fits, whichever density answers; nothing if it has none."""
    try:
        with collecting_warnings():
            correction = EmpiricalCorrection(scope.survey, scope.staying, scope.empirical)
    except RakingError:
        return
    survey = correction.survey
    for step in correction.chain.steps[-len(survey.waves[1:]) :]:
        rows = survey.sources[step.source]
        # Without a step to carry, the starting weights total one and not the share who stay.
        share = 1 if step.previous else rows.total / survey.sources[Newcomers(1)].total
        columns = [survey.columns[name] for name in rows.values]
        yield _StepAttrition(
            columns, dict(rows.values), step.masses, share * step.start, step.terms[:, step.exact]
        )


def _above_one(scope: Scope) -> float:
    """The population's share whose probability of staying passes one, in the worst step."""
    shares = [step.masses[step.staying > step.masses * (1 + 1e-9)].sum() for step in _steps(scope)]
    return float(max(shares, default=np.nan))


def _effects(steps: Sequence[_StepAttrition], link: str) -> Iterator[tuple[float, str]]:
    """The observed ratios of staying, by column and step: between levels, or the outer fifths."""
    for step in steps:
        for column in step.columns:
            values = step.values[column.name]
            if column.discrete:
                groups = {repr(label): values == k for k, label in enumerate(column.labels)}
            else:
                low, high = weighted_quantile(values, step.masses, np.array([0.2, 0.8]))
                groups = {f"up to {low:.3g}": values <= low, f"from {high:.3g}": values >= high}
            chances = {
                label: step.staying @ members / (step.masses @ members)
                for label, members in groups.items()
                if step.masses @ members >= thresholds.LEAST_COMPARED_SHARE
            }
            if link == "logit":
                chances = {label: x / (1 - x) for label, x in chances.items() if x < 1 - 1e-6}
            if len(chances) > 1:
                least, *_, most = sorted(chances, key=chances.__getitem__)
                yield float(chances[most] / chances[least]), f"{column.name} {most} against {least}"

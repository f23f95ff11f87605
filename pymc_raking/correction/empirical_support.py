"""Where `Empirical` cannot rake: merge very rare levels that stayers lack, and name the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.correction.empirical_steps import LogitStep, Step
from pymc_raking.correction.support import (
    UnseenLevels,
    absorbing_state,
    takes_a_family,
    unreachable,
    unseen_levels,
)
from pymc_raking.errors import SupportError, listing
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.sources import Source, Stayers


def merge_rare_levels(survey: SurveyData, waves: tuple[int, ...]) -> tuple[SurveyData, list[str]]:
    """Move the few units in levels that no stayer has to another level, and say what was done."""
    unseen, values, notes = list(unseen_levels(survey, waves)), dict(survey.values), []
    for cause in unseen:
        rows = survey.sources[cause.having]
        alike = [x for x in unseen if (x.having, x.lacking) == (cause.having, cause.lacking)]
        affected = np.any([np.isin(rows.values[x.column.name], x.codes) for x in alike], axis=0)
        share = np.average(affected, weights=rows.weight)
        if share >= thresholds.POOLED_SHARE:
            raise cause.error(survey)
        if cause.lacking == Stayers(survey.waves[-1]):
            column, recode = cause.column, np.arange(cause.column.size)
            recode[cause.codes] = _hosts(survey, cause)
            codes = values[column.name]
            values[column.name] = recode[codes]
            hosts = listing(column.labels[k] for k in np.unique(recode[cause.codes]))
            notes.append(
                f"{cause} It is pooled with {hosts} for the balancing, so nothing can be learned "
                f"about it. Such levels hold {share:.2%} of that sample."
            )
    return (replace(survey, values=values) if notes else survey), notes


def _hosts(survey: SurveyData, cause: UnseenLevels) -> Array:
    """The level that takes in each unseen one: the nearest number, or the commonest label."""
    column, stayers = cause.column, survey.stayers
    counts = np.bincount(stayers.values[column.name], stayers.weight)
    if not column.numeric:
        return np.full(len(cause.codes), counts.argmax())
    seen = np.flatnonzero(counts)
    return seen[np.abs(column.numbers(cause.codes)[:, None] - column.numbers(seen)).argmin(axis=1)]


def require_cells(
    survey: SurveyData, source: Source, control_sample: Source, waves: Sequence[int]
) -> None:
    """Refuse a pair of levels that is common in `control_sample` and absent from `source`."""
    having, lacking = survey.sources[control_sample], survey.sources[source]
    least = max(thresholds.POOLED_SHARE, thresholds.EXPECTED_IN_A_CELL / lacking.effective_size)
    least = max(least, thresholds.EXPECTED_IN_A_CELL / having.effective_size)
    columns = [x for x in survey.in_waves(*waves) if x.discrete and control_sample.has(x)]
    for first, second in combinations(columns, 2):
        cells = [
            x.values[first.name] * second.size + x.values[second.name] for x in (having, lacking)
        ]
        shares = (
            np.bincount(cells[0], having.weight, first.size * second.size) / having.weight.sum()
        )
        shares[cells[1]] = 0
        if shares.max() > least:
            row, column = divmod(int(shares.argmax()), second.size)
            raise SupportError(
                f"Nobody in {source.description} has {first.name}={first.labels[row]!r}, "
                f"{second.name}={second.labels[column]!r}, which is {shares.max():.1%} of "
                f"{control_sample.description}. Drop those units from every sample, or merge "
                "levels."
            )


def _shares(
    survey: SurveyData, column: Column, control_samples: Mapping[int, Step]
) -> Array | None:
    """The distribution of a discrete column that a step is to reach, if it is known."""
    if column.discrete and (control_sample := control_samples.get(column.wave)):
        return np.bincount(
            survey.values[column.name][control_sample.rows], control_sample.masses, column.size
        )
    return survey.published.shares(column.wave, [column.name]) if survey.published else None


def explain_failure(survey: SurveyData, step: Step) -> SupportError:
    """The error for a step whose exact terms cannot all be balanced."""
    source, target = step.source.description, step.goal
    if (
        step.interactions
        and (span := np.ptp(step.interactions.deltas @ step.interactions.values))
        > thresholds.STRONG_INTERACTION
    ):
        return SupportError(
            f"The interaction makes some stayers exp({span:.3g}) times as likely to stay as "
            "others, and no weights can then match the margins. Delta is per unit of the "
            "expression: make it smaller, or let model.sensitivity find its scale."
        )
    if isinstance(step, LogitStep):
        return next(step.negative_margins(survey), None) or SupportError(
            f"The margins rule out the logit link: no weights on {source} give the dropouts' "
            f"means of {listing(step.names[step.exact], 8)} at once. Balance fewer with "
            "Empirical(formula), or use link='exp'."
        )
    beyond = step.exact & ((target < step.terms.min(axis=0)) | (target > step.terms.max(axis=0)))
    if beyond.any():
        return SupportError(
            f"The population's mean of {listing(step.names[beyond])} lies beyond every value in "
            f"{source}, so no weights can match it. Check that the samples measure it alike, or "
            "leave it out of the formula or the Panel."
        )
    waves, control_samples = step.source.waves[-2:], step.control_samples
    if len(waves) == 2:
        for columns in survey.asked_again(waves[1]):
            shares = {
                x.wave: margin
                for x in columns
                if (margin := _shares(survey, x, control_samples)) is not None
            }
            if len(shares) == 2:
                moves = np.zeros((columns[0].size,) * 2, bool)
                moves[tuple(survey.values[column.name][step.rows] for column in columns)] = True
                if error := absorbing_state(
                    columns[0],
                    moves,
                    shares,
                    published=waves[1] not in control_samples,
                    family=takes_a_family(survey),
                ):
                    return error
    if step.figures:
        return unreachable(step.figures, step.source)
    return SupportError(
        f"No weights on {source} match all {step.exact.sum()} means at once: "
        f"{listing(step.names[step.exact], 8)}. Balance fewer with Empirical(formula), use fewer "
        "variables, or use assumption='mcar' or 'mar' if a variable hardly changes between waves."
    )

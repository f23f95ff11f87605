"""The paper's table of differences between stayers, dropouts and the refreshment sample."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.checks.stayers import features
from pymc_raking.common.arrays import Array, dependent_columns, standard_errors
from pymc_raking.errors import DataError, listing, require_choice
from pymc_raking.panel import Panel
from pymc_raking.results.intervals import rubins_rules
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.sources import Newcomers, Source, panel_in


class _Group(NamedTuple):
    """Some of one sample's rows."""

    source: Source
    members: Array


def differences(panel: Panel, *, adjust: str | None = None) -> pd.DataFrame:
    """How dropouts (in wave 1) and the refreshment sample (in wave 2) differ from the stayers.

    With more waves, each step's two groups are compared with that step's stayers.

    Parameters
    ----------
    panel : Panel
    adjust : str, optional
        A variable whose differences are also shown holding the other variables fixed.

    Returns
    -------
    DataFrame
        For each group: the `stayers`' mean or share in that wave, the group's `difference` from
        it, and the design-based `std_error` of the difference.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> list(pr.differences(panel)["dropouts"])
    ['stayers', 'difference', 'std_error']
    """
    if adjust is not None:
        require_choice("adjust", adjust, panel._units.roles.measured)
    by_imputation = [
        _table(imputation.survey, adjust) for imputation in panel._up_to(panel._horizon)
    ]
    table = sum(by_imputation[1:], by_imputation[0]) / len(by_imputation)
    if len(by_imputation) > 1:
        for group in table.columns.unique(0):
            estimates = [
                part[group, "difference"].reindex(table.index).to_numpy() for part in by_imputation
            ]
            variances = [
                np.diag(part[group, "std_error"].reindex(table.index) ** 2)
                for part in by_imputation
            ]
            table[group, "std_error"] = standard_errors(rubins_rules(estimates, variances)[1])
    return table.rename_axis("variable")


def _table(survey: SurveyData, adjust: str | None) -> pd.DataFrame:
    def group(source: Source, last: int | None = None) -> _Group:
        index = survey.sources[source].index if source in survey.sources else np.empty(0, int)
        if last is None:
            return _Group(source, np.arange(len(index)))
        return _Group(source, np.flatnonzero(survey.last_asked[index] == last))

    blocks = {}
    for wave in survey.waves[1:]:
        when = f" in wave {wave}" if len(survey.waves) > 2 else ""
        # Each group is compared in the wave in which it is observed.
        others = {
            f"dropouts{when}": (group(panel_in(wave - 1), wave - 1), wave - 1),
            f"refreshment{when}": (group(Newcomers(wave)), wave),
        }
        for name, (other, observed) in others.items():
            if len(other.members):
                blocks[name] = _block(survey, [group(panel_in(wave)), other], observed, adjust)
    if not blocks:
        raise DataError("Everyone is a stayer, so there is no group to compare them with.")
    return pd.concat(blocks, axis=1)


def _block(
    survey: SurveyData, groups: Sequence[_Group], wave: int, adjust: str | None
) -> pd.DataFrame:
    """The differences between two groups in every variable that both were asked in a wave."""
    rows = np.concatenate([survey.sources[x.source].index[x.members] for x in groups])
    measured = {
        x.variable: features(x, survey.values[x.name][rows])
        for x in survey.in_waves(wave, INVARIANT)
        if all(group.source.has(x) for group in groups)
    }
    design = {
        "constant": np.ones(len(rows)),
        "group": np.arange(len(rows)) >= len(groups[0].members),
    }
    records = {}
    for variable, outcomes in measured.items():
        for suffix, values in outcomes.items():
            records[variable + suffix] = _contrast(survey, groups, values, design)
        if variable == adjust:
            regressors = design | _controls(measured, adjust)
            for suffix, values in outcomes.items():
                _, difference, error = _contrast(survey, groups, values, regressors)
                records[f"{variable}{suffix}, adjusted"] = np.nan, difference, error
    return pd.DataFrame(records, ["stayers", "difference", "std_error"]).T


def _controls(measured: Mapping[str, Mapping[str, Array]], outcome: str) -> dict[str, Array]:
    """The other variables, centred, without each one's first level."""
    controls: dict[str, Array] = {}
    for name, columns in measured.items():
        kept = list(columns.items())[len(columns) > 1 :] if name != outcome else []
        controls |= {name + suffix: x - x.mean() for suffix, x in kept if x.any()}
    return controls


def _contrast(
    survey: SurveyData, groups: Sequence[_Group], outcome: Array, regressors: Mapping[str, Array]
) -> tuple[float, float, float]:
    """The stayers' mean, the other group's difference, and its standard error, by least squares."""
    design = np.column_stack(list(regressors.values())).astype(float)
    if dependent := dependent_columns(design):
        raise DataError(
            f"{listing(list(regressors)[k] for k in dependent)} is collinear with the "
            "other variables. Drop adjust=."
        )
    sources = [survey.sources[group.source] for group in groups]
    weight = np.concatenate(
        [x.weight[group.members] / x.scale for x, group in zip(sources, groups, strict=True)]
    )
    projection = np.linalg.solve((design.T * weight) @ design, design.T)
    coef = projection @ (weight * outcome)
    scores = np.split(projection[1] * (outcome - design @ coef), [len(groups[0].members)])
    influence = np.zeros((len(survey), 1))
    for group, rows, group_scores in zip(groups, sources, scores, strict=True):
        grad_weights = np.zeros((len(rows.index), 1))
        grad_weights[group.members, 0] = group_scores / rows.scale
        survey.add_influence(influence, group.source, grad_weights)
    return coef[0], coef[1], np.sqrt(max(survey.covariance(influence)[0, 0], 0))

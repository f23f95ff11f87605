"""The paper's table of differences between stayers, dropouts and the refreshment sample."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_raking._arrays import dependent_columns
from pymc_raking._types import Array
from pymc_raking.checks.stayers import features
from pymc_raking.data.panel import Panel
from pymc_raking.data.sample import INVARIANT, Sample
from pymc_raking.errors import DataError, listing, require_choice

#: Each group is compared with the stayers in the wave in which it is observed.
_GROUPS = {"dropouts": 1, "refreshment": 2}


def differences(panel: Panel, *, adjust: str | None = None) -> pd.DataFrame:
    """How dropouts (in wave 1) and the refreshment sample (in wave 2) differ from the stayers.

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
    sample, blocks = panel._sample, {}
    if adjust is not None:
        require_choice(
            "adjust", adjust, [column.variable for column in sample.in_waves(INVARIANT, 1)]
        )
    stayers = sample.stayers.index
    for group, wave in _GROUPS.items():
        rows = np.r_[stayers, np.flatnonzero((sample.first == wave) & (sample.last == wave))]
        if len(rows) == len(stayers):
            continue
        measured = {
            x.variable: features(x, sample.values[x.name][rows])
            for x in sample.in_waves(wave, INVARIANT)
        }
        design = {"constant": np.ones(len(rows)), group: sample.first[rows] == sample.last[rows]}
        records = {}
        for variable, outcomes in measured.items():
            for suffix, values in outcomes.items():
                records[variable + suffix] = _contrast(sample, rows, values, design)
            if variable == adjust:
                regressors = design | _controls(measured, adjust)
                for suffix, values in outcomes.items():
                    _, difference, error = _contrast(sample, rows, values, regressors)
                    records[f"{variable}{suffix}, adjusted"] = np.nan, difference, error
        blocks[group] = pd.DataFrame(records, ["stayers", "difference", "std_error"]).T
    if not blocks:
        raise DataError("Everyone is a stayer, so there is no group to compare them with.")
    return pd.concat(blocks, axis=1).rename_axis("variable")


def _controls(measured: Mapping[str, Mapping[str, Array]], outcome: str) -> dict[str, Array]:
    """The other variables, centred, without each one's first level."""
    controls: dict[str, Array] = {}
    for name, columns in measured.items():
        kept = list(columns.items())[len(columns) > 1 :] if name != outcome else []
        controls |= {name + suffix: x - x.mean() for suffix, x in kept if x.any()}
    return controls


def _contrast(
    sample: Sample, rows: Array, outcome: Array, regressors: Mapping[str, Array]
) -> tuple[float, float, float]:
    design = np.column_stack(list(regressors.values())).astype(float)
    if dependent := dependent_columns(design):
        raise DataError(
            f"{listing(list(regressors)[k] for k in dependent)} is collinear with the "
            "other variables. Drop adjust=."
        )
    projection = np.linalg.solve((design.T * sample.weight[rows]) @ design, design.T)
    coef = projection @ (sample.weight[rows] * outcome)
    influence = np.zeros((len(sample), 1))
    influence[rows, 0] = projection[1] * (outcome - design @ coef)
    return coef[0], coef[1], np.sqrt(max(sample.covariance(influence)[0, 0], 0))

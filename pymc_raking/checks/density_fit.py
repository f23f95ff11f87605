"""Compare each fitted density with the data that it was fitted to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_raking._arrays import mean_and_sd
from pymc_raking._types import Array
from pymc_raking.data.sample import INVARIANT, SOURCE_LABELS
from pymc_raking.densities.factor import Factor
from pymc_raking.inference.correction import Correction
from pymc_raking.checks.samples import Check, at_most

_SIMULATED = 20_000
#: Gaps that are allowed beyond sampling noise. An invariant variable's shape matters less.
_TOLERATED, _TOLERATED_INVARIANT = 0.04, 0.1


def density_fit(correction: Correction) -> pd.DataFrame:
    """The gap between the distribution functions of the data and of a simulation from the fit."""
    rng, records = np.random.default_rng(0), []
    stages = [
        correction.population,
        *(correction.varying(source) for source in correction.densities),
    ]
    for factors in filter(None, stages):
        rows = factors[0].rows
        below = np.cumsum(rows.weight) / rows.weight.sum()
        picks = np.searchsorted(below, (np.arange(_SIMULATED) + 0.5) / _SIMULATED)
        simulated = {name: values[picks] for name, values in rows.values.items()}
        noise = 1 / np.sqrt(correction.sample.effective_size(rows.index))
        for factor in factors:
            simulated |= _simulate(factor, simulated, rng)
            for column in factor.responses:
                observed = rows.values[column.name]
                if factor.problem is not None:
                    continue
                centre, sd = mean_and_sd(observed, rows.weight)
                skewness = np.average(((observed - centre) / (sd or 1)) ** 3, weights=rows.weight)
                limit = noise + (_TOLERATED_INVARIANT if column.wave == INVARIANT else _TOLERATED)
                gap = _gap(observed, rows.weight, simulated[column.name])
                records.append(
                    (
                        factor.source,
                        column.name,
                        gap,
                        limit,
                        np.nan if column.discrete else skewness,
                    )
                )
    table = pd.DataFrame(records, columns=["density", "variable", "gap", "limit", "skewness"])
    return table.set_index(["density", "variable"])


def _simulate(
    factor: Factor, points: dict[str, Array], rng: np.random.Generator
) -> dict[str, Array]:
    try:
        return dict(factor.simulate(factor.estimate, points, rng))
    except NotImplementedError:  # a CustomDist without a random function
        return {
            column.name: np.full(_SIMULATED, np.nan)
            for column in factor.responses
            if not column.discrete
        }


def _gap(observed: Array, weight: Array, simulated: Array) -> float:
    """Ties count half, so that rounding alone is no misfit."""
    if np.isnan(simulated).any():
        return np.nan
    values, inverse = np.unique(observed, return_inverse=True)
    share = np.bincount(inverse, weight) / weight.sum()
    simulated = np.sort(simulated)
    fitted = sum(np.searchsorted(simulated, values, side) for side in ("left", "right")) / 2
    return float(np.abs(np.cumsum(share) - share / 2 - fitted / len(simulated)).max())


def density_checks(correction: Correction, table: pd.DataFrame) -> Iterator[Check]:
    """One check for each continuous variable, on the density that fits it worst."""
    columns = correction.sample.columns
    continuous = table[table["skewness"].notna()]
    variables = [columns[name].variable for name in continuous.index.get_level_values("variable")]
    for variable, own in continuous.groupby(np.array(variables, object), sort=False):
        if own["gap"].isna().all():
            advice = f"The density of {variable!r} cannot be simulated, so its fit is unchecked."
            yield Check(f"misfit of {variable}", np.nan, np.nan, True, advice)
            continue
        source, name = (own["gap"] - own["limit"]).idxmax()
        gap, limit, skewness = own.loc[(source, name)]
        skewed = skewness > 0.5 and correction.sample.sources[source].values[name].min() > 0
        remedy = f"Chain(log=[{variable!r}]) or " if skewed else ""
        yield at_most(
            f"misfit of {variable}",
            gap,
            limit,
            f"The density does not fit {name!r} in {SOURCE_LABELS[source]}: the distribution "
            f"functions differ by {gap:.2f} (skewness {skewness:.1f}), which can bias the "
            "estimates. "
            f"Try density={remedy}GaussianMixture(2), a Custom family, or grouping it into levels.",
        )

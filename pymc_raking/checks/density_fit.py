"""Compare each fitted density with the data that it was fitted to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_raking.checks.verdicts import Check, at_most, note
from pymc_raking.common.arrays import mean_and_sd
from pymc_raking.common.types import Array
from pymc_raking.correction.interface import Correction
from pymc_raking.correction.on_grid.correction import GridCorrection
from pymc_raking.data.column import INVARIANT
from pymc_raking.densities.factor import Factor

SIMULATED = 20_000
#: Gaps that are allowed beyond sampling noise. An invariant variable's shape matters less.
_TOLERATED, _TOLERATED_INVARIANT = 0.04, 0.1


def simulations(correction: Correction) -> Iterator[tuple[list[Factor], dict[str, Array]]]:
    """Each density's factors, with people simulated from them given the sample's other columns."""
    if not isinstance(correction, GridCorrection):
        return
    rng, densities = np.random.default_rng(0), correction.densities
    population = [] if densities.patterns else densities.population
    for factors in filter(None, [population, *map(densities.varying, densities.by_source)]):
        rows = factors[0].rows
        below = np.cumsum(rows.weight) / rows.weight.sum()
        picks = np.searchsorted(below, (np.arange(SIMULATED) + 0.5) / SIMULATED)
        simulated = {name: values[picks] for name, values in rows.values.items()}
        for factor in factors:
            simulated |= _simulate(factor, simulated, rng)
        yield factors, simulated


def density_fit(correction: Correction) -> pd.DataFrame:
    """The gap between the distribution functions of the data and of a simulation from the fit."""
    records = []
    for factors, simulated in simulations(correction):
        rows = factors[0].rows
        noise = 1 / np.sqrt(rows.effective_size)
        for column in (x for factor in factors if not factor.problem for x in factor.responses):
            observed = rows.values[column.name]
            centre, sd = mean_and_sd(observed, rows.weight)
            cubes = ((observed - centre) / (sd or 1)) ** 3
            skewness = np.nan if column.discrete else np.average(cubes, weights=rows.weight)
            limit = noise + (_TOLERATED_INVARIANT if column.wave == INVARIANT else _TOLERATED)
            gap = _gap(observed, rows.weight, simulated[column.name])
            records.append((factors[0].source.label, column.name, gap, limit, skewness))
    table = pd.DataFrame(records, columns=["density", "variable", "gap", "limit", "skewness"])
    return table.set_index(["density", "variable"]).astype(float)


def _simulate(
    factor: Factor, points: dict[str, Array], rng: np.random.Generator
) -> dict[str, Array]:
    try:
        return dict(factor.simulate(factor.estimate, points, rng))
    except NotImplementedError:  # a CustomDist without a random function
        return {
            column.name: np.full(SIMULATED, np.nan)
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


def density_checks(correction: Correction, table: pd.DataFrame, harmless: bool) -> Iterator[Check]:
    """One check for each continuous variable, on the density that fits it worst.

    Misfit is `harmless`, and only noted, where the answer agrees with `Empirical`'s.
    """
    columns = correction.sample.columns
    continuous = table[table["skewness"].notna()]
    variables = [columns[name].variable for name in continuous.index.get_level_values("variable")]
    for variable, fits in continuous.groupby(np.array(variables, object), sort=False):
        if fits["gap"].isna().all():
            advice = f"The density of {variable!r} cannot be simulated, so its fit is unchecked."
            yield note(f"misfit of {variable}", advice)
            continue
        label, name = (fits["gap"] - fits["limit"]).idxmax()
        gap, limit, skewness = fits.loc[(label, name)]
        source = next(x for x in correction.sources if x.label == label)
        skewed = skewness > 0.5 and correction.sample.sources[source].values[name].min() > 0
        logged = f"Chain(log=[{variable!r}]), " if skewed else ""
        remedy = f"Try density=Empirical(), {logged}GaussianMixture(2) or a Custom family."
        outcome = f"That can bias the estimates. {remedy}"
        if harmless:
            outcome = "That does not move these estimates from Empirical()'s by more than noise."
        check = at_most(
            f"misfit of {variable}",
            gap,
            limit,
            f"The density does not fit {name!r} in {source.description}: the distribution "
            f"functions differ by {gap:.2f} (skewness {skewness:.1f}). {outcome}",
        )
        yield check._replace(ok=check.ok or harmless)

"""The checks that only fitted densities need.

They ask whether each density integrates to one, whether a table is sparse, whether each density
fits the data that it was fitted to, and whether the grid is fine enough.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, mean_and_sd, weighted_quantile
from pymc_raking.common.display import Check, at_most, note
from pymc_raking.correction.family_densities import Densities
from pymc_raking.correction.family_tables import Quality
from pymc_raking.correction.interface import density_fit_table
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.table import Table
from pymc_raking.grid.nodes import GridMass
from pymc_raking.grid.placement import Placement, Resolution
from pymc_raking.grid.settings import Grid
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Rows, SurveyData

_RESPONDENTS = 9
_MOST_CELLS = 400_000


def density_checks(densities: Densities, fit: pd.DataFrame, agrees: bool) -> Iterator[Check]:
    """All verdicts on the densities. Misfit is only a note if `Empirical` `agrees`."""
    yield from misfit_checks(densities.survey, fit, agrees)
    yield from total_checks(densities)
    if not densities.partially_pooled:
        yield from sparsity_checks(densities)


def total_checks(densities: Densities) -> Iterator[Check]:
    """Whether each `Custom` density integrates to one. Raking would silently rescale it."""
    unproven = [x for x in densities.all_factors if not x.normalised and not x.problem]
    if not unproven:
        return
    placement = densities.placement(Grid())
    for factor in unproven:
        gap, limit = _total_error(factor, densities, placement)
        advice = (
            f"The density of {factor} totals {1 + gap:.4g} instead of one, and was rescaled, which "
            "can bias the estimates. Observe the data untransformed, keep bounds and point masses "
            "the same for everyone, and leave a count out of discrete=."
        )
        ok = not abs(gap) > limit
        yield Check(f"total of {factor.name}", abs(gap), limit, ok, "" if ok else advice)


def _total_error(factor: Factor, densities: Densities, placement: Placement) -> tuple[float, float]:
    """A density's worst integral among a few respondents, less one; and the grid's own error."""
    group_of, rows = placement.group_of, factor.rows
    groups = {group_of[column.name] for column in factor.responses}
    # A group has nodes for all of its columns or for none, so any traits in it are summed over.
    factors = [
        x for x in densities.by_source[factor.source] if group_of[x.responses[0].name] in groups
    ]
    given = [name for name in rows.values if group_of[name] not in groups]
    order = np.lexsort([rows.weight, *(rows.values[name] for name in given)])
    picks = order[np.linspace(0, len(order) - 1, _RESPONDENTS).astype(int)]
    pinned = {name: rows.values[name][picks] for name in given}

    def cells(rung: int) -> int:
        shape = placement.lengths(Resolution(0, rung))
        return int(np.prod([float(shape[group]) for group in groups])) * (
            len(picks) if given else 1
        )

    rungs = [x for x in range(len(placement.ladders.waves)) if cells(x) <= _MOST_CELLS or x == 0]
    gaps = []
    for rung in rungs[-2:]:
        nodes = placement.nodes(Resolution(0, rung), pinned, last=max(*groups, 2))
        log_mass = GridMass(factors, nodes)(densities.estimates)
        with np.errstate(over="ignore"):
            gaps.append(np.exp(log_mass[0]).sum(axis=(1, 2)) - 1)
    noise = 4 * np.abs(gaps[-1] - gaps[0])
    limits = np.maximum(
        noise, thresholds.SCATTERED_TOTAL_GAP if nodes.scattered else thresholds.TOTAL_GAP
    )
    worst = np.argmax(np.abs(gaps[-1]) / limits)
    return float(gaps[-1][worst]), float(limits[worst])


def sparsity_checks(densities: Densities) -> Iterator[Check]:
    """Whether a table is sparse. By Good and Turing, singletons estimate the empty cells' mass."""
    tables = [x for x in densities.seed if isinstance(x, Table) and x.responses[0].wave > 1]
    if tables:
        share = max(
            (np.bincount(x.at_rows, x.rows.count) == 1).sum() / x.rows.count.sum() for x in tables
        )
        yield at_most(
            "stayers alone in their cell",
            share,
            thresholds.ALONE_IN_A_CELL,
            f"The stayers' table is sparse: {share:.0%} of them are alone in their cell. Intervals "
            "for single cells will be too short. Merge levels, or use "
            f"density={'Ordinal()' if densities.survey.is_ordinal else 'Empirical()'}.",
        )


_SIMULATED, _BINS = 20_000, 6


def _simulations(densities: Densities) -> Iterator[tuple[list[Factor], dict[str, Array]]]:
    """Each density's factors, with people simulated from them given the sample's other columns."""
    rng = np.random.default_rng(0)
    population = [] if densities.patterns else densities.population
    for factors in filter(None, [population, *map(densities.varying, densities.by_source)]):
        rows = factors[0].rows
        below = np.cumsum(rows.weight) / rows.weight.sum()
        picks = np.searchsorted(below, (np.arange(_SIMULATED) + 0.5) / _SIMULATED)
        simulated = {name: values[picks] for name, values in rows.values.items()}
        for factor in factors:
            simulated |= _simulate(factor, simulated, rng)
        yield factors, simulated


def density_fit(densities: Densities) -> pd.DataFrame:
    """The gap between the distribution functions of the data and of a simulation from the fit."""
    records = []
    for factors, simulated in _simulations(densities):
        rows = factors[0].rows
        noise = 1 / np.sqrt(rows.effective_size)
        for column in (x for factor in factors if not factor.problem for x in factor.responses):
            observed = rows.values[column.name]
            centre, sd = mean_and_sd(observed, rows.weight)
            cubes = ((observed - centre) / (sd or 1)) ** 3
            skewness = np.nan if column.discrete else np.average(cubes, weights=rows.weight)
            limit = noise + (
                thresholds.MISFIT_OF_INVARIANT if column.wave == INVARIANT else thresholds.MISFIT
            )
            gap = _gap(observed, rows.weight, simulated[column.name])
            records.append((factors[0].source.label, column.name, gap, limit, skewness))
    return density_fit_table(records)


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
    """The Kolmogorov distance of two samples. Ties count half, so that rounding is no misfit."""
    if np.isnan(simulated).any():
        return np.nan
    values, inverse = np.unique(observed, return_inverse=True)
    share = np.bincount(inverse, weight) / weight.sum()
    simulated = np.sort(simulated)
    fitted = sum(np.searchsorted(simulated, values, side) for side in ("left", "right")) / 2
    return float(np.abs(np.cumsum(share) - share / 2 - fitted / len(simulated)).max())


def misfit_checks(survey: SurveyData, table: pd.DataFrame, harmless: bool) -> Iterator[Check]:
    """One check for each continuous variable, on the density that fits it worst.

    Misfit is `harmless`, and only noted, where the answer agrees with `Empirical`'s.
    """
    columns = survey.columns
    continuous = table[table["skewness"].notna()]
    variables = [columns[name].variable for name in continuous.index.get_level_values("variable")]
    for variable, fits in continuous.groupby(np.array(variables, object), sort=False):
        if fits["gap"].isna().all():
            advice = f"The density of {variable!r} cannot be simulated, so its fit is unchecked."
            yield note(f"misfit of {variable}", advice)
            continue
        label, name = (fits["gap"] - fits["limit"]).idxmax()
        gap, limit, skewness = fits.loc[(label, name)]
        source = next(x for x in survey.sources if x.label == label)
        skewed = (
            skewness > thresholds.SKEWNESS_FOR_LOGS
            and survey.sources[source].values[name].min() > 0
        )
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


def is_rejected(densities: Densities, of_controls: bool) -> bool:
    """Whether a chi-squared test of the data against a simulation from the fit rejects the family.

    The densities of the answers are tested together under Bonferroni's bound, and apart from that
    `of_controls`.
    """
    p_values = []
    for factors, simulated in _simulations(densities):
        rows = factors[0].rows
        if (factors[0].responses[0].wave == INVARIANT) != of_controls:
            continue
        if any(x.problem for x in factors) or any(np.isnan(x).any() for x in simulated.values()):
            continue
        size = 1 / (1 / rows.effective_size + 1 / _SIMULATED)
        tables = _each_control if of_controls else _crossed_answers
        for observed, fitted in tables(densities.survey, rows, simulated):
            p_values.append(_p_value(observed, rows.weight, fitted, size))
        for column in (x for factor in factors for x in factor.responses if not x.discrete):
            answers, fitted = rows.values[column.name], simulated[column.name]
            # The ends of a scale: the chance that nobody at all would lie beyond them.
            beyond = np.mean(fitted < answers.min()), np.mean(fitted > answers.max())
            p_values += [(1 - share) ** size for share in beyond]
    return bool(p_values) and min(p_values) < thresholds.FAMILY_TEST_LEVEL / len(p_values)


def _crossed_answers(
    survey: SurveyData, rows: Rows, simulated: Points
) -> Iterator[Sequence[Array]]:
    """The cells of each answer crossed with each other column, in the data and in the simulation.

    Those tables show ties, skewness, curved regressions and the wrong dependence between waves.
    """
    columns = sorted((survey.columns[name] for name in rows.values), key=lambda x: -x.wave)
    binned = [_bins(x, rows, simulated, _BINS) for x in columns]
    for k, first in enumerate(binned):
        if columns[k].wave != INVARIANT:
            for second in binned[k + 1 :] or [first]:
                yield [a * (_most(second) + 1) + b for a, b in zip(first, second, strict=True)]


def _each_control(survey: SurveyData, rows: Rows, simulated: Points) -> Iterator[Sequence[Array]]:
    """The cells of each control alone, fine enough to show the hard ends of an age."""
    return (_bins(x, rows, simulated, _BINS**2) for x in survey.in_waves(INVARIANT))


def _most(bins: tuple[Array, Array]) -> int:
    return max(codes.max() for codes in bins)


def _bins(column: Column, rows: Rows, simulated: Points, count: int) -> tuple[Array, Array]:
    observed, fitted = rows.values[column.name], simulated[column.name]
    if column.discrete:
        return observed, fitted
    edges = np.unique(weighted_quantile(observed, rows.weight, np.arange(1, count) / count))
    return np.searchsorted(edges, observed), np.searchsorted(edges, fitted)


def _p_value(observed: Array, weight: Array, fitted: Array, size: float) -> float:
    """The p-value of Freeman and Tukey's test, which a nearly empty cell cannot decide."""
    cells = _most((observed, fitted)) + 1
    seen = size * np.bincount(observed, weight, cells) / weight.sum()
    expected = size * np.bincount(fitted, minlength=cells) / len(fitted)
    used = seen + expected > 0
    gaps = np.sqrt(seen) + np.sqrt(seen + 1) - np.sqrt(4 * expected + 1)
    return float(chdtrc(used.sum(), (gaps[used] ** 2).sum()))


def grid_checks(quality: Quality, error: float, tolerance: float) -> Iterator[Check]:
    """Whether the grid is fine enough. Its `error` and `tolerance` are in standard errors."""
    remedy = (
        "Use density=Empirical() or fewer continuous variables, or pass grid=Grid(...) with more "
        "nodes or max_cells."
    )
    size = (
        f"may be {error:.0%} of a standard error" if np.isfinite(error) else "could not be measured"
    )
    yield at_most(
        "grid error", error, tolerance, f"The grid's error {size} ({quality.cells}). {remedy}"
    )
    yield at_most(
        "mass off the grid",
        quality.mass_error,
        quality.mass_tolerance,
        f"A density's total on the grid is off by {quality.mass_error:.0%}, so the "
        "estimates may be "
        f"wrong. {remedy} A Custom model must observe the data untransformed.",
    )

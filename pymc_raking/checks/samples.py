"""Checks on the samples, and on whether standard errors can be believed.

They ask whether the stayers outnumber the population anywhere, which needs no assumption; whether
there are enough respondents and clusters; and whether a variance rests on a handful of them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, reached_at, standard_errors
from pymc_raking.common.display import Check, at_least, at_most, failure, note
from pymc_raking.correction.attrition import SampleRoles, balanced_waves
from pymc_raking.correction.plug_in import PlugIn
from pymc_raking.errors import listing
from pymc_raking.survey.columns import INVARIANT, Column, Frequencies
from pymc_raking.survey.data import Rows, SurveyData, clusters_behind, respondents_behind
from pymc_raking.survey.sources import PUBLISHED, Newcomers, panel_in

_TAILS = np.array([0.03, 0.1, 0.25, 0.5])


class _Excess(NamedTuple):
    """A set of values in which the stayers exceed the population's margin."""

    p_value: float
    where: str
    margin: str
    stayers: float
    population: float


def dropout_checks(survey: SurveyData, waves: tuple[int, ...]) -> Iterator[Check]:
    """Test that each margin less the stayers' part, which is the dropouts', is nowhere negative."""
    excesses, sets = list[_Excess](), 0
    for wave in (wave for wave in waves if wave > 1):
        for column in filter(Newcomers(wave).has, survey.in_waves(wave, INVARIANT)):
            in_column = _sets(column, survey.sources[panel_in(wave)])
            sets += len(in_column)
            excesses += _excesses(survey, wave, column, in_column)
    for column in (x for x in survey.in_waves(*survey.published_waves) if x.discrete):
        published = list(_over_published(survey, column))
        sets, excesses = sets + len(published), excesses + published
    if sets:
        worst = min(excesses, default=_Excess(1.0, "", "", 0.0, 0.0))
        yield at_least(
            "room for the dropouts, p",
            min(worst.p_value * sets, 1),
            thresholds.DROPOUT_TEST_LEVEL,
            f"Stayers with {worst.where} are {worst.stayers:.1%} of wave 1, but only "
            f"{worst.population:.1%} of {worst.margin} has that. "
            "No attrition can explain it. Suspect that being in the panel changes answers, that "
            "the mode or wording changed, or that the samples are of different populations.",
        )


def _sets(column: Column, stayers: Rows) -> dict[str, tuple[float, float]]:
    """The ranges of stored values to test: each level or heap, and each tail of a number."""
    frequencies, name = Frequencies.of(stayers.values[column.name], stayers.weight), column.name
    distinct = frequencies.values
    single = distinct[frequencies.is_heap | column.discrete]
    if column.discrete:
        return {f"{name}={column.labels[x]!r}": (x, x) for x in single}
    lows = reached_at(*frequencies, _TAILS)
    highs = reached_at(*frequencies.take(slice(None, None, -1)), _TAILS)
    sets = {f"{name}={x:g}": (x, x) for x in single}
    sets |= {f"{name} <= {x:g}": (-np.inf, x) for x in lows if x > distinct[0] or x not in single}
    return sets | {
        f"{name} >= {x:g}": (x, np.inf) for x in highs if x < distinct[-1] or x not in single
    }


def _excesses(
    survey: SurveyData, wave: int, column: Column, sets: dict[str, tuple[float, float]]
) -> Iterator[_Excess]:
    """The sets in which the stayers exceed a refreshment sample's share, each with its p-value."""
    names = panel_in(wave), Newcomers(wave), Newcomers(1)
    stayers, fresh, panel = (survey.sources[name] for name in names)
    whole = panel.total * stayers.scale  # wave 1's total, in stayers' weights
    fresh_total = fresh.weight.sum()

    def inside(rows: Rows, low: float, high: float) -> Array:
        return (low <= rows.values[column.name]) & (rows.values[column.name] <= high)

    for where, limits in sets.items():
        among_stayers, among_fresh = inside(stayers, *limits), inside(fresh, *limits)
        part = stayers.weight @ among_stayers / whole
        share = fresh.weight @ among_fresh / fresh_total
        if part > share + 1e-12:
            influence = np.zeros((len(survey), 1))
            grad_panel = np.full(len(panel.index), -part / panel.weight.sum())
            scores = among_stayers / whole, (share - among_fresh) / fresh_total, grad_panel
            for name, gradient in zip(names, scores, strict=True):
                survey.add_influence(influence, name, gradient[:, None])
            # A small share that comes out low has too small an error, so take it at the boundary.
            extra = max(part * (1 - part) - share * (1 - share), 0) / fresh.effective_size
            error = np.sqrt(standard_errors(survey.covariance(influence))[0] ** 2 + extra)
            yield _Excess(
                _p_value(survey, part - share, error), where, names[1].description, part, share
            )


def _p_value(survey: SurveyData, excess: float, error: float) -> float:
    return float(stdtr(survey.design.degrees_of_freedom, -excess / (error or 1e-300)))


def _over_published(survey: SurveyData, column: Column) -> Iterator[_Excess]:
    """The stayers' excess over each level of a published margin, with its p-value."""
    published, names = survey.published, (panel_in(column.wave), Newcomers(1))
    assert published is not None
    if (shares := published.shares(column.wave, [column.name])) is None:
        return
    stayers, panel = (survey.sources[name] for name in names)
    members = (stayers.values[column.name][:, None] == np.arange(column.size)) / (
        panel.total * stayers.scale
    )
    parts, influence = stayers.weight @ members, np.zeros((len(survey), column.size))
    grad_panel = np.tile(-parts / panel.weight.sum(), (len(panel.index), 1))
    moved = [published.shares(column.wave, [column.name], x) for x in np.eye(published.noise.size)]
    grad_noise = shares - np.reshape(np.array(moved), (-1, column.size))
    for name, gradient in zip((*names, PUBLISHED), (members, grad_panel, grad_noise), strict=True):
        survey.add_influence(influence, name, gradient)
    errors = standard_errors(survey.covariance(influence))
    for label, part, share, error in zip(column.labels, parts, shares, errors, strict=True):
        p_value = _p_value(survey, part - share, error)
        yield _Excess(p_value, f"{column.name}={label!r}", "the published margin", part, share)


def sample_checks(roles: SampleRoles) -> Iterator[Check]:
    """Whether the samples are large enough, and whether the stayers cover the others."""
    survey, (smallest, size) = roles.survey, roles.smallest
    yield at_least(
        "smallest sample",
        size,
        thresholds.FEW_RESPONDENTS,
        f"There are effectively {size:.0f} respondents in {smallest.description}, so "
        "standard errors may be too small. Check them against the posterior.",
    )
    if (fraction := survey.design.fraction.max()) > 0 and (survey.last < survey.waves[-1]).any():
        yield at_most(
            "sampling fraction",
            fraction,
            thresholds.LARGE_SAMPLING_FRACTION,
            f"The finite-population correction takes up to {fraction:.0%} off the variance, also "
            "off the part that comes from who drops out, which a census would have too. If "
            "dropping out is a matter of chance, standard errors are too small: drop fpc=.",
        )
    if np.isfinite(df := survey.design.degrees_of_freedom):
        yield at_least(
            "clusters minus strata",
            df,
            thresholds.FEW_CLUSTERS,
            f"The design has {df:.0f} degrees of freedom, so variances are noisy. Report "
            "fit.conf_int(), which allows for that; posterior and bootstrap intervals do not.",
        )
    yield from dropout_checks(survey, roles.waves)
    stayers = survey.stayers
    for wave in balanced_waves(roles.waves, survey):
        source = Newcomers(wave) if wave in roles.waves else panel_in(wave)
        rows, shares = survey.sources[source], {}
        for column in filter(source.has, survey.in_waves(INVARIANT, wave)):
            in_margin, in_stayers = rows.values[column.name], stayers.values[column.name]
            if column.discrete:
                counts = np.bincount(in_stayers, survey.count[stayers.index], column.size)
                outside = counts[in_margin] < thresholds.FEW_STAYERS_IN_A_LEVEL
            else:
                outside = (in_margin < in_stayers.min()) | (in_margin > in_stayers.max())
            shares[column.name] = np.average(outside, weights=rows.weight)
        worst, where = max(shares, key=shares.__getitem__), source.description
        yield at_most(
            f"share of wave {wave} beyond the stayers",
            shares[worst],
            thresholds.BEYOND_THE_STAYERS + thresholds.BEYOND_BY_CHANCE / stayers.effective_size,
            f"{shares[worst]:.0%} of {where} has values of {worst!r} that few or no "
            "stayers have, so "
            "the model is extrapolating there. Merge levels, or restrict the population.",
        )


def cluster_checks(survey: SurveyData, influence: Array, names: Iterable[str]) -> Iterator[Check]:
    """Whether a standard error rests on few clusters, as that of a populous region may."""
    design = survey.design
    clusters = clusters_behind(survey, influence)
    bunched = respondents_behind(survey, influence) > 2 * clusters
    if design.degrees_of_freedom < thresholds.FEW_CLUSTERS:  # which has a warning of its own
        bunched &= clusters < thresholds.ONE_CLUSTER
    if bunched.any():
        few = list(compress(names, bunched & (clusters < thresholds.FEW_CLUSTERS_BEHIND_AN_ERROR)))
        effect = "it is rough, and an interval from a bootstrap or your own model may be too short"
        if clusters[bunched].min() < thresholds.ONE_CLUSTER:
            effect = "its interval is too short; one cluster alone gives no variance at all"
        yield at_least(
            "clusters behind a standard error",
            clusters[bunched].min(),
            thresholds.FEW_CLUSTERS_BEHIND_AN_ERROR,
            f"The standard error of {listing(few)} rests on a few clusters, so {effect}. Merge "
            "that group or level with another.",
        )


def lone_stayer_checks(lone: Sequence[str]) -> Iterator[Check]:
    """The verdict on the `lone` groups and coefficients, which one stayer alone decides."""
    if lone:
        more = ", ..." if len(lone) > 5 else ""
        yield failure(
            "estimates that rest on one stayer",
            f"One stayer alone decides {', '.join(lone[:5])}{more}. One "
            "person gives no variance, so that standard error is zero or far too small.",
            "Merge that group or level with another.",
        )


def unmoved_checks(names: Sequence[str]) -> Iterator[Check]:
    """The verdict on coefficients of `Staying` that vary less than any estimate of them could."""
    if names:
        yield failure(
            "coefficients of staying that are not estimated",
            f"The weights are not free to vary with {listing(names)}, or nobody there drops out. "
            "So that coefficient has no standard error, and its draws are too narrow.",
            "Add the term to a formula in density=Empirical(...), or merge small levels.",
        )


def pooled_row_checks(shares: Mapping[str, float]) -> Iterator[Check]:
    """Whether enough stayers, whom `shares` counts, stand behind each pooled share."""
    if shares:
        few = [name for name, size in shares.items() if size < thresholds.FEW_STAYERS_IN_A_LEVEL]
        yield at_least(
            "stayers behind a pooled share",
            min(shares.values()),
            thresholds.FEW_STAYERS_IN_A_LEVEL,
            f"So few stayers are behind {listing(few)} that Ordinal takes the estimate from the "
            "neighbouring levels, and its interval is too short if this one is unlike them. Merge "
            "that level with the next.",
        )


def standard_error_checks(
    survey: SurveyData, result: PlugIn, names: Sequence[str], black_box: Array
) -> Iterator[Check]:
    """Whether any standard error rests on nobody, or on a handful of respondents."""
    labels = np.array(names, object)
    # Bounded, since a parameter that runs to infinity says nothing of the others' rounding.
    floor = np.maximum(min(result.std_errors.max(), 1e6), np.abs(result.theta))
    # Unlike the design's own, this is not zero for a group that lies in one cluster.
    unclustered = np.sqrt(survey.squared_weight @ result.influence.rows**2)
    estimated = ~result.forced & ~black_box & ~np.isin(np.arange(len(names)), result.assumed)
    fixed = estimated & (np.maximum(result.std_errors, unclustered) <= 1e-14 * floor)
    if fixed.any():
        advice = (
            f"{listing(labels[fixed])} has no standard error, because an empty cell is taken as "
            f"impossible{', exact margins fix it,' if survey.published else ''} or a quantile lies "
            "deep within a heap."
        )
        yield note("estimates fixed by empty cells", advice, fixed.sum())
    if (widened := np.broadcast_to(result.influence.floor_factor, labels.shape).round(1) > 1).any():
        advice = (
            f"Raking takes most of the weight off some stayers on whom {listing(labels[widened])} "
            "rests. model.fit restores it to find the standard error, which is larger for that."
        )
        yield note("standard errors near a ceiling", advice, int(widened.sum()))
    pooled = np.diag(np.broadcast_to(result.influence.prior_cov, result.cov.shape)) > 0
    varies = estimated & ~fixed & ~pooled
    if varies.any():
        behind = respondents_behind(survey, result.influence.rows[:, varies])
        remedy = "use density=Ordinal()" if survey.is_ordinal else "take the posterior of a family"
        few = labels[varies][behind < thresholds.FEW_BEHIND_AN_ERROR]
        yield at_least(
            "respondents behind a standard error",
            behind.min(),
            thresholds.FEW_BEHIND_AN_ERROR,
            f"The standard error of {listing(few)} rests on one or two respondents, so its "
            f"interval is unreliable. For a rare level, merge levels or {remedy}; otherwise look "
            "for outliers.",
        )
        yield from cluster_checks(survey, result.influence.rows[:, varies], labels[varies])

"""What the raking weights do to the stayers: balance, spread, and the probability of staying."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, mean_and_sd, standard_errors, weighted_quantile
from pymc_raking.common.display import Check, at_least, at_most, note
from pymc_raking.correction.plug_in import StayerWeights
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.sources import Newcomers, Stayers

_BINS = 8
_NO_TARGET = np.array(np.nan), np.array(np.nan)


def features(column: Column, values: Array) -> dict[str, Array]:
    """A numeric column itself, or an indicator of each level."""
    if column.discrete and set(column.labels) != {0, 1}:
        return {f"={label}": values == k for k, label in enumerate(column.labels)}
    return {"": column.numbers(values)}


def _distribution(weights: StayerWeights, column: Column) -> tuple[Array, Array] | None:
    """The population's distribution of a column, as values and weights, if it is known."""
    roles, survey = weights.roles, weights.survey
    anchor = roles.anchor if roles.waves else Newcomers(1)
    source = anchor if column.wave == INVARIANT else Newcomers(column.wave)
    if source in survey.sources and source.has(column):
        return survey.sources[source].values[column.name], survey.sources[source].weight
    shares = survey.published.shares(column.wave, [column.name]) if survey.published else None
    return None if shares is None else (np.arange(column.size), shares)


def balance(weights: StayerWeights) -> pd.DataFrame:
    """Means and shares; `before` and `after` are their distances from the target in its sds."""
    survey, records = weights.survey, {}
    design = weights.stayers.weight
    for column in survey.columns.values():
        known = _distribution(weights, column)
        in_target = features(column, known[0]) if known else {}
        for suffix, values in features(column, weights.stayers.values[column.name]).items():
            target, sd = mean_and_sd(in_target[suffix] * 1.0, known[1]) if known else _NO_TARGET
            if not (known or suffix) and survey.published:
                target, sd = np.array(survey.published.mean(column)), mean_and_sd(values, design)[1]
            means = [np.average(values, weights=x) for x in (design, design * weights.ratio)]
            distances = [(mean - target) / (sd or 1) for mean in means]
            records[column.name + suffix] = target, *means, *distances
    table = pd.DataFrame(
        records, ["target", "stayers", "corrected", "before", "after"], dtype=float
    )
    return table.T.rename_axis("variable")


def bin_edges(values: Array, weight: Array) -> Array:
    """Intervals of equal width over the bulk of the values."""
    low, high = weighted_quantile(values, weight, np.array([0.01, 0.99]))
    low, high = (values.min(), values.max()) if low == high else (low, high)
    if (values == np.round(values)).all():  # each bin must hold as many whole numbers as the next
        width = np.ceil((high - low + 1) / (_BINS + 3))
        return np.arange(low - 0.5, high + width, width)
    return np.linspace(low, high, _BINS + 1)


def _bins(weights: StayerWeights, column: Column) -> tuple[Array, list[str], Array]:
    """Inner edges, labels and positions: a column's levels, or intervals of equal width."""
    if column.discrete:
        labels = [str(label) for label in column.labels]
        return np.arange(1, column.size) - 0.5, labels, np.full(column.size, np.nan)
    edges = bin_edges(weights.stayers.values[column.name], weights.stayers.weight)
    centres = (edges[1:] + edges[:-1]) / 2
    return edges[1:-1], [f"{x:.10g}" for x in centres], centres


def margins(weights: StayerWeights) -> pd.DataFrame:
    """Each column's distribution in its target sample, and among stayers before and after."""
    survey, parts = weights.survey, {}
    design = weights.stayers.weight
    for column in survey.columns.values():
        edges, labels, positions = _bins(weights, column)
        known, values = _distribution(weights, column), weights.stayers.values[column.name]
        sources = {"stayers": (values, design), "corrected": (values, design * weights.ratio)}
        if known is not None:
            sources["target"] = known
        shares = {
            name: np.bincount(np.searchsorted(edges, x), w, len(labels)) / w.sum()
            for name, (x, w) in sources.items()
        }
        parts[column.name] = pd.DataFrame(
            {"position": positions, "target": np.nan} | shares, labels
        )
    return pd.concat(parts, names=["variable", "value"])


def _log_staying(weights: StayerWeights, members: Array) -> tuple[Array, Array]:
    """The log probability of staying in each of some groups of stayers, and its standard error."""
    survey = weights.survey
    design, rate = weights.stayers.weight, survey.stay_rate
    before = members / (members @ design)[:, None]
    after = members * weights.ratio / (members @ (design * weights.ratio))[:, None]
    influence = weights.row_influence(-after * design)
    weights.add_own_influence(influence, (before - after).T)
    for source, sign in ((Stayers(survey.waves[-1]), 1), (Newcomers(1), -1)):  # the overall rate
        count = survey.sources[source].count
        grad_total = np.full((len(count), len(members)), sign / count.sum())
        survey.add_influence(influence, source, grad_total)
    logs = np.log(rate * (members @ design) / (members @ (design * weights.ratio)))
    return logs, standard_errors(survey.covariance(influence))


def staying(weights: StayerWeights) -> pd.DataFrame:
    """The probability of staying by each column's value, with a 95% interval."""
    parts = {}
    for column in weights.survey.columns.values():
        edges, labels, positions = _bins(weights, column)
        group = np.searchsorted(edges, weights.stayers.values[column.name])
        members = group == np.arange(len(labels))[:, None]
        filled = members @ weights.ratio > 0
        logs, error = _log_staying(weights, members[filled])
        bounds = {
            name: np.exp(logs + z * error)
            for name, z in (("probability", 0), ("lower", -1.96), ("upper", 1.96))
        }
        parts[column.name] = pd.DataFrame(
            {"position": positions[filled]} | bounds, np.array(labels, object)[filled]
        )
    return pd.concat(parts, names=["variable", "value"])


def _design_effect(weights: StayerWeights) -> float:
    """Kish's design effect of the corrected weights."""
    stayers, ratio = weights.stayers, weights.ratio
    squares = stayers.squared_weight @ ratio**2
    return float(stayers.count.sum() * squares / (stayers.weight @ ratio) ** 2)


def concentration_checks(weights: StayerWeights) -> Iterator[Check]:
    """Whether raking puts the weight on a few stayers."""
    survey, ratio = weights.survey, weights.ratio
    design, count = weights.stayers.weight, weights.stayers.count
    stayers = survey.stayers.count.sum()
    effect = _design_effect(weights)
    remedy = (
        "The estimates lean on a few stayers. Check overlap and the densities, or merge levels."
    )
    yield at_least(
        "effective stayers",
        stayers / effect,
        survey.stayers.effective_size / thresholds.LARGEST_DESIGN_EFFECT,
        f"Raking leaves an effective {stayers / effect:.0f} of {stayers:.0f} stayers. {remedy}",
    )
    yield note("design effect of the weights", "", effect)
    largest = float((design * ratio / count).max() / (design @ ratio))
    yield at_most(
        "largest weight's share",
        largest,
        max(thresholds.LARGEST_WEIGHT_SHARE, thresholds.LARGEST_WEIGHT_MULTIPLE / count.sum()),
        f"One stayer carries {largest:.0%} of the weight. {remedy}",
    )


def weight_checks(weights: StayerWeights, balance_table: pd.DataFrame) -> Iterator[Check]:
    """Whether the weights are concentrated, unbalanced, or imply impossible probabilities."""
    yield from concentration_checks(weights)
    roles, survey, ratio = weights.roles, weights.survey, weights.ratio
    design, count = weights.stayers.weight, weights.stayers.count
    raked = [column.name for column in survey.in_waves(*roles.waves)]
    is_raked = [name.split("=")[0] in raked or name in raked for name in balance_table.index]
    after = balance_table["after"].abs()[is_raked]
    if len(after):
        yield at_most(
            "imbalance after raking",
            after.max(),
            thresholds.IMBALANCE
            + thresholds.BEYOND_NOISE * np.sqrt(_design_effect(weights) / count.sum()),
            f"The weighted stayers still miss {after.idxmax()!r} by {after.max():.2f} sd, so the "
            "model fits poorly there. Use density=Empirical() with that variable in its formula.",
        )
    above = survey.stay_rate > thresholds.WELL_ABOVE_ONE * ratio
    share = float(np.average(above, weights=design))
    if share > thresholds.SHARE_ABOVE_ONE and (ratio[above] > 0).any():
        (log,), (error,) = _log_staying(weights, above[None])
        # These stayers were picked by the fit, and with many terms noise alone sets some apart.
        if log < max(thresholds.BEYOND_NOISE, np.sqrt(weights.balanced_terms)) * error:
            yield note("staying probability above 1.2", "", share)
            return
    yield at_most(
        "staying probability above 1.2",
        share,
        thresholds.SHARE_ABOVE_ONE,
        f"The fitted probability of staying is well above 1 for {share:.0%} of the stayers. The "
        "samples may come from different populations, or being in the panel may change answers.",
    )

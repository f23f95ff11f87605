"""Fits, posteriors and bootstraps side by side."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, listing, require_probability, warn
from pymc_raking.results.bounds import Bounds
from pymc_raking.results.estimates import Bootstrap, Estimates, assumed_in
from pymc_raking.results.groups import posterior_of

_SUMMARY = ["centre", "spread", "lower", "upper"]
_COLUMNS = {
    "fit": ["estimate", "std_error", "ci_lower", "ci_upper"],
    "posterior": ["posterior_mean", "posterior_sd", "posterior_lower", "posterior_upper"],
    "bootstrap": ["bootstrap_mean", "bootstrap_sd", "bootstrap_lower", "bootstrap_upper"],
    "bounds": ["lower_bound", "upper_bound", "bounds_ci_lower", "bounds_ci_upper"],
}
_RATIOS = {"posterior": "sd_ratio", "bootstrap": "bootstrap_ratio"}


@dataclass(frozen=True)
class Entry:
    """One result, reduced to a centre, a spread and an interval for each parameter.

    Bounds have their two ends in place of the first two.
    """

    kind: str
    method: str
    label: str
    #: Whether the user chose the label.
    named: bool
    table: pd.DataFrame
    #: Shape (chain, draw, parameter), for a posterior.
    draws: Array | None = None
    #: By parameter, for a fit or a bootstrap.
    freedom: pd.Series | None = None
    #: The parameters that its assumption fixes.
    assumed: Sequence[str] = ()


def entries(results: Sequence[Any], named: Mapping[str, Any], prob: float) -> list[Entry]:
    """The results as entries. Those of one kind and assumption are labelled by method or number."""
    require_probability("prob", prob)
    if not results and not named:
        raise DataError("Give at least one fit, posterior or bootstrap.")
    found, uses = [], Counter[tuple[str, str]]()
    for label, result in [*((None, result) for result in results), *named.items()]:
        kind, table, draws = summarise(result, prob)
        attrs = getattr(result, "attrs", {})
        method, label = attrs.get("method", kind), label or _assumed(attrs)
        label += " weighted" if method == "weighted GMM" and label not in named else ""
        uses[kind, label] += 1
        label += f" {uses[kind, label]}" if uses[kind, label] > 1 else ""
        freedom = result.degrees_of_freedom if isinstance(result, Estimates) else None
        found.append(
            Entry(kind, method, label, label in named, table, draws, freedom, assumed_in(attrs))
        )
    shared = set.intersection(*(set(entry.table.index) for entry in found))
    if not shared:
        raise DataError(
            "These results have no parameter in common: "
            f"{listing(entry.table.index[0] for entry in found)}. Use the same target for all."
        )
    return found


def _assumed(attrs: Mapping[str, Any]) -> str:
    """The assumption, with any other link and any interaction's delta."""
    parts = [
        attrs.get("assumption", "posterior"),
        *(["logit"] if attrs.get("link") == "logit" else []),
    ]
    for delta in json.loads(attrs.get("deltas", "[]")):
        parts.append("prior on delta" if isinstance(delta, str) else f"delta={delta:g}")
    return " ".join(parts)


def summarise(result: Any, prob: float) -> tuple[str, pd.DataFrame, Array | None]:
    """A result's kind; its centre, spread and interval by parameter; and any draws."""
    if isinstance(result, Bounds):
        table = pd.concat([result.lower, result.upper, result.conf_int(prob)], axis=1)
        return "bounds", table.set_axis(_SUMMARY, axis=1), None
    if isinstance(result, Estimates):
        kind, centre = "fit", result.params
        if isinstance(result, Bootstrap):
            kind, centre = "bootstrap", result.replicates.mean()
        table = pd.concat([centre, result.std_errors, result.conf_int(prob)], axis=1)
        return kind, table.set_axis(_SUMMARY, axis=1), None
    theta = posterior_of(result)["theta"].transpose("chain", "draw", "parameter")
    draws = theta.values.reshape(-1, theta.shape[2])
    solved = np.isfinite(draws).all(axis=1)
    if not solved.all():
        warn(
            f"{(~solved).sum()} of {len(solved)} draws failed; the posterior is "
            "summarised without them."
        )
    draws = draws[solved]
    columns = [
        draws.mean(axis=0),
        draws.std(axis=0, ddof=1),
        *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0),
    ]
    names = pd.Index(theta["parameter"].values.tolist(), name="parameter")
    table = pd.DataFrame(np.transpose(columns), names, _SUMMARY)
    return "posterior", table, theta.values if solved.all() else draws[None]


def compare(*results: Any, prob: float = 0.95, **named: Any) -> pd.DataFrame:
    """Lay fits, posteriors and bootstraps side by side, by parameter.

    Parameters
    ----------
    *results : Fit, Bootstrap, Bounds or posterior
        Results under one assumption, link and interaction share a set of columns. With several,
        the columns get a first level that names them.
    prob : float
        The probability of every interval. A posterior's is equal-tailed.
    **named
        More results, under labels of your choice.

    Returns
    -------
    DataFrame
        For a fit: `estimate`, `std_error`, `ci_lower`, `ci_upper`. For a posterior:
        `posterior_mean`, `posterior_sd`, `posterior_lower`, `posterior_upper`, and `sd_ratio`, its
        sd over the standard error. A bootstrap's columns are named likewise. Bounds have
        `lower_bound`, `upper_bound`, `bounds_ci_lower` and `bounds_ci_upper`.
        `prob` is in ``attrs``.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(5000, random_seed=1))
    >>> target = pr.Covariance("y_1", "y_2")
    >>> idata = model.sample(target, random_seed=1, progressbar=False)
    >>> table = pr.compare(model.fit(target), idata)
    >>> print(table["sd_ratio"].between(0.9, 1.1).all())
    True
    """
    found, blocks = entries(results, named, prob), {}
    for label in dict.fromkeys(entry.label for entry in found):
        by_kind = {entry.kind: entry.table for entry in found if entry.label == label}
        block = pd.concat(
            [
                by_kind[kind].set_axis(names, axis=1)
                for kind, names in _COLUMNS.items()
                if kind in by_kind
            ],
            axis=1,
        )
        for kind, name in _RATIOS.items():
            if kind in by_kind and "fit" in by_kind:
                block[name] = by_kind[kind]["spread"] / by_kind["fit"]["spread"].replace(0, np.nan)
        blocks[label] = block
    table = pd.concat(blocks, axis=1) if len(blocks) > 1 else block
    table.attrs["prob"] = prob
    return table

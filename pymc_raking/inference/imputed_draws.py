"""Draws of several imputations: how they share the chains, and how they are taken apart again."""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.correction.draws import SamplerOptions
from pymc_raking.correction.empirical_posterior import CONSTANTS, INFLATION
from pymc_raking.errors import DataError
from pymc_raking.graphs.draws import SAMPLE_DIMS

#: In `sample_stats`: the position of each draw's imputation.
IMPUTATION = "imputation"


def options_per_imputation(
    options: SamplerOptions, imputations: int, in_chains: bool
) -> SamplerOptions:
    """The options for one imputation. Markov chains need enough draws to be checked."""
    least = thresholds.ENOUGH_DRAWS if imputations > 1 and in_chains else 0
    return options._replace(draws=max(ceil(options.draws / imputations), least))


def in_turn(lengths: Iterable[int]) -> Array:
    """The order that spreads the members of consecutive parts evenly among each other."""
    return np.argsort(np.concatenate([np.arange(x) / x for x in lengths]), kind="stable")


def interleaved(by_imputation: Sequence[Mapping[str, Any]], draws: int | None) -> dict[str, Any]:
    """The imputations' groups as one. Each chain takes them in turn, so any part has them all."""
    lengths = [groups["posterior"].sizes["draw"] for groups in by_imputation]
    order = in_turn(lengths)[:draws]
    pooled = {}
    for name, first in by_imputation[0].items():
        pooled[name] = first
        if "draw" in first.dims:
            parts = [groups[name] for groups in by_imputation]
            joined = xr.concat(
                parts,
                "draw",
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="outer",
            )
            pooled[name] = joined.isel(draw=order).assign_coords(draw=np.arange(len(order)))
    if any(CONSTANTS in x and INFLATION in x[CONSTANTS] for x in by_imputation):
        pooled[CONSTANTS] = xr.Dataset(
            {
                f"{INFLATION}_{k}": (f"sampling_unit_{k}", x[CONSTANTS][INFLATION].values)
                for k, x in enumerate(by_imputation)
                if INFLATION in x[CONSTANTS]
            }
        )
    imputations = np.repeat(np.arange(len(by_imputation)), lengths)[order]
    by_draw = np.tile(imputations, (pooled["posterior"].sizes["chain"], 1))
    pooled["sample_stats"] = pooled["sample_stats"].assign({IMPUTATION: (SAMPLE_DIMS, by_draw)})
    return pooled


def separated(groups: Mapping[str, Any], imputations: int) -> list[dict[str, Any]]:
    """Each imputation's own draws."""
    if imputations == 1:
        return [dict(groups)]
    if IMPUTATION not in groups.get("sample_stats", ()):
        raise DataError(
            "These draws do not say which imputation each belongs to. Pass the whole result of "
            "model.sample, or push each imputation's draws through a Panel of its own."
        )
    draws = groups["posterior"]["draw"]
    which = groups["sample_stats"][IMPUTATION].sel(draw=draws).isel(chain=0).values
    if set(which) != set(range(imputations)):
        raise DataError(
            f"The draws are from {len(set(which))} of the {imputations} imputations. Do not "
            "thin them."
        )
    return [
        {
            name: _of_imputation(group, draws.values[which == imputation], imputation)
            for name, group in groups.items()
        }
        for imputation in range(imputations)
    ]


def _of_imputation(group: Any, draws: Any, imputation: int) -> Any:
    """One imputation's part of a group, without the labels that only other imputations have."""
    if (inflation := f"{INFLATION}_{imputation}") in group:
        return group.rename({inflation: INFLATION})
    if "draw" not in group.dims:
        return group
    group = group.sel(draw=draws)
    for dim in set(group.coords) - {*SAMPLE_DIMS, "parameter"}:
        group = group.dropna(dim, how="all")
    return group

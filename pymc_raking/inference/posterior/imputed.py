"""Posterior draws of several imputations as one posterior, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_raking import thresholds
from pymc_raking.correction.empirical import CONSTANTS, INFLATION
from pymc_raking.correction.interface import SamplerOptions
from pymc_raking.errors import DataError
from pymc_raking.graphs.draws import SAMPLE_DIMS

#: In `sample_stats`: the position of each draw's imputation.
IMPUTATION = "imputation"


def share_of_each(options: SamplerOptions, copies: int, in_chains: bool) -> SamplerOptions:
    """The options for one imputation. Markov chains need enough draws to be checked."""
    least = thresholds.ENOUGH_DRAWS if copies > 1 and in_chains else 0
    return options._replace(draws=max(-(-options.draws // copies), least))


def interleaved(by_copy: Sequence[Mapping[str, Any]], draws: int | None) -> dict[str, Any]:
    """Every chain goes through the imputations in turn, so that any part of it has them all."""
    lengths = [groups["posterior"].sizes["draw"] for groups in by_copy]
    order = np.argsort(np.concatenate([np.arange(x) for x in lengths]), kind="stable")[:draws]
    pooled = {}
    for name, first in by_copy[0].items():
        pooled[name] = first
        if "draw" in first.dims:
            parts = [groups[name] for groups in by_copy]
            joined = xr.concat(
                parts,
                "draw",
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="outer",
            )
            pooled[name] = joined.isel(draw=order).assign_coords(draw=np.arange(len(order)))
    own = {
        k: x[CONSTANTS][INFLATION]
        for k, x in enumerate(by_copy)
        if INFLATION in x.get(CONSTANTS, ())
    }
    if own:
        pooled[CONSTANTS] = xr.Dataset(
            {f"{INFLATION}_{k}": (f"sampling_unit_{k}", x.values) for k, x in own.items()}
        )
    copies = np.repeat(np.arange(len(by_copy)), lengths)[order]
    by_draw = np.tile(copies, (pooled["posterior"].sizes["chain"], 1))
    pooled["sample_stats"] = pooled["sample_stats"].assign({IMPUTATION: (SAMPLE_DIMS, by_draw)})
    return pooled


def separated(groups: Mapping[str, Any], copies: int) -> list[dict[str, Any]]:
    """Each imputation's own draws."""
    if copies == 1:
        return [dict(groups)]
    if IMPUTATION not in groups.get("sample_stats", ()):
        raise DataError(
            "These draws do not say which imputation each belongs to. Pass the whole result of "
            "model.sample, or push each imputation's draws through a Panel of its own."
        )
    draws = groups["posterior"]["draw"]
    which = groups["sample_stats"][IMPUTATION].sel(draw=draws).isel(chain=0).values
    if set(which) != set(range(copies)):
        raise DataError(
            f"The draws are from {len(set(which))} of the {copies} imputations. Do not thin them."
        )
    return [
        {name: _own(group, draws.values[which == copy], copy) for name, group in groups.items()}
        for copy in range(copies)
    ]


def _own(group: Any, draws: Any, copy: int) -> Any:
    """Without the labels that only other imputations have."""
    if (inflation := f"{INFLATION}_{copy}") in group:
        return group.rename({inflation: INFLATION})
    if "draw" not in group.dims:
        return group
    group = group.sel(draw=draws)
    for dim in set(group.coords) - {*SAMPLE_DIMS, "parameter"}:
        group = group.dropna(dim, how="all")
    return group

"""Verdicts on a fit: each check is a value, a limit, and advice for when it fails."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.data.sample import INVARIANT, SOURCE_LABELS
from pymc_raking.densities.table import Table
from pymc_raking.errors import RakingError, warn
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.plugin import Quality
from pymc_raking.inference.raked import Raked
from pymc_raking.inference.support import unseen_levels

FEW_CLUSTERS = 20
FEW_RESPONDENTS = 50
_FEW_STAYERS_IN_A_LEVEL = 5


class Check(NamedTuple):
    name: str
    value: float
    limit: float
    ok: bool
    advice: str


def at_most(name: str, value: float, limit: float, advice: str) -> Check:
    ok = bool(value <= limit)
    return Check(name, float(value), float(limit), ok, "" if ok else advice)


def at_least(name: str, value: float, limit: float, advice: str) -> Check:
    return at_most(name, -value, -limit, advice)._replace(value=float(value), limit=float(limit))


def as_table(checks: Iterable[Check]) -> pd.DataFrame:
    return (
        pd.DataFrame(checks, columns=Check._fields)
        .rename(columns={"name": "check"})
        .set_index("check")
    )


def warn_of_failures(table: pd.DataFrame) -> None:
    for advice in table.loc[~table["ok"], "advice"]:
        warn(advice)


def grid_checks(quality: Quality, error: float, tolerance: float) -> Iterator[Check]:
    remedy = "Use fewer continuous variables, or pass grid=Grid(...) with more nodes or max_cells."
    size = (
        f"may be {error:.0%} of a standard error" if np.isfinite(error) else "could not be measured"
    )
    yield at_most(
        "grid error", error, tolerance, f"The grid's error {size} ({quality.grid}). {remedy}"
    )
    yield at_most(
        "mass off the grid",
        quality.mass_error,
        quality.mass_tolerance,
        f"A density's total on the grid is off by {quality.mass_error:.0%}, so the "
        "estimates may be "
        f"wrong. {remedy} A Custom model must observe the data untransformed.",
    )


def raking_checks(quality: Quality) -> Iterator[Check]:
    yield at_most("margin error", quality.margin_error, 1e-9, "Raking did not reach the margins.")
    yield Check("raking iterations", quality.iterations, np.nan, True, "")


def sample_checks(correction: Correction) -> Iterator[Check]:
    """Whether there are enough respondents, and whether the stayers cover the other samples."""
    sample = correction.sample
    sizes = {x: sample.effective_size(sample.sources[x].index) for x in correction.densities}
    smallest = min(sizes, key=sizes.__getitem__)
    yield at_least(
        "smallest sample",
        sizes[smallest],
        FEW_RESPONDENTS,
        f"There are effectively {sizes[smallest]:.0f} respondents in {SOURCE_LABELS[smallest]}, so "
        "standard errors may be too small. Check them against the posterior.",
    )
    if sample.design.cluster is not None:
        df = sample.design.degrees_of_freedom
        yield at_least(
            "clusters minus strata",
            df,
            FEW_CLUSTERS,
            f"The design has {df:.0f} degrees of freedom, so variances are noisy. Report "
            "fit.conf_int(), which allows for that; posterior and bootstrap intervals do not.",
        )
    stayers = sample.sources["stayers"]
    for wave in correction.waves:
        rows, shares = sample.sources[f"wave{wave}"], {}
        for column in sample.in_waves(INVARIANT, wave):
            own, theirs = rows.values[column.name], stayers.values[column.name]
            if column.discrete:
                counts = np.bincount(theirs, sample.count[stayers.index], column.size)
                outside = counts[own] < _FEW_STAYERS_IN_A_LEVEL
            else:
                outside = (own < theirs.min()) | (own > theirs.max())
            shares[column.name] = np.average(outside, weights=rows.weight)
        worst, where = max(shares, key=shares.__getitem__), SOURCE_LABELS[f"wave{wave}"]
        yield at_most(
            f"share of wave {wave} beyond the stayers",
            shares[worst],
            0.05 + 3 / sizes["stayers"],
            f"{shares[worst]:.0%} of {where} has values of {worst!r} that few or no "
            "stayers have, so "
            "the model is extrapolating there. Merge levels, or restrict the population.",
        )


def sparsity_checks(correction: Correction) -> Iterator[Check]:
    """Good and Turing: the share alone in a cell estimates the mass of the empty cells."""
    count = correction.sample.count[correction.sample.sources["stayers"].index]
    tables = [x for x in correction.seed if isinstance(x, Table) and x.responses[0].wave == 2]
    if tables:
        share = max((np.bincount(x.at_rows, count) == 1).sum() for x in tables) / count.sum()
        yield at_most(
            "stayers alone in their cell",
            share,
            0.05,
            f"The stayers' table is sparse: {share:.0%} of them are alone in their cell. Intervals "
            "for single cells will be too short. Merge levels, or use density=Chain().",
        )


def prior_checks(correction: Correction) -> Iterator[Check]:
    """Whether the posterior rests on cells that no stayer occupies."""
    yield from sparsity_checks(correction)
    if correction.placement.ladders != ((0,), (0,)) or any(
        unseen_levels(correction.sample, correction.waves)
    ):
        return
    raked = Raked(correction, correction.placement.nodes((0, 0)))
    try:
        raked.require_solution(raked.tables(correction.estimates))
    except RakingError as error:
        cause = " ".join(f"{part}." for part in str(error).split(". ")[:-1])
        yield Check(
            "support", np.nan, np.nan, False, f"{cause} The prior decides the result there."
        )

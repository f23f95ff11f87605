"""Whether a posterior's draws can be trusted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, as_table, at_least, at_most
from pymc_raking.graphs.compat import groups_of
from pymc_raking.results.groups import posterior_of, with_theta
from pymc_raking.results.intervals import pooled_degrees_of_freedom


def diagnose(idata: Any) -> pd.DataFrame:
    """Check the draws of theta: failures, divergences, R-hat and effective sample size.

    `AttritionModel.sample` warns of the same faults as it runs.

    Parameters
    ----------
    idata : InferenceData or DataTree

    Returns
    -------
    DataFrame
        Each check's value, limit, verdict and advice.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> idata = model.sample(pr.Mean("y_2"), random_seed=1, progressbar=False)
    >>> print(pr.diagnose(idata)["ok"].all())
    True
    """
    link = posterior_of(idata).attrs.get("link", "exp")
    return as_table(draw_checks(groups_of(idata), chains_matter=True, link=link))


def draw_checks(groups: Mapping[str, Any], *, chains_matter: bool, link: str) -> Iterator[Check]:
    """The verdicts on draws of theta, with R-hat and effective size if `chains_matter`."""
    theta = with_theta(groups["posterior"])["theta"].transpose("chain", "draw", "parameter").values
    failed = np.isnan(theta).any(axis=2)
    advice = (
        f"{failed.sum()} of {failed.size} draws could not be raked or solved, and theta is NaN "
        "there. Summaries of the rest understate the tails. Merge levels, or use a stronger prior."
    )
    if link == "logit":
        advice = (
            f"The logit link is ruled out in {failed.mean():.1%} of the posterior ({failed.sum()} "
            "draws), where the stayers exceed a margin, and theta is NaN there. The rest are the "
            "posterior given that link. If the share is large, doubt it, or merge small levels."
        )
    yield at_most("failed draws", failed.sum(), 0, advice)
    if "diverging" in groups.get("sample_stats", ()):
        count = int(groups["sample_stats"]["diverging"].sum())
        yield at_most(
            "divergences",
            count,
            0,
            f"NUTS had {count} divergences. Raise target_accept towards 1, or use stronger priors.",
        )
    if not chains_matter:
        return
    import arviz as az
    import xarray as xr

    theta = theta[:, ~failed.any(axis=0)]
    if theta.shape[1] < 4:
        yield Check(
            "effective draws",
            np.nan,
            np.nan,
            False,
            "There are too few draws to check. Ask for more.",
        )
        return
    draws = xr.Dataset({"theta": (("chain", "draw", "parameter"), theta)})
    with np.errstate(all="ignore"):  # a constant parameter has no R-hat
        size = np.fmin.reduce(az.ess(draws)["theta"].values)
        r_hat = np.fmax.reduce(az.rhat(draws)["theta"].values) if len(theta) > 1 else np.nan
    remedy = "Ask for more draws and tuning steps."
    if not np.isnan(r_hat):
        yield at_most(
            "R-hat",
            r_hat,
            thresholds.R_HAT + thresholds.R_HAT_NOISE / theta.shape[1],
            f"The chains disagree about theta (R-hat {r_hat:.3f}). {remedy}",
        )
    yield at_least(
        "effective draws",
        size,
        thresholds.ENOUGH_DRAWS,
        f"Theta has only {size:.0f} effective draws. {remedy}",
    )


def pooling_checks(by_imputation: Sequence[Array]) -> Iterator[Check]:
    """Whether pooled draws are narrower than Rubin's rules, which allow for few imputations."""
    by_imputation = [x[np.isfinite(x).all(axis=1)] for x in by_imputation]
    imputations = len(by_imputation)
    if imputations == 1 or min(map(len, by_imputation)) < 2:
        return
    within = np.array([draws.var(axis=0, ddof=1) for draws in by_imputation])
    noise = np.mean(
        [variance / len(draws) for variance, draws in zip(within, by_imputation, strict=True)],
        axis=0,
    )
    between = np.maximum(np.var([x.mean(axis=0) for x in by_imputation], axis=0, ddof=1) - noise, 0)
    pooled, rubin = (within.mean(axis=0) + (1 + sign / imputations) * between for sign in (-1, 1))
    share = (1 + 1 / imputations) * between / (rubin + 1e-300)
    t_over_normal = stdtrit(pooled_degrees_of_freedom(share, imputations, np.inf), 0.975) / ndtri(
        0.975
    )
    shortfall = 1 - (np.sqrt((pooled + 1e-300) / (rubin + 1e-300)) / t_over_normal).min()
    yield at_most(
        "spread lost by pooling",
        shortfall,
        thresholds.POOLING_SHORTFALL,
        f"With {imputations} imputations, intervals of pooled draws are {shortfall:.0%} shorter "
        "than Rubin's rules ask. Make more imputations, or report model.fit.",
    )
